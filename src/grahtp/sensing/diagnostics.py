"""How an operator differs from a Gaussian matrix. Each property is measured once, from a few
columns or products, and is kept with the operator."""

import math
from functools import lru_cache

import numpy as np

from grahtp import _core
from grahtp._types import (
    COHERENT_SQUARED_CORRELATION,
    HEAVY_TAILED_KURTOSIS,
    TINY,
    UNIMODULAR_KURTOSIS,
    Array,
    Indices,
    lazy,
    phase,
    power,
)
from grahtp.sensing.dense import Dense
from grahtp.sensing.protocol import BLOCK_ENTRIES, ROUND_OFF, SINGLE, Sensing, spans

SAMPLED_COLUMNS, FIRST_COLUMNS = 16, 64
# The products of columns that are tested for shift structure. With four masks of random signs,
# each product cancels three times in eight.
COLUMN_PRODUCTS = 8
MOST_SHIFT_TEST_ROWS, SHIFT_SAMPLE_ROWS = 512, 64  # of a taller array, only a sample is tested
SIMILAR_ROWS_RATIO = 5  # the largest ratio of two rows' energies
# A large matrix is not random if a sample shows this correlation, five times that of chance.
MOST_OVERLAP, OVERLAP_ROWS, OVERLAP_COLUMNS = 0.35, 256, 12
RIPPLE = 0.15  # the median share by which the edges of a propagator may change a plane wave
MOST_WAVE_GAIN = 4  # over that of a point, of whose light a frame may miss a part
CHANCE_MARGIN = 10  # in chi-squared, added to the expected maximum of n values


def diagnostics_of(A: Sensing) -> "Diagnostics":
    return Diagnostics(A, A.memo.setdefault(Diagnostics, {}))


