"""Kinds of matrix and of faulty data for the verdict, each from hopeless to easy.

The verdict's thresholds were set on TUNED. HELD_OUT is only for the last run.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage

from bench import matrices
from bench.matrices import QPSK
from grahtp import problems
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier, PartialFourier

NOISES = ("40 dB", "30 dB", "20 dB", "10 dB", "100 photons", "5 photons", "2 dB of fading")
EXACT_SHARE = 0.4
READINGS = 3, 60  # for each real unknown


class Trial(NamedTuple):
    A: object
    y: np.ndarray
    x: np.ndarray
    options: dict
    exact: bool  # whether x gives y
    ambiguity: str = "phase"


def spoil(noise, y, x, rng):
    """The readings under a named noise, and the signal in their units."""
    if noise is None:
        return y, x
    if noise == "hot pixels":
        y[rng.choice(len(y), 4, replace=False)] = 1e3 * y.mean(), 40 * y.mean(), 0, -1
        return y, x
    amount, unit = noise.split(" ", 1)
    if unit == "photons":
        flux = float(amount) / y.mean()
        return rng.poisson(flux * y), np.sqrt(flux) * x
    if unit == "dB of fading":
        return y * 10 ** (float(amount) / 10 * rng.standard_normal(len(y))), x
    return problems.add_noise(y, float(amount), rng), x


def between(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def size(rng):
    return int(rng.integers(80, 400)), int(rng.integers(100, 500))


def posed(rng, A, real=None, readings=None, ambiguity="phase", basis=None, exact=EXACT_SHARE):
    real = rng.random() < 0.5 if real is None else real
    signal, n = "real" if real else "complex", (A if basis is None else basis).shape[1]
    unknowns = (readings or A.shape[0]) / between(rng, *READINGS)
    s = min(max(2, round(unknowns / (2 - real))), n // 2)
    x = problems.sparse_signal(n, s, rng, signal)
    x = x if basis is None else basis @ x
    noise = None if rng.random() < exact else str(rng.choice(NOISES))
    y, x = spoil(noise, abs(A @ x) ** 2, x, rng)
    options = {"s": s, "signal": signal, "basis": basis}
    shape = getattr(A, "signal_shape", x.shape)
    return Trial(A, y, x.reshape(shape), options, noise is None, ambiguity)


def matrix(make, **how):
    def trial(rng):
        A = make(rng, *size(rng))
        real = isinstance(A, np.ndarray) and A.dtype.kind != "c"
        return posed(rng, A, **{"real": real or None, **how})

    return trial


def fault(spoiler):
    """Faulty data from a sound matrix. `spoiler(rng, A, x)` gives the readings."""

    def trial(rng):
        shape = size(rng)
        A = normal(rng, shape) if rng.random() < 0.7 else rng.choice(QPSK, shape)
        clean = posed(rng, A, exact=1)
        return clean._replace(y=spoiler(rng, A, clean.x), exact=False)

    return trial


def light(rng, A, x):
    """With a little noise, or none."""
    y = abs(A @ x) ** 2
    return y if rng.random() < 0.5 else problems.add_noise(y, rng.uniform(25, 45), rng)


def alphabet(*letters):
    return lambda rng, m, n: rng.choice(letters, (m, n))


def either(rng, m, n):
    return normal(rng, (m, n), str(rng.choice(["real", "complex"])))


def correlated(rng, m, n):
    correlation = rng.choice([0.8, 0.9, 0.97])
    return normal(rng, (m, n)) @ linalg.cholesky(linalg.toeplitz(correlation ** np.arange(n)))


def low_rank(rng):
    (m, n), rank = size(rng), int(rng.integers(12, 48))
    return posed(rng, normal(rng, (m, rank)) @ normal(rng, (rank, n)), readings=3 * rank)


def repeated_rows(rng):
    distinct = int(rng.integers(20, 80))
    A = np.tile(normal(rng, (distinct, size(rng)[1] // 2)), (int(rng.integers(2, 8)), 1))
    return posed(rng, A, readings=2 * distinct)


def fourier(rng):
    shape = [(64,), (128,), (12, 12), (16, 16)][rng.integers(4)]
    A = Fourier(shape, tuple(2 * side for side in shape))
    return posed(rng, A, readings=A.shape[1], ambiguity="fourier")


def partial_fourier(rng, m, n):
    return PartialFourier(m + n, np.sort(rng.choice(m + n, m, replace=False)))


def masks(rng, m, n):
    return CodedDiffraction(rng.choice(QPSK, (int(rng.integers(2, 5)), 12, 12)))


def phased_fourier(rng, m, n):
    return (Fourier((8, 8), (16, 16)) @ np.eye(64)) * np.exp(2j * np.pi * rng.random(64))


def dictionary(rng):
    """A few dozen probes of an array, whose paths lie on a fourfold grid."""
    antennas = int(rng.choice([16, 32]))
    steering = linalg.dft(4 * antennas)[:antennas]
    A = rng.choice(QPSK, (int(rng.integers(24, 100)), antennas))
    return posed(rng, A, real=False, basis=steering)


def wrong_s(rng):
    trial = matrix(either)(rng)
    return trial._replace(options=trial.options | {"s": max(1, trial.options["s"] * 2 // 3)})


def taken_for_real(rng):
    A = rng.choice([0.0, 1.0], size(rng)) if rng.random() < 0.5 else either(rng, *size(rng))
    trial = posed(rng, A, real=False)
    return trial._replace(options=trial.options | {"signal": "real"})


def amplitudes(rng):
    trial, scale = fault(lambda rng, A, x: abs(light(rng, A, x)) ** 0.5)(rng), between(rng, 0.1, 10)
    return trial._replace(y=scale * trial.y, x=scale * trial.x)


def clipped(rng, A, x):
    y = light(rng, A, x)
    return np.minimum(y, np.quantile(y, rng.uniform(0.7, 0.98)))


def hot_pixels(rng, A, x):
    return spoil("hot pixels", light(rng, A, x), x, rng)[0]


def printed(rng, A, x):
    return np.array([float(f"{y:.{d}g}") for d in [rng.integers(3, 8)] for y in abs(A @ x) ** 2])


def heavy_tails(rng, A, x):
    return abs(A @ x) ** 2 + between(rng, 0.01, 0.15) * rng.standard_t(3, len(A))


def miscalibrated(rng, A, x):
    return abs((A + between(rng, 0.003, 0.25) * normal(rng, A.shape)) @ x) ** 2


def camera(rng, A, x):
    """Photons and read noise, scaled back."""
    flux = between(rng, 10, 3000)
    return (rng.poisson(flux * abs(A @ x) ** 2) + rng.normal(0, 2, len(A))) / flux


def convolution(rng, m, n):
    taps = either(rng, 1, m + n - 1)[0]
    return linalg.toeplitz(taps[:m], taps[[0, *range(m, m + n - 1)]])


def hadamard(rng, m, n):
    signs = rng.choice([-1.0, 1.0], (4, 1, 128))
    return (linalg.hadamard(128) * signs).reshape(-1, 128)[rng.choice(512, m, replace=False)]


def defocus(rng, m, n):
    """Three planes behind a lens."""
    chirps = np.exp(1j * np.pi * rng.uniform(0.5, 4, (3, 1, 1)) * np.arange(96) ** 2 / 96)
    return (linalg.dft(96) * chirps).reshape(-1, 96)


def spectrogram(rng, m, n):
    """Overlapping windows of 32 samples, as in ptychography."""
    window = np.zeros((32, 96), complex)
    window[:, :32] = linalg.dft(32) * normal(rng, (32,))
    return np.vstack([np.roll(window, shift, axis=1) for shift in range(0, 96, 8)])


def amplitude_masks(rng, m, n):
    return CodedDiffraction(1.0 * (rng.random((int(rng.integers(4, 7)), 96)) < 0.5))


def crosstalk(rng, A, x):
    return ndimage.convolve1d(light(rng, A, x), [c := between(rng, 0.003, 0.15), 1 - 2 * c, c])


def drift(rng, A, x):
    return light(rng, A, x) * (1 + between(rng, 0.02, 0.6) * np.linspace(-1, 1, len(A)))


def out_of_order(rng, A, x):
    y, moved = light(rng, A, x), rng.choice(len(A), int(between(rng, 2, len(A) / 2)), replace=False)
    y[moved] = y[np.roll(moved, 1)]
    return y


def eight_bits(rng, A, x):
    y = light(rng, A, x)
    return np.maximum(np.rint(255 * y / y.max()), 0) * y.max() / 255


def two_scatterers(rng, m, n):
    """Light passes two diffusers, with few channels between them."""
    channels = int(rng.integers(40, 120))
    return normal(rng, (m, channels)) @ np.exp(2j * np.pi * rng.random((channels, n)))


def near_field(rng, m, n):
    """Spherical waves from a line of sources to scattered detectors."""
    depth, across = rng.uniform(20, 80, (m, 1)), rng.uniform(-60, 60, (m, 1))
    path = np.hypot(depth, across - np.linspace(-60, 60, n))
    return np.exp(2j * np.pi * path) / path


def chirps(rng, m, n):
    slopes, offsets = rng.random((2, m, 1))
    return np.exp(2j * np.pi * (slopes * np.arange(n) ** 2 + offsets * np.arange(n)))


def banded(rng, m, n):
    distance = abs(np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n))
    return either(rng, m, n) * (distance < rng.uniform(0.15, 0.5))


def gamma(rng, A, x):
    y = light(rng, A, x)
    return y * abs(y) ** rng.uniform(-0.25, 0.25)


def dropouts(rng, A, x):
    return light(rng, A, x) * (rng.random(len(A)) > between(rng, 0.005, 0.3))


def incoherent(rng, A, x):
    share = between(rng, 0.005, 0.4)
    return light(rng, A, x) + share / (1 - share) * abs(A) ** 2 @ abs(x) ** 2


def afterglow(rng, A, x):
    """A share of the frame before."""
    return light(rng, A, x) + between(rng, 0.003, 0.5) * light(rng, A, rng.permutation(x))


TUNED = {
    "Gaussian": matrix(either),
    "QPSK": matrix(alphabet(*QPSK)),
    "a few dozen probes": matrix(lambda rng, m, n: rng.choice(QPSK, (20 + m // 8, 64))),
    "signs": matrix(alphabet(-1.0, 1.0)),
    "0/1": matrix(alphabet(0.0, 1.0)),
    "row gains": matrix(lambda rng, m, n: either(rng, m, n) * 10 ** rng.uniform(-1, 1, (m, 1))),
    "column gains": matrix(lambda rng, m, n: either(rng, m, n) * 10 ** rng.uniform(-1, 1, n)),
    "correlated columns": matrix(correlated),
    "sparse": matrix(
        lambda rng, m, n: either(rng, m, n) * (rng.random((m, n)) < between(rng, 0.04, 0.25))
    ),
    "Cauchy": matrix(lambda rng, m, n: rng.standard_t(1, (m, n))),
    "low rank": low_rank,
    "repeated rows": repeated_rows,
    "Fourier": fourier,
    "partial Fourier": matrix(partial_fourier, real=True, ambiguity="fourier"),
    "coded diffraction": matrix(masks),
    "Fourier times phases": matrix(phased_fourier, readings=100),
    "measured fibre": matrix(lambda rng, m, n: matrices.fibre(rng)),
    "dictionary": dictionary,
    "too small an s": wrong_s,
    "complex taken for real": taken_for_real,
    "background": fault(lambda rng, A, x: light(rng, A, x) + between(rng, 0.5, 5)),
    "amplitudes": amplitudes,
    "clipped": fault(clipped),
    "hot pixels": fault(hot_pixels),
    "printed digits": fault(printed),
    "heavy-tailed noise": fault(heavy_tails),
    "miscalibrated A": fault(miscalibrated),
    "camera noise": fault(camera),
    "convolution": matrix(convolution),
    "Hadamard": matrix(hadamard),
    "defocus": matrix(defocus),
    "spectrogram": matrix(spectrogram),
    "log-normal": matrix(lambda rng, m, n: rng.lognormal(0, 1, (m, n))),
    "60 GHz codebook": matrix(lambda rng, m, n: matrices.codebook(rng)),
    "amplitude masks": matrix(amplitude_masks),
    "crosstalk": fault(crosstalk),
    "drifting gain": fault(drift),
    "readings out of order": fault(out_of_order),
    "eight bits": fault(eight_bits),
    "near field": matrix(near_field),
    "chirps": matrix(chirps),
    "banded": matrix(banded),
    "gamma": fault(gamma),
    "dropouts": fault(dropouts),
    "partly incoherent": fault(incoherent),
    "afterglow": fault(afterglow),
}


def unitary(rng, m, n):
    """Part of a lossless scatterer."""
    return linalg.qr(normal(rng, (m + n, n)), mode="economic")[0][:m]


def cosines(rng, m, n):
    """A cosine transform behind two masks of signs."""
    transforms = fft.dct(np.eye(n), norm="ortho") * rng.choice([-1.0, 1.0], (2, 1, n))
    return transforms.reshape(-1, n)


def blurred_speckle(rng, m, n):
    """A camera with several pixels in each grain."""
    return ndimage.gaussian_filter1d(normal(rng, (m, n)), rng.uniform(0.5, 1.5), axis=0)


def flat_field(rng, A, x):
    return light(rng, A, x) * np.exp(between(rng, 0.005, 0.5) * rng.standard_normal(len(A)))


def wandering_baseline(rng, A, x):
    walk = rng.standard_normal(len(A)).cumsum()
    return light(rng, A, x) + between(rng, 0.005, 0.5) * (walk - walk.mean()) / walk.std()


HELD_OUT = {
    "two scatterers": matrix(two_scatterers),
    "0, 1 and -1": matrix(alphabet(0.0, 0.0, 1.0, -1.0)),
    "three phases": matrix(alphabet(*np.exp(2j * np.pi * np.arange(3) / 3))),
    "unitary": matrix(unitary),
    "masked cosines": matrix(cosines),
    "blurred speckle": matrix(blurred_speckle),
    "flat field": fault(flat_field),
    "wandering baseline": fault(wandering_baseline),
}
if not matrices.DATA.exists():
    del TUNED["measured fibre"], TUNED["60 GHz codebook"]
