"""The front: check the input once, run a method, and report in the user's units."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from grahtp import _checks, _threads
from grahtp._monitor import Callback, Limits, Monitor
from grahtp._problem import Instrument, Outcome, Problem
from grahtp._result import HISTORY, MESSAGES, Result, Status
from grahtp.auto import climb
from grahtp.methods import PUBLISHED, Method

METHODS = ("auto", *PUBLISHED)
TINY = 2**16  # entries of A, below which BLAS runs the first rung on one thread by itself


class Solver:
    """Everything about a solve but the frame. `solve_many` makes one and sends it to workers."""

    def __init__(
        self,
        A: Any,
        s: Any,
        *,
        method: str | Method = "auto",
        signal: str | None = None,
        basis: Any = None,
        data: str = "intensity",
        noise: str = "auto",
        fit_background: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
        callback: Callback | None = None,
        threads: int | None = None,
        rng: Any = 0,
    ) -> None:
        if not isinstance(method, Method):
            _checks.one_of("method", method, METHODS)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of one Iterate, got {callback!r}")
        if not (rng is None or isinstance(rng, (np.random.Generator, np.random.SeedSequence))):
            rng = _checks.whole("rng", rng, 0)
        self.threads = None if threads is None else _checks.whole("threads", threads, 1, 4096)
        self.limits = Limits(
            None if tol is None else _checks.positive("tol", tol, zero=True),
            None if max_iter is None else _checks.whole("max_iter", max_iter, 0),
            None if max_time is None else _checks.positive("max_time", max_time, zero=True),
            callback,
            rng,
        )
        self.instrument = Instrument(A, s, signal, basis, data, noise, fit_background)
        self.run: Callable[[Problem, Monitor], Outcome] = climb
        if method != "auto":
            published = method if isinstance(method, Method) else PUBLISHED[method]
            published.accept(self.instrument)
            self.run = published.run

    def __call__(self, problem: Problem, began: float) -> Result:
        m, n = problem.A.shape
        tiny = m * n <= TINY and self.run is climb
        # Overflow on the way to divergence is expected, and is reported as a status.
        with _threads.using(self.threads, tiny), np.errstate(all="ignore"):
            monitor = Monitor(problem, self.limits, began)
            return _report(problem, _trivial(problem) or self.run(problem, monitor), monitor)


def _trivial(problem: Problem) -> Outcome | None:
    """The cases whose answer is zero."""
    if problem.unit == 0:
        return Outcome(problem.empty(), 0.0, Status.CONVERGED, True)
    if problem.s == 0:
        return Outcome(problem.empty(), 1.0, Status.SPARSITY_LIMIT, False)
    if problem.y[0] <= 0 and problem.y.max() <= 0 and not problem.instrument.fit_background:
        remark = 'No reading is positive. If y is in decibels, pass data="db".'
        return Outcome(problem.empty(), 1.0, Status.NO_FIT, False, remark)
    return None


def _report(problem: Problem, outcome: Outcome, monitor: Monitor) -> Result:
    coef = problem.coef(outcome.estimate)
    status, success, remark = outcome.status, outcome.success, outcome.remark
    if problem.unit and problem.s and problem.unknowns(problem.s) >= len(problem.y):
        success, remark = False, ""
        if status not in (Status.MAX_ITER, Status.MAX_TIME, Status.CALLBACK):
            status = Status.UNDERDETERMINED
    outliers = outcome.outliers if problem.rows is None else problem.rows[outcome.outliers]
    return Result(
        problem.instrument.signal(coef),
        coef,
        coef.nonzero()[0],
        bool(success),
        status,
        f"{MESSAGES[status]} {remark}" if remark else MESSAGES[status],
        float(outcome.residual),
        len(monitor.history),
        np.array(monitor.history, HISTORY).view(np.recarray),
        float(outcome.background * problem.unit),
        outliers,
    )


def refuse_unknown(options: dict[str, Any]) -> None:
    if options:
        allowed = ", ".join(solve.__kwdefaults__ or ())
        raise TypeError(f"unknown option {next(iter(options))!r}; the options are {allowed}")


def solve(
    A: Any,
    y: Any,
    s: int | None = None,
    *,
    method: str | Method = "auto",
    signal: str | None = None,
    basis: Any = None,
    data: str = "intensity",
    weights: Any = None,
    noise: str = "auto",
    fit_background: bool = False,
    x0: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    threads: int | None = None,
    rng: Any = 0,
    **unknown: Any,
) -> Result:
    """Recover a sparse x from y = abs(A @ x)**2, up to its global phase.

    Parameters
    ----------
    A : (m, n) array, sparse matrix, linear operator, Dask array, or one of `grahtp.sensing`
    y : the m readings, flat or in the shape of the operator's pattern; may be a masked array
    s : at most this many nonzeros; None finds the number from the data
    method : "auto", "grahtp", "htp", "ht-newton", "copram", "sparta", "thwf", or a method object
        such as ``GraHTP(step=0.1)``. A published method refuses options its paper does not have.
    signal : "real", "complex" or "nonnegative", said of the sparse vector; None is complex if A is
    basis : `Wavelet`, `Cosine`, a matrix or an operator, with x = basis @ coef and coef sparse
    data : y holds "intensity" |Ax|^2, "amplitude" |Ax|, or "db" 10 log10 |Ax|^2
    weights : an inverse variance for each reading; 0 or False leaves the reading out
    noise : "gaussian" in the units of `data`, "poisson", or "auto" to choose by likelihood
    fit_background : also fit one constant that is added to every intensity
    x0 : a first guess of x
    tol : stop at this residual; None means rounding, or 1e-10 for the five rival methods
    max_iter, max_time : limits on outer iterations and on seconds. "auto" searches for all of
        `max_time` if it must; without it, for a fixed amount of work.
    callback : called with an `Iterate` after each iteration; return True to stop
    threads : None takes the cores this process may use, capped by OMP_NUM_THREADS
    rng : a seed or a Generator for the searches of "auto"

    Returns
    -------
    Result. A hard problem does not raise: it gives the best estimate with ``success=False``.

    Examples
    --------
    >>> import grahtp
    >>> A, y, x = grahtp.problems.gaussian(n=1000, m=400, s=10, rng=1)
    >>> result = grahtp.solve(A, y, 10, signal="real")
    >>> result.success, grahtp.metrics.relative_error(result.x, x) < 1e-12
    (True, True)
    """
    began = perf_counter()
    refuse_unknown(unknown)
    solver = Solver(
        A,
        s,
        method=method,
        signal=signal,
        basis=basis,
        data=data,
        noise=noise,
        fit_background=fit_background,
        tol=tol,
        max_iter=max_iter,
        max_time=max_time,
        callback=callback,
        threads=threads,
        rng=rng,
    )
    return solver(solver.instrument.pose(y, weights, x0), began)
