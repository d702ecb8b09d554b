"""The problems of the gate. A commit skips those with a prior that it does not have."""

import zlib
from collections.abc import Callable
from functools import lru_cache, partial
from time import perf_counter
from typing import NamedTuple
from unittest import mock

import numpy as np

import grahtp
from bench import dense_kinds, kinds, matrices, objects, photographs
from bench.kinds import spoil
from grahtp import problems
from grahtp._problem import budget
from grahtp.sensing import CodedDiffraction, Fourier

EXACT, NOISY = (1e-6, 1e-6), (0.2, 0.4)  # errors up to which an answer is right, and not wrong
CRYSTAL = 0.5, 0.5  # its error counts the tails of the atoms, and an unsolved one is off by about 1
BRIEF = 6e9  # operations: a twenty-fifth of the usual effort, which makes wrong answers cheap
PRIORS = grahtp.priors.NAMED if hasattr(grahtp, "priors") else ()


class Trial(NamedTuple):
    A: object
    y: np.ndarray
    x: np.ndarray
    options: dict
    bounds: tuple = EXACT
    ambiguity: str = "phase"


class Case(NamedTuple):
    make: Callable[[np.random.Generator], Trial]
    trials: int
    timed: bool = True
    effort: float = budget.EFFORT


def on(matrix, s, signal="real", noise=None, *, told=True, equal=False, offset=0, **options):
    def make(rng):
        A = matrix(rng)
        kind = "complex" if signal == "complex" else "real"
        x = problems.sparse_signal(A.shape[1], s, rng, kind, equal)
        x = abs(x) if signal == "nonnegative" else x
        y = abs(A[:, x != 0] @ x[x != 0] if isinstance(A, np.ndarray) else A @ x) ** 2
        y, x = spoil(noise, y + offset * y.mean(), x, rng)
        bounds = EXACT if noise in (None, "hot pixels") else NOISY
        return Trial(A, y, x, {"s": s if told else None, "signal": signal, **options}, bounds)

    return make


def gaussian(m, n, kind="complex"):
    return partial(problems.normal, shape=(m, n), kind=kind)


@lru_cache(1)
def _large(m, n):
    return problems.normal(np.random.default_rng([m, n]), (m, n))


def large(rng):
    """One matrix for all trials, since making it takes longer than solving."""
    return _large(2000, 3000)


def thinner(rng):
    return rng.standard_normal((300, 300)) * (rng.random((300, 300)) < 0.05)


def few_probes(rng):
    return rng.choice(matrices.QPSK, (40, 64))


def points(shape, s, told=True, snr=None):
    def make(rng):
        A, y, x = problems.fourier(shape, s, rng=rng)
        y, bounds = (y, EXACT) if snr is None else (problems.add_noise(y, snr, rng), NOISY)
        return Trial(A, y, x, {"s": s if told else None, "signal": "real"}, bounds, "fourier")

    return make


def beam_stop(rng):
    x = np.zeros((24, 24))
    x.flat[rng.choice(x.size, 12, replace=False)] = rng.uniform(2, 4, 12)
    A, seen = Fourier(x.shape, (48, 48), centered=True), np.hypot(*np.ogrid[-24:24, -24:24]) > 3
    options = {"s": 12, "signal": "nonnegative", "weights": seen}
    return Trial(A, rng.poisson(abs(A @ x) ** 2), x, options, NOISY, "fourier")


def partial_dft(rng):
    options = {"s": 8, "signal": "real"}
    return Trial(*problems.partial_fourier(500, 300, 8, rng=rng), options, EXACT, "fourier")


def masks(shape, count, s):
    return lambda rng: Trial(*problems.coded_diffraction(shape, count, s, rng=rng), {"s": s})


def photograph(s):
    def make(rng):
        A, y, x = problems.photograph(32, 900, s, sigma=0.03 if s else 0, rng=rng)
        return Trial(A, y, x, {"s": s, "signal": "real", "basis": grahtp.Wavelet(x.shape)}, NOISY)

    return make


def dense(matrix, noise=None, ambiguity="phase", **options):
    def make(rng):
        A = matrix(rng)
        x = problems.normal(rng, A.shape[1:])
        y, x = spoil(noise, abs(A @ x) ** 2, x, rng)
        return Trial(
            A, y, x, {"signal": "complex", **options}, NOISY if noise else EXACT, ambiguity
        )

    return make


