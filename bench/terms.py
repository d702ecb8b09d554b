"""How near does a solve that must find a term come to one that is told it?

Writes terms.csv, terms_mixed.csv and terms_clean.csv in docs/results.
"""

import zlib
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator

import grahtp
from bench import photographs, tables
from bench.matrices import QPSK
from grahtp import problems
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier

FRESH = 86420  # no constant was set on the problems of this seed
PRIORS = ("sparse", "dense", "image", "compact")
TRIALS = {"sparse": 20, "dense": 20, "image": 10, "compact": 6}
CLEAN_TRIALS = {"sparse": 2000, "dense": 2000, "image": 400, "compact": 100}
STRENGTHS = {
    "background": (0.003, 0.03, 0.3, 3, 30),  # over the mean intensity
    "reference": (0.001, 0.01, 0.2, 1, 10),  # its intensity, over that of A x
    "power": (0.003, 0.03, 0.1, 0.3, 0.8),  # the deviation of its logarithm
    "blur": (0.25, 0.35, 0.5, 0.7, 1.0),  # pixels
    "modes": (0.003, 0.03, 0.1, 0.3, 0.8),  # the second's intensity, over the first's
    "complex": (0.003, 0.03, 0.1, 0.3, 1),  # the imaginary part's energy, over the real part's
}
MEANINGLESS = {("compact", name) for name in ("reference", "power", "modes", "complex")}
MIXTURES = (
    {"background": 1, "power": 0.1, "reference": 0.2},
    {"background": 0.3, "power": 0.1, "blur": 0.5},
    {"background": 0.3, "power": 0.1, "modes": 0.3},
)


class Scene(NamedTuple):
    A: object
    x: np.ndarray
    other: np.ndarray  # an unrelated signal of the same kind
    options: dict
    photons: float  # in the mean reading
    ambiguity: str = "phase"


def scene(prior, rng, real=False, readings=1):
    """A well-posed problem. With `real`, A is real and so is the signal."""
    kind, photons = "real" if real else "complex", 10 ** rng.uniform(2, 3.3)
    if prior == "sparse":
        A, x = normal(rng, (400 * readings, 300), kind), np.zeros((2, 300), complex)
        x[:, rng.choice(300, 6, replace=False)] = normal(rng, (2, 6), kind)
        return Scene(A, *(x.real if real else x), {"s": 6}, photons)
    if prior == "dense":
        shape = 384 * readings, 64
        A = rng.choice([0.0, 1.0], (512, 64)) if real else np.exp(2j * np.pi * rng.random(shape))
        return Scene(A, *normal(rng, (2, 64), kind), {"prior": "dense"}, photons)
    if prior == "image":
        x, other = (photographs.detail(rng, 32) for _ in range(2))
        options = {"prior": grahtp.priors.Image(x.shape)}
        if real:
            return Scene(normal(rng, (3072, 1024), kind), x, other - other.mean(), options, photons)
        A = CodedDiffraction(rng.choice(QPSK, (3 * readings, 32, 32)))
        return Scene(A, x, other - other.mean(), options | {"signal": "real"}, photons / 10)
    x = problems.outlined(photographs.shrunk(str(rng.choice(photographs.NAMES)), 256), 22, 32, rng)
    A, options = Fourier(x.shape, (80, 80), centered=True), {"prior": "compact"}
    return Scene(A, x, x, options | {"signal": "nonnegative"}, 10 * photons, "subpixel")


def blur(shape, width):
    """The Gaussian blur of each frame, as an operator."""
    widths, mode = (0, width, width)[-len(shape) :], "wrap" if len(shape) > 1 else "reflect"

    def blurred(v):
        return ndimage.gaussian_filter(v.reshape(shape), widths, mode=mode).ravel()

    return LinearOperator((np.prod(shape),) * 2, blurred, blurred, dtype=float)


