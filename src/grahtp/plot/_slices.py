"""The planes of an array that are shown, and their coordinates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grahtp._result import Result
from grahtp._types import Array, power
from grahtp.plot._panels import Coordinates
from grahtp.plot._phases import largest, visible_phase
from grahtp.sensing.traits import Traits

MOST_PLANES = 4  # of a hologram, side by side


class Slice(NamedTuple):
    """The image `values[index]`. If it merges several planes, `depths` has that of each pixel."""

    index: Any = ...
    label: str = ""
    where: Coordinates = Coordinates()
    depths: Array | None = None
    depth_label: str = ""


def shaped(x: Result | ArrayLike, traits: Traits) -> Array:
    """Return x in the shape that its optics give it, with NaN for entries that are not finite."""
    values = np.asarray(x.x if isinstance(x, Result) else x)
    values = np.where(np.isfinite(values), values, np.nan)
    if not values.size:
        raise ValueError("x is empty, so there is nothing to draw")
    optics = traits.propagation or traits.focal_stack
    if optics is None:
        return np.atleast_1d(values.squeeze())
    if values.size != optics.shape[1]:
        raise ValueError(f"A takes a signal of shape {optics.signal_shape}, got {values.shape}")
    values = values.reshape(optics.signal_shape)
    return values * (optics.aperture > 0) if traits.focal_stack else values


def slices(values: Array, traits: Traits, unit: str = "", is_hologram: bool = False) -> list[Slice]:
    """Return the whole of an image, the planes of a hologram, or three slices of a volume."""
    if stack := traits.focal_stack:
        where = pupil_coordinates(stack.places)
        if values.ndim == 2:
            return [Slice(where=where)]
        k = abs(stack.wavelengths - stack.wavelength).argmin()
        return [Slice(k, f"wavelength {stack.wavelengths[k]:g} {unit}".strip(), where)]
    if optics := traits.propagation:
        edges = _edges([optics.pixel * np.arange(n) for n in optics.frame], [optics.pixel] * 2)
        where = Coordinates(f"x ({unit or 'length unit'})", f"y ({unit or 'length unit'})", edges)
        if values.ndim == 2:
            return [Slice(where=where)]
        return _planes(values, optics.depths, "depth", unit, where)
    if values.ndim <= 2:
        return [Slice()]
    if is_hologram:
        return _planes(values, np.arange(len(values)), "plane", "", Coordinates())
    return orthogonal(values)


def orthogonal(values: Array) -> list[Slice]:
    """Return the slices across z, y and x, the last three axes, that meet inside the object."""
    centre = _centre(values)
    found = []
    for axis, name in zip((-3, -2, -1), "zyx", strict=True):
        index: list[Any] = [*centre[:-3], *[slice(None)] * 3]
        index[axis] = centre[axis]
        down, across = (f"{other} (pixels)" for other in "zyx" if other != name)
        found.append(Slice(tuple(index), f"{name} = {centre[axis]}", Coordinates(across, down)))
    return found


def pupil_coordinates(places: list[Array]) -> Coordinates:
    """Return the coordinates of a pupil that is sampled at these rows and columns."""
    steps = [line[1] - line[0] for line in places]
    return Coordinates("x (pupil radii)", "y (pupil radii)", _edges(places, steps))


def _centre(values: Array) -> tuple[Any, ...]:
    """Return the entry of the object that has the most intensity around it.

    The centroid would not do, because it may lie in a cavity or between two parts.
    """
    around = power(np.nan_to_num(values) / (largest(values) or 1))
    for side in values.shape:  # a Gaussian blur, as products because it is so wide
        gaps = np.subtract.outer(np.arange(side), np.arange(side)) / side
        around = np.tensordot(around, np.exp(-((4 * gaps) ** 2)), (0, 0))
    inside = np.isfinite(visible_phase(values))
    return np.unravel_index((around * inside).argmax(), values.shape)


def _planes(values: Array, depths: Array, name: str, unit: str, where: Coordinates) -> list[Slice]:
    """Return each plane, or of many, one image of the plane that scatters most at each pixel."""
    if len(depths) <= MOST_PLANES:
        return [Slice(k, f"{name} {z:g} {unit}".strip(), where) for k, z in enumerate(depths)]
    index = (abs(values).argmax(axis=0), *np.indices(values.shape[1:]))
    found = np.where(np.isfinite(visible_phase(values[index])), depths[index[0]], np.nan)
    return [
        Slice(
            index,
            f"{len(depths)} planes merged",
            where,
            found,
            f"{name} ({unit})" if unit else name,
        )
    ]


def _edges(places: list[Array], steps: list[float]) -> tuple[float, float, float, float]:
    (top, bottom), (left, right) = (
        (line[0] - step / 2, line[-1] + step / 2) for line, step in zip(places, steps, strict=True)
    )
    return left, right, bottom, top
