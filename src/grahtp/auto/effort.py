"""The budget of a search. Unlike a clock, a count of work ends it the same way each time."""

import math

from grahtp._monitor import Monitor, Stopped
from grahtp._problem import Problem
from grahtp._result import Status
from grahtp.sensing.blocked import Blocked
from grahtp.sensing.fourier import Fourier

BUDGET = 1.5e11  # arithmetic operations: some seconds on one core


class Effort:
    """`product` is the cost of A times one vector, and `call` that of a call to NumPy."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        A, (m, n) = problem.A, problem.A.shape
        parts = (1 + A.is_complex) * (2 - problem.real)
        self.product = 30 * (m + n) * math.log2(m + n) if A.fast else 2.0 * parts * m * n
        self.call = 2e7 if isinstance(problem.instrument.given, Blocked) else 6e5
        if monitor.limits.max_time is not None:
            self.budget = math.inf
        elif isinstance(A, Fourier):
            self.budget = max(BUDGET, 3000 * self.product)
        else:  # a small problem runs out of new seeds sooner, and a large one needs a fair try
            self.budget = max(min(6e4 * self.product + 8e3 * self.call, BUDGET), 600 * self.product)
        self.monitor, self.limit, self.spent = monitor, self.budget, 0.0

    def wind_down(self, least: float) -> None:
        """Allows as much again as has been spent, or `least` if that is more."""
        self.limit = min(self.budget, self.spent + max(self.spent, least))

    def spend(self, operations: float, calls: int = 1) -> None:
        self.spent += operations + calls * self.call
        if self.spent > self.limit:
            raise Stopped(Status.NO_FIT)
        self.monitor.check()
