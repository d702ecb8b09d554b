"""Frames that share a setup, mapped to the rows of one operator and its least-squares solver."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import HALFWAY_MISFIT, Problem
from grahtp._types import Array, Estimate, Indices, lazy, power
from grahtp.sensing.least_squares import LeastSquares, least_squares
from grahtp.sensing.protocol import scatter

# The longest side that is factored, which takes as long as some hundred rounds of one frame. The
# maximum-likelihood fit needs that many, a posterior mean fewer, and a batch that many per frame.
FACTORED_SIDE, FACTORED_SIDE_TO_FIT, FACTORED_SIDE_FOR_MANY = 512, 1024, 4096
SPOT_NEIGHBOUR_SHARE = 0.05  # a real spot's neighbour has this share; a hot pixel's has less
# In vector AMP, what the readings and a denoiser are both sure of comes back reversed, and longer
# by the inverse of the share that the readings decide. The damping is at most this times the share.
STABLE_GAIN = 1.3
UNUSED_VARIANCE = 1e15  # the variance of a reading that is not used


class Amplitudes(NamedTuple):
    """A frame's amplitudes for message passing: on equilibrated rows, of mean square about 1."""

    values: Array
    noise: Array  # the variance of the additive field noise that would scatter them as much


class Stack:
    """Several frames with one operator, which has every row that any of them uses."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        first, setup = problems[0], problems[0].setup
        used = np.zeros(setup.A.shape[0], bool)
        for problem in problems:
            used[... if problem.rows is None else problem.rows] = True
        self.A = setup.through(None if used.all() else np.flatnonzero(used))
        side = FACTORED_SIDE_TO_FIT if first.prior.is_gaussian(first.space) else FACTORED_SIDE
        side = FACTORED_SIDE_FOR_MANY if setup.serves_many else side
        self.system = least_squares(self.A, first.real, not first.prior.spatial, side)
        places = np.cumsum(used) - 1
        self.views = [
            FrameView(problem, self.system, None if problem.A is self.A else places[problem.rows])
            for problem in problems
        ]


class FrameView:
    """One frame of a stack."""

    def __init__(self, problem: Problem, system: LeastSquares, places: Indices | None) -> None:
        self.problem, self.system, self.places = problem, system, places
        self.gains = self.own(system.gains)  # by which equilibration scales the intensities

    def own(self, values: Array) -> Array:
        """Return the entries of `values`, one per row of the stack, that belong to this frame."""
        return values if self.places is None else values.take(self.places, axis=-1)

    def spread(self, values: Array) -> Array:
        """Return this frame's `values` on the rows of the stack, with zeros in the other rows."""
        return values if self.places is None else scatter(values, self.places, self.system.m)

    def estimate(self, signal: Array) -> Estimate:
        """Return a signal of the least-squares solver in the scaling of the problem."""
        return Estimate(self.problem.setup.everywhere, signal * self.units)

    def intensity(self, fields: Array) -> Array:
        """Return the intensities of the least-squares solver's fields, in the problem's scaling."""
        return self.own(power(fields) * self.system.energies) * self.unit

    @lazy
    def unit(self) -> float:
        """The mean of the readings on equilibrated rows."""
        gain = self.gains * self.usable
        intensity = np.maximum(self.problem.y - self.problem.background, 0) @ gain
        return float(intensity) / max(int(np.count_nonzero(gain)), 1) or 1.0

    @lazy
    def units(self) -> Array:
        """The factors from the least-squares solver's units to those of the problem."""
        return math.sqrt(self.unit) * self.system.column

    @property
    def user_unit(self) -> float:
        """The factor from the least-squares solver's units to the user's, for one column scale."""
        return float(self.units[0]) * math.sqrt(self.problem.unit)

    @lazy
    def usable(self) -> Array:
        return self.inliers & (self.problem.informative | ~self.problem.inliers)

    @lazy
    def inliers(self) -> Array:
        """A mask of the readings that are not hot or saturated. A focal spot is not a hot pixel."""
        y, inliers = self.problem.y, self.problem.inliers.copy()
        if not (inliers.all() or self.system.is_random):
            neighbour = np.maximum(np.roll(y, 1), np.roll(y, -1))
            inliers |= (y > 0) & (neighbour > SPOT_NEIGHBOUR_SHARE * y)
        inliers[self.problem.at_ceiling] = False
        return inliers

    @lazy
    def amplitudes(self) -> Amplitudes:
        problem = self.problem
        return self.under(problem.stated or problem.likelihood, self.usable, problem.background)

    def under(self, model: Likelihood, usable: Array, background: float) -> Amplitudes:
        """Return the amplitudes and their noise under the given noise model."""
        y, gain = np.maximum(self.problem.y - background, 0), self.gains * usable / self.unit
        width, variance = 1 + self.problem.complex_fields, np.zeros(len(y))
        if model.level:
            variance = np.fmin(model.amplitude_variance(y) * (width * gain), UNUSED_VARIANCE)
            # Field noise would add intensity, but shot noise does not.
            y += width * model.level / 4 * (model.kind is Noise.POISSON)
        noise = np.where(self.spread(gain) > 0, self.spread(variance), UNUSED_VARIANCE)
        return Amplitudes(np.sqrt(self.spread(y * gain), dtype="f"), noise.astype("f"))

    @lazy
    def squares(self) -> Likelihood:
        """The amplitude least-squares loss. Far from the answer it has the fewest false minima."""
        weights = self.gains / (1 + self.own(self.amplitudes.noise) / HALFWAY_MISFIT)
        return Likelihood(Noise.AMPLITUDE, self.problem.y, weights * self.inliers)
