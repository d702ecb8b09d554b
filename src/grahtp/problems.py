"""Simulated problems with known answers, including those of the GraHTP paper."""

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

__all__ = [
    "Instance",
    "add_noise",
    "coded_diffraction",
    "crystal",
    "diffraction",
    "electrocardiogram",
    "fourier",
    "gaussian",
    "nearby",
    "normal",
    "outlined",
    "partial_fourier",
    "photograph",
    "sparse_signal",
]

KINDS = ("real", "complex")
RIPPLES, RIPPLE_DEPTH = 4, 0.4  # their number on an outline, and their relative amplitude
ATOM_SPACING = 3  # the least distance between atoms, in pixels
ATOM_BLUR = 6.5  # an atom's transform decays as exp(-ATOM_BLUR * frequency^2)


class Instance(NamedTuple):
    """A simulated problem, which unpacks as `A, y, x`.

    Attributes
    ----------
    A
        The measurement matrix or operator.
    y
        The intensities, with any noise.
    x
        The true signal.
    """

    A: Array | Sensing
    y: Array
    x: Array


def normal(rng: np.random.Generator, shape: tuple[int, ...], kind: str = "complex") -> Array:
    """Return an array of independent Gaussian entries with a mean square of 1.

    `kind` is `"real"` or `"complex"`. `rng` must be a `Generator`, not a seed.
    """
    _checks.one_of("the kind of entry", kind, KINDS)
    if kind == "real":
        return rng.standard_normal(shape)
    pairs = rng.standard_normal((*shape[:-1], 2 * shape[-1]))
    pairs *= np.sqrt(0.5)
    return pairs.view(np.complex128)


def sparse_signal(
    n: int, s: int, rng: Seed = 0, signal: str = "real", equal: bool = False
) -> Array:
    """Return a vector of length `n` and unit norm, with `s` Gaussian nonzeros at random places.

    `signal` is `"real"` or `"complex"`. With `equal`, all nonzeros have the same modulus.
    """
    rng, s = np.random.default_rng(rng), _checks.integer("s", s, 1, n)
    values = normal(rng, (s,), signal)
    values = values / abs(values) if equal else values
    x = np.zeros(n, values.dtype)
    x[rng.choice(n, s, replace=False)] = values / np.linalg.norm(values)
    return x


def add_noise(y: Array, snr: float, rng: Seed = 0) -> Array:
    """Return `y` plus white Gaussian noise, at a signal-to-noise ratio of `snr` decibels.

    The ratio is defined as `20 * log10(norm(y) / norm(noise))`.
    """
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
    """Return a problem with a Gaussian random matrix and a sparse signal of unit norm.

    Parameters
    ----------
    n
        The length of the signal.
    m
        The number of readings.
    s
        The number of nonzeros.
    matrix
        Whether the matrix is `"real"` or `"complex"`.
    signal
        Whether the signal is `"real"` or `"complex"`.
    equal
        Whether all nonzeros have the same modulus. Otherwise they are Gaussian.
    snr
        The signal-to-noise ratio in decibels, as for `add_noise`. By default there is no noise.
    rng
        A seed or a NumPy `Generator`.
    """
    rng = np.random.default_rng(rng)
    A, x = normal(rng, (m, n), matrix), sparse_signal(n, s, rng, signal, equal)
    y = power(A[:, x != 0] @ x[x != 0])
    return Instance(A, y if snr is None else add_noise(y, snr, rng), x)


def partial_fourier(n: int, m: int, s: int, *, rng: Seed = 0) -> Instance:
    """Return a problem with `m` random rows of the `n`-point discrete Fourier transform.

    The signal is real and has `s` nonzeros. There is no noise.
    """
    rng = np.random.default_rng(rng)
    A, x = PartialFourier(n, np.sort(rng.choice(n, m, replace=False))), sparse_signal(n, s, rng)
    return Instance(A, power(A @ x), x)


