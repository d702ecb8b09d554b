"""What the rungs share: the evened problem, the budget, and the best fit so far."""

import math
from functools import cached_property

import numpy as np

from grahtp import _core
from grahtp._monitor import Monitor, Stopped
from grahtp._problem import Problem
from grahtp._result import Status
from grahtp._types import Estimate
from grahtp.auto.balance import Balance
from grahtp.auto.finish import Finisher
from grahtp.fitting.fitter import Fit, Fitter
from grahtp.fitting.losses import Intensity
from grahtp.fitting.noise import is_shot_noise
from grahtp.fitting.verdict import Verdict, judge
from grahtp.sensing.coded import CodedDiffraction
from grahtp.sensing.fourier import Fourier

SECOND_OPINION = 1.5e9  # operations
CALL_COST = 6e5  # what one NumPy call on a small array is worth, in arithmetic operations


class Effort:
    """A count of arithmetic operations. Unlike a clock, it ends a search the same way each time."""

    def __init__(self, monitor: Monitor, budget: float) -> None:
        self.monitor = monitor
        self.spent = 0.0
        self.limit = self.budget = budget if monitor.limits.max_time is None else math.inf

    def wind_down(self, least: float) -> None:
        """Allows as much again as has been spent, or `least` if that is more."""
        self.limit = min(self.budget, self.spent + max(self.spent, least))

    def spend(self, operations: float, calls: int = 1) -> None:
        self.spent += operations + calls * CALL_COST
        if self.spent > self.limit:
            raise Stopped(Status.NO_FIT)
        self.monitor.check()


class Search:
    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        self.fitter = Fitter(problem)
        self.balance = Balance(self.fitter)
        self.finisher = Finisher(self.fitter, self.balance, monitor)
        A, (m, n) = problem.A, problem.A.shape
        parts = (1 + A.is_complex) * (2 - problem.real)
        self.product_cost = 30 * (m + n) * math.log2(m + n) if A.fast else 2.0 * parts * m * n
        """Of A times one vector."""
        budget = max(min(6e4 * self.product_cost + 5e9, 1.5e11), 600 * self.product_cost)
        if isinstance(A, Fourier):
            budget = max(1.5e11, 3000 * self.product_cost)
        self.effort = Effort(monitor, budget)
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
        self.effort.spend(10 * self.product_cost, calls=300)
        return False

    def consider(self, fit: Fit, finished: bool) -> bool:
        """Keeps the fit if it is the best so far, and says whether it is final."""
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
            opinion = max(SECOND_OPINION, 100 * self.product_cost * self.diffracts)
            self.effort.wind_down(opinion * (10 if too_many else 1))
        if verdict.exact or not verdict.complete:
            return verdict.complete
        return self.plainly_noise(fit) and not self.diffracts

    def verdict(self, fit: Fit) -> Verdict:
        verdict = judge(self.fitter, fit, self.monitor.tol)
        if verdict.exact:
            return verdict
        # Diffraction has false minima that explain much, and leave no light missing.
        told = self.problem.instrument.noise != "auto" or self.problem.instrument.data == "db"
        suspect = self.diffracts and fit.residual > 0.25 and not (told or self.plainly_noise(fit))
        return verdict._replace(missing=1.0) if self.noise_free or suspect else verdict

    def plainly_noise(self, fit: Fit) -> bool:
        """Whether what the fit leaves is unlike the trace of a false minimum.

        That trace grows with the light. Some noise does too, and then gets a second opinion.
        """
        return type(fit.loss) is Intensity or is_shot_noise(self.problem, fit.mu, fit.loss.used)

    def given_start(self) -> Estimate:
        assert self.problem.start is not None
        start = self.fitter.inward(Estimate.of(self.problem.start))
        return start.keep(_core.top(abs(start.values), self.problem.s or self.finisher.most // 2))
