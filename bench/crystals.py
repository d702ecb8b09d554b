"""Crystals of blurred atoms in a 128 x 128 cell. Writes docs/results/crystals*.csv.

The constants of the search were set on seeds below TUNED. Solved means an error under 0.5, and for
grahtp a success as well. The baseline is RRR, for up to 20,000 rounds or the same time.
"""

from time import perf_counter

import numpy as np
from scipy import fft

import grahtp
from bench import tables
from bench.objects import TUNED
from grahtp import metrics, problems

PIXELS = 8  # for each atom
SOLVED = 0.5  # the relative error; a run that has not settled is off by about 1
MINUTE = 60


def plain_reflect(y, s, rng, rounds=20000, goal=0.95, max_time=np.inf):
    """The baseline: relaxed reflect-reflect in single precision, until s pixels hold the power."""
    half, deadline = np.s_[:, : y.shape[1] // 2 + 1], perf_counter() + max_time
    amplitude, known = np.sqrt(y.filled(0))[half].astype(np.float32), ~y.mask[half]
    x = rng.random(y.shape, np.float32) * amplitude.mean() / len(y)
    for _ in range(rounds):
        kept = x >= max(np.partition(x.ravel(), -s)[-s], 0)
        sparse = np.where(kept, x, 0)
        spectrum = fft.rfft2(2 * sparse - x)
        fitted = np.where(known, amplitude * spectrum / (abs(spectrum) + 1e-9), spectrum)
        p = fft.irfft2(fitted, x.shape)
        if (p[kept] ** 2).sum() > goal * (p**2).sum() or perf_counter() > deadline:
            break
        x = x + np.float32(0.5) * (p - sparse)
    return p


def ours(A, y, s, seed, max_time):
    result = grahtp.solve(A, y, s, signal="nonnegative", threads=1, max_time=max_time)
    return result.x, result.success


def baseline(A, y, s, seed, max_time):
    """It has no verdict, so every right answer counts."""
    limits = {"rounds": 10**9, "max_time": max_time} if max_time else {}
    return plain_reflect(y, s, np.random.default_rng(seed), **limits), None


def row(solver, atoms, count, max_time=None):
    solved = false_success = 0
    times = []
    for seed in range(TUNED, TUNED + count):
        (A, y, x), began = problems.crystal(atoms, rng=seed), perf_counter()
        z, success = solver(A, y, PIXELS * atoms, seed, max_time)
        times.append(perf_counter() - began)
        right = bool(metrics.relative_error(z, x, "subpixel") < SOLVED)
        solved += right and success is not False
        false_success += bool(success) and not right
    return {
        "solver": solver.__name__,
        "atoms": atoms,
        "trials": count,
        "solved": solved,
        "false_success": false_success,
        "seconds": float(np.median(times)),
    }


def rates():
    return (row(solver, atoms, 20) for atoms in (100, 140, 175) for solver in (ours, baseline))


def limit(atoms=225):
    """A cell that the baseline seldom solves within a minute."""
    return (row(solver, atoms, 6, MINUTE) for solver in (ours, baseline))


if __name__ == "__main__":
    tables.main(crystals=rates, crystals_limit=limit)
