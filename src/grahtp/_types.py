"""Names for the arrays that every module passes around."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Indices = NDArray[np.intp]
Shape = tuple[int, ...]
ShapeLike: TypeAlias = int | Sequence[int]
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None

NO_ROWS = np.empty(0, np.intp)
COHERENT_SQUARED_CORRELATION = 0.3  # from this value, two columns may be confused
# The range of the kurtosis of a Gaussian sample, relative to that of the Gaussian distribution.
UNIMODULAR_KURTOSIS, HEAVY_TAILED_KURTOSIS = 0.7, 1.4
TINY = 1e-100  # replaces zero in a root, a logarithm or a denominator


class NotFinite(FloatingPointError):
    """A kernel met a value that is not finite. The solver catches this, never a user's errors."""


class Operator(Protocol):
    """A sparse matrix, a linear operator of SciPy or PyLops, a Dask array, or a `Sensing`."""

    @property
    def shape(self) -> tuple[int, ...]: ...


MatrixLike: TypeAlias = ArrayLike | Operator


T = TypeVar("T")


class lazy(Generic[T]):
    """A cached property. Python 3.11's own has one lock for all instances, so that threads which
    solve different frames would wait for each other."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        # Where two threads compute it at once, the first value stays: a kernel may be reading it.
        return instance.__dict__.setdefault(self.compute.__name__, self.compute(instance))


class Estimate(NamedTuple):
    """A sparse vector."""

    support: Indices
    values: Array

    @classmethod
    def of(cls, vector: Array) -> "Estimate":
        support = nonzeros(vector)
        return cls(support, vector[support])

    def keep(self, which: Array) -> "Estimate":
        return Estimate(self.support[which], self.values[which])


def nonzeros(v: Array) -> Indices:
    """Return np.flatnonzero(v), avoiding its slowness on anything but booleans."""
    return (v != 0).ravel().nonzero()[0]


def norm(v: Array) -> float:
    """Return the Euclidean norm, without the checks of np.linalg.norm."""
    return float(np.vdot(v, v).real ** 0.5)


def power(u: Array) -> Array:
    """Return |u|^2, without taking a square root."""
    return (u * u.conj()).real.copy() if u.dtype.kind == "c" else u * u


def squeezed(shape: Shape) -> Shape:
    return tuple(side for side in shape if side != 1)


def lines(shape: Shape) -> tuple[Array, ...]:
    """Return the indices along each axis, shaped to broadcast."""
    return np.indices(shape, sparse=True)


def phase(u: Array) -> Array:
    """Return u / |u|, and 0 where u is 0."""
    return u * (1 / np.maximum(abs(u), np.finfo(u.dtype).tiny))
