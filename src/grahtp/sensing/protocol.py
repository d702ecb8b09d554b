"""The interface through which every method uses the operator A."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from grahtp import _core
from grahtp._parallel.interrupts import checkpoint
from grahtp._types import Array, Indices, Shape, lazy, power
from grahtp.sensing.guards import guarded, too_large_or_small
from grahtp.sensing.probes import Probed, probed
from grahtp.sensing.traits import Traits

BLOCK_ENTRIES = 2**20  # in a temporary block of rows or columns
CACHED_ENTRIES = 2**14  # in a block that should stay in cache
DOUBLE = float(np.finfo(np.float64).eps)
SINGLE = float(np.finfo(np.float32).eps)
EQUAL_ROWS_RATIO = 1.5  # row energies within this factor of each other count as equal
ROUND_OFF = 1e-24  # a row or column with this share of the largest energy counts as zero
MARGINAL_ROWS = 256  # the brightest, which show the marginals of an operator nearly as well as all
MOST_TOTAL_ENERGY = 1e300


def spans(count: int, width: int, most: int = BLOCK_ENTRIES) -> Iterator[slice]:
    """Yield slices that split `count` lines of `width` entries, with a checkpoint before each."""
    step = max(1, most // width)
    for first in range(0, count, step):
        checkpoint()
        yield slice(first, min(first + step, count))


def ones(length: int) -> Array:
    """Return np.ones(length), without its overhead in Python."""
    vector = np.empty(length)
    vector.fill(1)
    return vector


def units(positions: Indices, length: int) -> Array:
    """Return the unit vectors at `positions`, one in each row."""
    vectors = np.zeros((len(positions), length))
    vectors[np.arange(len(positions)), positions] = 1
    return vectors


@cache
def _initial_state(is_complex: bool) -> dict[str, Any]:
    """Return what LinearOperator.__init__ sets. Calling it takes a twentieth of a small solve."""
    blank = object.__new__(Sensing)
    LinearOperator.__init__(blank, complex if is_complex else float, (1, 1))
    return dict(vars(blank))


@guarded
class Sensing(LinearOperator):
    """The base class of the operators, which you can subclass to define your own.

    A subclass must define `forward` and `backward`. Everything else is derived from those two, but
    you can override `columns`, `energies` and `row_energies` if you have a faster way to compute
    them. If a product costs far less than m n operations, as an FFT does, also set
    `traits = Traits(fast=True)` in the class.

    Your methods may overwrite their argument and reuse their output array, as a pyFFTW plan does.
    They need not be thread-safe. The same holds for an operator of SciPy or PyLops.

    Parameters
    ----------
    shape
        The numbers m of rows and n of columns.
    is_complex
        Whether the matrix has complex entries.
    signal_shape
        The shape in which `solve` returns x. The default is `(n,)`.
    pattern_shape
        The shape of the readings on the detector. The default is `(m,)`.
    """

    shape: tuple[int, int]
    precision = DOUBLE  # the rounding error of the entries
    takes_complex = True  # False if it is linear over the reals only
    traits = Traits()
    original: Any = None  # the user's own A, if `prepare` made this one from it

    def __init__(
        self,
        shape: tuple[int, int],
        is_complex: bool,
        signal_shape: Shape | None = None,
        pattern_shape: Shape | None = None,
    ) -> None:
        self.__dict__.update(_initial_state(is_complex))
        self.shape, self.is_complex = shape, is_complex
        self.signal_shape = signal_shape or shape[1:]
        self.pattern_shape = pattern_shape or shape[:1]

    @lazy
    def memo(self) -> dict[object, Any]:
        """A cache of results about the operator, which later frames reuse."""
        return {}

    def forward(self, x: Array) -> Array:
        """Return `A @ x` for a vector of n entries, or for each row of a stack of such vectors."""
        raise NotImplementedError

    def backward(self, r: Array, real: bool = False) -> Array:
        """Return the adjoint product `A.H @ r`, or only its real part if `real` is true.

        `r` is a vector of m entries, or a stack with such a vector in each row.
        """
        raise NotImplementedError

    def columns(self, support: Indices) -> Array:
        """Return the columns `A[:, support]`, in double precision and Fortran order."""
        block = np.empty((len(support), self.shape[0]), self.dtype)
        for span in spans(len(support), max(self.shape)):
            block[span] = self.forward(units(support[span], self.shape[1]))
        return block.T

    def energies(self, w: Array) -> tuple[Array, Array]:
        """Return the weighted and the plain squared norms of the columns.

        They are `w @ abs(A)**2` and `(abs(A)**2).sum(axis=0)`. The default method computes them
        exactly if A has few enough rows or columns. Otherwise the first uses only the rows where
        `w` is furthest from its mean, and the second is estimated.
        """
        m, n = self.shape
        both = np.stack([w, np.ones(m)])
        if n <= min(m, self._affordable):
            blocks = (self.columns(np.arange(n)[span]) for span in spans(n, m))
            weighted, plain = np.hstack([both @ power(block) for block in blocks])
        elif m <= self._affordable:
            weighted, plain = self._sum_rows(np.arange(m), both)
        else:
            plain, excess = self._probed_energies.columns, w - w.mean()
            rows = _core.top(abs(excess), self._affordable if excess.any() else 0)
            weighted = w.mean() * plain.mean() + self._sum_rows(rows, excess[None, rows])[0]
        return weighted, plain

    def marginals(self, w: Array) -> Array:
        """Return the first sums of `energies`, or for a search a quicker estimate of them."""
        if not self._walks_far:
            return self.energies(w)[0]
        excess = w - w.mean()
        rows = _core.top(excess, MARGINAL_ROWS)
        if (gain := float(excess[rows] @ excess[rows])) > 0:  # they stand for all rows
            excess *= excess @ excess / gain
        sums = self._sum_rows(rows, excess[None, rows])[0]
        return sums + (w.sum() - excess[rows].sum()) * self.gains[1]

    def row_energies(self) -> Array:
        """Return the squared norm of each row, which for a large operator may be an estimate."""
        m, n = self.shape
        if n <= min(m, self._affordable):
            blocks = (self.columns(np.arange(n)[span]) for span in spans(n, m))
            return np.sum([power(block).sum(axis=1) for block in blocks], axis=0)
        if m <= self._affordable:
            return np.hstack([power(self._rows(np.arange(m)[s])).sum(axis=1) for s in spans(m, n)])
        return self._probed_energies.rows

    def rows_at(self, rows: Indices) -> Array:
        """Return the chosen rows, from one product each."""
        return np.concatenate(
            [self._rows(rows[s]) for s in spans(len(rows), max(self.shape))]
        ).conj()

    def select(self, rows: Indices) -> "Sensing":
        """Return the operator made of the given distinct rows, without a copy."""
        return Rows(self, rows)

    def looks_even(self) -> float | None:
        """Return the mean square entry if a sample shows equal row and column norms, else None."""
        is_even = self._walks_far and self._probed_energies.are_equal
        return float(self._probed_energies.rows[0]) / self.shape[1] if is_even else None

    @lazy
    def gains(self) -> tuple[Array, Array]:
        """The gains (row, column): |A[i, j]|^2 is about row[i] * column[j], and row has mean 1."""
        m, n = self.shape
        if mean_square := self.looks_even():
            return np.ones(m), np.full(n, mean_square)
        row = np.ascontiguousarray(self.row_energies(), float)
        self.require_in_range(row)
        least, most = _core.extremes(row)
        row = ones(m) if most <= EQUAL_ROWS_RATIO * least else row / row.mean()
        return row, np.ascontiguousarray(self._column_gains(row), float)

    @lazy
    def column_scales(self) -> Array:
        """The factors that give each column unit mean square; 0 for a column of zeros."""
        column = self.gains[1]
        return _core.inverse_roots(column, ROUND_OFF * _core.extremes(column)[1])

    def require_in_range(self, energies: Array) -> None:
        """Raise if these sums of squares have overflowed or underflowed."""
        total = energies.sum()
        if not total < MOST_TOTAL_ENERGY or (
            total < 1 / MOST_TOTAL_ENERGY
            and self.forward(np.sin(np.arange(self.shape[1]) + 1)).any()
        ):
            raise too_large_or_small("A", "double precision")

    def independent_readings(self, real: bool) -> int:
        """Return the number of readings, not counting those that must equal another."""
        diffraction = self.traits.diffraction
        return self.shape[0] if diffraction is None else self._independent_bins[real]

    @lazy
    def _independent_bins(self) -> list[int]:
        assert self.traits.diffraction is not None
        return [self.traits.diffraction.independent_readings(real) for real in (False, True)]

    @property
    def _walks_far(self) -> bool:
        """Whether the exact energies would take a product for each of many rows or columns."""
        return type(self).energies is Sensing.energies and min(self.shape) > 2 * MARGINAL_ROWS

    @property
    def _affordable(self) -> int:
        return min(max(2**25 // sum(self.shape), 128), 2048)

    def _column_gains(self, row: Array) -> Array:
        return self.energies(np.ones(len(row)))[1] / len(row)

    def _entries(self, rows: Indices, support: Indices) -> Array:
        return self.columns(support)[rows]

    def _rows(self, rows: Indices) -> Array:
        return self.backward(units(rows, self.shape[0]), real=not self.takes_complex)

    def _sum_rows(self, rows: Indices, weights: Array) -> Array:
        total = np.zeros((len(weights), self.shape[1]))
        for span in spans(len(rows), max(self.shape)):
            total += weights[:, span] @ power(self._rows(rows[span]))
            if not self.takes_complex:  # then the imaginary part of a row comes separately
                turned = self.backward(1j * units(rows[span], self.shape[0]), real=True)
                total += weights[:, span] @ power(turned)
        return total

    @lazy
    def _probed_energies(self) -> Probed:
        return probed(self.forward, self.backward, self.shape)

    def __matmul__(self, other: ArrayLike | LinearOperator) -> Array | LinearOperator:
        if isinstance(other, np.ndarray) and other.shape == self.signal_shape:
            other = other.ravel()
        return super().__matmul__(other)

    def _matvec(self, x: Array) -> Array:
        return self.forward(_in_rows(x, self.shape[1]))

    def _rmatvec(self, r: Array) -> Array:
        return self.backward(_in_rows(r, self.shape[0]))

    def _matmat(self, X: Array) -> Array:
        return _on_columns(self.forward, X)

    def _rmatmat(self, R: Array) -> Array:
        return _on_columns(self.backward, R)


def _in_rows(given: Array, length: int) -> Array:
    """Return SciPy's vector, column or stack as a vector or rows. SciPy reshapes the result."""
    rows = np.asarray(given).reshape(-1, length) * 1.0
    return rows[0] if len(rows) == 1 else rows


