"""What the rungs share: the evened problem, the budget, and the best fit so far."""

import math
from functools import cached_property

import numpy as np

from grahtp._monitor import Monitor, Stopped
from grahtp._problem import Outcome, Problem
from grahtp._result import Status
from grahtp._types import Estimate
from grahtp.auto.balance import Balance
from grahtp.auto.finish import Finisher
from grahtp.fitting.advice import advice
from grahtp.fitting.fitter import Fit, Fitter
from grahtp.fitting.pruning import bar, price
from grahtp.fitting.verdict import LEAST_EVIDENCE, Verdict, judge

CALL_COST = 3e5  # what one NumPy call on a small array is worth, in arithmetic operations


class Effort:
    """A count of arithmetic operations. Unlike a clock, it makes a search end the same every time."""

    def __init__(self, monitor: Monitor, budget: float) -> None:
        self.monitor = monitor
        self.left = budget if monitor.limits.max_time is None else math.inf

    def spend(self, operations: float, calls: int = 1) -> None:
        self.left -= operations + calls * CALL_COST
        if self.left < 0:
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
        budget = max(min(4e4 * self.product_cost + 2e10, 1.5e11), 600 * self.product_cost)
        self.effort = Effort(monitor, budget)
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
            return False
        verdict = judge(self.problem, fit, self.monitor.tol)
        if self.best is None or verdict.evidence > self.best[1].evidence:
            self.best = fit, verdict
        if self.best[1].complete:
            return True
        self.effort.spend(10 * self.product_cost, calls=500)
        return False

    def outcome(self, stopped: Status | None) -> Outcome | None:
        """The best fit, held to s nonzeros. None if no candidate was finished."""
        if self.best is None:
            return None
        problem, (fit, verdict) = self.problem, self.best
        status = Status.CONVERGED if verdict.exact else Status.NOISE_FLOOR
        if not verdict.complete:
            status = Status.UNDERDETERMINED if verdict.exact else stopped or Status.NO_FIT
        if problem.s is not None and fit.size > problem.s:
            free, fit = fit, self.finisher.trimmed(fit, problem.s)
            # An extra entry that only just cleared the bar was noise.
            loss = price(problem, fit) - price(problem, free)
            clear = loss > bar(problem, 1) and verdict.evidence > LEAST_EVIDENCE
            if clear and stopped in (None, Status.NO_FIT):
                status = Status.SPARSITY_LIMIT
        success = verdict.success and status in (Status.CONVERGED, Status.NOISE_FLOOR)
        aside = np.flatnonzero(~fit.loss.used)
        remarks = []
        if len(aside):
            noun = "1 reading was" if len(aside) == 1 else f"{len(aside)} readings were"
            remarks.append(f"{noun} set aside as outliers.")
        if status is Status.NOISE_FLOOR and not success:
            remarks.append("That noise leaves it too uncertain; more or cleaner readings would help.")
        elif not success and status is not Status.UNDERDETERMINED:
            remarks.append(advice(problem))
        background = fit.background if fit.background is not None else self.balance.floor
        estimate = self.fitter.outward(fit.estimate)
        return Outcome(estimate, fit.residual, status, success, " ".join(remarks), background, aside)
