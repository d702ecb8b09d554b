"""What the rungs share: the evened problem, the budget, and the best fit so far."""

import math
from functools import cached_property

import numpy as np

from grahtp import _core
from grahtp._monitor import Monitor, Stopped
from grahtp._problem import Problem
from grahtp._types import Estimate
from grahtp.auto.balance import Balance
from grahtp.auto.effort import Effort
from grahtp.auto.finish import Finisher
from grahtp.fitting.fitter import Fit, Fitter
from grahtp.fitting.losses import Intensity, Poisson
from grahtp.fitting.noise import is_shot_noise
from grahtp.fitting.verdict import LEAST_EVIDENCE, Verdict, judge
from grahtp.sensing.coded import CodedDiffraction
from grahtp.sensing.fourier import Fourier

SECOND_OPINION = 1.5e9  # operations


class Search:
    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        self.fitter = Fitter(problem)
        self.balance = Balance(self.fitter)
        self.finisher = Finisher(self.fitter, self.balance, monitor)
        self.effort = Effort(problem, monitor)
        self.diffracts = isinstance(problem.instrument.A, Fourier | CodedDiffraction)
        self.noise_free = False  # a rung may find that out; then only an exact fit will do
        self.best: tuple[Fit, Verdict] | None = None

    @cached_property
    def rng(self) -> np.random.Generator:
        return self.monitor.generator()

    def settles(self, estimate: Estimate, trusted: bool = False) -> bool:
        """Finishes a candidate, and says whether the search can end."""
        if not len(estimate.support) or not np.isfinite(estimate.values).all():
            return False
        try:
            fit = self.finisher.finish(estimate, trusted)
        except (FloatingPointError, np.linalg.LinAlgError):
            fit = None
        except Stopped:
            self.consider(self.finisher.latest, finished=False)
            raise
        if fit is not None and self.consider(fit, finished=True):
            return True
        self.effort.spend(10 * self.effort.product, calls=300)
        return False

    def consider(self, fit: Fit, finished: bool) -> bool:
        """Keeps the fit if it is the best so far, and says whether it is final."""
        if not finished and self.best is not None and self.best[1].complete:
            return False
        verdict = self.verdict(fit) if finished else self.verdict(fit)._replace(missing=1.0)
        if self.best is not None and verdict.rank <= self.best[1].rank:
            return False
        news = self.best is None or verdict.evidence > self.best[1].evidence + 3
        self.best = fit, verdict
        too_many = fit.size > (self.problem.s or fit.size)
        if self.fitter.large_and_even:
            # Such a matrix has no false minima near the answer, and more searching cannot help a
            # signal that is found but needs more nonzeros.
            return verdict.complete or (fit.size >= self.finisher.most and verdict.missing < 0.3)
        if not verdict.complete:
            self.effort.limit = self.effort.budget
        elif news:
            opinion = max(SECOND_OPINION, 100 * self.effort.product * self.diffracts)
            self.effort.wind_down(opinion * (10 if too_many else 1))
        if verdict.exact or not verdict.complete:
            return verdict.complete
        return self.plainly_noise(fit) and not self.diffracts

    def verdict(self, fit: Fit) -> Verdict:
        verdict = judge(self.fitter, fit, self.monitor.tol)
        doubted = not verdict.exact and verdict.complete and self.may_be_false(fit, verdict)
        return verdict._replace(missing=1.0) if doubted else verdict

    def may_be_false(self, fit: Fit, verdict: Verdict) -> bool:
        """The known kinds of false minimum that explain much and leave no light missing."""
        problem, instrument = self.problem, self.problem.instrument
        if self.noise_free and fit.residual > 3e3 * problem.rounding:
            return True
        if instrument.noise != "auto" or instrument.data == "db" or self.plainly_noise(fit):
            return False
        if verdict.evidence < 3 * LEAST_EVIDENCE:
            return True
        if self.diffracts:
            return fit.residual > 0.25
        # Near the limit of recovery, the choice of columns can absorb what is missing.
        choices = 2 * fit.size * math.log(problem.A.shape[1] / fit.size) + fit.unknowns - fit.size
        crowded = fit.size < 100 and choices > 0.7 * fit.loss.count
        return crowded and isinstance(fit.loss, Poisson) and problem.y.min() >= 0

    def plainly_noise(self, fit: Fit) -> bool:
        """Whether what the fit leaves is unlike the trace of a false minimum.

        That trace grows with the light. Some noise does too, and then gets a second opinion.
        """
        return type(fit.loss) is Intensity or is_shot_noise(self.problem, fit.mu, fit.loss.used)

    def given_start(self) -> Estimate:
        assert self.problem.start is not None
        start = self.fitter.inward(Estimate.of(self.problem.start))
        return start.keep(_core.top(abs(start.values), self.problem.s or self.finisher.most // 2))
