"""Test problems, the paper's among them, each made from a seed. They unpack as `A, y, x`."""

import math
from typing import Any, NamedTuple

import numpy as np
import pywt.data
from numpy.typing import ArrayLike
from scipy import ndimage

from grahtp import _checks
from grahtp._model import hard_threshold
from grahtp._types import Array, Seed, ShapeLike, power
from grahtp.sensing import CodedDiffraction, Fourier, PartialFourier, Sensing, Wavelet

KINDS = ("real", "complex")
RIPPLES, RIPPLE_DEPTH = 4, 0.4  # their number on an outline, and their relative amplitude
ATOM_SPACING = 3  # the least distance between atoms, in pixels
ATOM_BLUR = 6.5  # an atom's transform decays as exp(-ATOM_BLUR * frequency^2)


class Instance(NamedTuple):
    A: Array | Sensing
    y: Array
    x: Array  # the truth


def normal(rng: np.random.Generator, shape: tuple[int, ...], kind: str = "complex") -> Array:
    """Return independent Gaussian entries of unit mean square."""
    _checks.one_of("the kind of entry", kind, KINDS)
    if kind == "real":
        return rng.standard_normal(shape)
    pairs = rng.standard_normal((*shape[:-1], 2 * shape[-1]))
    pairs *= np.sqrt(0.5)
    return pairs.view(np.complex128)


def sparse_signal(
    n: int, s: int, rng: Seed = 0, signal: str = "real", equal: bool = False
) -> Array:
    """Return a unit vector with s Gaussian nonzeros, or with s of one modulus if `equal`."""
    rng, s = np.random.default_rng(rng), _checks.integer("s", s, 1, n)
    values = normal(rng, (s,), signal)
    values = values / abs(values) if equal else values
    x = np.zeros(n, values.dtype)
    x[rng.choice(n, s, replace=False)] = values / np.linalg.norm(values)
    return x


def add_noise(y: Array, snr: float, rng: Seed = 0) -> Array:
    """Return y plus Gaussian noise, where snr = 20 log10(norm(y) / norm(noise)) in dB."""
    noise = np.random.default_rng(rng).standard_normal(y.shape)
    return y + noise * (np.linalg.norm(y) / np.linalg.norm(noise) * 10 ** (-snr / 20))


def gaussian(
    n: int,
    m: int,
    s: int,
    *,
    matrix: str = "complex",
    signal: str = "real",
    equal: bool = False,
    snr: float | None = None,
    rng: Seed = 0,
) -> Instance:
    """Return a problem with a Gaussian matrix and a sparse signal of unit norm."""
    rng = np.random.default_rng(rng)
    A, x = normal(rng, (m, n), matrix), sparse_signal(n, s, rng, signal, equal)
    y = power(A[:, x != 0] @ x[x != 0])
    return Instance(A, y if snr is None else add_noise(y, snr, rng), x)


def partial_fourier(n: int, m: int, s: int, *, rng: Seed = 0) -> Instance:
    """Return a problem with m random rows of the DFT and a real sparse signal."""
    rng = np.random.default_rng(rng)
    A, x = PartialFourier(n, np.sort(rng.choice(n, m, replace=False))), sparse_signal(n, s, rng)
    return Instance(A, power(A @ x), x)


def nearby(x: Array, error: float, rng: Seed = 0) -> Array:
    """Return a start at the relative distance `error` from x, in a random direction."""
    step = normal(np.random.default_rng(rng), x.shape, KINDS[np.iscomplexobj(x)])
    return x + step * (error * np.linalg.norm(x) / np.linalg.norm(step))


def fourier(shape: ShapeLike, s: int, *, rng: Seed = 0) -> Instance:
    """Return a Fourier problem, padded twofold, with s nonzeros of size 3 to 4 and random sign."""
    rng, shape = np.random.default_rng(rng), _checks.dimensions("shape", shape)
    A, x = Fourier(shape, tuple(2 * side for side in shape)), np.zeros(shape)
    x.flat[rng.choice(x.size, s, replace=False)] = rng.uniform(3, 4, s) * rng.choice([-1, 1], s)
    return Instance(A, power(A @ x), x)


def outlined(picture: ArrayLike, width: float, box: int, rng: Seed = 0) -> Array:
    """Return the picture in an empty box, resized and cut to a wavy outline about `width` wide."""
    rng, picture = np.random.default_rng(rng), _checks.doubles("picture", picture)
    width, box = _checks.positive("width", width), _checks.integer("box", box, 1)
    places = np.indices((box,) * picture.ndim) - (box - 1) / 2
    radius = np.sqrt(power(places).sum(axis=0))
    waves = 1.7 * rng.standard_normal((RIPPLES, picture.ndim))
    turns = np.tensordot(waves, places / np.maximum(radius, 1), 1).T + 2 * np.pi * rng.random(
        RIPPLES
    )
    inside = radius < width / 2 * (1 + RIPPLE_DEPTH * np.cos(turns).mean(axis=-1).T)
    steps = np.array(picture.shape) / (width * (1 + RIPPLE_DEPTH))
    samples = (places.T * steps + (np.array(picture.shape) - 1) / 2).T
    smooth = ndimage.gaussian_filter(picture, np.maximum(steps - 1, 0) / 3)
    return inside * ndimage.map_coordinates(smooth, samples, order=1, mode="nearest")


