"""The energies of an operator's rows and columns, estimated from products with random signs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grahtp._types import TINY, Array, power

FEWEST_PROBES, MOST_PROBES = 4, 64
# Energies count as equal up to this relative variance, if none is under this share of their mean.
EQUAL_VARIANCE, LEAST_EQUAL_SHARE = 0.02, 0.01


class Probed(NamedTuple):
    rows: Array
    columns: Array
    are_equal: bool  # whether the probes prove that all rows, and all columns, are alike


def probed(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], shape: tuple[int, int]
) -> Probed:
    """Probe until the energies are seen to be equal, which on a large operator takes few probes."""
    rng, halves = np.random.default_rng(0), [np.zeros((2, length)) for length in shape]
    probes, are_equal = 0, False
    while probes < MOST_PROBES and not are_equal:
        halves[0][probes % 2] += power(forward(rng.choice([-1.0, 1.0], shape[1])))
        halves[1][probes % 2] += power(backward(rng.choice([-1.0, 1.0], shape[0])))
        probes += 1
        are_equal = probes >= FEWEST_PROBES and probes % 2 == 0 and all(map(_are_equal, halves))
    # A spread no wider than the estimate's own noise is taken as none.
    rows, columns = (
        np.full_like(e, e.mean()) if are_equal or e.var() < 3 / probes * e.mean() ** 2 else e
        for e in (both.sum(axis=0) / probes for both in halves)
    )
    return Probed(rows, columns, are_equal)


def _are_equal(halves: Array) -> bool:
    """Return whether two independent estimates show equal energies. Their covariance is the
    variance of the energies themselves."""
    first, second = halves / (halves.mean() + TINY)
    products = (first - 1) * (second - 1)
    variance = products.mean() + 3 * products.std() / len(products) ** 0.5
    return bool(variance < EQUAL_VARIANCE and (first + second).min() > 2 * LEAST_EQUAL_SHARE)
