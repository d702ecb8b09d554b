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
    """Return a figure of a result or an array. A complex one is shown as modulus and phase.

    A volume is shown as three slices, a wavefront with its coefficients, and a hologram that has a
    reference as its transmission. `A` gives the axes their lengths, and `unit` names the unit of
    those. `reference` is the one that `solve` was given.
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
    """Return a figure of the `answer`, the fit and the convergence.

    For an extended object, it shows the pattern, the object and the PRTF. The options other than
    `unit` are those that `solve` was given.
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
    """Return a figure of the truth, the aligned estimate and the convergence.

    Both have the same slices and the same scales. `A` and `unit` are as for `answer`.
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
