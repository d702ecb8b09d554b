"""Fourier intensities do not change under a shift or a conjugate reversal, so one is chosen."""

from itertools import islice, product

import numpy as np

from grahtp._types import Array, Estimate, power
from grahtp.sensing.fourier import Fourier


def standard_position(A: Fourier, estimate: Estimate) -> Estimate:
    """The equivalent signal that starts at index 0 on every axis, is as compact as it can be, and
    has its centre of energy nearest to that corner."""
    places = np.array(np.unravel_index(estimate.support, A.signal_shape))
    options = []
    for twin, values in ((places, estimate.values), (-places, estimate.values.conj())):
        shifts = (
            _from_zero(line, length) for line, length in zip(twin, A.padded_shape, strict=True)
        )
        for moved in islice(product(*shifts), 256):
            support = np.ravel_multi_index(moved, A.signal_shape)
            centre = round(float(np.average(support, weights=power(values))), 6)
            options.append(((centre, sorted(support.tolist())), Estimate(support, values)))
    return min(options, key=lambda option: option[0])[1]


def _from_zero(line: Array, length: int) -> list[Array]:
    """The circular shifts that put a widest gap of the places at the end."""
    taken = np.unique(line % length)
    gaps = np.diff(taken, prepend=taken[-1] - length)
    return [(line - first) % length for first in taken[gaps == gaps.max()][:16]]
