"""The amplitudes of one Fourier pattern as a constraint, and the iterations that impose it.

    p = the spectrum of the allowed object nearest to v
    f = the spectrum with the measured amplitudes nearest to p + reflection (p - v)
    v = v + step (f - p) + leak (p - v)

The iterate v is kept as a spectrum, so these lines are one compiled pass, and only the box of the
object is ever transformed. Readings that are missing are left free.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grahtp import _core
from grahtp._problem.terms import Instrument
from grahtp._types import TINY, Array, Indices, norm, power
from grahtp.sensing.window import Window

Projection = Callable[[Array], Array]  # of a stack of boxes

DENOMINATOR_FLOOR = 1e-20  # keeps a quotient finite in single precision
ROUND_COST, CALLS_PER_PROJECTION_ROUND = 15.0, 2  # for the budget, the first per n log2(n)
# A sum constrains the spectrum more weakly, so a descent takes this many times the rounds, and each
# of those costs this many plain ones.
SUMMED_ROUNDS, SUMMED_COST = 2, 3
MOST_SCALING = 100  # of a field in one round; a fitted background may leave a mean of zero


class Rule(NamedTuple):
    """An update rule. (1, beta, 0) is relaxed reflect-reflect, and (1, beta, 1 - beta) is RAAR."""

    reflection: float
    step: float
    leak: float


PROJECT = Rule(0.0, 1.0, 1.0)  # v = f, whatever it was


class Pattern:
    """The Fourier modulus constraint. `intensity` includes the `background`.

    A `trust` of 1 imposes a reading, and 0 leaves it free.
    """

    def __init__(
        self, window: Window, intensity: Array, trust: Array, background: Array | float = 0.0
    ) -> None:
        self.window, grid = window, window.grid
        rows = (
            trust * np.sqrt(np.maximum(intensity, 0)),
            1.0 - trust,
            background + DENOMINATOR_FLOOR,
        )
        laid_out = [window.of_pattern(np.broadcast_to(row, grid)) for row in rows]
        self.rows = np.stack(laid_out).reshape(3, -1)
        self.energy = float(np.square(self.rows[0], dtype=float).sum()) + TINY
        size = math.prod(grid)
        self.cost = ROUND_COST * size * math.log2(size + 1) * (2 - window.halved)

    def random(self, rng: np.random.Generator, runs: int) -> Array:
        """Return `runs` spectra of white noise."""
        shape = runs, *self.window.spectrum_shape[:-1], 2 * self.window.spectrum_shape[-1]
        return (rng.standard_normal(shape, np.float32) * np.float32(0.5**0.5)).view(np.complex64)

    def advance(self, iterates: Array, project: Projection, rule: Rule) -> tuple[Array, Array]:
        """Do one iteration in place. Return the allowed objects and their relative squared gaps."""
        allowed = project(self.window.backward(iterates))
        return allowed, self._reflect(iterates, self.window.forward(allowed), rule)

    def fitted(self, spectra: Array) -> tuple[Array, Array]:
        """Return spectra with the measured amplitudes, and the relative squared distances moved."""
        fitted = spectra.copy()
        return fitted, self._reflect(fitted, spectra, PROJECT)

    def nearest(self, objects: Array) -> tuple[Array, Array]:
        """Return the nearest objects with the measured amplitudes, and the misfits of `objects`."""
        spectra, misfits = self.fitted(self.window.forward(objects))
        return self.window.backward(spectra), misfits

    def beyond(self, objects: Array) -> Array:
        """Return the objects reflected about the modulus constraint, on the full grid.

        A projection would restore what the edge of the box has cut off at only half its amplitude.
        """
        spectra = self.window.forward(objects)
        return self.window.full.backward(2 * self.fitted(spectra)[0] - spectra)

    def descend(self, objects: Array, project: Projection, rounds: int) -> tuple[Array, Array]:
        """Run error reduction with Nesterov momentum, towards the nearest least-squares fit."""
        ahead = objects
        for turn in range(rounds):
            objects, before = project(self.nearest(ahead)[0]), objects
            ahead = objects + np.float32(turn / (turn + 3)) * (objects - before)
        return objects, self.nearest(objects)[1]

    def _reflect(self, iterates: Array, spectra: Array, rule: Rule) -> Array:
        runs = len(iterates)
        flat = iterates.reshape(runs, -1).view(np.float32)
        allowed = spectra.reshape(runs, -1).view(np.float32)
        return _core.reflect(flat, allowed, self.rows, *rule) / self.energy


class SummedConstraint(Pattern):
    """The constraint when an instrument sums the intensities at `places` of the spectrum.

    `intensity`, `trust` and `background` then have an entry for each reading.
    """

    def __init__(
        self,
        window: Window,
        instrument: Instrument,
        places: Indices,
        intensity: Array,
        trust: Array,
        background: Array | float,
    ) -> None:
        super().__init__(window, np.zeros(()), np.zeros(()))
        self.instrument, self.places = instrument, places
        self.cost *= SUMMED_ROUNDS * SUMMED_COST
        self.seen = (trust * np.sqrt(np.maximum(intensity, 0))).astype(np.float32)
        self.trust, self.energy = trust.astype(np.float32), norm(self.seen) ** 2 + TINY
        self.floor = np.float32(background + DENOMINATOR_FLOOR)
        response = instrument.transposed(np.ones(len(trust)))
        self.step = (1 / np.maximum(response, np.median(response[response > 0]))).astype(np.float32)

    def descend(self, objects: Array, project: Projection, rounds: int) -> tuple[Array, Array]:
        return super().descend(objects, project, SUMMED_ROUNDS * rounds)

    def _reflect(self, iterates: Array, spectra: Array, rule: Rule) -> Array:
        assert rule is PROJECT
        (spectrum,) = spectra
        mean = self.instrument.apply(power(spectrum).ravel()[self.places])
        amplitude = np.sqrt(np.maximum(mean + self.floor, DENOMINATOR_FLOOR))
        excess = np.minimum(self.seen / amplitude, MOST_SCALING) - self.trust
        self.rows[1, self.places] = 1 + self.step * self.instrument.transposed(excess)
        return super()._reflect(iterates, spectra, rule)
