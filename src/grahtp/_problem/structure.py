"""Ways in which A may be unlike a random matrix. Each is seen in a few columns or products."""

import math

import numpy as np

from grahtp._types import ALIKE, PATCHY, Array, phase, power
from grahtp.priors import Space
from grahtp.sensing.protocol import Sensing

SAMPLED_COLUMNS = 16
ECHOES = 8  # that are listened for; behind four masks of signs, each cancels three times in eight
BY_CHANCE = 10  # a chi-squared, on top of the usual largest of n


def is_patchy(A: Sensing, row_energies: Array) -> bool:
    """Whether its columns light a few readings far more than the rest."""
    if A.traits.diffraction:
        return False
    sample = np.unique(np.linspace(0, A.shape[1] - 1, SAMPLED_COLUMNS).astype(np.intp))
    energies = power(A.columns(sample) * A.column_scales[sample]) / row_energies[:, None]
    gaussian = 2 if A.is_complex else 3
    return bool(np.mean(energies**2) > PATCHY * gaussian * np.mean(energies) ** 2)


def has_echoes(A: Sensing) -> bool:
    """Whether the product of two columns is much like that of two others, as in a Fourier or
    Hadamard matrix. A shifted copy of the signal then explains much of the readings."""
    m, n = A.shape
    if A.traits.diffraction or n < SAMPLED_COLUMNS:
        return True
    first, second, *thirds = A.columns(np.r_[:2, np.linspace(2, n - 1, ECHOES, dtype=np.intp)]).T
    probes = phase(first * second.conj() * np.array(thirds))
    correlations = power(A.backward(probes) * A.column_scales / m)
    return bool(correlations.max() * m > 2 * math.log(correlations.size) + BY_CHANCE)


def has_like_columns(A: Sensing, row_energies: Array) -> bool:
    """Whether a column may be taken for another, as in a fine dictionary."""
    m, n = A.shape
    column = A.columns(np.array([n // 2]))[:, 0] * A.column_scales[n // 2]
    correlations = power(A.backward(column / row_energies) * A.column_scales / m)
    correlations[n // 2] = 0
    return bool(correlations.max() > max(ALIKE, (math.log(n) + BY_CHANCE) / m))


def distinct_readings(A: Sensing, space: Space) -> int:
    """How many rows are not multiples of another, as far as signals of this kind can tell."""
    probes = np.random.default_rng(0).standard_normal((2, space.n * space.parts))
    first, second = power(A.forward(probes if space.parts == 1 else probes.view(complex)))
    ratios = np.sort(first[second > 0] / second[second > 0])
    return 1 + int(np.count_nonzero(np.diff(ratios) > 1e3 * A.precision * ratios[1:]))
