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
    """Recover a signal x from the intensities `y = abs(A @ x)**2`, up to its global phase.

    Only `A` and `y` are required. The solver estimates the number of nonzeros, the noise and faults
    of the instrument from the readings. Stating what you know of the signal, such as `s`, `signal`
    or `support`, lets it succeed with fewer readings.

    Parameters
    ----------
    A
        The measurement matrix, with a row for each of the m readings and a column for each of the n
        entries of x. It may be an array, a SciPy sparse matrix, a linear operator of SciPy or
        PyLops, a Dask array, an operator of `grahtp.sensing`, a `Calibration`, or the result of
        `prepare`.
    y
        The m readings, as a vector or in the shape of the detector's frame. If it is a masked
        array, the masked readings are left out.
    s
        The largest number of nonzeros that x may have. By default, the number is estimated from the
        readings. It is short for `prior=Sparse(s)`, so it cannot be combined with another prior.
    method
        The algorithm. `"auto"` is the default solver, which needs no settings. The published
        methods are `"grahtp"`, `"htp"`, `"ht-newton"`, `"copram"`, `"sparta"` and `"thwf"`. To
        change the settings of one, pass an object such as `GraHTP(step=0.1)`. A published method
        needs `s`, and raises `ValueError` for an option that it cannot honour.
    prior
        The kind of signal: `"sparse"`, `"dense"` (no structure), `"image"` (piecewise smooth),
        `"compact"` (an object in an empty field), `"wavefront"` (a pupil with Zernike aberrations),
        or an object of `grahtp.priors`. With neither `prior` nor `s`, x is taken to be sparse
        unless the readings show that it is not, and to be a wavefront if `A` is a `FocalStack`.
    support
        The entries of x that may be nonzero, as a boolean mask in the shape of x or as flat
        indices.
    signal
        Whether x is `"real"`, `"complex"` or `"nonnegative"`. By default, x is complex if `A` or
        the basis is complex, or if the readings show an imaginary part.
    basis
        A basis or dictionary in which x is sparse, so that `x = basis @ coef`. It may be a
        `Wavelet`, a `Cosine`, a matrix or an operator. The options `s`, `support` and `signal` then
        describe `coef` instead of x.
    data
        The units of `y`: `"intensity"` for `abs(A @ x)**2`, `"amplitude"` for `abs(A @ x)`, or
        `"db"` for `10 * log10(abs(A @ x)**2)`.
    weights
        A weight for each reading, proportional to the inverse of its noise variance. A weight of 0
        or `False` leaves the reading out, even if it is NaN.
    noise
        The distribution of the noise: `"gaussian"` in the units of `data`, or `"poisson"` for
        photon counts. `"auto"` chooses the one that fits the readings better.
    sigma
        The standard deviation of the noise in the units of `data`, as one number or one for each
        reading. With `noise="poisson"`, it is the read noise that adds to the shot noise. The
        result is a failure if the misfit is clearly larger than this noise, so 0 demands an exact
        fit. For one diffraction pattern of a compact object or a crystal, only the part of the
        misfit that looks like noise is tested. If you give `sigma`, use `weights` only to leave
        readings out.
    background
        A known intensity that was added to the readings, such as a dark frame, as one number or one
        for each reading.
    fit_background
        Whether to fit a constant background. `True` is the same as `fit="background"`.
    fit
        The unknown properties of the instrument, called terms, that are fitted together with x.
        `"auto"` fits each term for which the readings show evidence. A name or a tuple of names
        forces those terms, and still adds others where needed. `"none"`, alone or in the tuple,
        adds no others. The terms are:

        - `"background"`, a constant intensity that is added to the readings;
        - `"reference"`, a constant field that is added to `A @ x`;
        - `"power"`, a source power that changes between frames or drifts between readings;
        - `"blur"`, a Gaussian blur of the intensities;
        - `"modes"`, further signals whose intensities add to that of x;
        - `"complex"`, an imaginary part of x, where `A` is real;
        - `"distance"`, a correction to the distances of a `Propagation` or a `FocalStack`.
    reference
        A known field that is added to `A @ x`, as one value or one for each row of `A`. The signal
        x is then the scattered field alone, and its global phase is no longer free. For an in-line
        hologram, x divided by the reference is the transmission minus 1.
    detector
        A nonnegative matrix or operator that sums the intensities, so that
        `y = detector @ abs(A @ x)**2`. It describes binned pixels, several wavelengths or a known
        blur.
    modes
        The number of mutually incoherent signals whose intensities add, such as 2 for two
        polarisations. By default there is one, unless the readings show more. Sparse modes share
        one support, of at most `s * modes` entries.
    x0
        A first guess of x, from which the solver starts.
    tol
        The relative residual at which to stop. The estimate must still pass the checks to be a
        success. The default is the level of rounding error, or 1e-10 for the published methods
        other than GraHTP.
    max_iter
        The largest number of outer iterations. By default, `"auto"` has no such limit, and a
        published method stops after 100 (ThWF after 300).
    max_time
        The longest time to spend, in seconds, including the set-up. If it finds no answer sooner,
        `"auto"` searches for all of this time, so a large value can lengthen a solve. Without
        `max_time`, it gives up after a fixed amount of computation, so that the same call gives the
        same result.
    callback
        A function that receives an `Iterate` after each iteration, and returns `True` to stop the
        solve. During a long iteration, `"auto"` also calls it four times a second with the best
        estimate so far and an unchanged `nit`.
    progress
        Whether to show a progress bar. By default, one appears on a terminal after two seconds.
    threads
        The number of threads. The default is the number of cores that this process may use, or
        `OMP_NUM_THREADS` if that is smaller.
    rng
        The seed or the NumPy `Generator` for the random starts of `"auto"`.
    **unknown
        Any other keyword raises a `TypeError` that lists the valid options.

    Returns
    -------
    Result
        The estimate of x, its error bars, and a verdict on whether to trust it. A problem that is
        too hard raises no exception. Its result has `success=False`, and a `message` that says what
        may help.

    Raises
    ------
    ValueError
        If an argument has an invalid value or shape, or if two options conflict.
    TypeError
        If an argument has the wrong type.

    Notes
    -----
    **Arrays.** No input is changed. A tensor or a data frame can be passed in place of an array. A
    mask on `y`, `weights`, `sigma` or `background` leaves those readings out. Masked entries in
    other arguments raise `ValueError`.

    **Large matrices.** `A` may have up to `2**30 - 1` rows and as many columns. A contiguous array
    of floats or bytes is read in place, without a copy. `A` is not scanned beforehand, so a NaN in
    it is reported only when a computation meets it.

    **Stopping early.** At `max_time`, the search stops and its best fit is checked as usual. If
    that would take too long, the best estimate so far, or zeros, is returned unchecked as a
    failure. `max_time` and Ctrl-C take effect within a second, except during a single product with
    an operator of your own. A matrix factorisation that is interrupted finishes in the background,
    and Python waits for it at exit.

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
