"""What all pictures share: the layout of a figure, and an image with its axes and colour bar."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from grahtp import _checks
from grahtp._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes"], object]  # draws on the axes that it is given
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for text that a user may supply


class Colours(NamedTuple):
    """A colour map, the values at its ends, and the label of its bar."""

    cmap: str
    low: float
    high: float
    label: str = ""


class Coordinates(NamedTuple):
    """The labels of an image's axes, and its left, right, bottom and top edges if not in pixels."""

    across: str = "x (pixels)"
    down: str = "y (pixels)"
    extent: tuple[float, float, float, float] | None = None


def figure(panels: int = 1) -> Figure:
    """Return an empty figure with a row of `panels` axes, which can be saved without a display."""
    made = _empty(3.6 * panels, 3.3)
    made.subplots(1, panels)
    return made


def laid_out(rows: list[list[Panel]], title: str = "", height: float = 3.2) -> Figure:
    """Return a figure of these rows of panels. Three panels or fewer share one row."""
    panels = [panel for row in rows for panel in row]
    rows = [panels] if len(panels) <= 3 else rows
    columns = max(map(len, rows))
    made = _empty((height + 1) * columns, height * len(rows) + 0.3 * bool(title))
    made.set_layout_engine("constrained", w_pad=0.1, h_pad=0.06)
    grid = made.add_gridspec(len(rows), columns)
    for i, row in enumerate(rows):
        for j, panel in enumerate(row):  # the panels of a short row are wider
            left, right = (k * columns // len(row) for k in (j, j + 1))
            panel(made.add_subplot(grid[i, left:right]))
    if title:
        made.suptitle(title, **PLAIN)
    return made


def _empty(width: float, height: float) -> Figure:
    module = _checks.optional("matplotlib.figure", "plot")
    return module.Figure(figsize=(width, height), layout="constrained")


def log_range(values: Array) -> tuple[float, float]:
    """Return the limits of a logarithmic scale that holds the finite values, with a margin."""
    finite = values[np.isfinite(values)]
    return (finite.min() / 1.5, finite.max() * 1.5) if finite.size else (0.1, 1.0)


def image(values: Array, colours: Colours, where: Coordinates, title: str, ax: Axes) -> None:
    """Draw an image with a colour bar. Pixels that are NaN are grey."""
    drawn = pixels(values, where, title, ax, cmap=colours.cmap, vmin=colours.low, vmax=colours.high)
    colour_bar(drawn, colours.label, ax)


def pixels(values: Array, where: Coordinates, title: str, ax: Axes, **style: Any) -> Any:
    """Draw an image on labelled axes, and return it. A narrow strip is stretched."""
    style["aspect"] = "equal" if max(values.shape[:2]) <= 4 * min(values.shape[:2]) else "auto"
    # Averaging the colours, and not the values, keeps a wrapped phase right in a large image.
    drawn = ax.imshow(values, extent=where.extent, interpolation_stage="rgba", **style)
    ax.set_facecolor("0.6")
    ax.locator_params(nbins=5, integer=where.extent is None, min_n_ticks=1)
    ax.set_xlabel(where.across, **PLAIN)
    ax.set_ylabel(where.down, **PLAIN)
    ax.set_title(title, **PLAIN)
    return drawn


def colour_bar(drawn: Any, label: str, ax: Axes) -> None:
    """Add a colour bar as an inset, which has the image's height and is not in `figure.axes`."""
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.04, 0, 0.05, 1)))
    bar.set_label(label, **PLAIN)
    ax.set_anchor("E")  # the layout leaves too little room beside a centred image
