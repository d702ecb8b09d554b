"""Best-subset regression, for a few nonzeros behind a few readings, as in beam alignment.

One product scores every column exactly, by how well its moduli predict the amplitudes. Forward
selection from the peaks of that score then lists the likely supports.

The readings are too few to show their noise. So the model allows for what real arrays have: a floor
of noise or of missing signal, and a scatter that grows with the reading.
"""

import math
from typing import NamedTuple

import numpy as np

from grahtp import _core
from grahtp._fit import blocks, local_search
from grahtp._fit.fitter import Fitter
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Array, Estimate
from grahtp.sensing.protocol import Sensing, scatter

# These were set on the arrays of bench/beams.py, with other seeds than it reports.
PRESUMED_FLOOR, MOST_PRESUMED_FLOOR = 0.1, 0.9  # of the mean reading
FADING_FROM = 2.0  # the reading, over the mean, at which the variance of an amplitude has doubled
MOST_SUBSET_STARTS = 16
ENOUGH_EVIDENCE = 12.0  # nats, from which further starts seldom find another strongest column
OCCAM_WINDOW, MOST_AVERAGED = (
    5.0,
    12,
)  # the nats behind the best support, and the number, that count


class Subset(NamedTuple):
    evidence: float
    estimate: Estimate


def presumed_noise(problem: Problem) -> Likelihood:
    """Return the likelihood of amplitudes whose scatter grows with them."""
    y = np.maximum(problem.y, 0)
    weights = (1 if problem.weights is None else problem.weights) / (
        FADING_FROM * problem.energies + y
    )
    return Likelihood(Noise.AMPLITUDE, y, weights)


def likely_subsets(fitter: Fitter, model: Likelihood, most: int) -> list[Subset]:
    """Return the likely supports of at most `most` columns with their fits, the best first."""
    assert model.weights is not None
    floor = min(max(PRESUMED_FLOOR, _core.extremes(model.y)[0]), MOST_PRESUMED_FLOOR)
    scores = column_scores(fitter.problem, model.y, model.weights)
    limits = most, MOST_SUBSET_STARTS, ENOUGH_EVIDENCE, OCCAM_WINDOW, MOST_AVERAGED
    found = local_search.best_subsets(fitter.pursuit, model, floor, scores, *limits)
    return list(map(Subset._make, found))


def column_scores(problem: Problem, y: Array, weights: Array) -> Array:
    """Return the weighted squares of the amplitudes that each column explains by itself."""
    A, sums = problem.A, np.array([weights * np.sqrt(y), weights], np.float32)
    # Frames that have lost different probes share the patterns of the whole codebook.
    if problem.rows is not None and 2 * len(y) >= problem.setup.A.shape[0]:
        A, sums = problem.setup.A, scatter(sums, problem.rows, problem.setup.A.shape[0])
    if column_scores not in A.memo:
        A.memo[column_scores] = _patterns(A)
    along, energies = (sums[:, None] @ A.memo[column_scores])[:, 0]
    return along * along / (energies + np.float64(TINY)) * (problem.A.column_scales > 0)


def _patterns(A: Sensing) -> Array:
    """Return the amplitudes that each column would give over the floor, and their squares."""
    assert A.traits.in_memory is not None
    array, rows, _ = A.traits.in_memory
    moduli = abs(array if rows is None else array[rows]) * A.column_scales
    patterns = np.empty((2, *A.shape), np.float32)
    np.sqrt(np.add(moduli * moduli, PRESUMED_FLOOR, patterns[1]), patterns[0])
    return patterns


def most_central(problem: Problem, options: list[Estimate], subsets: list[Subset]) -> Estimate:
    """Return the option whose direction is nearest to those of the subsets, weighted by their
    probabilities. Without a basis, the fields show which columns are alike."""
    arrays = (problem.setup.basis or problem.A).traits.in_memory or problem.A.traits.in_memory
    assert arrays is not None
    signals = blocks.signals(arrays.array, [*options, *(one.estimate for one in subsets)], True)
    overlaps = signals[: len(options)].conj() @ signals[len(options) :].T
    odds = [math.exp(one.evidence - subsets[0].evidence) for one in subsets]
    return options[(abs(overlaps) ** 2 @ odds).argmax()]
