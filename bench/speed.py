"""Measures docs/performance.md, but for headline.py's table. Name sections to run only those.

In the scaling curves each method runs to its default tolerance. Extra memory is the rise in the
peak resident size of a new process; a mapped file is in the page cache.
"""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import threadpoolctl

import grahtp
from bench import figures, matrices, profile, tables
from bench.headline import FRESH
from bench.timing import (
    machine,
    matrix,
    one_pass,
    peak_megabytes,
    readings,
    seconds,
    solver,
    whole_call,
)
from grahtp._parallel import cores

METHODS = ["auto", "grahtp", "reference", "ht-newton", "htp", "sparta", "copram", "thwf"]


def layouts():
    A, rows = matrix(2000, 3000), []

    def note(case, value, unit="passes"):
        rows.append({"case": case, "measured": value, "unit": unit})

    def passes(A, **options):
        return whole_call(A, 20, **{"trials": 31, **options})["passes"]

    with cores.using(1):
        costs = [seconds(partial(grahtp.prepare, A)) / one_pass(A) for _ in range(7)]
    note("prepare", np.median(costs))
    copies = grahtp.prepare(A).rounded[:2]
    note("prepare, memory", sum(copy.nbytes for copy in copies) / A.nbytes, "of A")
    Y = np.array([readings(A, 20, seed)[0] for seed in range(128)])

    def batch(A, threads):
        return seconds(lambda: grahtp.solve_many(A, Y, 20, signal="real", threads=threads))

    plain = [batch(A, 1) / one_pass(A) / 128 for _ in range(5)]
    note("solve_many, 128 frames", np.median(plain), "passes a frame")
    ready = grahtp.prepare(A)
    unit, one, two = np.transpose(
        [(one_pass(A), batch(ready, 1), batch(ready, 2)) for _ in range(7)]
    )
    note("solve_many, prepared", np.median(one / unit) / 128, "passes a frame")
    note("solve_many, prepared, two threads", np.median(one / two), "times as fast")
    note("small: n = 256, m = 200, s = 5", small(), "of the reference")
    note("small, 30 dB noise", small_noisy(), "times the exact solve")
    note("complex x", passes(A, signal="complex"))
    note("real A", passes(matrix(2000, 3000, "real")))
    note("single precision", passes(A.astype(np.complex64)))
    phases = np.random.default_rng(0).choice(matrices.QPSK, A.shape)
    note("QPSK, complex x, Fortran order", passes(np.asfortranarray(phases), signal="complex"))
    note("±1, complex x", passes(phases.real + phases.imag, signal="complex"))
    note("Fortran order", passes(np.asfortranarray(A)))
    for power in (15, 16):
        note(f"n = 2^{power}, m = 2120", passes(matrix(2120, 2**power), trials=15))
    return rows


def small():
    ratios, ours = [], solver("auto")
    with threadpoolctl.threadpool_limits(1):
        for seed in range(60):
            problem = *grahtp.problems.gaussian(256, 200, 5, rng=seed)[:2], 5
            theirs = seconds(lambda p=problem: grahtp.reference.solve(*p, signal="real"), 3)
            ratios.append(seconds(lambda p=problem: ours(*p), 9) / theirs)
    return np.median(ratios)


def small_noisy(snr=30):
    ratios, ours = [], solver("auto")
    with threadpoolctl.threadpool_limits(1):
        for seed in range(100):
            A, y, _ = grahtp.problems.gaussian(256, 200, 5, rng=[seed, snr])
            noisy = grahtp.problems.add_noise(y, snr, seed)
            ratios.append(
                seconds(partial(ours, A, noisy, 5), 9) / seconds(partial(ours, A, y, 5), 9)
            )
    return np.median(ratios)


