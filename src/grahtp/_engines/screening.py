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
READINGS_PER_UNKNOWN = 8  # at least
READINGS_PER_GUESS, MOST_GUESSED = 40, 32  # for the size, where the prior sets no limit
THREADED_FROM = 2**20  # entries of A
PLENTY = 16  # readings for each unknown, for the strength of an entry to be believed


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
    plenty = len(problem.y) >= PLENTY * problem.space.unknowns(size)
    best, least = state.run(budget.monitor.record, plenty) if going else (None, math.inf)
    del state  # its columns are not needed while the candidate is fitted
    if best is not None:
        yield Candidate(best, least)
