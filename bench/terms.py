"""How near does a solve that must find a term come to one that is told it?

Writes terms.csv, terms_mixed.csv, terms_clean.csv and terms_summed.csv in docs/results.
"""

import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import LinearOperator

import grahtp
from bench import photographs
from bench.matrices import QPSK
from grahtp import problems
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier

FRESH = 13579  # no constant was set on the problems of this seed
PRIORS = ("sparse", "dense", "image", "compact")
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
    began = time.process_time()
    result = grahtp.solve(made.A, y, threads=1, **made.options | more)
    error = grahtp.metrics.relative_error(result.x.reshape(made.x.shape), made.x, made.ambiguity)
    return result, error, time.process_time() - began


def trial(prior, terms, number, seed=FRESH):
    rng = np.random.default_rng([seed, zlib.crc32(f"{prior} {terms}".encode()), number])
    made, y, told = observed(prior, terms, rng)
    (result, error, seconds), (known, least, _) = solved(made, y), solved(made, y, **told)
    return {
        "error": error,
        "error_if_told": least,
        "over_expected": error / result.expected_error,
        "seconds": seconds,
        "successes": result.success,
        "successes_if_told": known.success,
        "wrong_successes": result.success and error > max(0.3, 0),
        "entered": set(terms) <= set(result.fitted) and bool(result.fitted),
        "others_entered": bool(set(result.fitted) - set(terms)),
    }


def table(cases, trials, seed=FRESH):
    """A row for each prior and set of terms, with medians and counts."""
    jobs = [(*case, number, seed) for case in cases for number in range(trials)]
    with ProcessPoolExecutor(2) as pool:
        records = pool.map(trial, *zip(*jobs, strict=True))
        for prior, terms in cases:
            own = [next(records) for _ in range(trials)]
            row = {"prior": prior, "terms": ", ".join(f"{k} {v}" for k, v in terms.items())}
            columns = {key: [record[key] for record in own] for key in own[0]}
            ratio = np.median(np.divide(columns["error"], columns["error_if_told"]))
            row |= {"trials": trials, "ratio": float(ratio)}
            yield row | {
                key: sum(map(bool, v)) if isinstance(v[0], bool | np.bool_) else float(np.median(v))
                for key, v in columns.items()
            }


def single_terms():
    pairs = [pair for pair in product(PRIORS, STRENGTHS) if pair not in MEANINGLESS]
    return [(prior, {name: size}) for prior, name in pairs for size in STRENGTHS[name]]


def mixtures():
    return [(prior, terms) for prior in PRIORS[:3] for terms in MIXTURES] + [
        ("compact", {"background": 0.1, "blur": 0.6})
    ]


def summed(kind, prior, rng):
    """A scene whose readings are sums, its counts, its modes, and the options that say so."""
    made = scene(prior, rng, readings=2)
    A, x, options = made.A, made.x[None], {}
    if kind == "two polarisations":
        other = made.other * np.linalg.norm(made.x) / np.linalg.norm(made.other)
        x, options = np.stack([made.x, other]), {"modes": 2}
    elif kind == "binning":
        A, options = binned(prior, rng)
    else:
        A, options = broadband(prior, rng)
    light = sum(abs(A @ mode.ravel()) ** 2 for mode in x)
    light = options["detector"] @ light if "detector" in options else light
    flux = made.photons / light.mean()
    return made._replace(A=A), rng.poisson(flux * light), flux**0.5 * x, options


def binned(prior, rng):
    """An operator whose pattern is read in pixels of 2 x 2."""
    if prior in ("image", "compact"):
        masks = rng.choice(QPSK, (8, 32, 32))
        A = CodedDiffraction(masks) if prior == "image" else Fourier((32, 32), (128, 128))
        *frames, side = A.pattern_shape
    else:
        A, frames, side = normal(rng, (64 * 64, 300 if prior == "sparse" else 64)), [64], 64
    pairs = sparse.kron(sparse.eye(side // 2), [[1, 1]])
    across = sparse.kron(sparse.eye(np.prod(frames) // 2), [[1, 1]])
    return A, {"detector": sparse.kron(across, pairs).tocsr()}


def broadband(prior, rng):
    """Five wavelengths over a bandwidth of 20%, whose intensities the camera adds."""
    ratios = np.linspace(0.9, 1.1, 5)
    if prior in ("sparse", "dense"):  # a diffuser whose paths differ by up to three waves
        paths = rng.uniform(0, 3, (800, 300 if prior == "sparse" else 64))
        A = np.vstack([np.exp(2j * np.pi * paths / ratio) for ratio in ratios])
    elif prior == "image":
        A = chromatic(rng.uniform(0, 3, (4, 32, 32)), ratios, 32)
    else:  # each wavelength gives the same pattern at another scale
        zooms = [zoom(128, 112, ratio) for ratio in ratios]
        detector = sum(sparse.kron(one, one) for one in zooms) / len(ratios)
        return Fourier((32, 32), (128, 128), centered=True), {"detector": detector.tocsr()}
    count = A.shape[0] // len(ratios)
    return A, {"detector": sparse.hstack([sparse.eye(count) / len(ratios)] * len(ratios)).tocsr()}


def zoom(side, pixels, ratio):
    """The linear interpolation of a centred line at `pixels` places, 1 / ratio apart."""
    places = side // 2 + (np.arange(pixels) - pixels // 2) / ratio
    return sparse.csr_array(np.maximum(1 - abs(places[:, None] - np.arange(side)), 0))


def chromatic(depths, ratios, side):
    """The far field behind each plate of these depths, on one grid for all wavelengths."""
    turns = np.outer(np.arange(side) - side // 2, np.arange(depths.shape[-1])) / side
    waves = np.exp(-2j * np.pi * turns / ratios[:, None, None, None])
    plates, shape = np.exp(2j * np.pi * depths / ratios[:, None, None, None]), depths.shape[1:]

    def forward(x):
        return (waves @ (plates * x.reshape(shape)) @ waves.swapaxes(2, 3)).ravel()

    def backward(r):
        fields = (
            waves.conj().swapaxes(2, 3) @ r.reshape(*plates.shape[:2], side, side) @ waves.conj()
        )
        return (plates.conj() * fields).sum(axis=(0, 1)).ravel()

    sizes = len(ratios) * len(depths) * side**2, depths[0].size
    return LinearOperator(sizes, forward, backward, dtype=complex)


def summed_trial(kind, prior, number, seed=FRESH):
    rng = np.random.default_rng([seed, zlib.crc32(f"{kind} {prior}".encode()), number])
    made, y, modes, told = summed(kind, prior, rng)
    result, error, seconds = solved(made._replace(x=modes[0]), y, **told)
    if len(modes) > 1:  # up to a unitary mixing
        found, true = (stack.reshape(2, -1) for stack in (result.modes, modes))
        mixing = linalg.polar(true @ found.conj().T)[0]
        error = np.linalg.norm(mixing @ found - true) / np.linalg.norm(true)
    return {
        "error": error,
        "over_expected": error / result.expected_error,
        "chi_squared": (result.noise and result.noise.chi_squared) or np.inf,
        "seconds": seconds,
        "successes": result.success,
    }
