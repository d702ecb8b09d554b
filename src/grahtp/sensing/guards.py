"""The argument checks that every operator's public methods make before any kernel runs."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from grahtp import _checks, _core
from grahtp._parallel.interrupts import checkpoint
from grahtp._types import Array, Indices

Kind = TypeVar("Kind", bound=type)
Method = Callable[..., Any]

NATIVE, INDEX = frozenset(map(np.dtype, "dDfF")), np.dtype(np.intp)


class BadEntry(ValueError):
    """An entry of a matrix is missing or not finite."""


def guarded(kind: Kind) -> Kind:
    """Wrap a class's methods so that they get native floats of the right length and valid indices.
    The floats are one vector, or a stack with two axes and at least one row."""
    for name, guard in GUARDS.items():
        if method := vars(kind).get(name):
            setattr(kind, name, wraps(method)(guard(method)))
    return kind


def vectors(name: str, value: ArrayLike, length: int) -> Array:
    array: Any = value
    if type(array) is not np.ndarray or array.dtype not in NATIVE:
        array = _checks.numbers(name, value)
        if array.dtype not in NATIVE:
            array = array.astype(complex if array.dtype.kind == "c" else float)
    if array.shape[-1:] != (length,):
        raise ValueError(f"{name} needs {length} entries on its last axis, got shape {array.shape}")
    return array


def vector(name: str, value: ArrayLike, length: int, real: bool = False) -> Array:
    array = vectors(name, value, length)
    if array.ndim > 1 or (real and array.dtype.kind == "c"):
        wanted = "one real vector" if real else "one vector"
        raise ValueError(f"{name} must be {wanted}, got {array.dtype} of shape {array.shape}")
    return array


def indices(name: str, value: ArrayLike, length: int, distinct: bool = False) -> Indices:
    """Return `value`, a list of indices or a boolean mask, as checked indices below `length`."""
    array = np.asarray(value)
    if array.dtype is not INDEX or array.ndim != 1:
        if array.dtype.kind == "b" and array.shape == (length,):
            array = np.flatnonzero(array)
        if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
            raise IndexError(
                f"{name} must be a list of whole numbers, got {array.dtype} of shape {array.shape}"
            )
    if array.dtype is not INDEX or not array.flags.carray:
        array = array.astype(INDEX)
    try:
        rising = _core.is_increasing(array, length)
    except IndexError as error:
        raise IndexError(f"{name}: {error}") from None
    if distinct and not rising and len(np.unique(array)) < len(array):
        raise ValueError(f"{name} must not hold an index twice")
    return array


def too_large_or_small(name: str, kind: object) -> ValueError:
    return ValueError(
        f"the entries of {name} are too large or too small to square in {kind}; "
        f"rescale {name} and y"
    )


def _forward(method: Method) -> Method:
    def forward(A: Any, x: ArrayLike) -> Array:
        checkpoint()
        x = vectors("x", x, A.shape[1])
        return method(A, x) if x.ndim < 3 and x.size else _in_rows(method, A, x, A.shape[0])

    return forward


def _backward(method: Method) -> Method:
    def backward(A: Any, r: ArrayLike, real: bool = False) -> Array:
        checkpoint()
        r = vectors("r", r, A.shape[0])
        if r.ndim < 3 and r.size:
            return method(A, r, real)
        return _in_rows(method, A, r, A.shape[1], real)

    return backward


def _in_rows(method: Method, A: Any, stack: Array, length: int, *more: bool) -> Array:
    rows = stack.reshape(-1, stack.shape[-1])
    found = method(A, rows if len(rows) else np.zeros((1, rows.shape[1]), rows.dtype), *more)
    return found[: len(rows)].reshape(*stack.shape[:-1], length)


def _columns(method: Method) -> Method:
    def columns(A: Any, support: ArrayLike) -> Array:
        checkpoint()
        return method(A, indices("support", support, A.shape[1]))

    return columns


def _energies(method: Method) -> Method:
    def energies(A: Any, w: ArrayLike) -> tuple[Array, Array]:
        checkpoint()
        return method(A, vector("w", w, A.shape[0], real=True))

    return energies


def _select(method: Method) -> Method:
    def select(A: Any, rows: ArrayLike) -> Any:
        chosen = indices("rows", rows, A.shape[0], distinct=True)
        if not len(chosen):
            raise ValueError("rows must not be empty")
        return method(A, chosen.copy())  # the caller may modify its array

    return select


GUARDS = {
    "forward": _forward,
    "backward": _backward,
    "columns": _columns,
    "energies": _energies,
    "select": _select,
}
