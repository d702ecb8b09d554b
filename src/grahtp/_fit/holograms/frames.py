"""Holograms as amplitudes in single precision, with the terms that they can show.

y = power |reference + scattered field|^2 + background
"""

import math

import numpy as np
from numpy.polynomial.legendre import legvander

from grahtp._fit.fit import Regression
from grahtp._fit.joint.jacobian import inverse_of_gram
from grahtp._fit.noise import likeliest
from grahtp._fit.residuals import SIGNIFICANT
from grahtp._fit.terms import significance
from grahtp._problem.detector import quantile
from grahtp._problem.problem import Problem
from grahtp._problem.terms import Background, Distance, Instrument, Layout, Power, Reference, Term
from grahtp._types import TINY, Array, Estimate, Indices, norm, power
from grahtp.sensing.diagnostics import diagnostics_of
from grahtp.sensing.protocol import SINGLE, scatter

ILLUMINATION_DEGREE = 4  # of a polynomial, which follows a Gaussian beam that falls to a third
LEAST_POWER = 0.05  # a factor on a reading; the fit of a dark frame may ask for less
# Beside a fitted reference, a background enters from this share of its intensity. The thresholds on
# x bias it by about the second share of itself.
NOTABLE_BACKGROUND, BACKGROUND_BIAS = 0.08, 0.2
ROUNDING_VARIANCE = (100 * SINGLE) ** 2  # of a reading, as rounding leaves it


