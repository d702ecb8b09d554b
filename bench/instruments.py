"""The cases of the speed claim. They use only released names, so that any commit can solve them."""

import math
import zlib
from collections.abc import Callable
from functools import lru_cache, partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

import grahtp
from bench import beams, matrices
from bench.gate.cases import NOISY, Trial, gaussian, large, on
from bench.timing import one_pass
from grahtp import problems

LARGE = 2000, 3000


class Case(NamedTuple):
    make: Callable[[np.random.Generator], Trial]
    trials: int
    target: float  # times as fast as the last release, in the median
    tail_target: float = 0  # and at the 99th percentile
    rate: float = 0.9  # the share of the answers that must be right


@lru_cache(1)
def _letters(*letters):
    return np.random.default_rng(LARGE).choice(letters, LARGE)


def alphabet(*letters):
    return lambda rng: _letters(*letters)


def phases(count):
    return alphabet(*np.exp(2j * np.pi * np.arange(count) / count))


@lru_cache(1)
def _wide():
    A = gaussian(2120, 2**15)(np.random.default_rng(15))
    return A, grahtp.prepare(A)


def prepared(rng):
    A, ready = _wide()
    return on(lambda rng: A, 20)(rng)._replace(A=ready)


def two_masks(n):
    return lambda rng: Trial(*problems.coded_diffraction(n, 2, 20, rng=rng), {"s": 20})


def noise_behind(matrix):
    """Speckle that has nothing to do with A. The right answer is a failure."""

    def make(rng):
        A = matrix(rng)
        return Trial(A, rng.exponential(size=len(A)), None, {"s": 20, "signal": "real"})

    return make


def noise_for_an_object(rng):
    A = grahtp.sensing.Fourier((256, 256), (512, 512))
    options = {"prior": "compact", "signal": "nonnegative"}
    return Trial(A, rng.exponential(size=A.pattern_shape), None, options)


def frames(count, n, m):
    """The rows of a transmission matrix, each from its own frame at 30 dB."""

    def make(rng):
        A, X = problems.normal(rng, (m, n)), problems.normal(rng, (count, n))
        Y = np.array([problems.add_noise(y, 30, rng) for y in abs(X @ A.T) ** 2])
        return Trial(A, Y, X, {"prior": "dense"}, NOISY, "frames")

    return make


def solved(trial):
    """Return the estimate, and whether it was called a success. Frames are solved in one call."""
    if trial.ambiguity == "frames":
        results = grahtp.solve_many(trial.A, trial.y, threads=1, **trial.options)
        return np.array([one.x for one in results]), all(one.success for one in results)
    result = grahtp.solve(trial.A, trial.y, threads=1, **trial.options)
    return result.x, result.success


def error(trial, x, success):
    """For a beam, its loss in decibels; for frames, the error that 1 in 20 exceeds."""
    if trial.x is None:
        return float(success)
    if trial.ambiguity == "beam":
        return beams.loss(trial, x)
    if trial.ambiguity == "frames":
        return float(np.quantile(list(map(grahtp.metrics.relative_error, x, trial.x)), 0.95))
    return grahtp.metrics.relative_error(x, trial.x)


M, C = matrices, "complex"
CASES = {
    "Gaussian": Case(on(large, 20), 200, 1),
    "30 dB, complex x, s not given": Case(on(large, 20, C, "30 dB", told=False), 200, 1.4),
    "QPSK, complex x": Case(on(phases(4), 20, C), 200, 1.4),
    "s = 100": Case(on(large, 100), 200, 1.5),
    "±1": Case(on(alphabet(-1.0, 1.0), 20), 104, 1),
    "0/1": Case(on(alphabet(0.0, 1.0), 20), 104, 1),
    "m = 400, s = 30": Case(on(gaussian(400, 3000), 30), 104, 1),
    'method="grahtp"': Case(on(large, 20, method="grahtp"), 104, 1),
    "prepared, n = 2^15, m = 2120": Case(prepared, 48, 1),
    "QPSK, 300 × 256, complex x, s = 10, 20 dB": Case(on(M.qpsk, 10, C, "20 dB"), 400, 1.5),
    "measured fibre, complex x, s = 8, 20 dB": Case(on(M.fibre, 8, C, "20 dB"), 400, 1.5),
    "beam alignment, 48 probes": Case(beams.three_paths, 800, 3, 20),
    "beam alignment, 16 probes, s = 1": Case(partial(beams.measured, probes=16), 400, 1, rate=0.7),
    "two QPSK masks, n = 10^5": Case(two_masks(10**5), 16, 5),
    "pure noise": Case(noise_behind(large), 4, 3),
    "pure noise, 256 × 256 object": Case(noise_for_an_object, 2, 3),
    "256 dense frames, n = 256, m = 1024": Case(frames(256, 256, 1024), 16, 1.6),
    "1000 dense frames, n = 6, m = 48": Case(frames(1000, 6, 48), 16, 4),
}
if not matrices.DATA.exists():
    CASES = {name: case for name, case in CASES.items() if "fibre" not in name}


def draw(name, seed, number):
    return CASES[name].make(np.random.default_rng([seed, zlib.crc32(name.encode()), number]))


def solve(name, seed, number):
    """One trial. A large A is read first, which times a pass and empties the caches. A small
    problem is solved three times, as one frame among many would find the caches."""
    trial = draw(name, seed, number)
    A, times = getattr(trial.A, "array", trial.A), []
    is_large = isinstance(A, np.ndarray) and A.size >= 2**20
    unit = one_pass(A) if is_large else math.nan
    while not times or (not is_large and len(times) < 3 and sum(times) < 0.1):
        began = perf_counter()
        x, success = solved(trial)
        times.append(perf_counter() - began)
    miss, seconds = error(trial, x, success), min(times)
    return {
        "seconds": seconds / len(x) if trial.ambiguity == "frames" else seconds,
        "passes": seconds / unit,
        "error": miss,
        "right": bool(miss <= trial.bounds[0]),
        "wrong": bool(miss > trial.bounds[1]),
        "success": success,
    }
