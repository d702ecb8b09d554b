"""The work budget of a search. Unlike a time limit, an operation count is reproducible."""

import math

import numpy as np

from grahtp._problem.monitor import Limits, Monitor
from grahtp._problem.problem import Problem
from grahtp._types import lazy

EFFORT = 1.5e11  # arithmetic operations: some seconds on one core
# A small problem runs out of new starts sooner than that, and a large one needs a minimum of work.
MOST_PRODUCTS, MOST_CALLS, FEWEST_PRODUCTS, FEWEST_TRANSFORMS = 6e4, 8e3, 600, 3000
CALL_COST, REMOTE_CALL_COST = 6e5, 2e7  # operations that take as long as a NumPy or a Dask call
TRANSFORM_COST = 30  # the same for a fast product, per n log2(n)
NOISE_SHARE = 0.04  # of the effort, for an object whose pattern cannot be told from noise
QUICK_SHARE = 0.15  # of the effort, where success comes soon or never
# Success comes soon or never on a random matrix with this many readings for each unknown, if even
# equal nonzeros raise their marginals by this many standard errors.
PLENTY_OF_READINGS, PLAIN_MARGINAL = 40, 2


def is_decided_quickly(problem: Problem) -> bool:
    """Return whether a search that does not succeed soon is unlikely ever to."""
    A, s, m = problem.A, problem.limit, len(problem.y)
    if not s or m < max(PLENTY_OF_READINGS * problem.space.unknowns(s), (PLAIN_MARGINAL * s) ** 2):
        return False
    sees_phase = A.is_complex or problem.real
    return sees_phase and not problem.setup.is_joint and problem.diagnostics.is_large_and_random


class Exhausted(Exception):
    """The exception that stops an engine when its work budget is spent."""


class Budget:
    """The resources of an engine: its work budget, the monitor's limits and random numbers."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        self.spent, self.cutoff = 0.0, math.inf
        self.starts = 0  # the independent starts so far; number 0 is kept for a given guess
        self.call = REMOTE_CALL_COST if problem.A.traits.remote else CALL_COST

    @lazy
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.monitor.limits.rng)

    @lazy
    def product(self) -> float:
        """The cost of A times one vector."""
        A, (m, n) = self.problem.A, self.problem.A.shape
        if A.traits.fast:
            return TRANSFORM_COST * (m + n) * math.log2(m + n)
        return 2.0 * (1 + A.is_complex) * self.problem.space.parts * m * n

    @lazy
    def total(self) -> float:
        return self.usual if self.monitor.limits.max_time is None else math.inf

    @lazy
    def usual(self) -> float:
        """The work budget that applies when no `max_time` is given."""
        if self.problem.spectrum is not None:
            usual = max(EFFORT, FEWEST_TRANSFORMS * self.product)
            return usual * (NOISE_SHARE if self.problem.lacks_its_object else 1)
        enough = min(MOST_PRODUCTS * self.product + MOST_CALLS * self.call, EFFORT)
        usual = max(enough, FEWEST_PRODUCTS * self.product)
        return usual * (QUICK_SHARE if is_decided_quickly(self.problem) else 1)

    def new_start(self) -> int:
        """Return the number of a further independent start."""
        self.starts += 1
        return self.starts

    def charge(self, operations: float, calls: float = 1) -> None:
        """Count work that must not be interrupted."""
        self.spent += operations + calls * self.call

    def spend(self, operations: float, calls: float = 1) -> None:
        """Count work, and raise Exhausted or the monitor's Stopped if no more may be done."""
        self.charge(operations, calls)
        if self.spent > min(self.total, self.cutoff):
            raise Exhausted
        self.monitor.check(self.spent / self.total)

    def has_used(self, share: float) -> bool:
        """Return whether more than `share` of the default budget, or of `max_time`, is used."""
        return self.spent > share * self.usual or self.monitor.share_of_time() > share

    def aside(self, problem: Problem, share: float) -> "Budget":
        """Return a budget for another search. With no share, it allows only one refinement.

        One refinement of a sparse signal is short, so no limit applies to it.
        """
        unlimited = not share and problem.prior.sparse
        monitor = Monitor(problem, Limits(), 0.0) if unlimited else self.monitor.quiet(problem)
        other = Budget(problem, monitor)
        other.cutoff = share * self.usual
        return other
