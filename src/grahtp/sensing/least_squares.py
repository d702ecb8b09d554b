"""Regularised least squares with an operator, for stacks of vectors in single precision.

B = diag(row) A diag(column) has rows of equal energy and entries of unit mean square. Its signals
are x = W c, in coordinates c for which T = B W is nearly orthonormal. The problem is

    minimise |T c - fields|^2 + ratio |W (c - centre)|^2.

A matrix is factored once, which makes T exactly orthonormal and the solution one product. For any
other operator W is diagonal, and conjugate gradients do the rest.
"""

import math
from abc import ABC, abstractmethod
from functools import reduce

import numpy as np
from scipy import linalg

from grahtp import _core
from grahtp._parallel import cores
from grahtp._parallel.interrupts import LONG_CALL_OPERATIONS, run_interruptibly
from grahtp._types import HEAVY_TAILED_KURTOSIS, UNIMODULAR_KURTOSIS, Array, lazy, power
from grahtp.sensing.dense import Dense
from grahtp.sensing.diagnostics import scattered
from grahtp.sensing.equilibration import Scaled
from grahtp.sensing.protocol import ROUND_OFF, Sensing, spans, units
from grahtp.sensing.stacks import MOST_COPIED_OPERATOR, Stacks, dots, most_copied, squared_norms

MOST_FACTORED_ENTRIES = 2**25
# Eigenvalues over the largest: above the first, single precision is enough; below the second, an
# eigenvalue counts as zero.
WELL_CONDITIONED_RATIO, ZERO_EIGENVALUE_RATIO = 1e-3, 1e-13
LANCZOS_STEPS, LANCZOS_BREAKDOWN, SINGULAR_IN_SINGLE = 24, 1e-3, 1e-6
# In the rank test, a vector v is zero below this energy, and null below this |T v|^2 / |v|^2.
RANK_STEPS, RANK_RESIDUAL_ENERGY, NULL_SPACE_GAIN = 300, 1e-5, 1e-9
RIDGE_CG_STEPS, RIDGE_CG_GAIN = 12, 0.03  # stop once a step gives at most this share of the gain
IMPULSE_ROWS = 4
LEAST_COUPLED_SHARE = 0.9  # if fewer of the fields affect each other, A splits into blocks
MOST_IMPROPRIETY = 0.5  # |mean of t^2| over the mean of |t|^2, which is 1 for real numbers t


def least_squares(A: Sensing, real: bool, even_columns: bool, most_side: int) -> "LeastSquares":
    """Return the solver, cached on A. A is factored if its shorter side is at most `most_side`."""
    (m, n), traits = A.shape, A.traits
    most = min(most_copied(traits) or MOST_COPIED_OPERATOR, MOST_FACTORED_ENTRIES)
    side = min(n, m * (1 + (real and A.is_complex)))
    factored = (Factored, real, even_columns) in A.memo or (m * n <= most and side <= most_side)
    kind = Factored if factored else Iterative
    if (key := (kind, real, even_columns)) not in A.memo:
        A.memo[key] = kind(A, real, even_columns)
    return A.memo[key]


