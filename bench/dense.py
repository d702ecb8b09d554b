"""Dense signals: the readings that they need, and the speed and memory of a batch.

Writes dense_recovery.csv, dense_batches.csv and dense_large.csv in docs/results. Recovered
means an error of at most 1e-6 from exact readings, and 0.05 from counts or by Gerchberg-Saxton (600
rounds, one start). Peak memory is that of a whole process; a cluster's caller holds its scheduler.
"""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter, sleep

import numpy as np
import threadpoolctl

import grahtp
from bench import baselines, tables
from bench.timing import peak_megabytes
from grahtp.problems import normal

FRESH = 27183  # nothing was tuned on the problems of this seed
PHOTONS = 500
PATTERNS = {
    "random phases": lambda rng, shape: np.exp(2j * np.pi * rng.random(shape)),
    "Gaussian": normal,
    "0/1": lambda rng, shape: rng.choice([0.0, 1.0], shape),
}
RATIOS = {
    "random phases": (2.03, 2.06, 2.1, 2.15, 2.2, 2.5, 3),
    "Gaussian": (2.1, 2.2, 2.5),
    "0/1": (2.2, 2.35, 2.5, 3, 4),
}


def errors(estimates, X, ambiguity="phase"):
    pairs = zip(estimates, X, strict=True)
    return np.array([grahtp.metrics.relative_error(z, x, ambiguity) for z, x in pairs])


def recovery(n=256, matrices=4, frames=16):
    """Exact readings. Ours counts as recovered at an error of 1e-6, and the baseline at 0.05."""
    for number, (name, ratios) in enumerate(RATIOS.items()):
        ambiguity = "conjugate" if name == "0/1" else "phase"
        for ratio in ratios:
            misses, claimed, theirs, seconds = [], [], [], 0.0
            for k in range(matrices):
                rng = np.random.default_rng([FRESH, number, round(100 * ratio), k])
                A, X = PATTERNS[name](rng, (round(ratio * n), n)), normal(rng, (frames, n))
                Y, began = abs(X @ A.T) ** 2, perf_counter()
                results = grahtp.solve_many(A, Y, prior="dense", signal="complex")
                seconds += perf_counter() - began
                misses += list(errors([result.x for result in results], X, ambiguity))
                claimed += [result.success for result in results]
                theirs += list(errors(baselines.gerchberg_saxton(A, Y, rng), X, ambiguity) < 0.05)
            ours = np.less(misses, 1e-6)
            yield {
                "patterns": name,
                "m_over_n": ratio,
                "trials": len(ours),
                "recovered": int(np.sum(ours)),
                "false_successes": int(np.sum(np.greater(claimed, ours))),
                "largest_error_of_a_success": np.max(misses, where=claimed, initial=0),
                "ms": 1e3 * seconds / len(ours),
                "gerchberg_saxton": int(np.sum(theirs)),
            }


def counted(n, frames):
    rng = np.random.default_rng([FRESH, n])
    A = PATTERNS["random phases"](rng, (4 * n, n))
    X = normal(rng, (frames, n)) * np.sqrt(PHOTONS / n)
    return A, rng.poisson(abs(X @ A.T) ** 2), X


def batches(n=256, frames=256, turns=7):
    """Both in turn, with the same number of threads. Times are medians, and the aim is 8 to 1."""
    A, Y, X = counted(n, frames)
    for threads in (1, 2):
        times = []
        for _ in range(turns):
            sleep(0.3)  # until the threads of BLAS have stopped spinning
            began = perf_counter()
            results = grahtp.solve_many(A, Y, prior="dense", threads=threads)
            between = perf_counter()
            with threadpoolctl.threadpool_limits(threads):
                rows = baselines.gerchberg_saxton(A, Y, np.random.default_rng(0))
            times.append((between - began, perf_counter() - between))
        ours, theirs = np.median(times, axis=0)
        own, other = errors([result.x for result in results], X), errors(rows, X)
        yield {
            "threads": threads,
            "seconds": ours,
            "found": int(np.sum(own < 0.05)),
            "median_error": float(np.median(own)),
            "baseline_seconds": theirs,
            "baseline_found": int(np.sum(other < 0.05)),
            "baseline_error": float(np.median(other)),
            "times_as_fast": theirs / ours,
        }


def frames_of(file, m, count):
    """One by one, so that they take no memory."""
    with open(file, "rb") as stream:
        for _ in range(count):
            yield np.fromfile(stream, np.uint16, m)


def large_run(folder, count, cluster):
    """In a process of its own, so that its peak is that of this run."""
    A, workers = np.load(folder / "A.npy"), [0.0]
    with ExitStack() as stack:
        client = None
        if cluster:
            from distributed import Client, LocalCluster

            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            client = stack.enter_context(Client(stack.enter_context(LocalCluster(2, **options))))
        began, frames = perf_counter(), frames_of(folder / "Y", len(A), count)
        results = grahtp.solve_many(A, frames, prior="dense", threads=2, executor=client)
        seconds, peak = perf_counter() - began, peak_megabytes()
        workers = client.run(peak_megabytes).values() if client else workers
    found = errors([result.x for result in results], np.load(folder / "X.npy")[:count]) < 0.05
    arrays = [(r.x, r.coef, r.support, r.stderr, r.history) for r in results]
    distinct = {id(array): array.nbytes for group in arrays for array in group}
    return {
        "on": "LocalCluster" if cluster else "two threads",
        "frames": count,
        "found": int(found.sum()),
        "seconds": seconds,
        "peak_MB": peak,
        "results_MB": sum(distinct.values()) / 1e6,
        "worker_peak_MB": max(workers),
    }


def large_batches(n=1024, counts=(500, 2000)):
    with tempfile.TemporaryDirectory() as name:
        folder, (A, Y, X) = Path(name), counted(n, max(counts))
        np.save(folder / "A.npy", A)
        np.save(folder / "X.npy", X)
        Y.astype(np.uint16).tofile(folder / "Y")
        for cluster in (False, True):
            for count in counts:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    yield pool.submit(large_run, folder, count, cluster).result()


if __name__ == "__main__":
    tables.main(dense_batches=batches, dense_large=large_batches, dense_recovery=recovery)
