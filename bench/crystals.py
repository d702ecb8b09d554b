"""Crystals of blurred atoms in a 128 x 128 cell. Writes docs/results/crystals*.csv.

The constants of the search were set on seeds below TUNED.
"""

from time import perf_counter

import numpy as np
from scipy import fft

import grahtp
from bench import tables
from bench.objects import TUNED
from bench.timing import seconds
from grahtp import metrics, problems
from grahtp._diffraction.crystals import CrystalSearch
from grahtp._engines.projections import STRETCH
from grahtp._parallel import cores
from grahtp._problem.budget import Budget
from grahtp._problem.instrument import Instrument
from grahtp._problem.monitor import Limits, Monitor
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame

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


def trial(atoms, seed, max_time=None):
    """Whether it was solved, called a success, and the seconds; the same for the baseline."""
    (A, y, x), s = problems.crystal(atoms, rng=seed), PIXELS * atoms
    began = perf_counter()
    result = grahtp.solve(A, y, s, signal="nonnegative", threads=1, max_time=max_time)
    between, limits = perf_counter(), {"rounds": 10**9, "max_time": max_time} if max_time else {}
    plain = plain_reflect(y, s, np.random.default_rng(seed), **limits)
    times = between - began, perf_counter() - between
    ours, theirs = (metrics.relative_error(z, x, "subpixel") < SOLVED for z in (result.x, plain))
    return ours, result.success, theirs, *times


def row(atoms, count, max_time=None):
    trials = np.array([trial(atoms, TUNED + k, max_time) for k in range(count)])
    solved, success, baseline = trials[:, :3].T > 0
    return {
        "atoms": atoms,
        "trials": count,
        "solved": int(np.sum(solved & success)),
        "false_success": int(np.sum(success & ~solved)),
        "seconds": float(np.median(trials[:, 3])),
        "baseline_solved": int(baseline.sum()),
        "baseline_seconds": float(np.median(trials[:, 4])),
    }


def rates():
    return (row(atoms, 20) for atoms in (100, 140, 175))


def limit():
    return (row(atoms, 6, MINUTE) for atoms in (200, 225, 250, 275))


def one_round(atoms=275):
    """On a cell that neither solves so soon. The two take turns."""
    (A, y, _), s = problems.crystal(atoms, rng=TUNED), PIXELS * atoms
    problem = Problem(Instrument(A, s, signal="nonnegative"), Frame(y), None)
    budget = Budget(problem, Monitor(problem, Limits(max_time=1e9), perf_counter()))
    run, rng = next(CrystalSearch(problem, budget).turns()), np.random.default_rng(TUNED)
    rivals = run.stretch, lambda: plain_reflect(y, s, rng, 10 * STRETCH, goal=1)
    with cores.using(1):
        times = np.array([[seconds(rival, 3) for rival in rivals] for _ in range(15)])
    ours, theirs = (times / [STRETCH, 10 * STRETCH]).T
    yield {
        "microseconds": 1e6 * float(np.median(ours)),
        "baseline_microseconds": 1e6 * float(np.median(theirs)),
        "ratio": float(np.median(theirs / ours)),
    }


if __name__ == "__main__":
    tables.main(crystals=rates, crystals_round=one_round, crystals_limit=limit)
