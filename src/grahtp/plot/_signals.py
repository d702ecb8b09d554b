"""Vectors, images and volumes: on one Axes, or as panels of modulus and phase."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from grahtp._result import Result
from grahtp._types import Array, power
from grahtp.plot._panels import PLAIN, Colours, Panel, colour_bar, figure, image, pixels
from grahtp.plot._phases import (
    LEAST_RANGE,
    is_sparse,
    largest,
    phase_colours,
    rotation,
    visible_phase,
)
from grahtp.plot._slices import Slice, shaped, slices
from grahtp.sensing.traits import Traits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MIN_SHOWN_ERROR = 1e-4  # a smaller expected relative error is left out of the title


def signal(x: Result | Array, ax: Axes | None = None, title: str = "Estimate") -> Axes:
    """Draw a result or an array in one panel, on `ax` or on a new figure, and return the axes.

    A sparse vector is drawn as stems, a dense one as a line, and a volume as one slice. For a
    complex signal, the height or the brightness shows the modulus, and the colour shows the phase.
    For a result, the stems have error bars of one `stderr`, and a line has a band that shows the
    expected error.
    """
    ax, values = ax or figure().axes[0], shaped(x, Traits())
    values, part = values * rotation(values, x), slices(values, Traits())[0]
    title = _joined(title + error_in_title(x), part.label)
    if np.iscomplexobj(values):
        _coloured_by_phase(values, part, errors_of(x), title, ax)
    elif values.ndim == 1:
        _vector(values, errors_of(x), "", title, ax)
    else:
        ax.imshow(values[part.index], cmap="gray")
        ax.set(xticks=[], yticks=[])
        ax.set_title(title, **PLAIN)
    return ax


def signal_panels(
    named: dict[str, Array], parts: list[Slice], errors: Array | None = None
) -> list[list[Panel]]:
    """Return rows of panels for signals of one shape, by their titles. They share their scales."""
    is_complex = any(map(np.iscomplexobj, named.values()))
    heights = {name: abs(values) if is_complex else values for name, values in named.items()}
    phases = {name: visible_phase(values) for name, values in named.items() if is_complex}
    shown = [one[part.index] for one in heights.values() for part in parts]
    greys = _greys(shown, "modulus" if is_complex else "")
    colours = phase_colours([one[part.index] for one in phases.values() for part in parts])

    rows: list[list[Panel]] = []
    for name, values in named.items():
        first, second = _joined(name, greys.label), _joined(name, "phase")
        own: list[list[Panel]]
        if values.ndim == 1:
            own = [[partial(_vector, heights[name], errors, greys.label, first)]]
            if is_complex:
                own.append([partial(_vector_phase, values, errors, colours, second)])
        else:
            own = [_images(heights[name], parts, greys, first)]
            if is_complex:
                own.append(_images(phases[name], parts, colours, second))
        rows += own if len(parts) > 1 else [[panel for (panel,) in own]]
    if (depths := parts[0].depths) is not None and len(named) == 1 and np.isfinite(depths).any():
        scale = Colours("viridis", np.nanmin(depths), np.nanmax(depths), parts[0].depth_label)
        rows[0].append(partial(image, depths, scale, parts[0].where, "Plane that scatters most"))
    return rows


def errors_of(x: object) -> Array | None:
    """Return the standard error of each entry of a result's x. With a basis, all have the same."""
    if not isinstance(x, Result) or x.stderr is None or not np.isfinite(x.expected_error):
        return None
    if np.array_equal(x.x.ravel(), x.coef):
        return x.stderr
    return np.full(x.x.size, x.expected_error * np.sqrt(power(x.x).mean()))


def error_in_title(x: object) -> str:
    """Return the expected error of a result as the end of a title, if it is worth showing."""
    if isinstance(x, Result) and MIN_SHOWN_ERROR < x.expected_error < np.inf:
        return f" ± {float(f'{100 * x.expected_error:.2g}'):g}%"
    return ""


def _joined(*words: str) -> str:
    return ", ".join(filter(None, words))


def _greys(images: list[Array], label: str) -> Colours:
    values = np.nan_to_num(np.concatenate(images, axis=None))
    low, high = values.min(), values.max()
    least = LEAST_RANGE * largest(values)
    return Colours("gray", min(low, high - least), high if least else 1, label)


def _images(values: Array, parts: list[Slice], colours: Colours, title: str) -> list[Panel]:
    return [
        partial(image, values[part.index], colours, part.where, f"{title}\n{part.label}".strip())
        for part in parts
    ]


def _vector(values: Array, errors: Array | None, label: str, title: str, ax: Axes) -> None:
    if is_sparse(values):
        nonzero = np.flatnonzero(values)
        ax.axhline(0, color="0.6", linewidth=0.8)
        ax.stem(nonzero, values[nonzero], basefmt=" ")[0].set_markersize(4)
        if errors is not None:
            ax.errorbar(nonzero, values[nonzero], errors[nonzero], fmt="none", c="k", capsize=3)
    else:
        ax.plot(values, linewidth=1)
        if errors is not None:
            ax.fill_between(range(len(values)), values - errors, values + errors, alpha=0.3)
    if label == "modulus":  # from 0, or a constant modulus would show its round-off
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.05 * largest(values)))
    ax.set(xlim=(-1, len(values)), xlabel="index", ylabel=label)
    ax.set_title(title, **PLAIN)


def _vector_phase(
    values: Array, errors: Array | None, colours: Colours, title: str, ax: Axes
) -> None:
    phases, wraps = visible_phase(values), colours.high == np.pi
    angles = None if errors is None else errors / np.where(np.isnan(phases), np.nan, abs(values))
    if is_sparse(values):
        at = np.flatnonzero(values)
        ax.axhline(0, color="0.6", linewidth=0.8)
        bars = None if angles is None else angles[at]
        ax.errorbar(at, phases[at], bars, fmt="o", markersize=4, ecolor="k", capsize=3)
    elif wraps:  # a line would cross the panel at each wrap
        ax.plot(phases, ".", markersize=3)
    else:
        _vector(phases, angles, "", title, ax)
    ax.set(xlim=(-1, len(values)), ylim=(1.15 * colours.low, 1.15 * colours.high))
    ax.set(xlabel="index", ylabel=colours.label)
    ax.set_title(title, **PLAIN)


def _coloured_by_phase(
    values: Array, part: Slice, errors: Array | None, title: str, ax: Axes
) -> None:
    from matplotlib.cm import ScalarMappable

    modulus, phases = abs(values[part.index]), visible_phase(values)[part.index]
    colours = phase_colours([phases])
    # These maps are bright throughout, which leaves the brightness to the modulus.
    scale = ScalarMappable(cmap="hsv" if colours.high == np.pi else "coolwarm")
    scale.set_clim(colours.low, colours.high)
    if values.ndim == 1:
        _vector(modulus, errors, "modulus", title, ax)
        at = np.flatnonzero(np.isfinite(phases))
        ax.scatter(at, modulus[at], 24, scale.to_rgba(phases[at]), zorder=3)
    else:
        hues = np.where(np.isnan(phases)[..., None], 1, scale.to_rgba(phases)[..., :3])
        brightness = np.nan_to_num(modulus) / (largest(modulus) or 1)
        pixels(hues * brightness[..., None], part.where, title, ax)
    colour_bar(scale, colours.label, ax)
