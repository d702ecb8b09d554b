"""A matrix in memory, or mapped from a file, read in place by the compiled kernels."""

from typing import Any, NoReturn

import numpy as np

from grahtp import _checks, _core, _threads
from grahtp._types import Array, Indices
from grahtp.sensing.protocol import DOUBLE, SINGLE, Sensing, scatter, spans

NATIVE = frozenset(map(np.dtype, "dDfF"))
SLAB_BYTES = 2**30  # the most that one kernel call reads, so that Ctrl-C is answered promptly


def readable(name: str, matrix: Any) -> Array:
    """`matrix` as the kernels need it. One that is so already is not copied."""
    if type(matrix) is not np.ndarray and np.ma.is_masked(matrix):
        raise ValueError(f"{name} has masked entries; leave whole readings out with weights")
    array = _checks.numbers(name, matrix)
    if array.ndim != 2 or not array.size or max(array.shape) > _checks.MAX_LENGTH:
        raise ValueError(
            f"{name} must be a matrix with 1 to {_checks.MAX_LENGTH} rows and columns, "
            f"got shape {array.shape}"
        )
    dtype = array.dtype
    if dtype not in NATIVE:
        narrow = dtype.kind in "fc" and np.finfo(dtype).bits <= 32
        dtype = np.dtype(("F" if narrow else "D") if dtype.kind == "c" else "f" if narrow else "d")
    elif array.flags.aligned and dtype.itemsize in array.strides:
        return array
    return np.array(array, dtype, order="F" if array.flags.f_contiguous else "C")


class Dense(Sensing):
    """The rows `rows` (all, if None) of an array that `readable` has passed."""

    def __init__(self, array: Array, rows: Indices | None = None, name: str = "A") -> None:
        m, n = array.shape
        super().__init__((m if rows is None else len(rows), n), array.dtype.kind == "c")
        self.array, self.rows, self.name = array, rows, name
        self.precision = SINGLE if array.dtype.char in "fF" else DOUBLE
        # Copies that `prepare` makes: one to read rows from, and one to read columns from.
        self.by_rows = self.by_columns = array

    def forward(self, x: Array) -> Array:
        u = self._product(x, self.array.T)
        return self._finite(u if self.rows is None else u[..., self.rows], x)

    def backward(self, r: Array, real: bool = False) -> Array:
        if r.ndim == 1 and (self.is_complex or r.dtype.kind != "c"):
            narrow = real or not self.is_complex
            return self._by_slabs(_core.adjoint_product, r, narrow)
        full = r if self.rows is None else scatter(r, self.rows, len(self.array))
        g = self._finite(self._product(full.conj(), self.array), r)
        return g.real if real else g.conj()

    def columns(self, support: Indices) -> Array:
        block = _core.gather_columns(self.by_columns, self.rows, support)
        return block if np.isfinite(block.sum()) else self.report_bad_entry()

    def energies(self, w: Array) -> tuple[Array, Array]:
        weighted, plain = self._by_slabs(_core.column_energies, w)
        if plain.max() < np.finfo(self.array.dtype).tiny * 1e6 and self.array.any():
            self.report_bad_entry()
        return weighted, plain

    def row_energies(self) -> Array:
        whole = Dense(self.array.T)
        try:
            energies = whole.energies(np.ones(self.shape[1]))[1]
        except ValueError:
            self.report_bad_entry()
        return energies if self.rows is None else energies[self.rows]

    def select(self, rows: Indices) -> "Dense":
        chosen = Dense(self.array, rows if self.rows is None else self.rows[rows], self.name)
        chosen.by_rows, chosen.by_columns = self.by_rows, self.by_columns
        return chosen

    def looks_even(self) -> float | None:
        m, n = self.shape
        if min(m, n) < 512:  # then the exact answer costs little more
            return None
        sample = self.select(np.linspace(0, m - 1, 48).astype(np.intp))
        column = sample.energies(np.ones(48))[1]
        runs = (self.array[:, first : first + 24].T for first in (n // 5, 3 * n // 5))
        try:
            row = sum(_core.column_energies(run, None, np.ones(24), 1)[1] for run in runs)
        except FloatingPointError:
            self.report_bad_entry()
        row = np.asarray(row)[slice(None) if self.rows is None else self.rows]
        scatter_limit = 1.2 * np.sqrt((1 if self.is_complex else 2) / 48)  # that of Gaussians
        even = all(
            e.std() < scatter_limit * e.mean() and e.max() < 12 * e.min() for e in (row, column)
        )
        return float(column.mean() / 48) if even else None

    def report_bad_entry(self) -> NoReturn:
        """Finds out why a kernel's result is not finite."""
        m, n = self.array.shape
        for span in spans(m, n):
            for i, j in np.argwhere(~np.isfinite(self.array[span]))[:1]:
                place = span.start + int(i), int(j)
                raise ValueError(
                    f"{self.name}{list(place)} is {self.array[place]}; every entry must be finite"
                )
        raise ValueError(
            f"the entries of {self.name} are too large or too small to square in "
            f"{self.array.dtype}; rescale {self.name} and y"
        )

    def _column_gains(self, row: Array) -> Array:
        """As the evened rows see them, which a few bright rows then cannot sway."""
        return self.energies(1 / np.maximum(row, 1e-24))[0] / np.count_nonzero(row)

    def _by_slabs(self, kernel: Any, weights: Array, *options: bool) -> Array:
        m, n = self.shape
        height, threads = max(1, SLAB_BYTES // (n * self.array.itemsize)), _threads.current()
        rows = np.arange(m) if self.rows is None else self.rows
        total: Any = 0
        try:
            for first in range(0, m, height):
                slab = slice(first, first + height)
                part = kernel(self.array, rows[slab], weights[slab], *options, threads)
                total = np.add(total, part)
        except FloatingPointError:
            if np.isfinite(weights).all() and abs(weights).max() < 1e25:
                self.report_bad_entry()
            raise
        return total

    def _product(self, x: Array, matrix: Array) -> Array:
        # NumPy would convert the matrix to the vector's type, which is a copy of it.
        if x.dtype.kind == "c" and not self.is_complex:
            return self._product(x.real, matrix) + 1j * self._product(x.imag, matrix)
        return _threads.matmul(np.ascontiguousarray(x, matrix.dtype), matrix).astype(self.dtype)

    def _finite(self, result: Array, argument: Array) -> Array:
        if not np.isfinite(result).all() and abs(argument).max() < 1e25:
            self.report_bad_entry()
        return result
