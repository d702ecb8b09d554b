"""The estimator for an extended object: the mean of the aligned starts that agree."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from grahtp import metrics
from grahtp._engines.objects import unfinished
from grahtp._estimators.base import Estimator
from grahtp._fit.diffraction import SINGLE_MISFIT, DiffractionPattern, Misfit
from grahtp._fit.evidence import evidence, exact_fit
from grahtp._fit.fit import Candidate, Errors, Fit, Landscape, Regression, Residuals
from grahtp._fit.fitter import Fitter
from grahtp._fit.minima import Minimum
from grahtp._fit.position import placement
from grahtp._fit.reconstruction import Reconstruction
from grahtp._fit.stepwise import ROUGH_STEPS, without_round_off
from grahtp._problem.problem import Problem
from grahtp._problem.spectrum import envelope
from grahtp._types import TINY, Array, norm, power, squeezed

# These were set on the TUNED objects of bench/objects.py.
# A squared misfit brings this much squared error, since the phases that it moves cannot be seen.
ERROR_OF_NOISE, ERROR_OF_STRUCTURE = 4.0, 3.0
PLENTY_OF_HITS = 6  # fewer starts are enough to average if they scatter little:
SMALL_SCATTER, SCATTER_PER_MISFIT = 0.12, 1.5
# Readings this far under their envelope make up 0.4% to 12% of a coherent pattern, by brightness.
DARK_SPECKLE, LEAST_DARK_SHARE = 0.1, 1e-3
MAY_BE_BLURRED = (
    "Its pattern has no dark speckle, so a larger object behind a blur would fit as well. "
    'If there is no blur, pass fit="none".'
)


class MeanOfStarts(Estimator):
    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        if isinstance(candidate, Reconstruction):  # any other estimate has no outline
            frame, misfit = candidate.recipe.frame, candidate.misfit
            found = frame.regression(candidate.estimate, misfit)
            yield self._with_statistics(frame, found, misfit, candidate.score)
            self.budget.monitor.record(candidate.estimate, candidate.residual)

    @staticmethod
    def distance(problem: Problem, best: Minimum, other: Minimum) -> float:
        x, z = Reconstruction.of(best).x, Reconstruction.of(other).x
        return norm(metrics.align(z, x, "subpixel") - x) / (norm(x) + TINY)

    def is_settled(self) -> bool:
        """Return whether the starts can be taken no further, and are enough to average."""
        best, agreeing = Reconstruction.of(self.minima.ranked[0]), self.minima.agreeing()
        if not best.is_relaxed or unfinished(self.minima):
            return False
        if len(agreeing) >= PLENTY_OF_HITS and best.history.retries > 0:
            return True
        stack = self._aligned()
        scatter = norm(stack - stack.mean(axis=0)) / math.sqrt(max(len(stack) - 1, 1))
        most = max(SMALL_SCATTER, SCATTER_PER_MISFIT * best.misfit.total)
        return scatter < most * norm(stack.mean(axis=0))

    def answer(self) -> Fit:
        """Return the mean, whose error is that of the misfit plus the scatter of the starts."""
        problem, best = self.problem, Reconstruction.of(self.minima.ranked[0])
        frame, stack = best.recipe.frame, self._aligned() * best.outline
        if best.recipe.signal == "nonnegative":  # a shift by a fraction of a pixel rings
            np.maximum(stack, 0, out=stack)
        if problem.start is not None:
            stack = _moved_to(frame.box(problem.start), stack, frame)
        found = frame.fitted(stack.mean(axis=0))
        if best.misfit.total < SINGLE_MISFIT and not (
            frame.displacement.any() or problem.setup.is_joint
        ):
            found = _in_double_precision(problem, found)
        self.reconstructions = copies = frame.entries(stack)[:, found.estimate.support]
        self.notes = (
            self._of_starts(len(copies)),
            f"Its amplitudes are {100 * best.misfit.total:.2g}% off.",
            *frame.notes(),
        )
        fit = self._with_statistics(frame, found, best.misfit, best.score)
        if found.residual <= problem.exact:
            exact = exact_fit(problem, found, fit.landscape)
            return fit._replace(is_exact=True, residuals=Residuals(), errors=exact.errors)
        values = found.estimate.values
        variances = power(copies - values).sum(axis=0) / max(len(copies) - 1, 1)
        spread = fit.errors.noise + (self._nearest() ** 2 / 2 if len(copies) == 1 else 0.0)
        variances += spread * norm(values) ** 2 / max(len(values), 1)
        errors = Errors(variances, variances.sum() / (norm(values) ** 2 + TINY))
        if "blur" in problem.setup.terms.optional and _lacks_speckle(stack[0], frame):
            errors, self.notes = errors._replace(undetected=1.0), (*self.notes, MAY_BE_BLURRED)
        return fit._replace(errors=errors)

    def _with_statistics(
        self, frame: DiffractionPattern, found: Regression, misfit: Misfit, score: float
    ) -> Fit:
        problem = self.problem
        spare = problem.independent_readings - found.unknowns
        # In one dimension most patterns have many objects (Hofstetter 1964).
        spare *= len(squeezed(problem.space.shape)) > 1
        noise = ERROR_OF_NOISE * misfit.noise**2 * found.unknowns / max(spare, 1)
        residuals = Residuals(
            frame.chi_squared(found, misfit.noise),
            are_noise=misfit.is_noise,
            model_error=math.sqrt(ERROR_OF_STRUCTURE) * misfit.structured,
        )
        statistics = evidence(problem, found), score, spare, Landscape.RUGGED
        return Fit(found, False, *statistics, residuals, Errors(None, noise))

    def _of_starts(self, agreeing: int) -> str:
        count = len(self.minima.starts)
        if agreeing > 1:
            return f"It is the mean of {agreeing} of {count} independent starts, which agree."
        nearest = f" The nearest differs from it by {self._nearest():.0%}." * (count > 1)
        return f"It comes from one start of {count}.{nearest}"

    def _nearest(self) -> float:
        """Return the relative distance from the best start to the nearest other one."""
        return min(map(self.minima.distance, self.minima.ranked[1:]), default=0.0)

    def _aligned(self) -> Array:
        best, *others = (Reconstruction.of(one).x for one in self.minima.agreeing())
        return np.stack([best, *(metrics.align(x, best, "subpixel") for x in others)])


def _lacks_speckle(x: Array, frame: DiffractionPattern) -> bool:
    """Return whether the pattern of x has no dark readings where it is bright.

    A strongly blurred pattern of any object is also that of a point with a faint halo.
    """
    amplitude = abs(fft.fftn(x, frame.signal.shape))
    usual = envelope(amplitude, np.ones(amplitude.shape)) ** 2
    return bool(usual[amplitude**2 < DARK_SPECKLE * usual].sum() < LEAST_DARK_SHARE * usual.sum())


def _moved_to(guess: Array, stack: Array, frame: DiffractionPattern) -> Array:
    """Return the reconstructions where the guess has the object, if the support allows."""
    move = placement(power(stack[0]), power(guess), frame.signal.shape)
    box = tuple(map(slice, guess.shape))
    moved = np.stack([move(x)[box] for x in stack]) * frame.allowed
    return moved if norm(moved) > (1 - SINGLE_MISFIT) * norm(stack) else stack


def _in_double_precision(problem: Problem, found: Regression) -> Regression:
    """Return the exact fit near a close one, if there is one."""
    fitter, free = Fitter(problem, selective=False), problem.setup.fit_background
    if not 0 < found.size <= fitter.most:
        return found
    fitter.start(found.estimate, problem.amplitudes, ROUGH_STEPS, found.background, free)
    if (better := fitter.regression()).residual > problem.exact:
        return found
    return better._replace(estimate=without_round_off(problem, better.estimate, better.residual))