class LeastSquares(ABC):
    stacks: Stacks  # the products with T
    values: Array  # the nonzero eigenvalues of B^H B, or quadrature nodes for them
    counts: Array  # the number of eigenvalues that each value represents
    variances: Array  # the diagonal of W W^H
    has_full_rank: bool  # ignoring columns of zeros
    is_tight = True  # whether T is orthonormal

    def __init__(self, A: Sensing, real: bool, even_columns: bool) -> None:
        (self.m, self.n), self.real, (energy, gains) = A.shape, real, A.gains
        self.is_complex, self.nonzero_columns = A.is_complex, A.column_scales > 0
        self.row = np.where(energy > ROUND_OFF, np.maximum(energy, ROUND_OFF) ** -0.5, 0)
        self.gains, self.energies, self.is_coded = self.row**2, energy, A.traits.coded
        typical = 1 / math.sqrt(gains.mean() or 1)
        self.column = np.where(self.nonzero_columns & even_columns, A.column_scales, typical)

    @abstractmethod
    def signals(self, C: Array) -> Array:
        """Return the signals W c."""

    @abstractmethod
    def coordinates(self, X: Array) -> Array:
        """Return the coordinates c for which T c = B x."""

    @abstractmethod
    def solve(
        self, fields: Array, centre: Array, ratio: Array, C: Array, Z: Array
    ) -> tuple[Array, Array, int]:
        """Return c, T c and the number of products. The guess C and its fields Z may be changed."""

    def freedom(self, ratio: Array) -> tuple[Array, Array]:
        """Return for each ratio the degrees of freedom fixed by the fields and by the centre."""
        weights = self.counts / (self.values + ratio[:, None])
        unseen = max(self.n - self.counts.sum(), 0)
        return weights @ self.values, unseen + ratio * weights.sum(axis=1)

    @lazy
    def rank(self) -> int:
        return round(self.counts.sum())

    @lazy
    def nonzero_count(self) -> int:
        return int(self.nonzero_columns.sum())

    @lazy
    def flat(self) -> tuple[Array, Array]:
        """The constant signal whose intensities have mean 1, and those intensities."""
        signal = (self.nonzero_columns * self.column.min() / self.column).astype(
            self.stacks.signal_type
        )
        intensity = power(self.stacks.forward(self.coordinates(signal[None]))[0])
        # The mean has a floor, because the constant signal may be in the null space of A.
        mean = max(float(intensity.mean()), 0.01 * float(power(signal).sum())) or 1
        return signal / math.sqrt(mean), intensity / mean

    @lazy
    def is_random(self) -> bool:
        """Whether A is like a random matrix: the fit to one field spreads over the others as
        Gaussian noise, which is circular if A is complex. Then there are no twin solutions, and
        false minima fit badly."""
        if self.m <= 2 * IMPULSE_ROWS or not len(self.values):
            return False
        rows = scattered(self.m, IMPULSE_ROWS)
        spikes = units(rows, self.m).astype(self.stacks.field_type)
        lines = np.delete(self._spread(spikes), rows, 1).astype(complex)
        energies, pairs = power(lines), lines[1:] * lines[:-1].conj()
        if not energies.sum(axis=1).min() > SINGULAR_IN_SINGLE:
            return False
        linked = energies > SINGULAR_IN_SINGLE * energies.mean()
        if self.is_coded:  # the fields of one pattern are orthogonal
            energies = energies[linked]
        elif linked.mean() < LEAST_COUPLED_SHARE:
            return False
        improper = np.mean(abs(np.sum(pairs**2, axis=1)) / power(pairs).sum(axis=1))
        kurtosis = np.mean(energies**2) / np.mean(energies) ** 2 / (2 if self.is_complex else 3)
        return bool(
            UNIMODULAR_KURTOSIS < kurtosis < HEAVY_TAILED_KURTOSIS
            and not (self.is_complex and improper > MOST_IMPROPRIETY)
        )

    def _spread(self, spikes: Array) -> Array:
        """Return the fields of a ridge fit to the spikes. With no ridge, a wide A fits exactly."""
        ratio = np.full(len(spikes), np.exp(np.average(np.log(self.values), weights=self.counts)))
        nothing = np.zeros_like(self.stacks.backward(spikes))
        return self.solve(spikes, nothing, ratio, nothing.copy(), np.zeros_like(spikes))[1]


class Factored(LeastSquares):
    """A direct solver that factors B = T diag(s) V^H by diagonalising the smaller Gram matrix."""

    def __init__(self, A: Sensing, real: bool, even_columns: bool) -> None:
        super().__init__(A, real, even_columns)
        for precision in "fd":
            lines = self._columns(A, precision)
            values, vectors = _eigenpairs(lines)
            if values[0] > WELL_CONDITIONED_RATIO * values[-1]:
                break
        kept = values > max(ZERO_EIGENVALUE_RATIO, (10 * A.precision) ** 2) * values[-1]
        self.values, vectors = values[kept].astype(float), vectors[:, kept]
        self.counts, roots = np.ones(kept.sum()), np.sqrt(values[kept])[:, None]
        self.has_full_rank = bool(kept.sum() >= self.nonzero_columns.sum())
        if len(vectors) == self.n:
            right, left = vectors.T, cores.matmul(vectors.T / roots, lines)
        else:
            right, left = cores.matmul(vectors.T / roots, lines.conj().T), vectors.T
        left = np.ascontiguousarray(left)
        left = left.view(precision.upper()) if real and A.is_complex else left
        self.stacks = Stacks(Dense(left.T), real, copy=True)
        self.outward = np.ascontiguousarray(right / roots, self.stacks.signal_type)
        self.inward = np.ascontiguousarray((right * roots).conj().T, self.stacks.signal_type)
        self.variances = power(self.outward).sum(axis=0, dtype=float)

    def signals(self, C: Array) -> Array:
        return cores.matmul(C, self.outward)

    def coordinates(self, X: Array) -> Array:
        return cores.matmul(X, self.inward)

    def solve(
        self, fields: Array, centre: Array, ratio: Array, C: Array, Z: Array
    ) -> tuple[Array, Array, int]:
        trust = (self.values / (self.values + ratio[:, None])).astype(np.float32)
        C = centre + trust * (self.stacks.backward(fields) - centre)
        return C, self.stacks.forward(C), 2

    def _columns(self, A: Sensing, precision: str) -> Array:
        """Return the columns of B as rows. For a real signal, a complex entry becomes two reals."""
        lines = np.empty((self.n, self.m), precision.upper() if A.is_complex else precision)
        for span in spans(self.n, self.m):
            lines[span] = A.columns(np.arange(self.n)[span]).T * self.column[span, None] * self.row
        return lines.view(precision) if self.real else lines


def _eigenpairs(lines: Array) -> tuple[Array, Array]:
    """Return the eigenpairs of the smaller of B^H B and B B^H. `lines` is the transpose of B."""
    tall, is_complex = len(lines) <= lines.shape[1], lines.dtype.kind == "c"
    square = linalg.get_blas_funcs("herk" if is_complex else "syrk", [lines])
    side, length = sorted(lines.shape)
    gram = np.zeros((side, side), lines.dtype, "F")
    for span in spans(length, side**2, int(LONG_CALL_OPERATIONS)):
        band = lines[:, span] if tall else lines[span]
        gram = square(1.0, band.T, 1.0, gram, tall * (1 + is_complex), lower=1, overwrite_c=1)
    return run_interruptibly(20 * side**3, _core.eigenpairs, gram)