def diffraction(
    x: ArrayLike, *, photons: float | None = None, beam_stop: float = 0.0, rng: Seed = 0
) -> Instance:
    """Return a problem whose y is the centred pattern of x, padded twofold, as a masked array.

    `beam_stop` is a radius in pixels. With `photons`, y holds counts, and the truth is x scaled to
    send so many photons past the stop. Otherwise y is exact.
    """
    x = _checks.doubles("x", x)
    A = Fourier(x.shape, tuple(2 * side for side in x.shape), centered=True)
    intensity = power(A @ x).reshape(A.pattern_shape)
    hidden = beam_stop**2 > power(np.indices(intensity.shape).T - x.shape).sum(axis=-1).T
    if photons is not None:
        gain = _checks.positive("photons", photons) / intensity[~hidden].sum()
        x, intensity = (
            x * np.sqrt(gain),
            np.random.default_rng(rng).poisson(gain * intensity * ~hidden),
        )
    return Instance(A, np.ma.masked_array(intensity, hidden), x)


def crystal(
    atoms: int, shape: ShapeLike = (128, 128), *, photons: float = 300, rng: Seed = 0
) -> Instance:
    """Return a periodic cell of blurred atoms of two sizes, after Elser, Lan and Bendory (2018).

    y holds `photons` counts a reading on average, with zero frequency masked.
    """
    rng, shape = np.random.default_rng(rng), _checks.dimensions("shape", shape)
    room = math.prod(shape) // (ATOM_SPACING + 1) ** len(shape) // 2
    atoms, spots = _checks.integer("atoms", atoms, 1, max(room, 1)), np.empty((0, len(shape)))
    while len(spots) < atoms:
        spot = rng.random(len(shape)) * shape
        apart = (spots - spot + np.divide(shape, 2)) % shape - np.divide(shape, 2)
        if (power(apart).sum(axis=1) > ATOM_SPACING**2).all():
            spots = np.vstack([spots, spot])
    factors: list[Any] = [1 + np.arange(atoms) % 2, [0]]
    for axis, side in enumerate(shape):
        k = np.fft.fftfreq(side)[:, None]
        waves = np.exp(-2j * np.pi * k * spots[:, axis] - ATOM_BLUR * k**2) * (k != -0.5)
        factors += waves, [axis + 1, 0]
    spectrum = np.einsum(*factors, list(range(1, len(shape) + 1)), optimize=True)
    spectrum *= np.sqrt(_checks.positive("photons", photons) / power(spectrum).mean())
    counts = np.ma.masked_array(rng.poisson(power(spectrum)))
    counts[(0,) * len(shape)] = np.ma.masked
    return Instance(Fourier(shape), counts, np.fft.ifftn(spectrum).real)


def coded_diffraction(shape: ShapeLike, masks: int, s: int, *, rng: Seed = 0) -> Instance:
    """Return a coded diffraction problem with random QPSK masks and a complex sparse signal."""
    rng, shape = np.random.default_rng(rng), _checks.dimensions("shape", shape)
    A = CodedDiffraction(rng.choice([1, 1j, -1, -1j], (masks, *shape)))
    x = sparse_signal(A.shape[1], s, rng, "complex").reshape(shape)
    return Instance(A, power(A @ x), x)


def _compressed(signal: Array, s: int | None, m: int, sigma: float, rng: Seed) -> Instance:
    rng, basis = np.random.default_rng(rng), Wavelet(signal.shape)
    x = signal.ravel()
    if s is not None:
        x = basis.forward(hard_threshold(basis.backward(x), s))
    x = x / np.linalg.norm(x)
    A = normal(rng, (m, x.size))
    return Instance(A, power(A @ x) + sigma * rng.standard_normal(m), x.reshape(signal.shape))


def photograph(
    side: int = 64, m: int = 3600, s: int | None = 400, *, sigma: float = 0.03, rng: Seed = 0
) -> Instance:
    """Return a problem whose x is PyWavelets' camera photograph, s-sparse in `Wavelet(x.shape)`.

    x has unit norm, and `side` divides 512. The noise has standard deviation `sigma`. s=None keeps
    every coefficient.
    """
    image = pywt.data.camera().reshape(side, 512 // side, side, 512 // side).mean(axis=(1, 3))
    return _compressed(image, s, m, sigma, rng)


def electrocardiogram(
    n: int = 8000, m: int = 2800, s: int | None = 80, *, sigma: float = 0.05, rng: Seed = 0
) -> Instance:
    """Return a problem like `photograph` for PyWavelets' ECG, less its baseline, at n points."""
    trace = pywt.data.ecg() - np.median(pywt.data.ecg())
    resampled = np.interp(np.linspace(0, len(trace) - 1, n), np.arange(len(trace)), trace)
    return _compressed(resampled, s, m, sigma, rng)
