"""The estimator for a dense signal: vector AMP from a start, and then maximum likelihood.

Frames that share an operator can be fitted together, which shares their products with A.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from grahtp._engines.vamp import End, Goal, Runs
from grahtp._estimators.base import Estimator, with_scatter
from grahtp._fit.dense import seeds
from grahtp._fit.dense.descent import Descent
from grahtp._fit.dense.likeliest import likeliest_fits
from grahtp._fit.dense.variances import errors_of, second_order_error
from grahtp._fit.evidence import evidence, exact_fit
from grahtp._fit.fit import Candidate, Errors, Fit, Landscape, Regression
from grahtp._fit.joint.correlated import with_correlated_errors
from grahtp._fit.joint.quadrature import with_quadrature_error
from grahtp._fit.residuals import Repeats, noise_level
from grahtp._fit.structure import judged_residuals, with_serial_misfit
from grahtp._problem.stack import FrameView, Stack
from grahtp._types import Array, lazy, norm, power

# These were set on the gate's "dense" cases and the TUNED kinds of bench/dense_kinds.py.
TO_FIT = Goal(fitted=2e-3, still=1e-3, patience=25, rounds=600)
SETTLED_IF_AMPLE = 0.02  # a variance under this that has stopped falling is noise
MOST_PATIENT = 6  # with few readings, each start is more patient than the last, up to this factor
WEAK_DAMPING = 0.92  # of two restarts in three, which lets a run leave a false minimum
ROUNDS_PER_ITERATION, PRODUCT_CALLS = 10, 5
PATIENCE_BEFORE_MODES = 6  # a run that stalls with such ample readings lacks a further mode
MOST_UNSEEN = 0.1  # the share of the columns that may be zero
CONJUGATE_MISS = 3  # times the median miss, up to which the conjugate of a fit is fitted too


class MaximumLikelihood(Estimator):
    prefitted: Fit | None = None  # the fit of the next candidate, if a batch has made it

    @lazy
    def stack(self) -> Stack:
        return Stack([self.problem])

    @lazy
    def view(self) -> FrameView:
        return self.stack.views[0]

    @staticmethod
    def share_stack(frames: Sequence[Any]) -> None:
        """Lay the frames of a batch out in one stack."""
        stack = Stack([frame.problem for frame in frames])
        for frame, view in zip(frames, stack.views, strict=True):
            frame.stack, frame.view = stack, view

    @staticmethod
    def prefit(turns: Mapping[Any, Candidate]) -> None:
        """Fit one candidate for each of several frames at once."""
        frames, lap = list(turns), max(next(iter(turns.values())).start - 1, 0)
        problem = frames[0].problem
        goal = TO_FIT.longer(1 if problem.is_ample() else min(lap + 1, MOST_PATIENT))
        if problem.is_ample() and not frames[0].is_rugged:
            goal = goal._replace(settled=SETTLED_IF_AMPLE)
        if problem.setup.terms.has_only_modes and problem.is_ample(modes=2):
            goal = goal._replace(patience=PATIENCE_BEFORE_MODES * (lap + 1))
        goal = goal._replace(damping=WEAK_DAMPING) if lap % 3 else goal
        ends = converged(frames, started(turns), goal)
        signals = [end.signal if end.is_sound else np.zeros_like(end.signal) for end in ends]
        starts = [frame.view.estimate(x).values for frame, x in zip(frames, signals, strict=True)]
        for frame, fit in zip(frames, fits_near(frames, starts), strict=True):
            frame.prefitted = fit

    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        if self.prefitted is None:
            self.prefit({self: candidate})
        assert self.prefitted is not None
        fit, self.prefitted = self.prefitted, None
        yield fit
        if (conjugate := self._likely_conjugate(fit)) is not None:
            yield from fits_near([self], [conjugate])

    def answer(self) -> Fit:
        fit = self.minima.best
        if self.problem.prior.is_gaussian(self.problem.space):
            fit = with_correlated_errors(self.budget, fit) if self.is_rugged else fit
            fit = with_quadrature_error(self.budget, fit)
        return with_scatter(self.minima, fit)

    @lazy
    def landscape(self) -> Landscape:
        if not self.view.system.is_random:
            return Landscape.RUGGED
        # A real matrix lets part of a complex signal be conjugated at little cost.
        sees_phase = self.problem.real or self.problem.A.is_complex
        return Landscape.BENIGN if sees_phase else Landscape.INCOHERENT

    @property
    def is_rugged(self) -> bool:
        return self.landscape is Landscape.RUGGED

    @property
    def leaves_x_open(self) -> bool:
        """Whether A lacks the rank to fix a dense signal."""
        return not self.view.system.has_full_rank or self.unseen > MOST_UNSEEN

    @lazy
    def unseen(self) -> float:
        """The share of x on columns of zeros, unless the prior fills those in."""
        return 0.0 if self.problem.prior.spatial else self.problem.diagnostics.share_of_zero_columns

    def with_evidence(self, found: Regression) -> tuple[Fit, Repeats]:
        """Return a regression as a fit that has a score, and the repeats among its readings."""
        problem, spare = self.problem, self._spare_readings(found)
        if found.residual <= problem.exact:
            return exact_fit(problem, found, self.landscape)._replace(
                spare_readings=spare
            ), Repeats(0, 0)
        repeats = Repeats.of(found)
        score = evidence(problem, found, repeats)
        return Fit(found, False, min(score, 0.0), score, spare, self.landscape), repeats

    def with_statistics(self, fit: Fit, repeats: Repeats, errors: Errors | None) -> Fit:
        """Return the fit with all its statistics. The `errors` are for noise of variance 1."""
        problem, found, score, spare = self.problem, fit.regression, fit.score, fit.spare_readings
        if fit.is_exact:
            errors = _scaled(errors, found.likelihood.level) if errors else fit.errors
            return fit._replace(errors=errors._replace(undetected=self.unseen))
        if errors is None:
            return fit
        residuals = judged_residuals(problem, found)
        errors = _scaled(errors, noise_level(problem, found, residuals.chi_squared, repeats))
        residuals = with_serial_misfit(problem, found, residuals, errors, self.is_rugged)
        undetected = self.unseen + second_order_error(problem, found, errors.noise)
        errors = errors._replace(undetected=undetected)
        return Fit(found, False, score, score, spare, self.landscape, residuals, errors)

    def spend(self, products: int) -> None:
        self.budget.charge(products * self.budget.product, PRODUCT_CALLS * products)

    def _spare_readings(self, found: Regression) -> float:
        problem = self.problem
        if self.leaves_x_open:
            return 0
        count = min(problem.independent_readings, found.likelihood.count)
        if self.landscape is Landscape.RUGGED and found.size > 1:
            count = min(count, problem.diagnostics.distinct_readings(problem.real))
        return count - found.unknowns

    def _likely_conjugate(self, fit: Fit) -> Array | None:
        """Return the conjugate of a new best fit, if only a few readings speak against it.

        If all patterns but a few are real, half of the starts end at the conjugate.
        """
        problem, found = self.problem, fit.regression
        if fit is not self.minima.best or problem.real or self.landscape is not Landscape.RUGGED:
            return None
        if problem.diagnostics.ignores_conjugation:
            return None
        x = found.estimate.values.conj()
        both = found.intensity, power(problem.A.forward(x))
        own, other = (np.median(abs(u + found.background - problem.y)) for u in both)
        return x if other <= CONJUGATE_MISS * own + problem.exact else None


def started(turns: Mapping[Any, Candidate]) -> Runs:
    """Return a run of vector AMP for each frame, from its candidate or else from a random seed."""
    problem, view = (first := next(iter(turns))).problem, first.view
    first_guesses = [seeds.seed(frame.view, turn, frame.budget) for frame, turn in turns.items()]
    signals, variances = map(np.array, zip(*first_guesses, strict=True))
    amplitudes, noise = map(np.array, zip(*(frame.view.amplitudes for frame in turns), strict=True))
    space = problem.space._replace(unit=view.user_unit)
    return Runs(view.system, problem.prior, space, space.n, (amplitudes, noise), signals, variances)


def converged(frames: Sequence[MaximumLikelihood], runs: Runs, goal: Goal) -> list[End]:
    """Take the runs to their goal, charging the budgets and recording iterations on the way."""

    products = np.zeros(len(frames), int)

    def after_round(turn: int) -> bool:
        products[runs.numbers] += runs.products
        frames[0].budget.monitor.check()
        if runs.gaussian and turn % ROUNDS_PER_ITERATION != 1:
            return False
        going = [frames[k] for k in runs.numbers.tolist()]
        return sum(map(_record, going, runs.signals(), runs.z)) == len(going)

    try:
        return runs.to(goal, after_round)
    finally:
        for frame, count in zip(frames, products.tolist(), strict=True):
            frame.spend(count)


def fits_near(
    frames: Sequence[MaximumLikelihood], starts: Sequence[Array], only_exact: bool = False
) -> list[Fit]:
    """Return the likeliest fit near each start. With `only_exact`, no other gets error bars."""
    stack, monitors = frames[0].stack, {frame.view: frame.budget.monitor for frame in frames}

    products: list[int] = []

    def spend(count: int) -> None:
        products.append(count)
        frames[0].budget.monitor.check()

    def record(one: Descent) -> None:
        monitors[one.view].record(one.estimate(), one.residual)

    descents = likeliest_fits(stack, list(zip(monitors, starts, strict=True)), spend, record)
    fits = [
        frame.with_evidence(one.regression()) for frame, one in zip(frames, descents, strict=True)
    ]
    noisy = [
        one
        for one, (fit, _) in zip(descents, fits, strict=True)
        if (one.problem.stated is not None if fit.is_exact else fit.score > 0 and not only_exact)
    ]
    errors, total = dict(zip(noisy, errors_of(stack, noisy, spend), strict=True)), sum(products)
    for frame in frames:
        frame.spend(total)
    return [
        frame.with_statistics(*fit, errors.get(one))
        for frame, fit, one in zip(frames, fits, descents, strict=True)
    ]


def _scaled(errors: Errors, level: float) -> Errors:
    assert errors.variances is not None
    return Errors(level * errors.variances, level * errors.noise)


def _record(frame: MaximumLikelihood, signal: Array, fields: Array) -> bool:
    """Record an iteration, and return whether its residual is within the tolerance."""
    view, problem = frame.view, frame.problem
    residual = norm(view.intensity(fields) + problem.background - problem.y) / norm(problem.y)
    if math.isfinite(residual):
        frame.budget.monitor.record(view.estimate(signal), residual)
    return residual <= problem.tol
