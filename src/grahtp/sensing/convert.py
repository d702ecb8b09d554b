"""Conversion of the user's matrix or operator to a `Sensing`."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from grahtp import _checks
from grahtp._types import Array, MatrixLike
from grahtp.sensing.blocked import Blocked
from grahtp.sensing.composed import compose
from grahtp.sensing.dense import Dense, readable
from grahtp.sensing.foreign import Foreign, Subclassed, shapes_of
from grahtp.sensing.prepared import Original, Prepared, prepared
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.sparse import Sparse


def as_sensing(A: MatrixLike, name: str = "A") -> Sensing:
    """Return A as a `Sensing`. At most, this costs a few test products with a foreign operator."""
    if isinstance(A, np.ndarray):
        return Dense(readable(name, A), name=name)
    if isinstance(A, Sensing):
        return Subclassed(A) if _checks.is_users(A) else A
    if sparse.issparse(A):
        return Sparse(A, name)
    if is_dask_array(A):
        return Blocked(A, name)
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        return Foreign(A, name)
    if isinstance(A, str | os.PathLike):
        raise TypeError(f"{name} must be an array or an operator; read a file with grahtp.io.load")
    return Dense(readable(name, A), name=name)


def outline(A: Any) -> Sensing:
    """Return a placeholder operator that has the shapes and type of A but computes no products."""
    if isinstance(A, Sensing):
        return Sensing(A.shape, A.is_complex, A.signal_shape, A.pattern_shape)
    A = A if hasattr(A, "shape") else np.asarray(A)
    is_complex = np.dtype(getattr(A, "dtype", None)).kind == "c"
    return Sensing((int(A.shape[0]), int(A.shape[1])), is_complex, *shapes_of(A))


def cleared(given: Any, unused_of: Callable[[int], Array]) -> MatrixLike:
    """Return the matrix, or a copy with zeros in its unused rows if any of those has a missing or
    non-finite entry. `unused_of(m)` returns the mask of the unused rows."""
    A = given
    if hasattr(A, "matvec") or isinstance(A, str | os.PathLike):
        return given
    if not (sparse.issparse(A) or is_dask_array(A)):
        A = _checks.maybe_masked("A", A)
    if A.ndim != 2 or not A.shape[0] > 0 or not (unused := unused_of(A.shape[0])).any():
        return given
    if sparse.issparse(A):
        A = sparse.coo_array(A)
        inside = unused[A.row]
        if np.isfinite(A.data[inside]).all():
            return given
        return sparse.coo_array((A.data[~inside], (A.row[~inside], A.col[~inside])), A.shape)
    rows = A[np.flatnonzero(unused)]
    if not np.ma.is_masked(rows) and bool(np.isfinite(rows).all()):
        return given
    A = A.copy()
    A[np.flatnonzero(unused)] = 0
    return A


def is_calibration(A: object) -> bool:
    return isinstance(A, Sensing) and A.traits.measured is not None


def is_dask_array(A: object) -> bool:
    return hasattr(A, "__dask_graph__") and hasattr(A, "to_delayed") and hasattr(A, "rechunk")


def in_basis(A: Sensing, basis: MatrixLike) -> tuple[Sensing, Sensing]:
    """Return A @ basis and the basis, both as operators."""
    atoms = as_sensing(basis, "basis")
    shapes = {A.signal_shape, atoms.pattern_shape}
    clash = len(shapes) > 1 and all(len(shape) > 1 for shape in shapes)
    if atoms.shape[0] != A.shape[1] or clash:
        raise ValueError(
            f"basis makes signals of shape {atoms.pattern_shape}, but A takes {A.signal_shape}"
        )
    return A.times(atoms) if isinstance(A, Prepared) else compose(A, atoms), atoms


def prepare(A: MatrixLike) -> Sensing:
    """Return an operator to use in place of `A`, with the work that all solves share already done.

    It computes the norms of the rows and columns, and tests an operator of SciPy or PyLops once.
    For a dense matrix whose rows and columns have similar norms, it also stores two 8-bit copies
    that speed up the search for nonzeros. These add a quarter to the memory of a matrix in double
    precision. A prepared dense matrix also remembers its product with the last `basis`.

    The result refers to `A` instead of copying it. If you change `A` afterwards, prepare it again.
    If you forget, a solve either gives the right answer for the new `A` or raises `ValueError`.
    """
    ready = prepared(as_sensing(A))
    if ready is not A and not ready.traits.remote:
        ready.original = Original(A, ready)
    return ready
