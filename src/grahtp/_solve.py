"""The front: check the input once, run a method, and report in the user's units."""

from operator import itemgetter
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from grahtp import _auto, _checks
from grahtp._fit.causes import plain_fault
from grahtp._fit.fit import Candidate
from grahtp._fit.outcome import Outcome
from grahtp._fit.verdict import assess
from grahtp._options import SharedOptions, refuse_unknown
from grahtp._parallel import cores
from grahtp._problem.budget import Budget
from grahtp._problem.instrument import Instrument
from grahtp._problem.monitor import Callback, Limits, Monitor
from grahtp._problem.problem import Problem
from grahtp._problem.progress import Show, bar
from grahtp._problem.readings import Frame
from grahtp._report import report
from grahtp._result import Result
from grahtp._types import MatrixLike, Seed
from grahtp._whole import restarts
from grahtp.methods import PUBLISHED, Method
from grahtp.priors import Prior

AUTO = "auto"
METHODS = (AUTO, *PUBLISHED)
UNSPLIT = 2**16  # entries of A, below which BLAS runs screening on one thread by itself
MOST_THREADS = 4096
_OF_THE_INSTRUMENT = itemgetter(
    "prior", "support", "signal", "basis", "data", "noise", "fit_background"
)


class Solver:
    """Everything about a solve but the frame. `solve_many` makes one and sends it to workers."""

    def __init__(self, A: MatrixLike, s: int | None, options: SharedOptions) -> None:
        method, callback, rng = options["method"], options["callback"], options["rng"]
        tol, max_iter, max_time = options["tol"], options["max_iter"], options["max_time"]
        if method is not AUTO and not isinstance(method, Method):
            _checks.one_of("method", method, METHODS)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of one Iterate, got {callback!r}")
        if type(rng) is not int or rng < 0:
            rng = _seed(rng)
        self.threads = options["threads"]
        if self.threads is not None:
            self.threads = _checks.whole("threads", self.threads, 1, MOST_THREADS)
        self.tol = None if tol is None else _checks.positive("tol", tol, zero=True)
        self.limits = Limits(
            None if max_iter is None else _checks.whole("max_iter", max_iter, 0),
            None if max_time is None else _checks.positive("max_time", max_time, zero=True),
            callback,
            rng,
        )
        with cores.using(self.threads, tiny=options["basis"] is None):
            self.instrument = Instrument(A, s, *_OF_THE_INSTRUMENT(options))
        self.published = None
        if method != "auto":
            self.published = method if isinstance(method, Method) else PUBLISHED[method]
            self.published.accept(self.instrument)

    def problem(self, frame: Frame) -> Problem:
        default_tol = 0.0 if self.published is None else self.published.default_tol
        return Problem(self.instrument, frame, self.tol, default_tol)

    def __call__(self, problem: Problem, began: float, show: Show | None = None) -> Result:
        (m, n), method = problem.A.shape, self.published
        run = _auto.solve if method is None else method.run
        tiny = m * n <= UNSPLIT and not method and self.instrument.basis is None
        with cores.using(self.threads, tiny):
            monitor = Monitor(problem, self.limits, began, show)
            outcome = _zero(problem) or run(problem, monitor)
            return report(problem, outcome, monitor, published=method is not None)

    @property
    def stacks(self) -> bool:
        """Whether frames are solved together. A limit, being for one frame, bars that."""
        instrument = self.instrument
        return instrument.prior.is_gaussian(instrument.space) and self.limits[:3] == (None,) * 3

    def together(self, problems: list[Problem], began: float) -> list[Result]:
        monitors = [Monitor(problem, self.limits, began) for problem in problems]
        with cores.using(self.threads):
            outcomes = {k: known for k, known in enumerate(map(_zero, problems)) if known}
            if rest := [k for k in range(len(problems)) if k not in outcomes]:
                budgets = [Budget(problems[k], monitors[k]) for k in rest]
                outcomes.update(zip(rest, restarts.solve(budgets), strict=True))
            return [report(p, outcomes[k], monitors[k], False) for k, p in enumerate(problems)]


