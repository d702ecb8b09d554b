"""Measures of an estimate's quality: against the truth, up to ambiguities, or without the truth."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from grahtp import _checks
from grahtp._centre import found_centre
from grahtp._result import Result
from grahtp._types import Array, phase, power

__all__ = ["Transfer", "align", "centre", "prtf", "psnr", "relative_error"]

AMBIGUITIES = (None, "phase", "conjugate", "fourier", "subpixel")
SUBPIXEL_ZOOMS = 4  # each refinement spans two steps of the previous grid of shifts
SUBPIXEL_SHIFTS = np.linspace(-0.5, 0.5, 7)  # the first grid, in pixels along each axis
PRTF_THRESHOLD = 1 / math.e  # the transfer down to which a frequency counts as recovered
MOST_ASYMMETRY = 0.35  # for a pattern to count as centrosymmetric; a random one has 1


class Transfer(NamedTuple):
    """The phase retrieval transfer function (PRTF), as `prtf` returns it.

    Attributes
    ----------
    frequency
        The spatial frequency of each shell, from 0 to 0.5 cycles per pixel.
    transfer
        The PRTF in each shell. It is 1 where all reconstructions have the same Fourier phases, and
        0 where their phases are random.
    resolution
        The half-period resolution in pixels, at the frequency where the PRTF first falls to 1/e. It
        is 1 if the PRTF never falls that far.
    """

    frequency: Array
    transfer: Array
    resolution: float


def align(estimate: ArrayLike, truth: ArrayLike, ambiguity: str | None = "phase") -> Array:
    """Return the version of `estimate` that is nearest to `truth`, among those that fit equally.

    Parameters
    ----------
    estimate
        The recovered signal.
    truth
        The true signal.
    ambiguity
        The changes to the estimate that the readings cannot detect:

        - `"phase"` or `None` allows only a global phase, which the other choices also allow.
        - `"conjugate"` also allows complex conjugation, as is needed for a real `A`.
        - `"fourier"` also allows circular shifts by whole pixels, and the twin image, which is the
          reversed and conjugated signal.
        - `"subpixel"` is like `"fourier"`, but allows shifts by fractions of a pixel, as is needed
          for an extended object or a crystal.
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
    """Return z shifted onto x by fractions of a pixel.

    It zooms in on the peak of the cross-correlation (Guizar-Sicairos, Thurman and Fienup 2008).
    """
    z = _shifted_onto(z, x)
    spectrum, shift = fft.fftn(z), np.zeros(z.ndim)
    cross = fft.fftn(x) * spectrum.conj()
    for zoom in range(SUBPIXEL_ZOOMS):
        tried, overlaps = shift[:, None] + SUBPIXEL_SHIFTS / 3**zoom, cross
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
    """Return `norm(aligned - truth) / norm(truth)`, where `aligned` is the result of `align`."""
    x = _checks.doubles("truth", truth)
    distance, size = np.linalg.norm(align(estimate, x, ambiguity) - x), np.linalg.norm(x)
    return float(distance / size) if size else np.inf if distance else 0.0


def psnr(estimate: ArrayLike, truth: ArrayLike, ambiguity: str | None = "phase") -> float:
    """Return the peak signal-to-noise ratio of the estimate in decibels, after `align`.

    The peak is the largest modulus in `truth`.
    """
    x = _checks.doubles("truth", truth)
    error = np.mean(abs(align(estimate, x, ambiguity) - x) ** 2)
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(abs(x).max() ** 2 / error)) if error else np.inf


def prtf(reconstructions: Result | ArrayLike) -> Transfer:
    """Return the phase retrieval transfer function, an estimate of the resolution.

    It measures how well independent reconstructions agree in their Fourier phases, at each spatial
    frequency (Chapman et al. 2006). The agreement that a small number of reconstructions would show
    by chance is subtracted.

    Parameters
    ----------
    reconstructions
        A result of `prior="compact"`, or two or more reconstructions along a first axis. They need
        not be aligned.
    """
    if isinstance(reconstructions, Result):
        stack = reconstructions.reconstructions
        if stack is None:
            raise ValueError('this result has no reconstructions; they come with prior="compact"')
    else:
        stack = _checks.doubles("reconstructions", reconstructions)
    if stack.ndim < 2 or len(stack) < 2 or stack[0].size < 2:
        raise ValueError(f"the PRTF needs a stack of two or more objects, got shape {stack.shape}")
    count, shape = len(stack), stack.shape[1:]
    phases = np.sum([phase(fft.fftn(align(x, stack[0], "subpixel"))) for x in stack], axis=0)
    in_pairs = (power(phases) - count) / (count * (count - 1))
    steps = max(shape) // 2
    radii = np.sqrt(
        sum(k**2 for k in np.meshgrid(*map(fft.fftfreq, shape), sparse=True, indexing="ij"))
    )
    shells = np.rint(radii * max(shape)).astype(int).ravel()
    means = np.bincount(shells, in_pairs.ravel())[: steps + 1] / np.bincount(shells)[: steps + 1]
    frequency, transfer = np.arange(steps + 1) / max(shape), np.sqrt(np.clip(means, 0, 1))
    return Transfer(frequency, transfer, _resolution(frequency, transfer))


def _resolution(frequency: Array, transfer: Array) -> float:
    lost = np.flatnonzero(transfer[1:] < PRTF_THRESHOLD) + 1
    if not len(lost):
        return 1.0
    around = [lost[0], lost[0] - 1]
    return float(0.5 / np.interp(PRTF_THRESHOLD, transfer[around], frequency[around]))


def centre(pattern: ArrayLike) -> Array:
    """Return the position of zero frequency in the diffraction pattern of a real object.

    Parameters
    ----------
    pattern
        The measured intensities. Use a masked array to leave out a beam stop or a gap.

    Returns
    -------
    Array
        The fractional index, along each axis, of the point about which the pattern is symmetric.

    Raises
    ------
    ValueError
        If the pattern is not symmetric about any point.
    """
    given = _checks.maybe_masked("pattern", pattern)
    known, intensity = (
        ~np.ma.getmaskarray(given),
        _checks.doubles("pattern", np.ma.filled(given, 0)),
    )
    if intensity.dtype.kind == "c" or not intensity.ndim or intensity.max(initial=0) <= 0:
        raise ValueError("pattern must be an array of intensities, some of them positive")
    place, symmetric = found_centre(intensity / intensity.max(), known, MOST_ASYMMETRY)
    if not symmetric:
        raise ValueError("the pattern is symmetric about no point, so the object is not real")
    return (place + 0.5) % intensity.shape - 0.5
