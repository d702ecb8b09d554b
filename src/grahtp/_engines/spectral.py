"""Spectral starts: the leading eigenvector of A^H diag(w) A, on the equilibrated problem.

One start uses the columns with the largest marginals. With enough readings another uses all
columns, and needs neither marginals nor sparsity.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from grahtp import _core
from grahtp._engines._screen import spectral_weights
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._model import leading_direction
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Array, Estimate
from grahtp.sensing.cache import most_stored
from grahtp.sensing.protocol import scatter

# A larger support is reached by doubling, which is cheaper and more reliable.
MOST_BY_MARGINALS, MOST_BY_LANCZOS = 64, 256
LEAST_MARGINAL_SPREAD = 1e-6  # below this they are uninformative, as for a unimodular matrix
LANCZOS_OVERSAMPLING = 1.5  # m / n, from which the eigenvector over all columns correlates with x
LANCZOS_TOLERANCE, LANCZOS_RESTARTS = 0.02, 8
LANCZOS_VECTORS, FEWEST_LANCZOS_VECTORS, LANCZOS_ENTRIES = 20, 6, 2**22  # fewer bound the memory


def applies(problem: Problem) -> bool:
    return not problem.shows_points


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate]:
    weights = spectral_weights(problem.equilibrated.y)
    starts = _on_largest_marginals(problem, weights), _on_all_columns(problem, weights, budget)
    # The marginals of a fast transform may take more products than the eigenvector does.
    for estimate in chain(*(reversed(starts) if problem.A.traits.fast else starts)):
        yield Candidate(estimate, start=budget.new_start())


def _on_largest_marginals(problem: Problem, weights: Array) -> Iterator[Estimate]:
    view = problem.equilibrated
    size = min(view.size, MOST_BY_MARGINALS)
    if 2 * size <= most_stored(problem.A) and np.ptp(view.marginals) > LEAST_MARGINAL_SPREAD:
        support = _core.top(view.marginals, size)
        columns = view.A.columns(support)
        values = leading_direction(columns, weights, problem.real, view.A.is_complex)
        yield view.estimate(scatter(values, support, view.n), size)


def _on_all_columns(problem: Problem, weights: Array, budget: Budget) -> Iterator[Estimate]:
    view = problem.equilibrated
    if view.m >= LANCZOS_OVERSAMPLING * view.n and view.n > 2:
        yield view.estimate(_lanczos(problem, weights, budget), min(view.size, MOST_BY_LANCZOS))


def _lanczos(problem: Problem, weights: Array, budget: Budget) -> Array:
    A, real = problem.equilibrated.A, problem.real
    dtype = np.float64 if real else np.complex128

    def apply(parts: Array) -> Array:
        budget.spend(budget.product)
        z = np.ascontiguousarray(parts.ravel()).view(dtype)
        return np.ascontiguousarray(A.backward(weights * A.forward(z), real)).view(np.float64)

    first = budget.rng.standard_normal(A.shape[1] * problem.space.parts)
    Y = LinearOperator((len(first), len(first)), apply, dtype=np.float64)
    kept = min(
        max(LANCZOS_ENTRIES // len(first), FEWEST_LANCZOS_VECTORS), LANCZOS_VECTORS, len(first)
    )
    restarts = LANCZOS_RESTARTS * LANCZOS_VECTORS // kept
    try:
        found = eigsh(Y, 1, which="LA", v0=first, ncv=kept, tol=LANCZOS_TOLERANCE, maxiter=restarts)
        vector = found[1][:, 0]
    except ArpackError:
        vector = first
    return np.ascontiguousarray(vector / np.linalg.norm(vector)).view(dtype)
