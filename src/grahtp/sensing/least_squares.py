"""Regularised least squares with an operator, for stacks of vectors in single precision.

B = diag(row) A diag(column) has even rows, and entries of unit mean square. Its signals are written
as x = W c, in coordinates c for which T = B W is nearly orthonormal. The problem is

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
from grahtp._parallel.interrupts import LONG, run_interruptibly
from grahtp._types import HEAVY_TAILED_KURTOSIS, UNIMODULAR_KURTOSIS, Array, lazy, power
from grahtp.sensing.dense import Dense
from grahtp.sensing.diagnostics import scattered
from grahtp.sensing.equilibration import Scaled
from grahtp.sensing.protocol import ROUND_OFF, Sensing, spans, units
from grahtp.sensing.stacks import MOST_COPIED_OPERATOR, Stacks, dots, most_copied, squared_norms

MOST_ENTRIES = 2**25  # of a matrix that is factored
# Ratios of eigenvalues: from here single precision will do, and up to there one counts as zero.
WELL_CONDITIONED, SINGULAR = 1e-3, 1e-13
LANCZOS_STEPS, BREAKDOWN, SINGULAR_IN_SINGLE = 24, 1e-3, 1e-6
RANK_STEPS, NOTHING_LEFT, UNSEEN = 300, 1e-5, 1e-9  # an energy, and the share that T sees
CG_STEPS, CG_GAIN = 12, 0.03  # a step that adds this share to the earlier ones is the last
SAMPLED_ROWS = 4
LINKED = 0.9  # with a smaller share of fields that affect each other, A falls into blocks
IMPROPER = 0.5  # |mean of t^2| over the mean of |t|^2, which is 1 for real numbers t


def least_squares(A: Sensing, real: bool, even_columns: bool, most_side: int) -> "LeastSquares":
    """It stays with the operator. That is factored if its shorter side is at most `most_side`."""
    (m, n), traits = A.shape, A.traits
    most = min(most_copied(traits) or MOST_COPIED_OPERATOR, MOST_ENTRIES)
    side = min(n, m * (1 + (real and A.is_complex)))
    factored = (Factored, real, even_columns) in A.memo or (m * n <= most and side <= most_side)
    kind = Factored if factored else Iterative
    if (key := (kind, real, even_columns)) not in A.memo:
        A.memo[key] = kind(A, real, even_columns)
    return A.memo[key]


class LeastSquares(ABC):
    stacks: Stacks  # the products with T
    values: Array  # the eigenvalues of B^H B that are not zero, or nodes that stand for them
    counts: Array  # how many each stands for
    variances: Array  # the diagonal of W W^H
    has_full_rank: bool  # columns of zeros aside
    is_tight = True  # whether T is orthonormal

    def __init__(self, A: Sensing, real: bool, even_columns: bool) -> None:
        (self.m, self.n), self.real, (energy, gains) = A.shape, real, A.gains
        self.is_complex, self.nonzero_columns = A.is_complex, A.column_scales > 0
        self.row = np.where(energy > ROUND_OFF, np.maximum(energy, ROUND_OFF) ** -0.5, 0)
        self.energies, diffraction = energy, A.traits.diffraction
        self.is_coded = diffraction is not None and diffraction.masks is not None
        typical = 1 / math.sqrt(gains.mean() or 1)
        self.column = np.where(self.nonzero_columns & even_columns, A.column_scales, typical)

    @abstractmethod
    def signals(self, C: Array) -> Array:
        """W c."""

    @abstractmethod
    def coordinates(self, X: Array) -> Array:
        """The c for which T c = B x."""

    @abstractmethod
    def solve(
        self, fields: Array, centre: Array, ratio: Array, C: Array, Z: Array
    ) -> tuple[Array, Array, int]:
        """c, T c, and the products that it took. C is a guess and Z its fields; both are spoilt."""

    def freedom(self, ratio: Array) -> tuple[Array, Array]:
        """For each ratio, how many of the n entries the fields decide, and how many the centre."""
        weights = self.counts / (self.values + ratio[:, None])
        unseen = max(self.n - self.counts.sum(), 0)
        return weights @ self.values, unseen + ratio * weights.sum(axis=1)

    @lazy
    def flat(self) -> tuple[Array, Array]:
        """The constant signal whose light has mean 1, and that light."""
        signal = (self.nonzero_columns * self.column.min() / self.column).astype(
            self.stacks.signal_type
        )
        intensity = power(self.stacks.forward(self.coordinates(signal[None]))[0])
        mean = (
            max(float(intensity.mean()), 0.01 * float(power(signal).sum())) or 1
        )  # A may ignore it
        return signal / math.sqrt(mean), intensity / mean

    @lazy
    def is_random(self) -> bool:
        """Whether A is like a random matrix: the fit to one field spreads over the others as
        Gaussian noise, which is not real in disguise. Then there are no twins, and false minima fit
        badly."""
        if self.m <= 2 * SAMPLED_ROWS or not len(self.values):
            return False
        rows = scattered(self.m, SAMPLED_ROWS)
        spikes = units(rows, self.m).astype(self.stacks.field_type)
        lines = np.delete(self._spread(spikes), rows, 1).astype(complex)
        energies, pairs = power(lines), lines[1:] * lines[:-1].conj()
        if not energies.sum(axis=1).min() > SINGULAR_IN_SINGLE:
            return False
        linked = energies > SINGULAR_IN_SINGLE * energies.mean()
        if self.is_coded:  # the fields of one pattern are orthogonal
            energies = energies[linked]
        elif linked.mean() < LINKED:
            return False
        improper = np.mean(abs(np.sum(pairs**2, axis=1)) / power(pairs).sum(axis=1))
        kurtosis = np.mean(energies**2) / np.mean(energies) ** 2 / (2 if self.is_complex else 3)
        return bool(
            UNIMODULAR_KURTOSIS < kurtosis < HEAVY_TAILED_KURTOSIS
            and not (self.is_complex and improper > IMPROPER)
        )

    def _spread(self, spikes: Array) -> Array:
        """With a ridge, or a wide matrix would fit them exactly."""
        ratio = np.full(len(spikes), np.exp(np.average(np.log(self.values), weights=self.counts)))
        nothing = np.zeros_like(self.stacks.backward(spikes))
        return self.solve(spikes, nothing, ratio, nothing.copy(), np.zeros_like(spikes))[1]


class Factored(LeastSquares):
    """B = T diag(s) V^H, from the eigenvectors of the smaller Gram matrix."""

    def __init__(self, A: Sensing, real: bool, even_columns: bool) -> None:
        super().__init__(A, real, even_columns)
        for precision in "fd":
            lines = self._columns(A, precision)
            values, vectors = _eigenpairs(lines)
            if values[0] > WELL_CONDITIONED * values[-1]:
                break
        kept = values > max(SINGULAR, (10 * A.precision) ** 2) * values[-1]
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
        """Those of B, one in each row. To a real signal, a complex one is twice as many reals."""
        lines = np.empty((self.n, self.m), precision.upper() if A.is_complex else precision)
        for span in spans(self.n, self.m):
            lines[span] = A.columns(np.arange(self.n)[span]).T * self.column[span, None] * self.row
        return lines.view(precision) if self.real else lines


def _eigenpairs(lines: Array) -> tuple[Array, Array]:
    """Of B^H B or of B B^H, whichever is smaller, where `lines` is the transpose of B."""
    tall, is_complex = len(lines) <= lines.shape[1], lines.dtype.kind == "c"
    square = linalg.get_blas_funcs("herk" if is_complex else "syrk", [lines])
    side, length = sorted(lines.shape)
    gram = np.zeros((side, side), lines.dtype, "F")
    for span in spans(length, side**2, int(LONG)):
        band = lines[:, span] if tall else lines[span]
        gram = square(1.0, band.T, 1.0, gram, tall * (1 + is_complex), lower=1, overwrite_c=1)
    return run_interruptibly(20 * side**3, _core.eigenpairs, gram)


class Iterative(LeastSquares):
    """T is B with columns of unit norm. Lanczos's quadrature stands for the eigenvalues."""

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
        self.is_tight = bool(abs(echo - probe).max() < BREAKDOWN)  # as behind coded masks
        values, counts = self._quadrature()
        kept = values > SINGULAR_IN_SINGLE * values[-1]
        self.values, self.counts = values[kept], counts[kept]

    @lazy
    def has_full_rank(self) -> bool:  # type: ignore[override]
        """Conjugate gradients take from a random vector all that T sees. Is anything left?"""
        stacks, left = self.stacks, self._probe()
        direction, earlier = np.zeros_like(left), 1.0
        for _ in range(0 if self.is_tight else RANK_STEPS):
            energy, image = squared_norms(left)[0], stacks.forward(left)
            if energy < NOTHING_LEFT:
                break
            if squared_norms(image)[0] < UNSEEN * energy:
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
        for step in range(1, CG_STEPS + 1):  # noqa: B007
            gradient = self.stacks.backward(fields - Z) + ridge * (centre - C)
            descent = gradient / (1 + ridge)
            slope = dots(gradient, descent)
            direction = descent + (slope / earlier)[:, None] * direction
            image = self.stacks.forward(direction)
            length = slope / (squared_norms(image) + dots(direction, ridge * direction) + 1e-30)
            C += length[:, None] * direction
            Z += length[:, None] * image
            earlier, gained = slope + 1e-30, gained + length * slope
            if self.is_tight or np.all(length * slope <= CG_GAIN * gained):
                break
        return C, Z, 2 * step

    def _quadrature(self) -> tuple[Array, Array]:
        """Nodes and counts for the spectrum of B^H B, or of B B^H if that is the smaller."""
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
            if beside[-1] <= BREAKDOWN * max(diagonal):
                break
            vector, before = image / beside[-1], vector
        values, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
        return values, size * vectors[0] ** 2


def _signs(count: int) -> Array:
    """One random row. The sizes differ a little, or equal columns could cancel."""
    rng = np.random.default_rng(0)
    return rng.choice([-1, 1], (1, count)) * rng.uniform(0.8, 1.2, count)
