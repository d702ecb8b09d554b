"""Frames that share an instrument, laid out in the rows of one operator and its least squares."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import MISFIT, Problem
from grahtp._types import Array, Estimate, Indices, lazy, power
from grahtp.sensing.least_squares import LeastSquares, least_squares
from grahtp.sensing.protocol import scatter

# The longest side that is factored, which takes as long as some hundred rounds of one frame. The
# likeliest fit needs that many, a posterior mean fewer, and a batch has them for each frame.
FACTORED, FACTORED_TO_FIT, FACTORED_FOR_MANY = 512, 1024, 4096
BESIDE_A_SPOT = 0.05  # of its light, at least; the neighbours of a hot pixel have less
UNREAD = 1e15  # the variance of a reading that is not used


class Amplitudes(NamedTuple):
    """A frame as message passing needs it: on even rows, with a mean square of about 1."""

    values: Array
    noise: Array  # the variance of a field that, added to the true one, would scatter them as much


class Stack:
    """The operator has every row that some frame uses."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        first, setup = problems[0], problems[0].setup
        used = np.zeros(setup.A.shape[0], bool)
        for problem in problems:
            used[... if problem.rows is None else problem.rows] = True
        self.A = setup.through(None if used.all() else np.flatnonzero(used))
        side = FACTORED_TO_FIT if first.prior.is_gaussian(first.space) else FACTORED
        side = FACTORED_FOR_MANY if setup.serves_many else side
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
        self.row = self.own(system.row)

    def own(self, values: Array) -> Array:
        """Of one value for each row of the stack, those of this frame's readings."""
        return values if self.places is None else values[self.places]

    def spread(self, values: Array) -> Array:
        """The way back, with zeros for the other rows."""
        return values if self.places is None else scatter(values, self.places, self.system.m)

    def estimate(self, signal: Array) -> Estimate:
        """A signal of the least squares, in the scaling of the problem."""
        return Estimate(self.problem.setup.everywhere, signal * self.units)

    def intensity(self, fields: Array) -> Array:
        """That of fields of the least squares, likewise."""
        return self.own(power(fields) * self.system.energies) * self.unit

    @lazy
    def unit(self) -> float:
        """The mean of the readings on even rows."""
        gain = self.row**2 * self.usable
        intensity = np.maximum(self.problem.y - self.problem.background, 0) @ gain
        return float(intensity) / max(int(np.count_nonzero(gain)), 1) or 1.0

    @lazy
    def units(self) -> Array:
        """What an entry of 1 in the least squares is in the problem."""
        return math.sqrt(self.unit) * self.system.column

    @property
    def user_unit(self) -> float:
        """And what it is to the user, where all columns have one scale."""
        return float(self.units[0]) * math.sqrt(self.problem.unit)

    @lazy
    def usable(self) -> Array:
        return self.inliers & (self.problem.informative | ~self.problem.inliers)

    @lazy
    def inliers(self) -> Array:
        """All readings but the hot and the clipped. Behind a lens a spot is bright by nature."""
        y, inliers = self.problem.y, self.problem.inliers.copy()
        if not (inliers.all() or self.system.is_random):
            neighbour = np.maximum(np.roll(y, 1), np.roll(y, -1))
            inliers |= (y > 0) & (neighbour > BESIDE_A_SPOT * y)
        inliers[self.problem.at_ceiling] = False
        return inliers

    @lazy
    def amplitudes(self) -> Amplitudes:
        problem = self.problem
        return self.under(problem.stated or problem.likelihood, self.usable, problem.background)

    def under(self, model: Likelihood, usable: Array, background: float) -> Amplitudes:
        """The amplitudes for any model of the noise."""
        y, gain = np.maximum(self.problem.y - background, 0), self.row**2 * usable / self.unit
        width = 1 + self.problem.complex_fields
        variance = width * model.amplitude_variance(y) * gain
        if model.kind is Noise.POISSON:  # such a field would add light, which counting does not
            y += width * model.level / 4
        noise = np.where(self.spread(gain) > 0, self.spread(np.fmin(variance, UNREAD)), UNREAD)
        values = self.spread(np.sqrt(y * gain))
        return Amplitudes(values.astype(np.float32), noise.astype(np.float32))

    @lazy
    def squares(self) -> Likelihood:
        """Least squares on the amplitudes: far from the answer, it has the fewest false minima."""
        weights = self.row**2 / (1 + self.own(self.amplitudes.noise) / MISFIT)
        return Likelihood(Noise.AMPLITUDE, self.problem.y, weights * self.inliers)
