"""Problems for a sweep that differ from those on which the solver was tuned."""

from functools import partial

import numpy as np

FRESH = 27182


def fresh(make):
    """Return a problem maker like `make`, but with seeds that nothing was tuned on."""
    return partial(_reseeded, make)


def _reseeded(make, rng, **point):
    return make(**point, rng=np.random.default_rng([FRESH, rng.integers(2**32)]))