class Frames:
    """The readings and their terms, which change in place. Arrays have the shape (frames, ...)."""

    correction = 0.0  # to the distance

    def __init__(self, problem: Problem, is_sparse: bool) -> None:
        self.problem, self.is_sparse = problem, is_sparse
        setup, layout = problem.setup, _layout(problem)
        self.layout = layout.frames, *layout.frame
        self.plane_wave = diagnostics_of(setup.given).plane_wave.reshape(self.layout)
        free = setup.terms.fittable
        self.y, self.ceiling = self._on_frames(problem.y), problem.positions[problem.at_ceiling]
        self.leave_out(np.flatnonzero(~problem.inliers))
        self.fits_reference = setup.terms.reference is None
        self.has_reference = problem.prior.sparse or setup.terms.has_reference
        # A sparse specimen cannot take up a wrong level of the readings, nor uneven light.
        takes_level = is_sparse and not self.fits_reference and "background" in free
        self.fits_background = setup.fit_background or takes_level
        self.fits_power = "power" in free and (is_sparse or layout.frames > 1)
        degree = ILLUMINATION_DEGREE * (is_sparse and len(layout.frame) == 2)
        self.shapes = [_polynomials(side, degree) for side in layout.frame]
        self._start_terms()

    def leave_out(self, aside: Indices) -> None:
        """Give no weight to these of the readings in use, and the user's weights to the others."""
        weights, self.aside = self.problem.weights, aside
        trust = np.ones(len(self.problem.y)) if weights is None else weights / np.median(weights)
        trust[aside] = 0
        self.trust = self._on_frames(np.sqrt(np.minimum(trust, 1)))  # the factor on each miss
        self.count, self.is_even = norm(self.trust) ** 2, self.trust.min() == 1

    def misses(self, fields: Array) -> tuple[Array, Array]:
        """Return the weighted misses of the amplitudes, and the fields that would cancel them."""
        amplitude = np.maximum(abs(fields), np.float32(1e-15))
        miss = self.amplitude - amplitude
        miss.flat[self.ceiling] = np.maximum(miss.flat[self.ceiling], 0)  # which are only bounds
        if self.is_even:
            return miss, fields * (miss / amplitude)
        return miss * self.trust, fields * (miss * self.trust**2 / amplitude)

    @property
    def level(self) -> float:
        """The mean intensity of the reference."""
        return float(power(self.reference).mean())

    def _start_terms(self) -> None:
        """Set the terms from the medians of the frames, which an empty field would give."""
        problem, used = self.problem, self.trust > 0
        self.background, self.power = 0.0, np.ones((len(used), *[1] * (used.ndim - 1)), "f")
        levels = np.array([_median(y[mask]) for y, mask in zip(self.y, used, strict=True)])
        if self.fits_power:
            self.power *= np.maximum(levels / levels.mean(), LEAST_POWER).reshape(self.power.shape)
        if (known := problem.setup.terms.reference) is None:
            # Without a reference term, the plane wave is a part of x, and has its phase in A.
            known = np.ones(1) if self.has_reference else self.plane_wave
            known = known * math.sqrt(levels.mean() / power(known).mean() * problem.unit)
        known = known.reshape(self.layout if known.size > 1 else ()) / math.sqrt(problem.unit)
        self.reference = known.astype(np.complex64)
        if self.fits_background and not self.fits_reference:
            self.background = float(levels.mean() - _median(power(self.reference).ravel()))
        self._correct()

    def refit_terms(self, fields: Array, holds_reference: bool = False) -> None:
        """Take one step on each term, by regressing the misses of the intensities on it."""
        intensity = power(fields)
        fitted = intensity * self.power
        miss = (self.y - fitted - np.float32(self.background)) * self.trust**2
        miss.flat[self.ceiling], level = 0, float(fitted.mean(dtype=float)) + TINY
        if self.fits_background:
            step = float(miss.sum(dtype=float)) / self.count
            if self.fits_reference:  # which takes the mean, so only the nonlinearity is left
                step = self._background_beside_reference(fields)[0] - self.background
            self.background += step
            miss -= np.float32(step) * self.trust**2
        if self.fits_reference and (self.fits_background or not holds_reference):
            change = float(miss.sum(dtype=float)) / self.count / level
            self.reference = self.reference * np.float32(max(1 + change, LEAST_POWER) ** 0.5)
        if self.fits_power:
            step = (
                self._smooth(miss) * self.power / np.maximum(self._smooth(fitted), LEAST_POWER**2)
            )
            self.power = np.clip(self.power + (step - step.mean()), LEAST_POWER, 1 / LEAST_POWER)
        self._correct()

    def admits_background(self, fields: Array) -> bool:
        """Fit a background from now on if the readings show one beside a fitted reference."""
        if self.fits_background or "background" not in self.problem.setup.terms.optional:
            return False
        level, deviation = self._background_beside_reference(fields)
        self.fits_background = level > max(SIGNIFICANT * deviation, NOTABLE_BACKGROUND * self.level)
        return self.fits_background

    def scale_variance(self, fields: Array) -> float:
        """Return the squared relative error of x that the background leaves. A negative one is no
        stray light, but makes up for too strong a reference."""
        if not (self.fits_background and self.fits_reference):
            return (min(self.background, 0.0) / self.level) ** 2
        deviation = self._background_beside_reference(fields)[1]
        return ((deviation + BACKGROUND_BIAS * self.background) / self.level) ** 2

    def _background_beside_reference(self, fields: Array) -> tuple[float, float]:
        """Return the background at which the scattered intensity has the right size beside its
        interference with the reference, and its error. It is at most the darkest reading."""
        own, total = power(fields - self.reference) * self.power, power(fields) * self.power
        rows = np.stack([self.trust, total - self.level * self.power - own, own, self.y - total])
        rows[1:] *= self.trust
        sums = np.einsum("ik,jk->ij", *[rows.reshape(4, -1)] * 2, dtype=float)
        inverse, contrast = inverse_of_gram(sums[:3, :3]), self.level * np.array([0, -2, 1])
        variance = max(sums[3, 3] - sums[3, :3] @ inverse @ sums[3, :3], 0) / self.count
        darkest = max(float(self.y[self.trust > 0].min()), 0.0)
        level = np.clip(self.background + contrast @ inverse @ sums[3, :3], 0, darkest)
        return float(level), min(math.sqrt(variance * contrast @ inverse @ contrast), darkest)

    def _smooth(self, frames: Array) -> Array:
        """Return the projection of each frame onto the shapes that the illumination may have."""
        if self.shapes[0].shape[1] == 1:
            return frames.mean(axis=tuple(range(1, frames.ndim)), keepdims=True)
        rows, columns = self.shapes
        degrees = np.add.outer(range(rows.shape[1]), range(columns.shape[1]))
        return rows @ ((rows.T @ frames @ columns) * (degrees <= ILLUMINATION_DEGREE)) @ columns.T

    def _correct(self) -> None:
        self.amplitude = np.sqrt(np.maximum(self.y - np.float32(self.background), 0) / self.power)

    def regression(
        self, estimate: Estimate, fields: Array, unknowns: float, reference: complex | None
    ) -> Regression:
        """Return a fit under its likeliest noise model, with the terms that are significant."""
        problem, forced = self.problem, self.problem.setup.terms.forced
        intensity, factors = power(fields) * self.power, self.power
        intensity = self._in_use(intensity).astype(float)
        found = Regression(estimate, 0.0, self.background, problem.squares, intensity, 0, unknowns)
        model = likeliest(problem, found, np.union1d(self.aside, problem.at_ceiling))[0]
        misfit, _, slope = model.linearise(intensity, self.background)
        miss, y = map(model.in_use, (intensity + self.background - problem.y, problem.y))
        found = found._replace(residual=norm(miss) / norm(y), likelihood=model, misfit=misfit)

        def is_needed(name: str, effect: Array | float, degrees: int) -> bool:
            level = max(misfit / found.spare, ROUNDING_VARIANCE)
            chi_squared = norm(effect * slope) ** 2 / level
            return name in forced or significance(name, chi_squared, degrees, found) > 1

        terms: list[Term] = [] if reference is None else [Reference(np.array([reference], complex))]
        degrees = len(factors) * math.prod(shape.shape[1] for shape in self.shapes) - 1
        if is_needed("power", self._in_use((factors - 1) * power(fields)), degrees):
            terms.append(Power.of(factors.astype(float).squeeze()))
        if is_needed("background", self.background, 1):
            terms.append(Background(self.background))
        else:
            found = found._replace(intensity=np.abs(intensity + self.background), background=0.0)
        terms += [Distance(self.correction)] * ("distance" in forced)
        return found._replace(instrument=Instrument().with_terms(*terms))

    def _on_frames(self, values: Array) -> Array:
        rows, values = self.problem.rows, values.astype(np.float32)
        values = values if rows is None else scatter(values, rows, math.prod(self.layout))
        return values.reshape(self.layout)

    def _in_use(self, frames: Array) -> Array:
        return frames.ravel() if self.problem.rows is None else frames.ravel()[self.problem.rows]


def _layout(problem: Problem) -> Layout:
    """Return the layout of the readings. Flat ones are frames like x, or else a square, if so many
    fit."""
    layout, setup = problem.layouts[1], problem.setup
    square = (math.isqrt(min(layout.size, setup.n)),) * 2
    for frame in (setup.signal_shape[-2:], square) if len(layout.frame) == 1 else ():
        if len(frame) == 2 and layout.size % math.prod(frame) == 0:
            return Layout(layout.size // math.prod(frame), frame)
    return layout


def _polynomials(side: int, degree: int) -> Array:
    """Return orthonormal polynomials on the pixels of one axis, one in each column."""
    places = np.linspace(-1, 1, side)
    return np.linalg.qr(legvander(places, min(degree, side - 1)))[0].astype(np.float32)


def _median(values: Array) -> float:
    return max(quantile(values, 0.5), TINY**0.25) if len(values) else 1.0