def nearby(x: Array, error: float, rng: Seed = 0) -> Array:
    """Return a first guess that differs from `x` by the relative `error`, in a random direction."""
    step = normal(np.random.default_rng(rng), x.shape, KINDS[np.iscomplexobj(x)])
    return x + step * (error * np.linalg.norm(x) / np.linalg.norm(step))


def fourier(shape: ShapeLike, s: int, *, rng: Seed = 0) -> Instance:
    """Return a problem with the Fourier intensities of a sparse signal of the given `shape`.

    The signal is padded to twice its size along each axis. It has `s` real nonzeros, with random
    signs and with moduli between 3 and 4. There is no noise.
    """
    rng, shape = np.random.default_rng(rng), _checks.dimensions("shape", shape)
    A, x = Fourier(shape, tuple(2 * side for side in shape)), np.zeros(shape)
    x.flat[rng.choice(x.size, s, replace=False)] = rng.uniform(3, 4, s) * rng.choice([-1, 1], s)
    return Instance(A, power(A @ x), x)


def outlined(picture: ArrayLike, width: float, box: int, rng: Seed = 0) -> Array:
    """Return an object for `diffraction`: a picture cut to an irregular outline, in an empty field.

    Parameters
    ----------
    picture
        An image or a volume, which is resized to fill the outline.
    width
        The approximate diameter of the object, in pixels.
    box
        The side of the returned array, in pixels.
    rng
        A seed or a NumPy `Generator`, which decides the outline.
    """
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
    """Return a problem with the far-field diffraction pattern of the object `x`.

    The pattern is a masked array, twice the size of `x` along each axis, with zero frequency in the
    middle.

    Parameters
    ----------
    x
        The object.
    photons
        The expected number of photons in the whole pattern outside the beam stop. The pattern then
        holds Poisson counts, and the true signal is `x` scaled to match them. By default there is
        no noise.
    beam_stop
        The radius, in pixels, of a disc in the middle of the pattern that is masked.
    rng
        A seed or a NumPy `Generator`.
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
    """Return a problem with the diffraction pattern of a crystal's unit cell.

    The cell holds blurred atoms of two strengths at random places, after Elser, Lan and Bendory
    (2018). The pattern holds Poisson counts. Its zero frequency is at index 0, and is masked.

    Parameters
    ----------
    atoms
        The number of atoms in the cell.
    shape
        The shape of the cell, in pixels.
    photons
        The mean number of photons in a reading.
    rng
        A seed or a NumPy `Generator`.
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
    """Return a coded diffraction problem with a complex signal that has `s` nonzeros.

    `shape` is that of the signal, and `masks` is the number of masks. Each entry of a mask is drawn
    from 1, i, -1 and -i. There is no noise.
    """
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
    """Return a problem with a complex Gaussian matrix, whose signal is a photograph.

    The photograph is the "camera" image of PyWavelets, scaled to unit norm.

    Parameters
    ----------
    side
        The side of the image in pixels, which must divide 512. It must be at least 16.
    m
        The number of readings.
    s
        The number of coefficients in the basis `Wavelet(x.shape)` that are kept, so that the signal
        is exactly sparse in it. `None` keeps them all.
    sigma
        The standard deviation of the Gaussian noise that is added to the intensities.
    rng
        A seed or a NumPy `Generator`.
    """
    image = pywt.data.camera().reshape(side, 512 // side, side, 512 // side).mean(axis=(1, 3))
    return _compressed(image, s, m, sigma, rng)


def electrocardiogram(
    n: int = 8000, m: int = 2800, s: int | None = 80, *, sigma: float = 0.05, rng: Seed = 0
) -> Instance:
    """Return a problem with a complex Gaussian matrix, whose signal is an electrocardiogram.

    The trace is that of PyWavelets, with its baseline removed. It is resampled to `n` points, which
    must be a multiple of 16. The other arguments are as for `photograph`.
    """
    trace = pywt.data.ecg() - np.median(pywt.data.ecg())
    resampled = np.interp(np.linspace(0, len(trace) - 1, n), np.arange(len(trace)), trace)
    return _compressed(resampled, s, m, sigma, rng)
