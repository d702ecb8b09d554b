"""Whole figures of one answer: alone, beside its evidence, or beside the truth."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from grahtp import metrics
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup
from grahtp._result import Result, Status
from grahtp._types import Array, MatrixLike
from grahtp.plot._diagnostics import convergence, fit, pattern, prtf
from grahtp.plot._panels import Panel, laid_out
from grahtp.plot._phases import reference_of, rotation
from grahtp.plot._signals import error_in_title, errors_of, signal_panels
from grahtp.plot._slices import shaped, slices
from grahtp.plot._wavefronts import wavefront_panels
from grahtp.sensing.convert import as_sensing
from grahtp.sensing.traits import Traits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def answer(
    x: Result | ArrayLike,
    A: MatrixLike | None = None,
    *,
    reference: ArrayLike | None = None,
    unit: str = "",
) -> Figure:
    """Return a figure of a signal, with panels for its modulus and its phase if it is complex.

    A volume is shown as three orthogonal slices, and a wavefront beside its Zernike coefficients. A
    specimen that was lit by a plane reference wave is shown as its transmission.

    Parameters
    ----------
    x
        A result or an array.
    A
        The operator that `solve` was given. A `Propagation` lets the axes show lengths instead of
        pixels, and a `FocalStack` supplies the aperture.
    reference
        The known reference field that `solve` was given, if any.
    unit
        The name of the unit of length for the labels of the axes, such as `"µm"`.
    """
    return laid_out(_answer(x, _traits(A), reference, unit), _verdict(x))


def summary(
    result: Result,
    A: MatrixLike,
    y: ArrayLike,
    *,
    data: str = "intensity",
    weights: ArrayLike | None = None,
    background: ArrayLike | None = None,
    reference: ArrayLike | None = None,
    detector: MatrixLike | None = None,
    unit: str = "",
) -> Figure:
    """Return a figure of the estimate, its fit to the readings and the convergence.

    For an extended object, it shows the diffraction pattern, the object and the phase retrieval
    transfer function instead. Pass the same `A`, `y` and keyword options as you gave to `solve`.
    `unit` is as for `answer`.
    """
    rows = _answer(result, _traits(A), reference, unit)
    if result.reconstructions is not None and len(result.reconstructions) > 1:
        setup = Setup(A, data=data, detector=detector)
        read = partial(pattern, Problem(setup, Frame(y, weights, background=background)))
        transfer = partial(prtf, result)
        is_single = len(rows[0]) == 1
        rows = [[read, *rows[0], transfer]] if is_single else [[read, transfer], *rows]
    elif result.status is not Status.BAD_FRAME:  # whose readings are invalid
        known: dict[str, Any] = {"data": data, "weights": weights, "background": background}
        fitted = partial(fit, result, A, y, reference=reference, detector=detector, **known)
        rows.append([fitted, partial(convergence, result)])
    return laid_out(rows, _verdict(result))


def comparison(
    result: Result,
    truth: Array,
    ambiguity: str = "phase",
    *,
    A: MatrixLike | None = None,
    unit: str = "",
) -> Figure:
    """Return a figure of the true signal, the estimate and the convergence.

    The estimate is aligned to the truth with `ambiguity`, as by `metrics.align`. Both are drawn
    with the same slices and scales. `A` and `unit` are as for `answer`.
    """
    traits, estimate = _traits(A), metrics.align(result.x, truth, ambiguity)
    named = {"Truth": truth, "Estimate": estimate}
    true = shaped(truth, traits)
    factor = rotation(true, truth, reference_of(result))
    rows = signal_panels(
        {name: shaped(values, traits) * factor for name, values in named.items()},
        slices(true, traits, unit, result.strategy == "hologram"),
    )
    title = f"PSNR {metrics.psnr(estimate, truth):.1f} dB"
    return laid_out([*rows, [partial(convergence, result)]], title)


def _answer(
    x: Result | ArrayLike, traits: Traits, known: ArrayLike | None, unit: str
) -> list[list[Panel]]:
    strategy = x.strategy if isinstance(x, Result) else ""
    if isinstance(x, Result) and strategy == "wavefront":
        return wavefront_panels(x, traits)
    values, reference = shaped(x, traits), reference_of(x, known)
    is_hologram = strategy == "hologram" or traits.propagation is not None
    parts = slices(values, traits, unit, is_hologram)
    if is_hologram and reference is not None and (wave := _plane_wave(reference)):
        return signal_panels({"Transmission": 1 + values / wave}, parts)
    name = "Estimate" if isinstance(x, Result) else "Signal"
    return signal_panels({name: values * rotation(values, x, known)}, parts, errors_of(x))


def _plane_wave(reference: Array) -> complex:
    """Return the amplitude of a reference that lies along the axis, or 0 for any other."""
    mean = np.nanmean(reference).item()
    return mean if abs(mean) > 0.9 * np.nanmean(abs(reference)) else 0


def _traits(A: MatrixLike | None) -> Traits:
    return Traits() if A is None else as_sensing(A).traits


def _verdict(x: Result | ArrayLike) -> str:
    if not isinstance(x, Result):
        return ""
    verdict = "Success" if x.success else f"No success ({x.status.name})"
    return verdict + error_in_title(x).replace(" ±", ", expected error")
