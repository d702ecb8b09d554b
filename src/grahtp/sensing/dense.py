"""A matrix in memory, or mapped from a file, read in place by the compiled kernels."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np

from grahtp import _checks, _core
from grahtp._parallel import cores
from grahtp._types import Array, Indices, NotFinite, lazy
from grahtp.sensing.guards import NATIVE, BadEntry, guarded, too_large_or_small
from grahtp.sensing.protocol import (
    CACHED_ENTRIES,
    DOUBLE,
    EQUAL_ROWS_RATIO,
    ROUND_OFF,
    SINGLE,
    Sensing,
    ones,
    scatter,
    spans,
)
from grahtp.sensing.traits import InMemory, Rounded, Traits

BYTES = frozenset(map(np.dtype, "?bB"))
MOST_WIDENED_ENTRIES = 2**16  # up to this size, a matrix of bytes is faster as a copy in doubles
SLAB_BYTES = 2**30  # the most that one kernel call reads, so that Ctrl-C is answered promptly
# A large matrix counts as equilibrated if the energies of so many entries of each row and column
# scatter at most this many times as much as Gaussian ones, and lie within this ratio. A small
# matrix is measured exactly.
SAMPLED_FROM_SIDE, SAMPLED_ENTRIES, MOST_ENERGY_SCATTER, MOST_ENERGY_RATIO = 512, 48, 1.2, 12
ONE_PASS_ENTRIES = 2**22  # a larger matrix is faster in two passes, which use threads
_WEIGHTED = partial(_core.column_energies, plain_too=False)
_LEAST_ENERGY = {char: 1e6 * float(np.finfo(char).tiny) for char in "dDfF"} | dict.fromkeys(
    "?bB", 0.0
)


def readable(name: str, matrix: Any) -> Array:
    """Return `matrix` in a type and layout that the kernels can read, copying it only if needed."""
    array = _checks.maybe_masked(name, matrix)
    if np.ma.isMA(array):
        raise BadEntry(f"{name} has masked entries; leave whole readings out with weights")
    if array.ndim != 2 or not array.size or max(array.shape) > _checks.MAX_LENGTH:
        raise ValueError(
            f"{name} must be a matrix with 1 to {_checks.MAX_LENGTH} rows and columns, "
            f"got shape {array.shape}"
        )
    dtype = array.dtype
    if dtype not in NATIVE and not (dtype in BYTES and array.size > MOST_WIDENED_ENTRIES):
        narrow = dtype.kind in "fc" and np.finfo(dtype).bits <= 32
        dtype = np.dtype(("F" if narrow else "D") if dtype.kind == "c" else "f" if narrow else "d")
    elif array.flags.aligned and dtype.itemsize in array.strides:
        return array
    by_columns = array.flags.f_contiguous
    lines = array.T if by_columns else array
    copy = np.empty(lines.shape, dtype)
    for span in spans(*lines.shape):
        copy[span] = lines[span]
    return copy.T if by_columns else copy


@guarded
class Dense(Sensing):
    """The rows `rows` (all, if None) of an array that `readable` has returned."""

    def __init__(
        self,
        array: Array,
        rows: Indices | None = None,
        name: str = "A",
        rounded: Rounded | None = None,
    ) -> None:
        m, n = array.shape
        super().__init__((m if rows is None else len(rows), n), array.dtype.kind == "c")
        self.array, self.rows, self.name, self.rounded = array, rows, name, rounded
        self.precision = SINGLE if array.dtype.char in "fF" else DOUBLE
        self.traits = Traits(InMemory(array, rows, rounded))

    def forward(self, x: Array) -> Array:
        u = self._product(x, self.array.T)
        return self._finite(u if self.rows is None else u[..., self.rows], x)

    def backward(self, r: Array, real: bool = False) -> Array:
        if r.ndim == 1:
            narrow = real or not (self.is_complex or r.dtype.kind == "c")
            r = r.real if narrow and not self.is_complex else r
            return self._by_slabs(
                partial(_core.adjoint_product, real=narrow), self.array, self.rows, r
            )
        if self.rows is None or 4 * len(self.rows) > len(self.array):
            full = r if self.rows is None else scatter(r, self.rows, len(self.array))
            g = self._product(full.conj(), self.array)
        else:  # a few rows are copied, in parts that stay in cache
            parts = spans(self.shape[1], len(self.rows), CACHED_ENTRIES)
            g = np.hstack([self._product(r.conj(), self.array[self.rows, part]) for part in parts])
        g = self._finite(g, r)
        return g.real if real else g.conj()

    def columns(self, support: Indices) -> Array:
        block = _core.gather_columns(self.array, self.rows, support)
        return self.report_bad_entry() if block is None else block

    def energies(self, w: Array) -> tuple[Array, Array]:
        weighted, plain = self._by_slabs(_core.column_energies, self.array, self.rows, w)
        return weighted, self._in_range(plain)

    def row_energies(self) -> Array:
        energies = self._in_range(
            self._by_slabs(_WEIGHTED, self.array.T, None, ones(self.shape[1]))[0]
        )
        return energies if self.rows is None else energies[self.rows]

    def select(self, rows: Indices) -> "Dense":
        chosen = np.ascontiguousarray(rows if self.rows is None else self.rows[rows], np.intp)
        return Dense(self.array, chosen, self.name, self.rounded)

    @lazy
    def gains(self) -> tuple[Array, Array]:
        """The row and column gains. A small matrix with equal row energies needs only one pass."""
        if (
            self.rows is None
            and min(self.shape) < SAMPLED_FROM_SIDE
            and self.array.size < ONE_PASS_ENTRIES
        ):
            try:
                row, column = _core.mean_squares(self.array)
            except NotFinite:
                self.report_bad_entry()
            least, most = _core.extremes(row)
            if _LEAST_ENERGY[self.array.dtype.char] < most <= EQUAL_ROWS_RATIO * least:
                return ones(len(row)), column
            if _LEAST_ENERGY[self.array.dtype.char] < most:
                row *= len(row) / row.sum()
                return row, self._column_gains(row)
        return super().gains

    def looks_even(self) -> float | None:
        m, n = self.shape
        if min(m, n) < SAMPLED_FROM_SIDE:
            return None
        rows, half = (
            np.arange(SAMPLED_ENTRIES) * (m - 1) // (SAMPLED_ENTRIES - 1),
            ones(SAMPLED_ENTRIES // 2),
        )
        rows = rows if self.rows is None else self.rows[rows]
        column = self._in_range(
            self._by_slabs(_WEIGHTED, self.array, rows, ones(SAMPLED_ENTRIES))[0]
        )
        runs = (self.array[:, first : first + len(half)].T for first in (n // 5, 3 * n // 5))
        row = np.add(*(self._by_slabs(_WEIGHTED, run, None, half)[0] for run in runs))
        # This is the relative scatter of the energies of Gaussian entries.
        gaussian = math.sqrt((1 if self.is_complex else 2) / SAMPLED_ENTRIES)
        for energies in (row if self.rows is None else row[self.rows], column):
            (mean, deviation), (least, most) = _core.moments(energies), _core.extremes(energies)
            if not (
                deviation < MOST_ENERGY_SCATTER * gaussian * mean
                and most < MOST_ENERGY_RATIO * least
            ):
                return None
        return mean / SAMPLED_ENTRIES

    def report_bad_entry(self) -> NoReturn:
        """Raise an error that says why a kernel's result is not finite."""
        m, n = self.array.shape
        for span in spans(m, n):
            for i, j in np.argwhere(~np.isfinite(self.array[span]))[:1]:
                place = span.start + int(i), int(j)
                raise BadEntry(
                    f"{self.name}{list(place)} is {self.array[place]}; every entry must be finite"
                )
        raise too_large_or_small(self.name, self.array.dtype)

    def _column_gains(self, row: Array) -> Array:
        """Return the column gains after row equilibration, so that no strong rows dominate."""
        roots = _core.inverse_roots(row, ROUND_OFF)
        sums = self._by_slabs(_WEIGHTED, self.array, self.rows, roots * roots)[0]
        return sums / len(roots.nonzero()[0])

    def _in_range(self, energies: Array) -> Array:
        faint = _core.extremes(energies)[1] < _LEAST_ENERGY[self.array.dtype.char]
        if faint and self.array[slice(None) if self.rows is None else self.rows].any():
            self.report_bad_entry()
        return energies

    def _by_slabs(
        self, kernel: Callable[..., Array], array: Array, rows: Indices | None, weights: Array
    ) -> Array:
        m, threads = len(weights), cores.current() if array.size > MOST_WIDENED_ENTRIES else 1
        height = max(1, SLAB_BYTES // (array.shape[1] * array.itemsize))
        try:
            if m <= height:
                return kernel(array, rows, weights, threads=threads)
            rows = np.arange(m) if rows is None else rows
            slabs = spans(m, array.shape[1] * array.itemsize, SLAB_BYTES)
            return reduce(
                np.add, (kernel(array, rows[s], weights[s], threads=threads) for s in slabs)
            )
        except NotFinite:
            if np.isfinite(weights).all() and abs(weights).max() < 1e25:
                self.report_bad_entry()
            raise

    def _product(self, x: Array, matrix: Array) -> Array:
        # NumPy would convert the matrix to the vector's type, which is a copy of it.
        if x.dtype.kind == "c" and not self.is_complex:
            return self._product(x.real, matrix) + 1j * self._product(x.imag, matrix)
        if matrix.dtype not in BYTES:
            product = cores.matmul(np.ascontiguousarray(x, matrix.dtype), matrix)
            return product.astype(self.dtype, copy=False)
        if x.ndim == 1:
            return self._by_slabs(partial(_core.adjoint_product, real=True), matrix, None, x)
        blocks = (matrix[:, span].astype(float) for span in spans(*matrix.shape[::-1]))
        return np.concatenate([cores.matmul(x, block) for block in blocks], axis=-1)

    def _finite(self, result: Array, argument: Array) -> Array:
        if not np.isfinite(result).all() and abs(argument).max() < 1e25:
            self.report_bad_entry()
        return result
