"""A diffraction pattern whose readings are sums of intensities, as behind a blur or binned pixels.

No single pixel of the spectrum is then measured. Each is scaled by the mean, over the readings that
hold it, of the measured over the predicted amplitude (Clark, Huang, Harder and Robinson 2012).
"""

import copy
import math

import numpy as np

from grahtp._fit.dense.variances import random_signs
from grahtp._fit.diffraction import DiffractionPattern, Misfit, floors
from grahtp._fit.joint import revisions
from grahtp._fit.joint.descent import descend
from grahtp._fit.joint.point import Point
from grahtp._fit.joint.start import amplitudes, forced_terms
from grahtp._fit.terms import optional_terms, without_effect
from grahtp._problem.budget import Budget
from grahtp._problem.corrected import deconvolved
from grahtp._problem.pattern import Pattern, SummedConstraint
from grahtp._problem.problem import Problem
from grahtp._problem.terms import Background, Instrument
from grahtp._types import TINY, Array, Estimate, norm, power
from grahtp.sensing.window import Window, ramp

TERM_STEPS = 4  # of Gauss-Newton, each time that the terms are refitted
UNMOVED_TERMS = 0.01  # a relative change of the misfit that is not worth new runs


class SummedPattern(DiffractionPattern):
    """A search runs on the deconvolved pattern, and each run ends on the readings themselves."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        super().__init__(problem)
        self.budget, terms = budget, forced_terms(problem, 1)
        if problem.setup.fit_background:
            terms["background"] = Background(self.background)
        places = np.arange(self.signal.size).reshape(self.signal.shape)
        self.places = np.roll(places, self.shift, self.axes).ravel()[self.diffraction.bins]
        self._take(problem.known_instrument.with_terms(*terms.values()))

    def pattern(self, real: bool, firm: bool = False) -> Pattern:
        """Return the deconvolved pattern if it is to be `firm`, and else the exact constraint."""
        if firm:
            return super().pattern(real, firm)
        if (real, firm) not in self.patterns:
            offset = np.zeros(len(self.axes)) if self.offset is None else self.offset
            window = Window(self.allowed.shape, self.diffraction.grid, real, offset)
            floor = np.add(*floors(self.problem))
            readings = self.problem.y + floor, self.used, floor + self.background
            self.patterns[real, firm] = SummedConstraint(
                window, self.instrument, self.places, *readings
            )
        return self.patterns[real, firm]

    def misfit(self, x: Array) -> Misfit:
        problem, spectrum = self.problem, self._spectrum(x)
        intensity = self.instrument.apply(power(spectrum).ravel()[self.places].astype(float))
        intensity, floor = np.ascontiguousarray(np.maximum(intensity, 0)), np.add(*floors(problem))
        seen, fitted = (
            np.sqrt(np.maximum(v + floor, 0)) for v in (problem.y, intensity + self.background)
        )
        miss = self.used * (seen - fitted)
        energy = max(float(self.used @ (problem.y - self.background)), TINY)
        share = self._white_share(spectrum, self._spread(miss))
        if problem.setup.terms.detector is not None and problem.photon:
            share = 1.0  # up to the noise of the counts, which is known
        elif problem.setup.terms.detector is not None:  # which spreads noise over several pixels
            white = self._spread(self.used * random_signs(1, len(miss))[0])
            share /= self._white_share(spectrum, white) + TINY
        return self._measured(norm(miss) ** 2, share, energy, intensity)

    def _spread(self, miss: Array) -> Array:
        return self._on_grid(self.problem.known_instrument.transposed(miss))

    def refitted(self, x: Array) -> "SummedPattern | None":
        """Return the pattern with the terms that a joint regression from x finds, if new."""
        point = first = self._point(x)
        # The object absorbs most of a term, which a score test would then miss. So all are fitted.
        names = [
            name for name in optional_terms(self.problem) if name not in self.instrument.fitted
        ]
        new = (without_effect(point.problem, name) for name in names)
        point = point.but(instrument=self.instrument.with_terms(*new))
        if not point.instrument.fitted:
            return None
        point = descend(point, TERM_STEPS)
        while fewer := revisions.with_one_term_less(point):
            point = fewer
        if point.instrument.background < 0:  # a projection takes the root of the mean
            terms, is_forced = point.instrument, "background" in self.problem.setup.terms.forced
            terms = terms.with_terms(Background()) if is_forced else terms.without("background")
            point = descend(point.but(instrument=terms), TERM_STEPS * (not is_forced))
        unmoved = first.but(instrument=point.instrument).misfit
        same = first.instrument.fitted.keys() == point.instrument.fitted.keys()
        if same and math.isclose(unmoved, first.misfit, rel_tol=UNMOVED_TERMS):
            return None
        other = copy.copy(self)
        other._take(point.instrument)
        return other

    def _take(self, instrument: Instrument) -> None:
        """Take on these terms, and deconvolve the readings by them."""
        self.instrument, self.background, self.patterns = instrument, instrument.background, {}
        intensity = deconvolved(self.problem, instrument, self.used) + self.background
        covered = instrument.covered(1.0 * (self.used > 0))
        self.signal, self.trust = (
            self._on_grid(v).astype(np.float32) for v in (intensity, covered)
        )

    def _on_grid(self, values: Array) -> Array:
        return np.bincount(self.places, values, self.signal.size).reshape(self.signal.shape)

    def _point(self, x: Array) -> Point:
        """Return a box as a point. Off centre, a real object needs complex values for its ramp."""
        problem, values = self.problem, self.entries(x)
        if problem.real and self.displacement.any():
            setup = problem.setup.but(real=False, nonnegative=False)
            problem = Problem(setup, problem.frame._replace(x0=None), problem.tol)
            turns = ramp(self.allowed.shape, self.diffraction.grid, self.displacement)
            values = values * turns.ravel()[self.diffraction.pixels]
        support, values = Estimate.of(values)
        model = amplitudes(problem).without(self.aside)
        return Point(self.budget, support, values[None], self.instrument, model, problem)
