"""Compare an estimate with the truth, up to what intensities cannot tell."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from grahtp import _checks
from grahtp._types import Array

AMBIGUITIES = (None, "phase", "conjugate", "fourier", "subpixel")
ZOOMS, TRIED = 4, np.linspace(-0.5, 0.5, 7)  # shifts along each axis; each zoom spans two of them


def align(estimate: ArrayLike, truth: ArrayLike, ambiguity: str | None = "phase") -> Array:
    """The equivalent of `estimate` that is nearest to `truth`.

    The global phase is always free. "conjugate" adds complex conjugation, which a real A cannot
    see; "fourier" adds circular shifts and conjugate reversal; "subpixel" lets those shifts be
    fractions of a pixel, as they are for an extended object or a crystal.
    """
    _checks.one_of("ambiguity", ambiguity, AMBIGUITIES)
    z, x = _checks.doubles("estimate", estimate), _checks.doubles("truth", truth)
    if z.shape != x.shape:
        if z.size != x.size or min(z.squeeze().ndim, x.squeeze().ndim) > 1:
            raise ValueError(f"estimate has shape {z.shape}, but truth has shape {x.shape}")
        z = z.reshape(x.shape)
    twins = [z, z.conj()] if ambiguity == "conjugate" else [z]
    if ambiguity in ("fourier", "subpixel"):
        shifted = _shifted_onto if ambiguity == "fourier" else _slid_onto
        twins = [shifted(twin, x) for twin in (z, np.flip(z).conj())]
    nearest = max(twins, key=lambda twin: abs(np.vdot(twin, x)))
    overlap = np.vdot(nearest, x)
    return nearest * (overlap / abs(overlap)) if overlap else nearest.copy()


def _shifted_onto(z: Array, x: Array) -> Array:
    overlaps = abs(fft.ifftn(fft.fftn(x) * fft.fftn(z).conj()))
    return np.roll(z, np.unravel_index(overlaps.argmax(), z.shape), tuple(range(z.ndim)))


def _slid_onto(z: Array, x: Array) -> Array:
    """Zooms in on the peak of the cross-correlation (Guizar-Sicairos, Thurman and Fienup 2008)."""
    z = _shifted_onto(z, x)
    spectrum, shift = fft.fftn(z), np.zeros(z.ndim)
    cross = fft.fftn(x) * spectrum.conj()
    for zoom in range(ZOOMS):
        tried, overlaps = shift[:, None] + TRIED / 3**zoom, cross
        for side, steps in zip(z.shape, tried, strict=True):
            overlaps = np.tensordot(overlaps, _phases(side, steps), (0, 0))
        shift = tried[range(z.ndim), np.unravel_index(abs(overlaps).argmax(), overlaps.shape)]
    for axis, side in enumerate(z.shape):
        spectrum *= _phases(side, shift[[axis]]).conj().reshape(-1, *[1] * (z.ndim - axis - 1))
    slid = fft.ifftn(spectrum)
    slid = slid if z.dtype.kind == "c" else slid.real
    return max(z, slid, key=lambda copy: abs(np.vdot(copy, x)))


def _phases(side: int, shifts: Array) -> Array:
    return np.exp(2j * np.pi * np.outer(fft.fftfreq(side), shifts))


def relative_error(estimate: ArrayLike, truth: ArrayLike, ambiguity: str | None = "phase") -> float:
    """norm(aligned estimate - truth) / norm(truth)."""
    x = _checks.doubles("truth", truth)
    distance, size = np.linalg.norm(align(estimate, x, ambiguity) - x), np.linalg.norm(x)
    return float(distance / size) if size else np.inf if distance else 0.0


def psnr(estimate: ArrayLike, truth: ArrayLike, ambiguity: str | None = "phase") -> float:
    """10 log10(peak^2 / mean squared error) in dB, where peak is the largest |truth|."""
    x = _checks.doubles("truth", truth)
    error = np.mean(abs(align(estimate, x, ambiguity) - x) ** 2)
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(abs(x).max() ** 2 / error)) if error else np.inf
