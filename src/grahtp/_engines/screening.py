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
from grahtp._problem.detector import residual_of_noise
from grahtp._problem.problem import Problem
from grahtp._types import Estimate

# These and the shares in _screen.pyx were tuned on the cases of bench/instruments.py.
SCREEN_READINGS_PER_UNKNOWN = 8  # at least
READINGS_PER_GUESSED_ENTRY, MOST_GUESSED_ENTRIES = 40, 32  # where the prior sets no sparsity
SMALL_SCREEN_ENTRIES, LARGE_SCREEN_ENTRIES = 2**18, 2**20  # entries of A
PROMISING_RESIDUAL, PROMISING_RESIDUAL_IF_SMALL = 0.4, 0.2
# Beyond this many entries, a start from the marginals needs this many readings for each.
CHEAP_START_ENTRIES, MARGINAL_READINGS_PER_ENTRY = 24, 40
RELIABLE_READINGS_PER_UNKNOWN = 16  # from here, the z-score of an entry is reliable
NOISE_MARGIN = 1.5  # times the residual of the noise, under which a round would gain nothing
LEAST_STRENGTH = 40  # roughly a squared z-score, under which a noisy entry is not passed on
FEW_TRIED_ENTRIES = 8  # beyond this many, and with plenty of readings, a round tries half as many


def applies(problem: Problem) -> bool:
    A, setup = problem.A, problem.setup
    readable = A.traits.in_memory is not None and (setup.real or A.is_complex)
    return readable and not setup.fit_background


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    """Yield the best iterate, or nothing if A has an invalid entry, which the fit then reports."""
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
    # On a small matrix, another engine costs no more than a few rounds.
    hasty = _entries(problem) < SMALL_SCREEN_ENTRIES
    enough = 0.0 if hasty else NOISE_MARGIN * residual_of_noise(problem.y)
    plenty = _has_plenty(problem, size)
    best, least = state.run(budget.monitor.record, plenty, hasty=hasty, enough=enough)
    del state  # its columns are not needed while the candidate is fitted
    if best is None:
        return
    if least < min(enough, PROMISING_RESIDUAL_IF_SMALL):
        energies = abs(best.values) ** 2  # the regression takes back what is significant
        best = best.keep(energies * len(problem.y) > LEAST_STRENGTH * least**2 * energies.sum())
    candidate = Candidate(best, least, budget.new_start() if start is None else 0)
    if not is_promising(problem, candidate):
        yield None  # let growth.py run first, which costs less than refining this candidate
    yield candidate


def is_promising(problem: Problem, candidate: Candidate) -> bool:
    """Return whether the candidate's residual is small, after allowing for shot noise."""
    bound = (
        PROMISING_RESIDUAL_IF_SMALL
        if _entries(problem) < SMALL_SCREEN_ENTRIES
        else PROMISING_RESIDUAL
    )
    if candidate.residual < bound:
        return True
    shot_noise = problem.photon * problem.y.sum() / (problem.y @ problem.y)
    return bool(candidate.residual**2 < bound**2 + shot_noise)


def polished(problem: Problem, estimate: Estimate, budget: Budget) -> Candidate:
    """Return another engine's estimate, refitted on its support and, for a large A, iterated.

    If the refit leaves a large residual, perhaps due to outliers, return the estimate unchanged.
    """
    if not applies(problem):
        return Candidate(estimate)
    (support, values), size = estimate, _size(problem)
    goes_on = is_large(problem) and len(support) <= size
    # Leave room for entries that were too small for single precision.
    if goes_on and (vacant := size - len(support)):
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


def is_large(problem: Problem) -> bool:
    return _entries(problem) >= LARGE_SCREEN_ENTRIES


def threads(problem: Problem) -> int:
    return cores.current() if is_large(problem) else 1


def _screen(problem: Problem, size: int) -> Screen:
    arrays = problem.A.traits.in_memory
    assert arrays is not None
    tried = (size + 1) // 2 if size > FEW_TRIED_ENTRIES and _has_plenty(problem, size) else size
    return Screen(arrays, problem.y, size, problem.real, problem.tol, threads(problem), tried)


def _size(problem: Problem) -> int:
    (m, n), limit = problem.A.shape, problem.limit
    size = (
        min(m // READINGS_PER_GUESSED_ENTRY + 2, MOST_GUESSED_ENTRIES) if limit is None else limit
    )
    return min(size, n // 2, m // (SCREEN_READINGS_PER_UNKNOWN * (2 - problem.real)))


def _is_blind(problem: Problem, size: int) -> bool:
    """Return whether the marginals would identify too few columns of the support to start from."""
    assert problem.A.traits.in_memory is not None
    scarce = (
        problem.limit is not None
        and size > CHEAP_START_ENTRIES
        and len(problem.y) < MARGINAL_READINGS_PER_ENTRY * size
    )
    # A noisy fit needs the gains anyway. On a small matrix, growth.py makes better use of them.
    is_noisy = _entries(problem) < SMALL_SCREEN_ENTRIES and _core.extremes(problem.y)[0] < 0
    if is_noisy and not problem.diagnostics.has_similar_rows:
        return True
    return scarce or has_one_modulus(problem.A.traits.in_memory.array)


def _has_plenty(problem: Problem, size: int) -> bool:
    return len(problem.y) >= RELIABLE_READINGS_PER_UNKNOWN * problem.space.unknowns(size)


def _entries(problem: Problem) -> int:
    return len(problem.y) * problem.space.n
