"""A SciPy sparse matrix."""

import copy
from typing import Any

import numpy as np
from scipy import sparse

from grahtp._parallel.interrupts import run_interruptibly
from grahtp._types import Array, Indices, power
from grahtp.sensing.guards import BadEntry, guarded
from grahtp.sensing.protocol import SINGLE, Sensing
from grahtp.sensing.traits import Traits

SORT_COST_PER_NONZERO = 2000  # in arithmetic operations that take as long


def _by_columns(matrix: Any, dtype: np.dtype[Any]) -> Any:
    columns = sparse.csc_array(matrix.astype(dtype, copy=True))
    columns.sum_duplicates()
    return columns


@guarded
class Sparse(Sensing):
    """A sparse matrix, kept as a copy in compressed sparse column format."""

    traits = Traits(fast=True)

    def __init__(self, matrix: Any, name: str = "A") -> None:
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(f"{name} must be a matrix that is not empty, got shape {matrix.shape}")
        if hasattr(matrix, "check_format"):
            copy.copy(matrix).check_format()  # SciPy's own products trust the indices
        super().__init__(matrix.shape, matrix.dtype.kind == "c")
        if matrix.dtype.char in "fF":
            self.precision = SINGLE
        self.matrix = run_interruptibly(
            SORT_COST_PER_NONZERO * matrix.nnz, _by_columns, matrix, self.dtype
        )
        for at in np.flatnonzero(~np.isfinite(self.matrix.data))[:1]:
            column = np.searchsorted(self.matrix.indptr, at, side="right") - 1
            raise BadEntry(
                f"{name}[{self.matrix.indices[at]}, {column}] is {self.matrix.data[at]}; "
                "every entry must be finite"
            )
        with np.errstate(all="ignore"):
            squares = power(self.matrix.data)
            self.require_in_range(squares)
        self.squares = sparse.csc_array(
            (squares, self.matrix.indices, self.matrix.indptr), self.shape
        )

    def forward(self, x: Array) -> Array:
        return (self.matrix @ x.T).T

    def backward(self, r: Array, real: bool = False) -> Array:
        g = (self.matrix.T @ r.conj().T).T
        return g.real if real else g.conj()

    def columns(self, support: Indices) -> Array:
        return self.matrix[:, support].toarray(order="F")

    def energies(self, w: Array) -> tuple[Array, Array]:
        return self.squares.T @ w, self.squares.T @ np.ones(len(w))

    def row_energies(self) -> Array:
        return self.squares @ np.ones(self.shape[1])