def image(count, signal):
    def make(rng):
        x = photographs.detail(rng, 32)
        A = CodedDiffraction(rng.choice(matrices.QPSK, (count, *x.shape)))
        y, x = spoil("300 photons", abs(A @ x) ** 2, x, rng)
        return Trial(A, y, x, {"prior": "image", "signal": signal}, NOISY)

    return make


def extended(kind):
    return lambda rng: Trial(*objects.KINDS[kind](rng), NOISY, "subpixel")


def crystal(atoms, told=True):
    def make(rng):
        options = {"s": 8 * atoms if told else None, "signal": "nonnegative"}
        return Trial(*problems.crystal(atoms, rng=rng), options, CRYSTAL, "subpixel")

    return make


def mixed(family, prefix="", published=False):
    """Problems from hopeless to easy, of the kinds whose names start with the prefix."""
    names = [name for name in family if name.startswith(prefix)]

    def make(rng):
        A, y, x, options, exact, ambiguity = family[rng.choice(names)](rng)
        if published:
            options["method"] = str(rng.choice(["grahtp", "htp", "copram"]))
        return Trial(A, y, x, options, EXACT if exact else NOISY, ambiguity)

    return make


M, C = matrices, "complex"
CASES = {
    "large": Case(on(large, 20), 20),
    "large, 30 dB": Case(on(large, 20, noise="30 dB"), 20),
    "large, 10 dB": Case(on(large, 20, noise="10 dB"), 10),
    "large, 30 dB, complex, no s": Case(on(large, 20, C, "30 dB", told=False), 10),
    "large, s = 100": Case(on(large, 100), 6),
    "large, grahtp": Case(on(large, 20, method="grahtp"), 10),
    "small": Case(on(gaussian(200, 256), 5), 60),
    "small, 30 dB": Case(on(gaussian(200, 256), 5, noise="30 dB"), 60),
    "small, 3 photons": Case(on(gaussian(300, 256), 5, noise="3 photons"), 30),
    "small, fading": Case(on(gaussian(300, 256), 5, C, "2 dB of fading"), 15),
    "small, hot pixels": Case(on(gaussian(200, 256), 5, noise="hot pixels"), 30),
    "small, background": Case(on(gaussian(200, 256), 5, offset=2, fit_background=True), 30),
    "small, htp": Case(on(gaussian(400, 256), 5, noise="30 dB", method="htp"), 30),
    "few readings": Case(on(gaussian(400, 3000), 30), 12),
    "few readings, complex": Case(on(gaussian(500, 3000), 20, C), 10),
    "few readings, real A": Case(on(gaussian(500, 3000, "real"), 30), 10),
    "few readings, nonnegative": Case(on(gaussian(150, 1000), 20, "nonnegative"), 15),
    "few readings, no s": Case(on(gaussian(300, 1000), 20, told=False), 20),
    "few readings, 10 photons": Case(on(gaussian(300, 500), 12, noise="10 photons"), 15),
    "frontier": Case(on(gaussian(125, 600), 20), 16),
    "frontier, equal sizes": Case(on(gaussian(160, 600), 12, equal=True), 16),
    "QPSK": Case(on(M.qpsk, 10, C), 30),
    "QPSK, 20 dB": Case(on(M.qpsk, 10, C, "20 dB"), 30),
    "QPSK, 40 probes, 20 dB": Case(on(few_probes, 3, C, "20 dB"), 20),
    "QPSK, 3 photons": Case(on(M.qpsk, 6, C, "3 photons"), 15),
    "signs": Case(on(M.signs, 10), 30),
    "0/1": Case(on(M.binary, 5), 30),
    "0/1, denser": Case(on(M.binary, 35), 15),
    "column gains": Case(on(M.column_gains, 10, C), 30),
    "row gains": Case(on(M.row_gains, 10, C), 30),
    "row gains, 20 dB": Case(on(M.row_gains, 6, C, "20 dB"), 15),
    "correlated": Case(on(M.correlated, 16, C), 30),
    "correlated, denser": Case(on(M.correlated, 75, C), 6),
    "correlated, 20 dB": Case(on(M.correlated, 8, C, "20 dB"), 20),
    "correlated, 10 dB": Case(on(M.correlated, 6, C, "10 dB"), 20),
    "sparse matrix, real": Case(on(thinner, 5), 20),
    "Cauchy": Case(on(lambda rng: rng.standard_t(1, (150, 200)), 4), 20),
    "sparse matrix": Case(on(M.thin, 10, C), 30),
    "operator": Case(on(M.operator, 10, C), 30),
    "fibre": Case(on(M.fibre, 8, C), 30),
    "fibre, 20 dB": Case(on(M.fibre, 8, C, "20 dB"), 20),
    "codebook": Case(on(M.codebook, 4, C), 15),
    "Fourier, n = 64": Case(points(64, 16), 20),
    "Fourier, n = 512": Case(points(512, 30), 15),
    "Fourier, 32 x 32, no s": Case(points((32, 32), 40, told=False), 10),
    "Fourier, beam stop": Case(beam_stop, 8),
    "Fourier, 30 dB": Case(points(64, 6, snr=30), 10),
    "Fourier, partial": Case(partial_dft, 15),
    "two masks": Case(masks((16, 16), 2, 16), 20),
    "four masks, few points": Case(masks((64, 64), 4, 4), 10),
    "four masks, s = 200": Case(masks((128, 128), 4, 200), 2),
    "photograph": Case(photograph(100), 4),
    "photograph, compressible": Case(photograph(None), 3),
    "dense": Case(dense(gaussian(290, 128), prior="dense"), 12),
    "dense, 0/1": Case(
        dense(lambda rng: rng.random((384, 128)) < 0.5, None, "conjugate", prior="dense"), 12
    ),
    "dense, 500 photons": Case(dense(gaussian(512, 128), "500 photons", prior="dense"), 12),
    "dense, not told": Case(dense(gaussian(512, 128), "30 dB"), 6),
    "image": Case(image(1, "nonnegative"), 12),
    "image, complex": Case(image(2, "complex"), 12),
    "object": Case(extended("64 x 64 box, 10^8 photons"), 8),
    "object, 10^5 photons": Case(extended("10^5 photons"), 5),
    "object, no signal given": Case(extended("no signal given"), 5),
    "object, off centre": Case(extended("centre up to 2 pixels off"), 5),
    "object, complex": Case(extended("complex, phases over 1 rad"), 4),
    "crystal": Case(crystal(100), 8),
    "crystal, no s": Case(crystal(100, told=False), 4),
    "verdicts": Case(mixed(kinds.TUNED), 1400, False, BRIEF),
    "verdicts, published": Case(mixed(kinds.TUNED, published=True), 200, False, BRIEF),
    "verdicts, dense": Case(mixed(dense_kinds.TUNED, "dense"), 300, False),
    "verdicts, image": Case(mixed(dense_kinds.TUNED, "image"), 200, False),
}
if not matrices.DATA.exists():
    CASES = {name: case for name, case in CASES.items() if not name.startswith(("fibre", "code"))}


def solve(name, seed, number):
    """One trial: its seconds, its error, whether it was right, and what the solver claimed."""
    case = CASES[name]
    trial = case.make(np.random.default_rng([seed, zlib.crc32(name.encode()), number]))
    if isinstance(prior := trial.options.get("prior"), str) and prior not in PRIORS:
        return None
    times = []
    with mock.patch.object(budget, "EFFORT", case.effort):
        while not times or (case.timed and len(times) < 9 and sum(times) < 0.01):
            began = perf_counter()
            result = grahtp.solve(trial.A, trial.y, threads=1, **trial.options)
            times.append(perf_counter() - began)
    error = grahtp.metrics.relative_error(result.x.reshape(trial.x.shape), trial.x, trial.ambiguity)
    return {
        "seconds": min(times),
        "error": error,
        "right": bool(error <= trial.bounds[0]),
        "wrong": bool(error > trial.bounds[1]),
        "success": result.success,
        "expected_error": result.expected_error,
        "ambiguous": bool(result.ambiguities),
        "answer": [result.status.name, *result.ambiguities, zlib.crc32(result.x.tobytes())],
    }
