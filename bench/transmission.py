"""`calibrate`: its accuracy and speed beside a baseline, other instruments, and a large camera.

Writes transmission.csv, transmission_kinds.csv and transmission_large.csv in docs/results. The
limits of the calibration were set on seeds under 10, which are not used here.
"""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter, sleep

import numpy as np
import threadpoolctl
import tifffile

import grahtp
from bench import tables
from bench.baselines import joint_gerchberg_saxton as baseline
from bench.media import Medium, best_focus, laser, phases, points
from bench.timing import peak_megabytes
from grahtp.sensing import CodedDiffraction, Hadamard

FIBRE = Path(os.environ.get("GRAHTP_TEST_DATA", ""), "fibre", "transmission_matrix.npy")


def timed(function, *arguments, **options):
    sleep(0.3)  # until the threads of BLAS have stopped spinning
    began = perf_counter()
    return function(*arguments, **options), perf_counter() - began


def errors_of(medium, calibration):
    errors = medium.errors(calibration.stacked)
    mirrored = "conjugate" in calibration.ambiguities
    return np.minimum(errors, medium.errors(calibration.stacked.conj())) if mirrored else errors


def scenes_found(rng, medium, calibration, trials):
    """Count the scenes of eight points that are a success with exactly those points."""
    n, found = calibration.shape[1], 0
    for power in laser(rng, trials):
        x = points(rng, n, 8)
        x = abs(x) if "conjugate" in calibration.ambiguities else x
        result = grahtp.solve(calibration, medium.frames(rng, x, power)[0])
        found += result.success and np.array_equal(result.support, np.flatnonzero(x))
    return int(found)


def side_by_side(n=256, shape=(32, 32)):
    """Ours reads raw counts from a TIFF. The baseline is given electrons, in memory."""
    for second, shots, turns in (0, 6 * n, 3), (1, 12 * n, 1):
        rng = np.random.default_rng(100 + second)
        medium, patterns = Medium.random(rng, shape, n, second=second), phases(rng, shots, n)
        frames = medium.frames(rng, patterns, laser(rng, shots))
        electrons = (frames.reshape(shots, -1) - medium.black) / medium.gain
        for threads in (1, 2):
            times = []
            with tempfile.TemporaryDirectory() as folder:
                tifffile.imwrite(file := Path(folder, "frames.tif"), frames)
                for _ in range(turns):
                    ours, own = timed(grahtp.calibrate, patterns, file, threads=threads)
                    with threadpoolctl.threadpool_limits(threads):
                        theirs, other = timed(baseline, patterns, electrons, 1 + second)
                    times.append((own, other))
            pixels = [k for k in rng.choice(len(ours.matrix), 50) if ours.success.flat[k]]
            foci = [medium.light(ours.focus(k))[0, k] / best_focus(medium, k) for k in pixels]
            yield {
                "polariser": not second,
                "shots": shots,
                "threads": threads,
                "seconds": np.median(times, axis=0)[0],
                "baseline_seconds": np.median(times, axis=0)[1],
                "median_error": np.median(errors_of(medium, ours)),
                "baseline_error": np.median(medium.errors(theirs * medium.gain**0.5)),
                "successes": ours.success.mean(),
                "least_focus": min(foci),
                "scenes_of_100": scenes_found(rng, medium, ours, 100),
            }


def grains(medium):
    """Speckle whose grains cover about nine pixels, as a camera usually samples it."""
    fields = np.concatenate([medium.T[0], medium.stray.T], axis=1).reshape(*medium.shape, -1)
    passed = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, medium.shape))) < 0.19
    smooth = np.fft.ifft2(np.fft.fft2(fields, axes=(0, 1)) * passed[..., None], axes=(0, 1))
    smooth = smooth.reshape(1, -1, fields.shape[-1]) / passed.mean() ** 0.5
    return Medium(smooth[..., :-1], smooth[..., -1], medium.shape)


def fibre(medium):
    """A measured matrix of a multimode fibre. The frames are simulated from it."""
    T = np.load(FIBRE)[None]
    T = T * np.sqrt(1000 / T.shape[2] / np.mean(abs(T) ** 2))
    return Medium(T, medium.stray[:, : T.shape[1]], T.shape[1:2])


