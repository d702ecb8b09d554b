"""Zernike polynomials in Noll's order and normalisation, on the unit disc."""

import math

import numpy as np
from scipy.special import eval_jacobi

from grahtp._types import Array


def orders(j: int) -> tuple[int, int]:
    """Return the radial and the azimuthal order of Noll's term j, which counts from 1."""
    n = (math.isqrt(8 * j - 7) - 1) // 2
    place = j - 1 - terms_up_to(n - 1)
    return n, place + (place + n) % 2


def terms_up_to(order: int) -> int:
    """Return the number of terms with at most this radial order."""
    return (order + 1) * (order + 2) // 2


def zernikes(terms: range, radius: Array, angle: Array) -> Array:
    """Return these terms, one in each row. Each has a mean square of 1; even j have the cosines."""
    found, argument = np.empty((len(terms), *radius.shape)), 2 * radius**2 - 1
    for row, j in zip(found, terms, strict=True):
        n, m = orders(j)
        row[...] = math.sqrt(n + 1) * eval_jacobi((n - m) // 2, 0, m, argument)
        if m:
            row *= math.sqrt(2) * radius**m * (np.sin if j % 2 else np.cos)(m * angle)
    return found
