"""Argument checks whose errors name the argument, what was given and what is needed."""

import importlib
import math
from collections.abc import Collection
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np

from grahtp._types import Array, Shape

CHOICE_TYPES = (str, bool, type(None), np.bool_)
MAX_LENGTH = 2**30 - 1  # BLAS counts in 32 bits, and a complex line holds twice as many reals


def maybe_masked(name: str, value: Any) -> Array:
    """Return `value` as an array of numbers, which is a masked one if it has masked entries.

    An array is not copied. A tensor, a data frame and a list of masked arrays are arrays too.
    """
    array = value
    if type(value) is not np.ndarray:
        listed = isinstance(value, list | tuple) and any(map(np.ma.isMA, value))
        try:
            given = np.ma.array(value) if listed else np.asanyarray(value)
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
        array = np.asarray(given)
        if array.dtype.kind in "biufc" and np.count_nonzero(mask := np.ma.getmask(given)):
            return np.ma.MaskedArray(array, mask)
    if array.dtype.kind not in "biufc":
        came = type(value).__name__ if array.ndim == 0 else f"entries of type {array.dtype}"
        raise TypeError(f"{name} must be an array of numbers, got {came}")
    return array


def numbers(name: str, value: Any) -> Array:
    """Return `value` as a plain array of numbers. Masked entries are refused, never unmasked."""
    if np.ma.isMA(array := maybe_masked(name, value)):
        raise ValueError(f"{name} has masked entries; give them values, as with .filled()")
    return array


def doubles(name: str, value: Any) -> Array:
    """Return `value` as a finite array in double precision."""
    array = numbers(name, value)
    array = np.asarray(array, np.complex128 if array.dtype.kind == "c" else np.float64)
    require_finite(name, array)
    return array


def require_finite(name: str, array: Array, advice: str = "every entry must be finite") -> None:
    finite = np.isfinite(array)
    if not finite.all():
        place = np.unravel_index(finite.argmin(), array.shape)
        raise ValueError(f"{name}[{', '.join(map(str, place))}] is {array[place]}; {advice}")


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if type(value) is int and low <= value <= high:
        return value
    allowed = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
    complaint = f"{name} must be a whole number {allowed}, got {value!r}"
    if isinstance(value, np.ndarray) and value.size == 1:  # as MATLAB files hold a number
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(complaint)
    if not (isinstance(value, Integral) or float(value).is_integer()):
        raise ValueError(complaint)
    if not low <= int(value) <= high:  # type: ignore[call-overload]
        raise ValueError(complaint)
    return int(value)  # type: ignore[call-overload]


def positive(name: str, value: Any, zero: bool = False) -> float:
    complaint = f"{name} must be a finite number {'of at least' if zero else 'above'} 0"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{complaint}, got {value!r}")
    if not (0 < float(value) < math.inf or (zero and value == 0)):
        raise ValueError(f"{complaint}, got {value!r}")
    return float(value)


def one_of(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not isinstance(value, CHOICE_TYPES) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")


def dimensions(name: str, value: Any) -> Shape:
    """Return a length, or a sequence of lengths, as a checked shape."""
    shape = tuple(integer(name, side, 1) for side in (value if np.ndim(value) else [value]))
    if not shape or math.prod(shape) > MAX_LENGTH:
        raise ValueError(f"{name} must hold from 1 to {MAX_LENGTH} entries, got {value!r}")
    return shape


def image_shape(name: str, value: Any) -> Shape:
    """Return the rows and columns of an image. One number gives a square."""
    shape = dimensions(name, value if np.ndim(value) else [value] * 2)
    if len(shape) != 2:
        raise ValueError(f"{name} must be the rows and columns of an image, got {value!r}")
    return shape


def lengths(name: str, value: Any) -> Array:
    """Return one finite real number, or a list of them, as a new array."""
    array = np.array(doubles(name, np.atleast_1d(numbers(name, value)))).reshape(np.shape(value))
    if array.ndim > 1 or not array.size or array.dtype.kind == "c":
        raise ValueError(f"{name} must be a real number or a list of them, got {value!r}")
    array.flags.writeable = False  # a change would make cached results stale
    return array


def is_users(thing: object) -> bool:
    """Return whether the class of `thing` was written outside this package."""
    return not type(thing).__module__.startswith("grahtp.")


def optional(module: str, extra: str, package: str | None = None) -> ModuleType:
    """Import an optional dependency, or raise an ImportError that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module.split(".")[0]
        raise ImportError(
            f"this needs {package}: run 'pip install {package}', "
            f"or install grahtp with its extra [{extra}]"
        ) from None
