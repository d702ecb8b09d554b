"""GraHTP that reads only the informative rows of A.

The brightest rows pick the support, and the rows that are fitted worst correct it. The fit on the
chosen columns uses every row, so an answer is exact and is checked on all readings.
"""

from collections.abc import Iterator

import numpy as np

from grahtp import _core
from grahtp._engines._screen import Screen
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._fit.stepwise import AMPLITUDE_STAGE_RESIDUAL
from grahtp._fit.uniqueness import has_one_modulus
from grahtp._parallel import cores
from grahtp._parallel.interrupts import run_interruptibly
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Estimate

# These and the shares in _screen.pyx were set on the cases of bench/instruments.py.
READINGS_PER_UNKNOWN = 8  # at least
READINGS_PER_GUESS, MOST_GUESSED = 40, 32  # for the size, where the prior sets no limit
SMALL, LARGE = 2**18, 2**20  # entries of A
PROMISING, PROMISING_IF_SMALL = 0.4, 0.2  # residuals
CHEAP, BY_MARGINALS = 24, 40  # entries, beyond which a start is not tried with fewer readings each
PLENTY = 16  # readings for each unknown, for the strength of an entry to be believed


def applies(problem: Problem) -> bool:
    A, setup = problem.A, problem.setup
    readable = A.traits.in_memory is not None and (setup.real or A.is_complex)
    return readable and not setup.fit_background


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    """Its best iterate. If an entry of A is at fault there is none, and the fit names the entry."""
    start, size = problem.start, _size(problem)
    if not size or (start is None and _is_blind(problem, size)):
        return
    state = _screen(problem, size)
    if start is None:
        going = run_interruptibly(state.work, state.start)
    else:
        support = _core.top(abs(start), size)
        going = run_interruptibly(state.work, state.resume, support, start[support])
    if not going:
        return
    hasty = _entries(problem) < SMALL  # another engine then costs no more than a few rounds
    best, least = state.run(budget.monitor.record, _has_plenty(problem, size), hasty=hasty)
    del state  # its columns are not needed while the candidate is fitted
    if best is None:
        return
    candidate = Candidate(best, least, budget.new_start() if start is None else 0)
    if not is_promising(problem, candidate):
        yield None  # it waits for the growth, which costs less than refining it would
    yield candidate


def is_promising(problem: Problem, candidate: Candidate) -> bool:
    """By its residual, less the part that is due to the shot noise of counts."""
    bound = PROMISING_IF_SMALL if _entries(problem) < SMALL else PROMISING
    if candidate.residual < bound:
        return True
    shot_noise = problem.photon * problem.y.sum() / (problem.y @ problem.y)
    return bool(candidate.residual**2 < bound**2 + shot_noise)


def polished(problem: Problem, estimate: Estimate, budget: Budget) -> Candidate:
    """Another engine's estimate, fitted on its support and, if A is large, taken on by rounds.

    One that ends far from the readings may have met bad pixels, and is given back as it came.
    """
    if not applies(problem):
        return Candidate(estimate)
    (support, values), size = estimate, _size(problem)
    goes_on = _entries(problem) >= LARGE and len(support) <= size
    if goes_on and (vacant := size - len(support)):  # for entries too faint for single precision
        others = np.setdiff1d(np.arange(size), support, assume_unique=True)[:vacant]
        support, values = np.append(support, others), np.append(values, np.zeros(vacant))
    state = _screen(problem, len(support))
    if not (
        run_interruptibly(state.work, state.resume, support, values)
        and state.residual < AMPLITUDE_STAGE_RESIDUAL
    ):
        return Candidate(estimate)
    record, plenty = budget.monitor.record, _has_plenty(problem, len(support))
    best, least = state.run(record, plenty) if goes_on else state.run(record, plenty, 1)
    return Candidate(best or estimate, least)


def threads(problem: Problem) -> int:
    return 1 if _entries(problem) < LARGE else cores.current()


def _screen(problem: Problem, size: int) -> Screen:
    arrays = problem.A.traits.in_memory
    assert arrays is not None
    return Screen(arrays, problem.y, size, problem.real, problem.tol, threads(problem))


def _size(problem: Problem) -> int:
    (m, n), limit = problem.A.shape, problem.limit
    size = min(m // READINGS_PER_GUESS + 2, MOST_GUESSED) if limit is None else limit
    return min(size, n // 2, m // (READINGS_PER_UNKNOWN * (2 - problem.real)))


def _is_blind(problem: Problem, size: int) -> bool:
    """Whether the marginals would name too few columns to start from."""
    assert problem.A.traits.in_memory is not None
    scarce = problem.limit is not None and size > CHEAP and len(problem.y) < BY_MARGINALS * size
    return scarce or has_one_modulus(problem.A.traits.in_memory.array)


def _has_plenty(problem: Problem, size: int) -> bool:
    return len(problem.y) >= PLENTY * problem.space.unknowns(size)


def _entries(problem: Problem) -> int:
    return len(problem.y) * problem.space.n