def scaling():
    points = [("n", 2120, 2**k, 20) for k in range(10, 17)]
    points += [("m", m, 3000, 20) for m in (1000, 2000, 4000, 8000)]
    points += [("s", 4000, 3000, s) for s in (5, 10, 20, 40, 80)]
    rows = []
    for axis, m, n, s in points:
        A = matrix(m, n)
        for method in METHODS:
            trials = 9 if method in METHODS[:2] else 3 if A.size < 10**7 else 1
            row = {"axis": axis, "n": n, "m": m, "s": s, "method": method}
            rows.append(row | whole_call(A, s, method, trials))
    return rows


def hardware():
    A, rows, before = matrix(2000, 3000), [], grahtp.kernels.instruction_set()
    (y, x), cached = readings(A, 20, 0), A[:200, :256].copy()
    frames = [readings(A, 20, seed)[0] for seed in range(31)]
    for name in grahtp.kernels.instruction_sets():
        grahtp.kernels.use_instruction_set(name)
        for threads in (1, 2):
            row = {"instruction_set": name, "threads": threads}
            row["gradient_ms"] = 1e3 * seconds(
                lambda t=threads: grahtp.kernels.gradient(A, y, x, threads=t), 31
            )
            row["cached_sweep_us"] = 1e6 * seconds(
                lambda: grahtp._core.column_energies(cached, None, y[:200], 1), 301
            )
            for method in METHODS[:2]:
                # No threaded pass comes first: BLAS's threads would go on spinning beside ours.
                solve = solver(method, threads=threads)
                times = [seconds(partial(solve, A, frame, 20)) for frame in frames]
                row[f"{method}_ms"] = 1e3 * np.median(times)
            rows.append(row)
    grahtp.kernels.use_instruction_set(before)
    return rows


def _footprint(m, n, method, path):
    """In a new process, so that the peak resident size is this solve's. Needs Linux."""

    def kilobytes(field):
        return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])

    grahtp.solve(*grahtp.problems.gaussian(400, 300, 3)[:2], 3, method=method)
    A = np.load(path, mmap_mode="r") if path else matrix(m, n)
    y = readings(A, 20, 0)[0]
    one_pass(A)  # the pages of a mapped A are not extra memory
    Path("/proc/self/clear_refs").write_text("5")
    before = kilobytes("VmRSS")
    solver(method)(A, y, 20)
    extra = 1024 * (kilobytes("VmHWM") - before)
    row = {"m": m, "n": n, "mapped": bool(path), "method": method, "A_MB": A.nbytes / 1e6}
    return row | {"extra_MB": extra / 1e6, "share": extra / A.nbytes} | whole_call(A, 20, method, 5)


def memory():
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "A.npy"
        np.save(path, matrix(2000, 30000))
        cases = [(2120, 2**14, None), (2000, 30000, None), (20000, 3000, None), (2000, 30000, path)]
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            return [
                pool.submit(_footprint, m, n, method, source).result()
                for m, n, source in cases
                for method in METHODS[:2]
            ]


def _behind_masks(n, trials=5):
    """In a new process, whose peak counts Python, the masks and the readings too."""
    times, right = [], 0
    for seed in range(trials):
        A, y, x = grahtp.problems.coded_diffraction(n, 2, 20, rng=FRESH + seed)
        began = perf_counter()
        estimate = grahtp.solve(A, y, 20, threads=1).x
        times.append(perf_counter() - began)
        right += grahtp.metrics.relative_error(estimate, x) < 1e-6
    row = {"n": n, "trials": trials, "right": int(right), "ms": 1e3 * float(np.median(times))}
    return row | {"peak_MB": peak_megabytes()}


def masks():
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        return list(pool.map(_behind_masks, (10**4, 10**5, 10**6)))


SECTIONS = {
    "layouts": layouts,
    "scaling": scaling,
    "hardware": hardware,
    "memory": memory,
    "masks": masks,
    "profile": profile.stages,
    "machine": lambda: [machine()],
}


def main(names):
    for name in names or SECTIONS:
        rows = SECTIONS[name]()
        print(name, *rows, sep="\n  ", flush=True)
        tables.write(f"speed_{name}", rows)
    if tables.exists("speed_scaling"):
        figures.speed()


if __name__ == "__main__":
    main(sys.argv[1:])
