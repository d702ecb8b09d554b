"""`calibrate`, and what each of its options means."""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import closing

import numpy as np
from numpy.typing import ArrayLike

from grahtp import _checks
from grahtp._calibration.assembly import SHOTS_PER_INPUT, assembled
from grahtp._calibration.calibration import Calibration
from grahtp._calibration.counts import Counts
from grahtp._calibration.job import all_rows
from grahtp._calibration.modulator import Modulator, as_patterns, leave_twins
from grahtp._calibration.rows import Experiment
from grahtp._calibration.survey import surveyed
from grahtp._parallel import cores, executors
from grahtp._problem.readings import UNITS
from grahtp._problem.specification import Specification, specified
from grahtp._solver import checked_seed, checked_threads, shared_seed
from grahtp._types import Array, MatrixLike, Seed, Shape, squeezed
from grahtp.io.calibrations import save_calibration
from grahtp.io.reading import load
from grahtp.io.writing import check_target, refuse_inputs
from grahtp.sensing.protocol import Sensing

TERMS = ("background", "reference", "power", "modes")
OUTPUTS = (".h5", ".hdf5", ".npz")  # a .mat file could not be loaded again
Source = str | os.PathLike


def calibrate(
    patterns: MatrixLike | Source,
    frames: ArrayLike | Iterable[ArrayLike] | Source,
    *,
    period: float | None = None,
    data: str = "intensity",
    background: ArrayLike | None = None,
    fit: str | Sequence[str] = "auto",
    modes: int | None = None,
    output: Source | None = None,
    executor: executors.Submits | None = None,
    progress: bool | None = None,
    threads: int | None = None,
    rng: Seed = 0,
) -> Calibration:
    """Measure a transmission matrix from the camera frames that known input patterns produce.

    A shot is one pattern together with its frame. For shot k, the model is
    `frames[k] = power[k] * abs(T @ patterns[k] + reference)**2 + background`, where T is the
    matrix. If the readings show two polarisations, each has its own matrix, and their intensities
    add.

    Parameters
    ----------
    patterns
        The field at the modulator in each shot, with the shots along the first axis. It is complex
        for a phase modulator, and has two values for micromirrors. It may be an array, the name of
        a file, or an operator with a row for each shot.
    frames
        The camera's raw frames, with the shots along the first axis. It may be an array of NumPy,
        h5py, Zarr or Dask, any iterable of frames, or a file, folder or glob that `io.load` can
        read. Masked and NaN readings are left out.
    period
        If `patterns` holds phases instead of fields, the value that stands for a phase of 2 pi,
        such as 256 for 8-bit grey levels.
    data
        The units of the frames: `"intensity"`, `"amplitude"` or `"db"`.
    background
        A dark frame, or one number, to subtract from each frame. It is an intensity, whatever
        `data` is. Pixels at which it is masked or NaN are left out.
    fit
        The terms of the instrument to fit, with the same rules as in `solve`. The terms are
        `"background"`, `"reference"` (a stray field that bypasses the modulator), `"power"` (of the
        source, in each shot) and `"modes"`.
    modes
        The number of incoherent modes, such as polarisations, at each pixel. By default there is
        one, or two if the readings show a second.
    output
        An `.h5` or `.npz` file in which to save the calibration. Until it is complete, the finished
        pixels are kept in a `.partial` file beside it. If the run is interrupted, the same call
        resumes from there.
    executor
        An executor of `concurrent.futures`, or a Dask `Client`, on which to solve the pixels.
    progress
        Whether to show a progress bar. By default, one appears on a terminal after two seconds.
    threads
        The number of threads, as for `solve`.
    rng
        The seed or the NumPy `Generator` for the random starts.

    Returns
    -------
    Calibration
        The matrix, with a verdict and an expected error for each pixel of the camera.

    Examples
    --------
    >>> import numpy as np, grahtp
    >>> rng = np.random.default_rng(0)
    >>> T = 5 * grahtp.problems.normal(rng, (64, 32))
    >>> patterns = np.exp(2j * np.pi * rng.random((192, 32)))
    >>> frames = rng.poisson(abs(patterns @ T.T) ** 2).reshape(-1, 8, 8) + 100
    >>> calibration = grahtp.calibrate(patterns, frames)
    >>> bool(calibration.success.all()), int(abs(T @ calibration.focus((2, 3))).argmax())
    (True, 19)
    """
    _checks.one_of("data", data, UNITS)
    period = 0.0 if period is None else _checks.positive("period", period)
    threads, rng = checked_threads(threads), checked_seed(shared_seed(rng))
    if executor is not None:
        executors.check(executor)
    outputs = [] if output is None else [check_target(output, OUTPUTS)]
    refuse_inputs(outputs, [one for one in (patterns, frames) if isinstance(one, Source)])
    A = as_patterns(load(patterns) if isinstance(patterns, Source) else patterns, period)
    modulator = Modulator.of(A, period)
    terms = _specified(A, modulator, fit, modes)
    with cores.using(threads), closing(Counts(frames, A.shape[0])) as counts:
        dark_frame = _dark_frame(background, counts.shape)
        begun = Experiment.of(A, counts, data, dark_frame, terms, {"threads": threads, "rng": rng})
        experiment, lit = surveyed(begun, "power" in terms.fittable)
        with all_rows(experiment, lit, outputs, executor, progress) as rows:
            calibration = assembled(experiment, rows, len(lit), terms, modulator)
            for target in outputs:
                save_calibration(target, calibration)
    return calibration


def _specified(
    patterns: Sensing, modulator: Modulator, fit: str | Sequence[str], modes: int | None
) -> Specification:
    """Return the terms that these options allow, or raise if there are too few shots for them."""
    terms, (shots, n) = specified(patterns, fit, False, None, None, modes, TERMS), patterns.shape
    if shots <= (unknowns := 2 * n * terms.modes):
        raise ValueError(
            f"{shots} shots cannot fix the {unknowns} real unknowns of a pixel; take about "
            f"{SHOTS_PER_INPUT * n * terms.modes}{', or transpose patterns' * (shots < n)}"
        )
    if modulator.shows_phases:
        if leave_twins(patterns):
            raise ValueError(
                "each input takes only two phases, which cannot tell a row from its twin; use "
                "three or more phases, or give the same two values for all inputs"
            )
        return terms
    if terms.modes > 1:
        raise ValueError("real patterns cannot tell several modes apart; use a polariser")
    return terms._replace(optional=terms.optional - {"modes"})


def _dark_frame(background: ArrayLike | None, shape: Shape) -> Array:
    given = _checks.maybe_masked("background", 0 if background is None else background)
    size = math.prod(shape)
    if given.dtype.kind == "c" or squeezed(given.shape) not in ((), (size,), squeezed(shape)):
        raise ValueError(
            f"background must be one real number or a frame of shape {shape}, got {given.dtype} "
            f"of shape {given.shape}"
        )
    return np.broadcast_to(np.ma.filled(given.astype(float), np.nan).ravel(), size)
