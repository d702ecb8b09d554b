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


def screen(problem: Problem, monitor: Monitor) -> None:
    """Leaves its best estimate with the monitor, unless this rung does not apply."""
    A, (m, n), start, real = problem.A, problem.A.shape, problem.start, problem.real
    if not isinstance(A, Dense) or not (real or A.is_complex):
        return
    s = min(m // 40 + 2, 32) if problem.s is None else problem.s
    s = min(s, n // 2, m // (8 if real else 16))
    if s == 0 or problem.instrument.fit_background:
        return
    threads, tol = 1 if m * n < 2**20 else _threads.current(), monitor.tol
    state = Screen(A.by_rows, A.by_columns, A.rows, problem.y, s, real, tol, threads)
    if start is None:
        going = state.start()
    else:
        support = _core.top(abs(start), s)
        going = state.resume(support, start[support])
    patience = 2
    for _ in range(MAX_ROUNDS):
        residual, least = state.residual, monitor.best_residual
        if not (going and residual < 1e3):
            return  # a later rung names the cause, if it is an entry of A
        monitor.record(Estimate(*state.estimate()), residual)
        if residual > 0.9 * least:
            # Far from the answer a slow round may be followed by a fast one. Near it, only noise
            # is left.
            patience -= 2 if least < 0.4 else residual > 0.95 * least
        if residual <= tol or patience <= 0:
            return
        going = state.advance()
