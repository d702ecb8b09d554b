"""GraHTP that reads only the informative rows of A.

The brightest rows pick the support, and the rows that are fitted worst correct it. The fit on the
chosen columns uses every row, so an answer is exact and is checked on all readings.
"""

import math
from collections.abc import Iterator

from grahtp import _core
from grahtp._engines._screen import Screen
from grahtp._fit.fit import Candidate
from grahtp._parallel import cores
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem

# These and the shares in _screen.pyx were set on the targets of bench/speed.py.
MOST_ROUNDS = 16
READINGS_PER_UNKNOWN = 8  # at least
READINGS_PER_GUESS, MOST_GUESSED = 40, 32  # for the size, where the prior sets no limit
THREADED_FROM = 2**20  # entries of A
NEAR, SLOW, STUCK, DIVERGED = 0.4, 0.9, 0.95, 1e3  # a residual, two ratios of them, and a residual
# Below this residual, and with so many readings for each unknown, an entry of so many standard
# errors is not there by chance. If all are such, another round has no place to fill.
NOISY, PLENTY, FIRM = 0.15, 16, 5


def _size(problem: Problem) -> int:
    (m, n), limit = problem.A.shape, problem.limit
    size = min(m // READINGS_PER_GUESS + 2, MOST_GUESSED) if limit is None else limit
    return min(size, n // 2, m // (READINGS_PER_UNKNOWN * (2 - problem.real)))


def applies(problem: Problem) -> bool:
    A, instrument = problem.A, problem.instrument
    readable = A.traits.in_memory is not None and (instrument.real or A.is_complex)
    return readable and not instrument.fit_background


def candidates(problem: Problem, budget: Budget) -> Iterator[Candidate]:
    """Its best iterate. If an entry of A is at fault there is none, and the fit names the entry."""
    A, start, size, tol = problem.A, problem.start, _size(problem), problem.tol
    if not size:
        return
    assert A.traits.in_memory is not None
    _, by_rows, by_columns, rows = A.traits.in_memory
    threads = 1 if by_rows.size < THREADED_FROM else cores.current()
    state = Screen(by_rows, by_columns, rows, problem.y, size, problem.real, tol, threads)
    if start is None:
        going = state.start()
    else:
        support = _core.top(abs(start), size)
        going = state.resume(support, start[support])
    best, least, patience = None, math.inf, 2
    noisy = NOISY if len(problem.y) >= PLENTY * problem.space.unknowns(size) else 0
    for _ in range(MOST_ROUNDS):
        residual = state.residual
        if not (going and residual < DIVERGED):
            break
        estimate = state.estimate()
        budget.monitor.record(estimate, residual)
        if residual > SLOW * least:
            # Far from the answer a slow round may be followed by a fast one. Near it, only noise
            # is left.
            patience -= 2 if least < NEAR else residual > STUCK * least
        if residual < least:
            best, least = estimate, residual
        if residual <= tol or patience <= 0 or (residual < noisy and state.weakest() > FIRM):
            break
        going = state.advance()
    del state  # its columns are not needed while the candidate is fitted
    if best is not None:
        yield Candidate(best, least)