def observed(prior, terms, rng):
    """A scene, its counts under these terms, its true x, and the options that tell the terms."""
    made = scene(prior, rng, "complex" in terms, 1 + ("modes" in terms or "blur" in terms))
    A, x, other, options, photons, ambiguity = made
    shape, told = getattr(A, "pattern_shape", A.shape[:1]), {"fit": "none"}
    other = other - x * np.vdot(x, other) / np.vdot(x, x)
    other = other * np.linalg.norm(x) / (np.linalg.norm(other) + 1e-300)
    scale = (photons / np.mean(abs(A @ x.ravel()) ** 2)) ** 0.5
    x, other = scale * x, scale * other
    if share := terms.get("complex"):
        x, ambiguity, told["signal"] = x + 1j * share**0.5 * other, "conjugate", "complex"
    field = A @ x.ravel()
    if share := terms.get("reference"):
        told["reference"] = (share * photons) ** 0.5 * np.exp(2j * np.pi * rng.random())
    light = abs(field + told.get("reference", 0)) ** 2
    if share := terms.get("modes"):
        light, told["modes"] = light + share * abs(A @ other.ravel()) ** 2, 2
    if width := terms.get("blur"):
        told["detector"] = blur(shape, width)
        light = told["detector"] @ light
    if size := terms.get("power"):
        time = np.linspace(0, 1, shape[0])
        drift = rng.normal(size=shape[0]) if len(shape) > 1 else np.cos(5 * time + 6 * rng.random())
        factors = np.exp(size * (drift - drift.mean()) / drift.std())
        factors = np.repeat(factors / factors.mean(), len(light) // shape[0])
        scaling = sparse.linalg.aslinearoperator(sparse.diags(factors))
        told["detector"] = scaling @ told["detector"] if "detector" in told else scaling
        light = factors * light
    if share := terms.get("background"):
        told["background"] = share * photons
    y = rng.poisson(light + told.get("background", 0)).reshape(shape)
    return made._replace(x=x, ambiguity=ambiguity), y, told


def solved(made, y, **more):
    result = grahtp.solve(made.A, y, threads=1, **made.options | more)
    error = grahtp.metrics.relative_error(result.x.reshape(made.x.shape), made.x, made.ambiguity)
    return result, error


def trial(prior, terms, number, seed=FRESH):
    rng = np.random.default_rng([seed, zlib.crc32(f"{prior} {terms}".encode()), number])
    made, y, told = observed(prior, terms, rng)
    (result, error), (known, least) = solved(made, y), solved(made, y, **told)
    claimed = result.success and "mixing" not in result.ambiguities
    return {
        "error": error,
        "error_if_told": least,
        "ratio": error / least,
        "over_expected": error / result.expected_error,
        "successes": result.success,
        "successes_if_told": known.success,
        "error_over_0.3": claimed and error > 0.3,
        "error_over_3_expected": claimed and error > 3 * result.expected_error,
        "entered": set(terms) <= set(result.fitted) and bool(result.fitted),
        "others_entered": bool(set(result.fitted) - set(terms)),
    }


def summary(run, jobs, pool):
    """The number of trials, the counts of their booleans, and the medians of their numbers."""
    records = list(pool.map(run, *zip(*jobs, strict=True)))
    columns = {key: np.array([record[key] for record in records]) for key in records[0]}
    return {"trials": len(jobs)} | {
        key: int(values.sum()) if values.dtype == bool else float(np.median(values))
        for key, values in columns.items()
    }


def table(cases, seed=FRESH):
    with ProcessPoolExecutor(2) as pool:
        for prior, terms in cases:
            row = {"prior": prior, "terms": ", ".join(f"{k} {v}" for k, v in terms.items())}
            yield row | summary(
                trial, [(prior, terms, k, seed) for k in range(TRIALS[prior])], pool
            )


def clean_trial(prior, noise, number, seed=FRESH):
    rng = np.random.default_rng([seed, zlib.crc32(f"{prior} {noise}".encode()), number])
    made = scene(prior, rng, real=number % 4 == 0)
    y = abs(made.A @ made.x.ravel()) ** 2
    y = y * made.photons / y.mean()
    y = rng.poisson(y) if noise == "photons" else problems.add_noise(y, rng.uniform(20, 50), rng)
    result = solved(made, y)[0]
    return {"successes": result.success, "a_term_entered": bool(result.fitted)}


def clean(seed=FRESH):
    with ProcessPoolExecutor(2) as pool:
        for prior, noise in product(PRIORS, ("photons", "gaussian")):
            jobs = [(prior, noise, k, seed) for k in range(CLEAN_TRIALS[prior])]
            yield {"prior": prior, "noise": noise} | summary(clean_trial, jobs, pool)


def single_terms():
    pairs = [pair for pair in product(PRIORS, STRENGTHS) if pair not in MEANINGLESS]
    return [(prior, {name: size}) for prior, name in pairs for size in STRENGTHS[name]]


def mixtures():
    return [(prior, terms) for prior in PRIORS[:3] for terms in MIXTURES] + [
        ("compact", {"background": 0.1, "blur": 0.6})
    ]


if __name__ == "__main__":
    tables.main(
        terms=lambda: table(single_terms()),
        terms_mixed=lambda: table(mixtures()),
        terms_clean=clean,
    )
