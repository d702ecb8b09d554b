"""Conversion of the detector's readings to checked, normalised intensities."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grahtp import _checks, _core
from grahtp._problem import detector
from grahtp._types import NO_ROWS, Array, Indices, squeezed
from grahtp.sensing.protocol import DOUBLE, SINGLE, Sensing

UNITS = ("intensity", "amplitude", "db")


class Frame(NamedTuple):
    """The user's data for one solve, not yet checked."""

    y: Any
    weights: Any = None
    x0: Any = None
    sigma: Any = None
    background: Any = None


class Readings(NamedTuple):
    y: Array  # the intensities in use, less the known background, divided by `unit`
    unit: float  # their mean size
    rows: Indices | None  # which readings are in use; None for all
    weights: Array | None  # with mean 1; None if all are equal
    precision: float
    pedestal: Array | float = 0.0  # the known background, divided by `unit`
    markers: Indices = NO_ROWS  # the readings that are left out unasked, because they mark a gap


def per_reading(name: str, value: ArrayLike, A: Sensing) -> Array:
    """Return `value` as a flat array, masked or not, with one real entry for each row of A."""
    array, (m, n) = _checks.maybe_masked(name, value), A.shape
    if array.dtype.kind == "c":
        advice = "intensities are real, so pass abs(y)**2" if name == "y" else "it must be real"
        raise TypeError(f"{name} is complex; {advice}")
    if array.shape == (m,):
        return array
    # An operator with no pattern of its own takes a camera's frame row by row.
    sides, pattern = squeezed(array.shape), squeezed(A.pattern_shape)
    if array.size == m and (sides == pattern or min(len(sides), len(pattern)) < 2):
        return array.ravel()
    owner = getattr(A, "name", "A")
    complaint = f"{owner} has shape {A.shape}, so {name} needs {m} entries, "
    complaint += f"but has shape {array.shape}"
    if len(A.pattern_shape) > 1:
        complaint += f"; pass it flat or with shape {A.pattern_shape}"
    elif array.size == n and n in array.shape:
        complaint += "; is A transposed? Try the transpose, A.T"
    elif array.ndim == 2 and m in array.shape and name == "y":
        complaint += "; for several frames, one in each row, use solve_many"
    raise ValueError(complaint)


def checked_weights(weights: ArrayLike, A: Sensing) -> Array:
    flat = _checks.doubles("weights", np.ma.filled(per_reading("weights", weights, A), 0))
    if flat.min() < 0:
        raise ValueError(f"weights[{flat.argmin()}] is {flat.min()}; weights cannot be negative")
    return flat


def left_out(y: Any, weights: Any, m: int) -> Array:
    """Return a mask of the readings that no frame uses, from the weights and the mask of y."""
    masks = [np.ma.getmaskarray(y)] if np.ma.isMA(y) else []
    if weights is not None:
        masks.append(np.ma.filled(_checks.maybe_masked("weights", weights), 0) == 0)
    stacks = [np.reshape(mask, (-1, m)) for mask in masks if np.size(mask) % m == 0]
    return np.asarray(reduce(np.logical_or, stacks, np.zeros((1, m), bool)).all(axis=0))


def one_or_each(name: str, value: ArrayLike, A: Sensing) -> Array:
    """Return one number for each reading, from that many or from one that holds for all."""
    array = _checks.maybe_masked(name, value)
    return per_reading(name, array.repeat(A.shape[0]) if array.size == 1 else array, A)


def levels(name: str, value: ArrayLike, A: Sensing, rows: Indices | None) -> Array:
    """Return sigma or the background for the readings in use. The others may hold anything."""
    flat = np.asarray(one_or_each(name, value, A), np.float64)
    used = np.arange(len(flat)) if rows is None else rows
    unsigned = name == "sigma"
    for at in used[~np.isfinite(flat[used]) | ((flat[used] < 0) & unsigned)][:1]:
        place = name if np.asarray(value).size == 1 else f"{name}[{at}]"
        raise ValueError(f"{place} is {flat[at]}; it must be finite{' and at least 0' * unsigned}")
    return flat[used]


def intensities(raw: Array, data: str) -> Array:
    y = np.array(raw, np.float64)
    if data == "intensity":
        return y
    with np.errstate(over="ignore"):
        # Noise may push an amplitude below zero, and the sign keeps that.
        return y * abs(y) if data == "amplitude" else 10 ** (y / 10)


def clean(frame: Frame, data: str, A: Sensing) -> Readings:
    given, weights, _, sigma, background = frame
    raw = per_reading("y", given, A)
    precision = SINGLE if raw.dtype.char in "ef" else DOUBLE
    if weights is not None:
        weights = checked_weights(weights, A)
    if np.ma.isMA(raw) or sigma is not None or background is not None:
        stated = {"sigma": sigma, "background": background}
        for flat in (
            raw,
            *(one_or_each(name, v, A) for name, v in stated.items() if v is not None),
        ):
            if np.ma.isMA(flat):  # a mask on any of them leaves the reading out
                weights = ~np.ma.getmaskarray(flat) * (1.0 if weights is None else weights)
    y, rows = intensities(raw, data), None
    if len(markers := detector.markers(y, weights)):
        weights = np.ones(len(y)) if weights is None else weights.copy()
        weights[markers] = 0
    if weights is not None:
        if not weights.any():
            raise ValueError("the weights and masks leave out every reading")
        if not weights.all():
            rows = np.flatnonzero(weights)
            y, weights = y[rows], weights[rows]
        weights = weights / weights.max()
        weights = None if weights.min() == 1 else weights / weights.mean()
    pedestal: Array | float = 0.0
    if background is not None:
        pedestal, mean_size = levels("background", background, A, rows), abs(y).mean()
        y -= pedestal
    unit = _core.normalise(y)
    if not math.isfinite(unit):
        at = int(np.argmax(abs(y)))  # the first NaN, if there is one
        at = at if rows is None else int(rows[at])
        fault = f" {'dB' if data == 'db' else data}, too large to use" * bool(np.isfinite(raw[at]))
        raise ValueError(f"y[{at}] is {raw[at]}{fault}; leave such readings out with weights")
    if background is not None:  # subtracting it does not reduce the rounding error
        if unit <= 4 * precision * mean_size:
            return Readings(0 * y, 0.0, rows, weights, precision)
        precision, pedestal = precision * max(mean_size / unit, 1), pedestal / unit
    return Readings(y, unit, rows, weights, precision, pedestal, markers)
