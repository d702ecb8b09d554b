"""Whether the columns of a sparse fit are like those of a random matrix."""

from typing import NamedTuple

from grahtp._fit import uniqueness
from grahtp._fit.fit import Landscape, Regression
from grahtp._fit.fitter import Fitter
from grahtp._problem.problem import Problem
from grahtp._types import (
    COHERENT_SQUARED_CORRELATION,
    HEAVY_TAILED_KURTOSIS,
    UNIMODULAR_KURTOSIS,
    Estimate,
)

# These were set on the TUNED kinds of bench/kinds.py.
OVERSAMPLING = 4  # readings for each unknown
CHANCE_COHERENCE = 12  # times k / m, which is the largest of some hundred squared correlations
MOST_RANK_SHARE = 0.2
FEW_ENTRIES = 3  # so few have false minima behind any matrix whose entries have one modulus


class ColumnStatistics(NamedTuple):
    """The columns of a fit beside the others. The defaults are those of a large random matrix."""

    coherence: float = 0.0  # the largest squared correlation of another column with their sum
    rank_share: float = 0.0  # the variance of that correlation, about the fit's share of the rank
    kurtosis: float = 1.0  # of their entries, over that of Gaussian ones

    @classmethod
    def of(cls, fitter: Fitter) -> "ColumnStatistics":
        random = fitter.problem.diagnostics.is_large_and_random
        return cls() if random else cls(*fitter.pursuit.column_statistics())

    @property
    def may_be_confused(self) -> bool:
        """Whether another column may be so like one of these that it could take its place."""
        return not 0 < self.coherence <= COHERENT_SQUARED_CORRELATION

    def may_hide_rivals(self, problem: Problem, fit: Regression, landscape: Landscape) -> bool:
        """Return whether a local search for other minima is worth its time."""
        if landscape is not Landscape.BENIGN or self.kurtosis <= UNIMODULAR_KURTOSIS:
            return True
        # A complex signal may have a conjugate twin, and a large A has no column statistics.
        unchecked = problem.diagnostics.is_large_and_random
        unchecked |= not problem.real and problem.A.traits.in_memory is not None
        return unchecked and not looks_unique(problem, fit.estimate)


def looks_unique(problem: Problem, estimate: Estimate) -> bool:
    """Return whether a few rows of A show that no twin is near. False means only "not shown"."""
    arrays, full = problem.A.traits.in_memory, len(estimate.support) == problem.limit
    if arrays is None:
        return False
    # With entries of one modulus, one or two nonzeros have twins, and more only by shifts.
    unimodular = len(estimate.support) > 2 and uniqueness.has_one_modulus(arrays.array)
    if unimodular and problem.diagnostics.has_shift_structure:
        return False
    return uniqueness.looks_unique(arrays, *estimate, problem.real, full, unimodular)


def landscape_of(problem: Problem, fit: Regression, columns: ColumnStatistics) -> Landscape:
    """Return how well a false minimum could pass for this fit."""
    diagnostics, count = problem.diagnostics, fit.likelihood.count
    # A real matrix lets part of a complex signal be conjugated at little cost.
    mirrors = not (problem.real or problem.A.is_complex)
    uneven = columns.kurtosis >= HEAVY_TAILED_KURTOSIS or not diagnostics.has_similar_rows
    if mirrors or uneven or _are_coherent(problem, columns, fit.size / count):
        return Landscape.RUGGED
    oversampled = OVERSAMPLING * fit.unknowns <= count
    oversampled |= diagnostics.is_large_and_random and problem.start is None
    gaussian = columns.kurtosis > UNIMODULAR_KURTOSIS and not problem.A.traits.diffraction
    if not gaussian and diagnostics.has_shift_structure:
        return Landscape.RUGGED
    benign = oversampled and (gaussian or fit.size > FEW_ENTRIES)
    return Landscape.BENIGN if benign else Landscape.INCOHERENT


def _are_coherent(problem: Problem, columns: ColumnStatistics, chance: float) -> bool:
    """Return whether the columns are more like the others than chance would make them."""
    if columns.coherence > max(COHERENT_SQUARED_CORRELATION, CHANCE_COHERENCE * chance):
        return True
    if columns.rank_share > max(MOST_RANK_SHARE, 2 * chance):
        return True
    return (
        columns.coherence > COHERENT_SQUARED_CORRELATION
        and problem.diagnostics.has_coherent_columns
    )
