"""The compiled Gauss-Newton and pursuit, set up for one problem."""

from collections.abc import Iterator

import numpy as np

from grahtp._fit.columns import Columns
from grahtp._fit.fit import Regression
from grahtp._fit.pursuit import Pursuit
from grahtp._parallel import cores
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.problem import Problem
from grahtp._types import Estimate
from grahtp.sensing.cache import most_stored

MIN_FIT_OVERSAMPLING = 1.5  # at least, or a fit would interpolate
EXTRA_ENTRIES = 8  # a fit may exceed the sparsity limit by this, or by the limit if larger
PURSUIT_ROUNDS = 60


def most_entries(problem: Problem) -> int:
    """Return the largest support that is fitted.

    Exceeding the prior's limit shows whether that is too small, and helps to escape false minima.
    """
    space, limit = problem.space, problem.limit
    unknowns = problem.independent_readings / MIN_FIT_OVERSAMPLING
    room = max(1, min(space.n, int(unknowns / space.parts)))
    if problem.start is not None:  # a start may be right, however few readings are to spare
        given = min(int(np.count_nonzero(problem.start)), limit or space.n)
        room = max(room, given * (space.unknowns(given) < MIN_FIT_OVERSAMPLING * unknowns))
    return room if limit is None else min(room, limit + max(limit, EXTRA_ENTRIES))


class Fitter:
    """A workspace that holds one fit at a time, and the columns that it has fetched.

    Without `selective`, any entry is worth keeping, up to the number that the caller gives.
    """

    def __init__(self, problem: Problem, selective: bool = True) -> None:
        A, space = problem.A, problem.space
        self.problem, self.most = problem, most_entries(problem)
        self.has_background = problem.setup.fit_background
        columns = Columns(A, space.real, most_stored(A), cores.current())
        even = problem.has_equal_gains and not A.traits.fast
        self.pursuit = Pursuit(
            columns,
            problem.rounding,
            max(problem.tol, problem.exact),
            space.nonnegative,
            even,
            problem.diagnostics.is_large_and_random,
        )
        if selective:
            self.pursuit.set_thresholds(problem.prior.thresholds(space, self.most))

    def start(
        self,
        estimate: Estimate,
        likelihood: Likelihood,
        steps: int,
        background: float = 0.0,
        free_background: bool = False,
    ) -> None:
        """Take at most `steps` Gauss-Newton steps from the estimate, on its support."""
        self.likelihood = likelihood
        self.pursuit.start(*estimate, likelihood, background, free_background, steps)

    def resume(self, fit: Regression, steps: int = 0) -> None:
        """Load an earlier regression into the workspace, and take at most `steps` more steps."""
        self.start(fit.estimate, fit.likelihood, steps, fit.background, self.has_background)

    def stores(self, size: int) -> bool:
        return size <= most_stored(self.problem.A)

    def rounds(self) -> Iterator[None]:
        """Run the pursuit, and yield after the first pruning and after each accepted round."""
        pursuit, most = self.pursuit, self.most
        pursuit.trim(most)
        yield
        for _ in range(PURSUIT_ROUNDS):
            if pursuit.advance(most):
                yield
            if pursuit.finished:
                return

    def regression(self) -> Regression:
        """Return a copy of what the workspace holds."""
        pursuit, estimate = self.pursuit, self.pursuit.estimate()
        state = pursuit.residual, pursuit.background, self.likelihood, pursuit.intensities()
        unknowns = self.problem.space.unknowns(len(estimate.support)) + self.has_background
        return Regression(estimate, *state, pursuit.misfit, unknowns, fields=pursuit.fields())