class Diagnostics:
    __slots__ = "A", "__dict__"

    def __init__(self, A: Sensing, known: dict[str, object]) -> None:
        self.A, self.__dict__ = A, known

    @lazy
    def row_energies(self) -> Array:
        """The row energies, with mean 1 and a floor that makes it safe to divide by them."""
        return np.maximum(self.A.gains[0], ROUND_OFF)

    @lazy
    def has_equal_rows(self) -> bool:
        return _core.extremes(self.A.gains[0])[0] == 1

    @lazy
    def share_of_zero_columns(self) -> float:
        return float(np.mean(self.A.column_scales == 0))

    @lazy
    def ordered_row_energies(self) -> Array:
        return np.sort(self.A.gains[0])

    @lazy
    def has_similar_rows(self) -> bool:
        """Whether the energies of the rows differ no more than in a narrow Gaussian matrix."""
        least, most = _core.extremes(self.A.gains[0])
        return most <= SIMILAR_ROWS_RATIO * least

    @lazy
    def is_large_and_random(self) -> bool:
        """Whether A is large, with equal row and column energies and uncorrelated adjacent columns.

        Smooth optics, fine dictionaries and 0/1 masks all show in a sample of adjacent columns.
        """
        A, (m, n) = self.A, self.A.shape
        if min(m, n) < 2 * OVERLAP_ROWS or A.traits.fast:
            return False
        least, most = _core.extremes(A.gains[1])
        if not self.has_equal_rows or most >= 2 * least:
            return False
        sample = A.select(np.arange(0, m, m // OVERLAP_ROWS))
        block = sample.columns(n // 2 + np.arange(OVERLAP_COLUMNS))
        overlaps = abs(block.conj().T @ block)
        energy = overlaps.trace() / OVERLAP_COLUMNS
        overlaps.flat[:: OVERLAP_COLUMNS + 1] = 0
        return bool(overlaps.max() <= MOST_OVERLAP * energy)

    @lazy
    def ignores_conjugation(self) -> bool:
        """Whether a signal and its conjugate give the same intensities, as if A were real."""
        if not self.A.is_complex:
            return True
        x = _probes(2 * self.A.shape[1])[0].view(complex)
        own, other = power(self.A.forward(np.array([x, x.conj()])))
        return bool(abs(own - other).max() <= 100 * SINGLE * own.max())

    @lazy
    def plane_wave(self) -> Array:
        """The fields of a constant signal."""
        return np.asarray(self.A.forward(np.ones(self.A.shape[1], np.float32)), np.complex64)

    @lazy
    def is_propagator(self) -> bool:
        """Whether A and its adjoint pass a plane wave evenly, as free space does."""
        A = self.A
        if A.traits.propagation:
            return True
        if A.traits.diffraction or A.traits.remote or not (A.is_complex and A.takes_complex):
            return False
        (m, n), wave = A.shape, self.plane_wave
        if not (_is_even(abs(wave)) and _is_even(abs(A.backward(wave)))):
            return False
        # A matrix with a positive mean is even too, but amplifies a constant far more than a point.
        return bool(power(wave).mean() < MOST_WAVE_GAIN * max(n / m, 1) * A.gains[1].sum())

    @lazy
    def is_heavy_tailed(self) -> bool:
        """Whether each column is far larger in a few rows than in the rest."""
        return not self.A.traits.diffraction and self.kurtosis > HEAVY_TAILED_KURTOSIS

    @lazy
    def gives_speckle(self) -> bool:
        """Whether the columns are like Gaussian ones, so that any signal gives Gaussian fields."""
        if self.A.traits.diffraction or self.has_coherent_columns:
            return False
        return UNIMODULAR_KURTOSIS < self.kurtosis < HEAVY_TAILED_KURTOSIS

    @lazy
    def kurtosis(self) -> float:
        """The kurtosis of the entries of the equilibrated matrix, over that of Gaussian ones."""
        m, n = self.A.shape
        count = min(SAMPLED_COLUMNS, BLOCK_ENTRIES // m + 2)
        sample = np.unique(np.linspace(0, n - 1, count).astype(np.intp))
        energies = power(self.equilibrated_columns(sample))
        gaussian = 2 if self.A.is_complex else 3
        return float(np.mean(energies**2) / (gaussian * np.mean(energies) ** 2 + TINY))

    @lazy
    def has_shift_structure(self) -> bool:
        """Whether the product of two columns is much like that of two others, as in a Fourier or
        Hadamard matrix. A shifted copy of the signal then explains much of the readings."""
        A, (m, n), scales = self.A, self.A.shape, self.A.column_scales
        if A.traits.diffraction or n < SAMPLED_COLUMNS:
            return True
        if m > MOST_SHIFT_TEST_ROWS and A.traits.in_memory:
            A, m = A.select(scattered(m, SHIFT_SAMPLE_ROWS)), SHIFT_SAMPLE_ROWS
        product, places = A.columns(np.arange(2)), _product_columns(n)
        product, largest = product[:, 0] * product[:, 1].conj(), 0.0
        for span in spans(len(places), m):
            overlaps = abs(A.backward(phase(A.columns(places[span]).T * product)))
            largest = max(largest, (overlaps * scales).max() ** 2 / m)
        return bool(largest > 2 * math.log(COLUMN_PRODUCTS * n) + CHANCE_MARGIN)

    @lazy
    def has_coherent_columns(self) -> bool:
        """Whether some columns are highly correlated, as in a finely sampled dictionary."""
        A, (m, n) = self.A, self.A.shape
        column = A.columns(np.array([n // 2]))[:, 0] / self.row_energies
        correlations = abs(A.backward(column)) * A.column_scales
        correlations[n // 2] = 0
        largest = (correlations.max() * A.column_scales[n // 2] / m) ** 2
        return bool(largest > max(COHERENT_SQUARED_CORRELATION, (math.log(n) + CHANCE_MARGIN) / m))

    def distinct_readings(self, real: bool) -> int:
        """Return the number of rows that are distinct, up to a factor, for signals of this kind."""
        return self._distinct_to_real if real else self._distinct_to_complex

    def equilibrated_columns(self, support: Indices) -> Array:
        """Return these columns of the equilibrated matrix, in Fortran order."""
        block = np.multiply(self.A.columns(support).T, self._row_scales, order="C")
        block *= self.A.column_scales[support, None]
        return block.T

    @lazy
    def _row_scales(self) -> Array:
        return self.row_energies**-0.5

    @lazy
    def _distinct_to_real(self) -> int:
        return self._distinct(real=True)

    @lazy
    def _distinct_to_complex(self) -> int:
        return self._distinct(real=False)

    def _distinct(self, real: bool) -> int:
        """Count the distinct rows. If all differ in the first columns, the rest are not read."""
        A, (m, n), arrays = self.A, self.A.shape, self.A.traits.in_memory
        if arrays and n > 4 * FIRST_COLUMNS:
            head = arrays.array[:, :FIRST_COLUMNS]
            if np.isfinite(head.sum()) and _count_distinct(Dense(head, arrays.rows), real) == m:
                return m
        return _count_distinct(A, real)


def _is_even(values: Array) -> bool:
    mean = values.mean()
    return bool(len(values) > FIRST_COLUMNS and np.median(abs(values - mean)) < RIPPLE * abs(mean))


def _count_distinct(A: Sensing, real: bool) -> int:
    n = A.shape[1]
    first, second = power(A.forward(_probes(n) if real else _probes(2 * n).view(complex)))
    nonzero = second > 0
    ratios = np.sort(first[nonzero] / second[nonzero])
    return 1 + int(np.count_nonzero(ratios[:-1] < (1 - 1e3 * A.precision) * ratios[1:]))


@lru_cache(4)
def scattered(m: int, count: int) -> Indices:
    """Return `count` of m row indices, pseudorandom so as not to match a matrix's structure."""
    return np.sort(np.random.default_rng(0).permutation(m)[:count])


@lru_cache(4)
def _product_columns(n: int) -> Indices:
    return np.linspace(2, n - 1, COLUMN_PRODUCTS, dtype=np.intp)


@lru_cache(4)
def _probes(length: int) -> Array:
    return np.random.default_rng(0).standard_normal((2, length))