def _seed(rng: Seed) -> Seed:
    if isinstance(rng, (list, tuple)):
        return [_checks.whole("rng", part, 0) for part in rng]
    if rng is None or isinstance(rng, (np.random.Generator, np.random.SeedSequence)):
        return rng
    return _checks.whole("rng", rng, 0)


def _zero(problem: Problem) -> Outcome | None:
    """The cases in which there is nothing to search for."""
    y = problem.y
    unlit = y.item(0) <= 0 and y.max() <= 0 and not problem.instrument.fit_background
    in_vain = problem.rows is not None and problem.sees_only_a_gap
    if problem.unit and problem.limit != 0 and not (unlit or in_vain):
        return None
    answer = Candidate(problem.empty(), 1.0 if problem.unit else 0.0)
    verdict = assess(problem, answer)
    faulty = not verdict.success and (in_vain or problem.limit != 0)
    return Outcome(answer, verdict, None, plain_fault(problem) if faulty else "")


def solve(
    A: MatrixLike,
    y: ArrayLike,
    s: int | None = None,
    *,
    method: str | Method = "auto",
    prior: str | Prior | None = None,
    support: ArrayLike | None = None,
    signal: str | None = None,
    basis: MatrixLike | None = None,
    data: str = "intensity",
    weights: ArrayLike | None = None,
    noise: str = "auto",
    sigma: ArrayLike | None = None,
    background: ArrayLike | None = None,
    fit_background: bool = False,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    threads: int | None = None,
    rng: Seed = 0,
    **unknown: object,
) -> Result:
    """Recover a sparse x from y = abs(A @ x)**2, up to its global phase.

    Parameters
    ----------
    A : (m, n) array, sparse matrix, linear operator, Dask array, or one of `grahtp.sensing`
    y : the m readings, flat or in the shape of the operator's pattern; may be a masked array
    s : at most this many nonzeros; None finds the number from the data
    method : "auto", "grahtp", "htp", "ht-newton", "copram", "sparta", "thwf", or a method object
        such as ``GraHTP(step=0.1)``. A published method refuses options its paper does not have.
    prior : what x is like: "sparse", "dense", "image", "compact" (an object in an empty field), or
        an object of `grahtp.priors`. s is short for Sparse(s). With neither, x is taken for sparse
        unless the readings show it to be dense.
    support : where the sparse vector may be nonzero: a boolean mask in its shape, or flat indices
    signal : "real", "complex" or "nonnegative", said of the sparse vector; None is complex if A is
    basis : `Wavelet`, `Cosine`, a matrix or an operator, with x = basis @ coef and coef sparse
    data : y holds "intensity" |Ax|^2, "amplitude" |Ax|, or "db" 10 log10 |Ax|^2
    weights : an inverse variance for each reading; 0 or False leaves the reading out
    noise : "gaussian" in the units of `data`, "poisson", or "auto" to choose by likelihood
    sigma : the standard deviation of the noise, one or one a reading, in the units of `data`. With
        noise="poisson" it is the read noise on top of the counts. The fit is tested against it.
    background : a known intensity that was added to the readings, one or one a reading
    fit_background : also fit one constant that is added to every intensity
    x0 : a first guess of x
    tol : stop at this residual; None means rounding, or 1e-10 for the five rival methods
    max_iter, max_time : limits on outer iterations and on seconds. "auto" searches for all of
        `max_time` if it must; without it, for a fixed amount of work.
    callback : called with an `Iterate` after each iteration; return True to stop
    progress : show a progress bar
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
    if unknown:
        refuse_unknown(unknown)
    options: SharedOptions = {
        "method": method,
        "prior": prior,
        "support": support,
        "signal": signal,
        "basis": basis,
        "data": data,
        "noise": noise,
        "fit_background": fit_background,
        "tol": tol,
        "max_iter": max_iter,
        "max_time": max_time,
        "callback": callback,
        "threads": threads,
        "rng": rng,
    }
    solver = Solver(A, s, options)
    problem = solver.problem(Frame(y, weights, x0, sigma, background))
    if not progress:
        return solver(problem, began)
    with bar() as show:
        return solver(problem, began, show)