KINDS = {
    "phases": {},
    "4 shots for each input": {"ratio": 4},
    "Hadamard probes": {"shown": lambda rng, m, n: Hadamard(phases(rng, m // n, n))},
    "Fourier probes": {"shown": lambda rng, m, n: CodedDiffraction(phases(rng, m // n, n))},
    "micromirrors": {"shown": lambda rng, m, n: rng.random((m, n)) < 0.5, "ratio": 8},
    "30% jitter": {"jitter": 0.3},
    "stray light 10 times the signal": {"stray": 10},
    "stray light 30 times the signal": {"stray": 30},
    "incoherent light 0.3 times the signal": {"floor": 300},
    "20 electrons": {"electrons": 20},
    "a second polarisation at 6 shots": {"second": 1},
    "a tenth of the pixels lit": {"electrons": 1000 * (np.arange(5760) < 576), "shape": (72, 80)},
    "large speckle grains": {"change": grains},
    "a measured fibre": {"change": fibre},
}


def kind(rng, ratio=6, shown=phases, jitter=0.05, shape=(24, 24), change=None, **settings):
    medium = Medium.random(rng, shape, 128, **settings)
    medium = change(medium) if change else medium
    n, is_lit = medium.T.shape[2], medium.T.any(axis=(0, 2))
    patterns = shown(rng, ratio * n, n)
    frames = medium.frames(rng, patterns @ np.eye(n), laser(rng, ratio * n, jitter))
    calibration, seconds = timed(grahtp.calibrate, patterns, frames, threads=1)
    good = calibration.success.ravel()
    errors, expected = errors_of(medium, calibration)[good], calibration.expected_error.flat[good]
    return {
        "seconds": seconds,
        "lit": int(is_lit.sum()),
        "successes": int(good.sum()),
        "median_error": np.median(errors) if good.any() else np.nan,
        "median_expected": np.median(expected) if good.any() else np.nan,
        "over_0.3": int(np.sum(errors > 0.3)),
        "scenes_of_20": scenes_found(rng, medium, calibration, 20) if good.sum() > n else 0,
    }


def kinds():
    for seed, (name, settings) in enumerate(KINDS.items(), 200):
        if settings.get("change") is not fibre or FIBRE.exists():
            yield {"kind": name, **kind(np.random.default_rng(seed), **settings)}


def large_run(folder, cluster):
    """In a process of its own, so that its peak is that of this run."""
    with ExitStack() as stack:
        client = None
        if cluster:
            from distributed import Client, LocalCluster

            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            client = stack.enter_context(Client(stack.enter_context(LocalCluster(2, **options))))
        files, began = (folder / "patterns.npy", folder / "frames.tif"), perf_counter()
        calibration = grahtp.calibrate(*files, output=folder / "T.h5", threads=2, executor=client)
        return {
            "on": "LocalCluster" if cluster else "two threads",
            "pixels": calibration.success.size,
            "successes": int(calibration.success.sum()),
            "seconds": perf_counter() - began,
            "peak_MB": peak_megabytes(),
            "worker_peak_MB": max(client.run(peak_megabytes).values()) if client else 0.0,
        }


def large(n=256, sides=(128, 256)):
    for side in sides:
        rng = np.random.default_rng(side)
        medium, patterns = Medium.random(rng, (side, side), n), phases(rng, 6 * n, n)
        parts = zip(np.split(patterns, 24), np.split(laser(rng, 6 * n), 24), strict=True)
        frames = np.concatenate([medium.frames(rng, *part) for part in parts])
        with tempfile.TemporaryDirectory() as name:
            np.save((folder := Path(name)) / "patterns.npy", patterns)
            tifffile.imwrite(folder / "frames.tif", frames)
            for cluster in (False, True):
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    row = pool.submit(large_run, folder, cluster).result()
                errors = errors_of(medium, grahtp.io.load_calibration(folder / "T.h5"))
                yield row | {"median_error": np.median(errors)}


if __name__ == "__main__":
    tables.main(transmission=side_by_side, transmission_kinds=kinds, transmission_large=large)
