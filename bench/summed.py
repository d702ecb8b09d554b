"""Are readings that sum several intensities fitted down to their noise?

Writes summed.csv in docs/results.
"""

import zlib
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from bench import tables
from bench.matrices import QPSK
from bench.terms import FRESH, PRIORS, TRIALS, scene, solved, summary
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier

KINDS = ("five wavelengths", "binning", "two polarisations")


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


def trial(kind, prior, number, seed=FRESH):
    rng = np.random.default_rng([seed, zlib.crc32(f"{kind} {prior}".encode()), number])
    made, y, modes, told = summed(kind, prior, rng)
    result, error = solved(made._replace(x=modes[0]), y, **told)
    if len(modes) > 1:  # up to a unitary mixing
        found, true = (stack.reshape(2, -1) for stack in (result.modes, modes))
        mixing = linalg.polar(true @ found.conj().T)[0]
        error = np.linalg.norm(mixing @ found - true) / np.linalg.norm(true)
    return {
        "error": error,
        "over_expected": error / result.expected_error,
        "chi_squared": (result.noise and result.noise.chi_squared) or np.inf,
        "successes": result.success,
    }


def rows(seed=FRESH):
    # One pattern cannot fix two compact objects.
    cases = [case for case in product(KINDS, PRIORS) if case != (KINDS[-1], "compact")]
    with ProcessPoolExecutor(2) as pool:
        for kind, prior in cases:
            jobs = [(kind, prior, k, seed) for k in range(TRIALS[prior])]
            yield {"kind": kind, "prior": prior} | summary(trial, jobs, pool)


if __name__ == "__main__":
    tables.main(summed=rows)