def _on_columns(product: Callable[[Array], Array], given: Array) -> Array:
    stack = np.asarray(given).swapaxes(-1, -2) * 1.0
    rows = product(stack.reshape(-1, stack.shape[-1]))
    return rows.reshape(*stack.shape[:-1], rows.shape[-1]).swapaxes(-1, -2)


@guarded
class Rows(Sensing):
    """Some rows of another operator."""

    def __init__(self, parent: Sensing, rows: Indices) -> None:
        super().__init__((len(rows), parent.shape[1]), parent.is_complex, parent.signal_shape)
        self.parent, self.rows = parent, rows
        self.precision, self.takes_complex = parent.precision, parent.takes_complex
        diffraction = parent.traits.diffraction
        self.traits = parent.traits.wrapped(diffraction and diffraction.select(rows))

    def forward(self, x: Array) -> Array:
        return self.parent.forward(x)[..., self.rows]

    def backward(self, r: Array, real: bool = False) -> Array:
        return self.parent.backward(scatter(r, self.rows, self.parent.shape[0]), real)

    def columns(self, support: Indices) -> Array:
        return np.asfortranarray(self.parent._entries(self.rows, support))

    def energies(self, w: Array) -> tuple[Array, Array]:
        length = self.parent.shape[0]
        weighted = self.parent.energies(scatter(w, self.rows, length))[0]
        return weighted, self._plain

    def marginals(self, w: Array) -> Array:
        return self.parent.marginals(scatter(w, self.rows, self.parent.shape[0]))

    def row_energies(self) -> Array:
        return self.parent.row_energies()[self.rows]

    def looks_even(self) -> float | None:
        return self.parent.looks_even()

    @lazy
    def _plain(self) -> Array:
        in_use = scatter(np.ones(self.shape[0]), self.rows, self.parent.shape[0])
        return self.parent.energies(in_use)[0]


def scatter(values: Array, positions: Indices, length: int) -> Array:
    """Return an array of zeros with `values` at `positions` along its last axis."""
    out = np.zeros((*values.shape[:-1], length), values.dtype)
    out[..., positions] = values
    return out
