"""Compare an estimate with the truth, up to what intensities cannot tell."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from grahtp import _checks
from grahtp._types import Array

AMBIGUITIES = (None, "phase", "conjugate", "fourier")


def align(estimate: ArrayLike, truth: ArrayLike, ambiguity: str | None = "phase") -> Array:
    """The equivalent of `estimate` that is nearest to `truth`.

    The global phase is always free. "conjugate" adds complex conjugation, which a real A cannot
    see; "fourier" adds circular shifts and conjugate reversal.
    """
    _checks.one_of("ambiguity", ambiguity, AMBIGUITIES)
    z, x = _checks.doubles("estimate", estimate), _checks.doubles("truth", truth)
    if z.shape != x.shape:
        if z.size != x.size or min(z.squeeze().ndim, x.squeeze().ndim) > 1:
            raise ValueError(f"estimate has shape {z.shape}, but truth has shape {x.shape}")
        z = z.reshape(x.shape)
    twins = [z, z.conj()] if ambiguity == "conjugate" else [z]
    if ambiguity == "fourier":
        twins = [_shifted_onto(twin, x) for twin in (z, np.flip(z).conj())]
    nearest = max(twins, key=lambda twin: abs(np.vdot(twin, x)))
    overlap = np.vdot(nearest, x)
    return nearest * (overlap / abs(overlap)) if overlap else nearest.copy()


def _shifted_onto(z: Array, x: Array) -> Array:
    overlaps = abs(fft.ifftn(fft.fftn(x) * fft.fftn(z).conj()))
    return np.roll(z, np.unravel_index(overlaps.argmax(), z.shape), tuple(range(z.ndim)))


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
