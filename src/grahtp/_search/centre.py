"""Checks that zero frequency lies where the operator expects it in the pattern of a real object.

The pattern is symmetric about zero frequency (Friedel's law), and about points half a grid away.
Of those, the true one gives a nonnegative object an autocorrelation that is nowhere negative.
"""

from itertools import product

import numpy as np
from scipy import fft

from grahtp._centre import asymmetry, signed
from grahtp._problem.problem import Problem
from grahtp._types import Array

MIN_RAMP_POINTS, MIN_RAMP_CORRELATION = 6, 0.98  # so that a phase ramp is not found by chance
# The expected centre is accepted if its autocorrelation has this share of the largest skewness.
SKEWNESS_SHARE = 0.9  # halved with a beam stop, which makes some lags negative
MIN_ASYMMETRY = 0.02  # about the expected centre, relative to the amplitudes' variance
ASYMMETRY_RATIO = 0.25  # another centre must leave less than this share of that asymmetry


def misplaced_centre(problem: Problem) -> str:
    """Return advice if the pattern is clearly centred elsewhere, or else an empty string."""
    diffraction = problem.A.traits.diffraction
    if (
        not diffraction
        or problem.setup.is_joint
        or diffraction.masks is not None
        or not diffraction.is_symmetric(problem.real)
    ):
        return ""
    grid, hits = np.array(diffraction.grid), diffraction.on_grid(problem.inliers * 1.0)
    seen = np.maximum(problem.y - problem.background, 0) * problem.inliers
    pattern, known = diffraction.on_grid(seen) / np.maximum(hits, 1), 1.0 * (hits > 0)
    misses = asymmetry(np.sqrt(pattern), known)
    lopsided = misses.flat[0] > max(MIN_ASYMMETRY, misses.min() / ASYMMETRY_RATIO)
    if not (lopsided or problem.space.nonnegative):
        return ""
    twice = np.array(np.unravel_index(misses.argmin() * lopsided, diffraction.grid))
    centres = [(twice + grid * half) / 2 for half in product((0, 1), repeat=len(grid))]
    if problem.space.nonnegative:
        skews = [_skewness(pattern, centre) for centre in centres]
        share = SKEWNESS_SHARE if known.flat[0] else SKEWNESS_SHARE / 2
        if not lopsided and skews[0] >= max(skews) * share:
            return ""
        centre = centres[int(np.argmax(skews))]
    else:  # all fit equally, so take the likeliest mistake: a small shift by whole pixels
        centre = min(centres, key=lambda c: (np.sum(c % 1), abs(signed(c, grid)).sum()))
    return _advice(signed(centre, grid), grid)


def tilt(problem: Problem, coef: Array) -> str:
    """Return advice if x is of the stated kind up to a phase ramp, as a shifted pattern causes."""
    diffraction, x = problem.A.traits.diffraction, problem.setup.signal(coef)
    if diffraction is None or np.count_nonzero(x) < MIN_RAMP_POINTS:
        return ""
    x, grid = x.reshape(diffraction.shape), np.array(diffraction.grid)
    folds = 1 if problem.space.nonnegative else 2  # squaring removes the signs
    peaks = abs(fft.fftn(x * (x if folds == 2 else abs(x)), diffraction.grid))
    if peaks.max() < MIN_RAMP_CORRELATION * np.vdot(x, x).real or not peaks.argmax():
        return ""
    return _advice(
        signed(np.array(np.unravel_index(peaks.argmax(), peaks.shape)), grid) / folds, grid
    )


def _skewness(pattern: Array, centre: Array) -> float:
    """Return the unnormalised skewness of the autocorrelation if zero frequency is at `centre`."""
    lags = fft.ifftn(pattern)
    for axis, place in enumerate(centre):
        turn = np.exp(-2j * np.pi * place * fft.fftfreq(lags.shape[axis]))
        lags = np.moveaxis(np.moveaxis(lags, axis, -1) * turn, -1, axis)
    return float(np.sum(lags.real.ravel()[1:] ** 3))


def _advice(offset: Array, grid: Array) -> str:
    if (abs(offset) >= grid // 2).all():
        return (
            "The pattern seems shifted by half its size. Set centered=True if zero frequency is in "
            "the middle of y, as after fftshift, and not if it is in the corner."
        )
    pixels = ", ".join(f"{shift:g}" for shift in offset)
    return (
        f"The pattern seems off centre: zero frequency is shifted by ({pixels}) pixels from where "
        "the operator expects it. Shift y back, and check that fftshift and centered agree."
    )
