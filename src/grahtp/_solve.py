"""The front: `solve`, and what each of its options means."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from time import perf_counter

from numpy.typing import ArrayLike

from grahtp._options import SharedOptions, refuse_unknown
from grahtp._problem.monitor import Callback
from grahtp._problem.progress import Bar, delay_of
from grahtp._problem.readings import Frame, left_out
from grahtp._result import Result
from grahtp._solver import Solver
from grahtp._types import MatrixLike, Seed
from grahtp.methods import Method
from grahtp.priors import Prior
from grahtp.sensing.convert import cleared
from grahtp.sensing.guards import BadEntry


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
    fit: str | Sequence[str] = "auto",
    reference: ArrayLike | None = None,
    detector: MatrixLike | None = None,
    modes: int | None = None,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    progress: bool | None = None,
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
    prior : what x is like: "sparse", "dense", "image", "compact" (an object in an empty field),
        "wavefront" (the default for a FocalStack), or an object of `grahtp.priors`. s is short for
        Sparse(s). With neither, x is taken for sparse unless the readings show it to be dense.
    support : where the sparse vector may be nonzero: a boolean mask in its shape, or flat indices
    signal : "real", "complex" or "nonnegative", said of the sparse vector; None is complex if A is,
        or if the readings demand it
    basis : `Wavelet`, `Cosine`, a matrix or an operator, with x = basis @ coef and coef sparse
    data : y holds "intensity" |Ax|^2, "amplitude" |Ax|, or "db" 10 log10 |Ax|^2
    weights : an inverse variance for each reading; 0 or False leaves the reading out
    noise : "gaussian" in the units of `data`, "poisson", or "auto" to choose by likelihood
    sigma : the standard deviation of the noise, one or one a reading, in the units of `data`. With
        noise="poisson" it is the read noise on top of the counts. The fit is tested against it.
    background : a known intensity that was added to the readings, one or one a reading. A
        mask on it, or on sigma, leaves readings out.
    fit_background : the same as fit="background"
    fit : the terms of the instrument to fit. "auto" fits those that the readings demand. A name or
        a tuple of names also forces those: "background", "reference", "power", "blur", "modes",
        "complex" or "distance". With "none", alone or in the tuple, no further term enters.
    reference : a known field that is added to A @ x, one value or one for each row. x is then the
        scattered field alone, and its global phase is fixed.
    detector : a nonnegative matrix or operator of shape (len(y), rows of A), which sums the
        intensities, as for binned pixels, several wavelengths or a known blur
    modes : the number of signals whose intensities add, as two polarisations do; None takes one,
        or more if the readings demand it. Each may have s nonzeros.
    x0 : a first guess of x
    tol : stop at this residual; None means rounding, or 1e-10 for the five rival methods
    max_iter, max_time : limits on outer iterations and on seconds. "auto" searches for all of
        `max_time` if it must; without it, for a fixed amount of work.
    callback : called with an `Iterate` after each iteration; return True to stop. Between the
        iterations of a long search it gets the best estimate so far, four times a second.
    progress : whether to show a progress bar. None shows one on a terminal, after two seconds.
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
        "fit": fit,
        "reference": reference,
        "detector": detector,
        "modes": modes,
        "tol": tol,
        "max_iter": max_iter,
        "max_time": max_time,
        "callback": callback,
        "threads": threads,
        "rng": rng,
    }
    frame = Frame(y, weights, x0, sigma, background)
    try:
        return _solved(Solver(A, s, options, alone=True), frame, began, progress)
    except BadEntry:  # nothing scans A, so only now is it worth asking whether that row is in use
        if detector is not None or (mended := cleared(A, partial(left_out, y, weights))) is A:
            raise
    return _solved(Solver(mended, s, options, alone=True), frame, began, progress)


def _solved(solver: Solver, frame: Frame, began: float, progress: bool | None) -> Result:
    if (delay := delay_of(progress)) is None:
        result = solver(frame, began)
    else:
        with closing(Bar(delay)) as bar:
            result = solver(frame, began, bar.show)
    solver.setup.require_unchanged(result)
    return result
