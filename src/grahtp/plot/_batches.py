"""Maps of the success and the expected error of many solves."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from grahtp import _checks
from grahtp._result import Result
from grahtp._types import Array, ShapeLike
from grahtp.plot._panels import Coordinates, Panel, colour_bar, laid_out, log_range, pixels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OUTCOMES = {"success": "tab:blue", "failure": "tab:orange", "no fit": "0.6"}
FAINTEST_DRAWN = 1e-16  # at which an error of 0 is drawn


@runtime_checkable
class Calibrated(Protocol):
    """What `maps` reads of a calibration."""

    @property
    def success(self) -> Array: ...
    @property
    def expected_error(self) -> Array: ...
    @property
    def fitted(self) -> dict[str, Any]: ...


def maps(batch: Iterable[Result] | Calibrated, shape: ShapeLike | None = None) -> Figure:
    """Return a figure of the success and the expected error of each frame or pixel.

    Parameters
    ----------
    batch
        The results of `solve_many`, or a `Calibration`. A calibration is drawn in the shape of the
        camera's frame, with a third panel if the power of each shot was fitted.
    shape
        The shape in which to arrange the results as an image, as for a raster scan. By default, a
        list of results is plotted against the frame number.
    """
    if isinstance(batch, Calibrated):
        success, errors = np.atleast_1d(batch.success, batch.expected_error)
        noun, powers = "pixel", batch.fitted.get("power")
    else:
        results, noun, powers = list(batch), "frame", None
        success = np.array([result.success for result in results])
        errors = np.array([result.expected_error for result in results])
    sides = success.shape if shape is None else _checks.dimensions("shape", shape)
    if not success.size:
        raise ValueError("batch is empty, so there is nothing to draw")
    if math.prod(sides) != success.size:
        raise ValueError(f"shape {sides} does not hold the {success.size} {noun}s of the batch")
    sides = (-1, sides[-1]) if success.size > max(sides) else (-1,)  # frames go below each other
    has_error = np.isfinite(errors)
    outcomes = np.select([success, has_error], [0, 1], 2).reshape(sides)
    errors = np.where(has_error, np.maximum(errors, FAINTEST_DRAWN), np.nan).reshape(sides)
    row: list[Panel] = [
        partial(_outcomes, outcomes, noun),
        partial(_errors, errors, outcomes, noun),
    ]
    if powers is not None:
        row.append(partial(_powers, np.ravel(powers)))
    made = laid_out([row], height=4.2)
    _legend(outcomes, made)
    return made


def _outcomes(outcomes: Array, noun: str, ax: Axes) -> None:
    from matplotlib.colors import to_rgba_array

    title = f"Success: {np.sum(outcomes == 0):,} of {outcomes.size:,} {noun}s"
    if outcomes.ndim == 2:
        colours = to_rgba_array(list(OUTCOMES.values()))
        pixels(colours[outcomes], Coordinates("column", "row"), title, ax)
    else:
        _points(outcomes, outcomes, noun, title, ax)
        ax.set(yticks=range(3), yticklabels=list(OUTCOMES), ylim=(2.5, -0.5))


def _errors(errors: Array, outcomes: Array, noun: str, ax: Axes) -> None:
    known, label = errors[np.isfinite(errors)], "relative error"
    title = f"Expected error: median {np.median(known):.2g}" if known.size else "No expected error"
    low, high = log_range(errors)
    if errors.ndim == 2:
        where = Coordinates("column", "row")
        colour_bar(pixels(errors, where, title, ax, norm="log", vmin=low, vmax=high), label, ax)
    else:
        ax.set(ylim=(low, high), yscale="log", ylabel=label)
        _points(errors, outcomes, noun, title, ax)


def _points(values: Array, outcomes: Array, noun: str, title: str, ax: Axes) -> None:
    size = 6 if len(values) <= 200 else 2
    for k, colour in enumerate(OUTCOMES.values()):
        at = np.flatnonzero(outcomes == k)
        ax.plot(at, values[at], "o", color=colour, markersize=size, rasterized=True)
    ax.locator_params("x", nbins=5, integer=True)
    margin = max(0.5, 0.02 * len(values))
    ax.set(xlim=(-margin, len(values) - 1 + margin), xlabel=noun, title=title)


def _powers(powers: Array, ax: Axes) -> None:
    ax.plot(powers, ".", color="k", markersize=3)
    ax.locator_params("x", nbins=5, integer=True)
    ax.set(xlabel="shot", ylabel="factor", title="Fitted power")


def _legend(outcomes: Array, made: Figure) -> None:
    from matplotlib.patches import Patch

    patches = [
        Patch(color=colour, label=f"{name} ({np.sum(outcomes == k):,})")
        for k, (name, colour) in enumerate(OUTCOMES.items())
    ]
    made.legend(handles=patches, loc="outside lower center", ncols=3, frameon=False)
