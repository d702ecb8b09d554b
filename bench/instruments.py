"""The cases of the speed claim. They use only released names, so that any commit can solve them."""

import zlib
from collections.abc import Callable
from functools import lru_cache
from time import perf_counter
from typing import NamedTuple

import numpy as np

import grahtp
from bench import matrices
from bench.gate.cases import Trial, few_probes, gaussian, large, on
from bench.timing import one_pass

LARGE = 2000, 3000


class Case(NamedTuple):
    make: Callable[[np.random.Generator], Trial]
    trials: int
    target: float  # times as fast as the first release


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


def steering(antennas, sines):
    return np.exp(1j * np.pi * np.outer(np.arange(antennas), sines))


def beam_alignment(rng):
    """Up to three paths off the grid, the later ones 3 to 10 dB down. More get more probes."""
    antennas, paths = int(rng.choice([32, 48, 64])), int(rng.integers(1, 4))
    probes = int(rng.integers(12 + 12 * paths, 61))
    gains = 10 ** (np.r_[0, rng.uniform(-10, -3, paths - 1)] / 20)
    x = steering(antennas, rng.uniform(-1, 1, paths)) @ (gains * 1j ** rng.uniform(0, 4, paths))
    A = rng.choice(matrices.QPSK, (probes, antennas))
    y = 20 * np.log10(abs(A @ x)) + rng.normal(0, 2, probes)
    beams = steering(antennas, np.linspace(-1, 1, 4 * antennas, endpoint=False))
    return Trial(grahtp.prepare(A), y, x, {"s": 3, "basis": beams, "data": "db"}, (1, 1), "beam")


def error(trial, x):
    """For a beam, the decibels by which the one that x suggests falls short of the best."""
    if trial.ambiguity != "beam":
        return grahtp.metrics.relative_error(x, trial.x)
    found, true = (abs(z.conj() @ trial.options["basis"]) for z in (x, trial.x))
    return float(20 * np.log10(true.max() / true[found.argmax()]))


M, C = matrices, "complex"
CASES = {
    "Gaussian": Case(on(large, 20), 96, 1),
    "30 dB": Case(on(large, 20, noise="30 dB"), 96, 1.8),
    "30 dB, complex x, s not given": Case(on(large, 20, C, "30 dB", told=False), 96, 1.8),
    "s = 100": Case(on(large, 100), 96, 3),
    'method="grahtp"': Case(on(large, 20, method="grahtp"), 96, 1.2),
    "QPSK, complex x": Case(on(phases(4), 20, C), 16, 60),
    "8 phases, complex x": Case(on(phases(8), 20, C), 8, 60),
    "±1": Case(on(alphabet(-1.0, 1.0), 20), 8, 60),
    "0/1": Case(on(alphabet(0.0, 1.0), 20), 96, 3),
    "0/1, boolean": Case(on(alphabet(False, True), 20), 96, 3),
    "m = 400, s = 30": Case(on(gaussian(400, 3000), 30), 96, 3),
    "prepared, n = 2^15, m = 2120": Case(prepared, 48, 1.8),
    "QPSK, 300 × 256, complex x, s = 10, 20 dB": Case(on(M.qpsk, 10, C, "20 dB"), 96, 12),
    "±1, 300 × 256, s = 10, 20 dB": Case(on(M.signs, 10, noise="20 dB"), 96, 12),
    "0/1, 300 × 256, s = 10, 20 dB": Case(on(M.binary, 10, noise="20 dB"), 96, 3),
    "measured fibre, complex x, s = 8, 20 dB": Case(on(M.fibre, 8, C, "20 dB"), 96, 10),
    "QPSK, 40 × 64, complex x, s = 3, 20 dB": Case(on(few_probes, 3, C, "20 dB"), 200, 30),
    "beam alignment, prepared": Case(beam_alignment, 400, 30),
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
    unit = one_pass(A)
    while not times or (A.size < 2**20 and len(times) < 3 and sum(times) < 0.1):
        began = perf_counter()
        result = grahtp.solve(trial.A, trial.y, threads=1, **trial.options)
        times.append(perf_counter() - began)
    miss = error(trial, result.x)
    return {
        "seconds": min(times),
        "passes": min(times) / unit,
        "error": miss,
        "right": bool(miss <= trial.bounds[0]),
        "wrong": bool(miss > trial.bounds[1]),
        "success": result.success,
    }