class Iterative(LeastSquares):
    """A conjugate-gradient solver. T is B with columns of unit norm, and Lanczos quadrature
    approximates the eigenvalues."""

    def __init__(self, A: Sensing, real: bool, even_columns: bool) -> None:
        super().__init__(A, real, even_columns)
        scales = A.column_scales / math.sqrt(self.m)
        self.weights = np.where(self.nonzero_columns, scales / self.column, 1).astype(np.float32)
        self.variances = self.weights.astype(float) ** 2 * self.nonzero_columns
        kind = np.float32 if 1e-15 < self.column.min() <= self.column.max() < 1e15 else float
        even = Scaled(A, self.row.astype(kind), scales.astype(kind))
        self.stacks = Stacks(even, real, self.m * self.n <= most_copied(A.traits))
        probe = self._probe()
        echo = self.stacks.backward(self.stacks.forward(probe))
        self.is_tight = bool(abs(echo - probe).max() < LANCZOS_BREAKDOWN)  # as with coded masks
        values, counts = self._quadrature()
        kept = values > SINGULAR_IN_SINGLE * values[-1]
        self.values, self.counts = values[kept], counts[kept]

    @lazy
    def has_full_rank(self) -> bool:  # type: ignore[override]
        """Whether T has full rank. Conjugate gradients look for a random vector's null part."""
        stacks, left = self.stacks, self._probe()
        direction, earlier = np.zeros_like(left), 1.0
        for _ in range(0 if self.is_tight else RANK_STEPS):
            energy, image = squared_norms(left)[0], stacks.forward(left)
            if energy < RANK_RESIDUAL_ENERGY:
                break
            if squared_norms(image)[0] < NULL_SPACE_GAIN * energy:
                return False
            gradient = stacks.backward(image)
            slope = squared_norms(gradient)[0]
            direction, earlier = gradient + slope / earlier * direction, slope
            left -= slope / squared_norms(stacks.forward(direction))[0] * direction
        return True

    def _probe(self) -> Array:
        return (_signs(self.n) * self.nonzero_columns).astype(self.stacks.signal_type)

    def signals(self, C: Array) -> Array:
        return C * self.weights

    def coordinates(self, X: Array) -> Array:
        return X / self.weights

    def solve(
        self, fields: Array, centre: Array, ratio: Array, C: Array, Z: Array
    ) -> tuple[Array, Array, int]:
        ridge = ratio[:, None].astype(np.float32) * self.weights**2
        direction = np.zeros_like(C)
        earlier, gained = np.ones_like(ridge[:, 0]), np.zeros_like(ridge[:, 0])
        for step in range(1, RIDGE_CG_STEPS + 1):  # noqa: B007
            gradient = self.stacks.backward(fields - Z) + ridge * (centre - C)
            descent = gradient / (1 + ridge)
            slope = dots(gradient, descent)
            direction = descent + (slope / earlier)[:, None] * direction
            image = self.stacks.forward(direction)
            length = slope / (squared_norms(image) + dots(direction, ridge * direction) + 1e-30)
            C += length[:, None] * direction
            Z += length[:, None] * image
            earlier, gained = slope + 1e-30, gained + length * slope
            if self.is_tight or np.all(length * slope <= RIDGE_CG_GAIN * gained):
                break
        return C, Z, 2 * step

    def _quadrature(self) -> tuple[Array, Array]:
        """Return nodes and weights for the spectrum of the smaller of B^H B and B B^H."""
        stacks, diagonal, beside = self.stacks, [], [0.0]
        steps = [self.coordinates, stacks.forward, stacks.backward, self.coordinates]
        vector, size = self._probe(), float(self.nonzero_columns.sum())
        if (rank := self.m * (1 + (self.real and self.is_complex))) < size:
            steps, size = steps[2:] + steps[:2], rank
            floats = self.m * np.dtype(stacks.field_type).itemsize // 4
            vector = _signs(floats).astype(np.float32).view(stacks.field_type)
        vector, before = vector / math.sqrt(squared_norms(vector)[0] or 1), 0 * vector
        for _ in range(LANCZOS_STEPS):
            image = reduce(lambda stack, step: step(stack), steps, vector)
            diagonal.append(float(dots(vector, image)[0]))
            image -= diagonal[-1] * vector + beside[-1] * before
            beside.append(math.sqrt(squared_norms(image)[0]))
            if beside[-1] <= LANCZOS_BREAKDOWN * max(diagonal):
                break
            vector, before = image / beside[-1], vector
        values, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
        return values, size * vectors[0] ** 2


def _signs(count: int) -> Array:
    """Return a row of random signs. Their sizes vary a little, or equal columns could cancel."""
    rng = np.random.default_rng(0)
    return rng.choice([-1, 1], (1, count)) * rng.uniform(0.8, 1.2, count)
