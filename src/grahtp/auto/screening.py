"""The first rung: GraHTP that reads only the informative rows of A.

The brightest rows pick the support, and the rows that are fitted worst correct it. The fit on the
chosen columns uses every row, so an answer is exact and is checked on all readings.
"""

from grahtp import _core, _threads
from grahtp._monitor import Monitor
from grahtp._problem import Problem
from grahtp._types import Estimate
from grahtp.auto._screen import Screen
from grahtp.sensing.dense import Dense

MAX_ROUNDS = 16


def screen(problem: Problem, monitor: Monitor) -> tuple[Estimate, float] | None:
    """The best estimate and its residual, or None if this rung does not apply."""
    A, (m, n), start = problem.A, problem.A.shape, problem.start
    if not isinstance(A, Dense) or not (problem.real or A.is_complex):
        return None
    s = min(m // 40 + 2, 32) if problem.s is None else problem.s
    s = min(s, n // 2, m // (8 if problem.real else 16))
    if s == 0 or problem.instrument.fit_background:
        return None
    threads = 1 if m * n < 2**20 else _threads.current()
    state = Screen(
        A.by_rows, A.by_columns, A.rows, problem.y, s, problem.real, monitor.tol, threads
    )
    if start is None:
        going = state.start()
    else:
        support = _core.top(abs(start), s)
        going = state.resume(support, start[support])
    best, least, patience = None, 2.0, 2
    for _ in range(MAX_ROUNDS):
        residual = state.residual
        if not (going and residual < 1e3):
            break  # a later rung names the cause, if it is an entry of A
        estimate = Estimate(*state.estimate())
        # Far from the answer a slow round may be followed by a fast one; near it, noise is left.
        patience -= residual > 0.93 * least and (1 if least > 0.4 else 2)
        if residual < least:
            best, least = estimate, residual
        monitor.record(estimate, residual)
        if least <= monitor.tol or patience <= 0:
            break
        going = state.advance()
    return None if best is None else (best, least)
