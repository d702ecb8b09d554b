"""The readings with the terms of an instrument undone, as far as that is possible.

The engines assume one reading of |A x|^2 for each row of A, so they take their starts from these.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from grahtp._parallel.interrupts import checkpoint
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.specification import NO_TERMS
from grahtp._problem.terms import Instrument
from grahtp._types import TINY, Array, power
from grahtp.sensing.traits import Diffraction

DECONVOLUTION_ROUNDS = 40  # more would amplify the noise
MOST_CHANGE = 2  # the factor by which the momentum or the band limit may change an intensity


def corrected(problem: Problem, instrument: Instrument) -> Problem:
    """Return the plain problem that is left, whose x is in the same units for the user."""
    usable = problem.inliers * 1.0
    usable[problem.at_ceiling] = 0
    intensity = deconvolved(problem, instrument, usable)
    return plain_problem(problem, intensity, instrument.covered(usable))


def plain_problem(problem: Problem, intensity: Array, in_use: Array) -> Problem:
    """Return the problem of these intensities, one for each row of A, without any terms."""
    setup = problem.setup.but(data="intensity", noise="auto", sensor=problem.setup.given)
    setup.measured = None
    setup.terms, setup.fit_background, setup.is_joint = NO_TERMS, False, False
    in_use = in_use & np.isfinite(intensity)
    if not in_use.any():  # the readings then say nothing, as zeros do
        return Problem(setup, Frame(np.zeros(len(intensity))))
    return Problem(setup, Frame(intensity * problem.unit, in_use))


def deconvolved(problem: Problem, instrument: Instrument, weights: Array) -> Array:
    """Return an intensity for each row of A, by Richardson and Lucy's iteration with momentum."""
    y, gains = problem.y - instrument.background, problem.setup.A.gains[0]
    response, brightness = instrument.transposed(weights), instrument.apply(gains)
    # The iteration needs positive readings, so noise below zero is lifted for its duration.
    lift = max(-y[weights > 0].min(initial=0), 0.0) / (brightness.mean() + TINY)
    seen = weights * np.maximum(y + lift * brightness, 0)
    limit = problem.spectrum is not None and _band_limit(problem.setup.A.traits.diffraction)
    intensity = before = gains * (seen.mean() / (brightness.mean() + TINY)) + TINY
    for turn in range(DECONVOLUTION_ROUNDS if instrument.sums else 1):
        checkpoint()
        change = np.clip(intensity / before, 1 / MOST_CHANGE, MOST_CHANGE)
        ahead = intensity * change ** (max(turn - 1, 0) / (turn + 2))
        ahead = np.maximum(limit(ahead), ahead / MOST_CHANGE) if limit and turn > 1 else ahead
        excess = seen / np.maximum(instrument.apply(ahead), TINY) - weights
        factor = 1 + instrument.transposed(excess) / (response + TINY)
        before, intensity = intensity, np.maximum(ahead * factor, TINY)
    return intensity - lift * gains


def _band_limit(diffraction: Diffraction | None) -> Callable[[Array], Array]:
    """Return the projection onto the patterns whose autocorrelation an object in the box allows."""
    assert diffraction is not None
    grid, bins = diffraction.grid, diffraction.bins
    box = np.ones(diffraction.shape) if diffraction.pixels is None else diffraction.mask()
    lags = (fft.irfftn(power(fft.rfftn(box, grid)), grid) > 0.5)[..., : grid[-1] // 2 + 1]
    if len(np.unique(bins)) != np.prod(grid):  # some of the pattern is never computed
        return np.asarray
    return lambda v: fft.irfftn(fft.rfftn(diffraction.on_grid(v)) * lags, grid).ravel()[bins]
