"""The choice among shifts and conjugate reversals, which leave Fourier intensities unchanged."""

import math
from collections.abc import Callable
from itertools import islice, product

import numpy as np
from scipy import fft

from grahtp._problem.problem import Problem
from grahtp._types import Array, Estimate, Shape, lines, power

MOST_AXIS_SHIFTS = 16  # squared for all axes; a lattice has as many as it has points


def standard_position(problem: Problem, estimate: Estimate) -> Estimate:
    """Return the equivalent signal that starts at index 0 on every axis, is most compact, and has
    its centre of energy nearest to that corner. A start or a support fixes the position."""
    diffraction = problem.A.traits.diffraction
    assert diffraction is not None and diffraction.pixels is not None
    shape, pixels = diffraction.shape, diffraction.pixels
    if problem.start is not None or len(pixels) < math.prod(shape) or not len(estimate.support):
        return estimate
    places = np.array(np.unravel_index(pixels[estimate.support], shape))
    options = []
    for twin, values in ((places, estimate.values), (-places, estimate.values.conj())):
        shifts = (
            _from_zero(line, length) for line, length in zip(twin, diffraction.grid, strict=True)
        )
        for moved in islice(product(*shifts), MOST_AXIS_SHIFTS**2):
            support = np.ravel_multi_index(moved, shape)
            centre = round(float(np.average(support, weights=power(values))), 6)
            options.append(((centre, sorted(support.tolist())), Estimate(support, values)))
    support, values = min(options, key=lambda option: option[0])[1]
    return Estimate(np.argsort(pixels)[support], values)


def placement(
    energy: Array, allowed: Array, grid: Shape, slack: float = 1e-9
) -> Callable[[Array], Array]:
    """Return a function that shifts, and may reverse, a box to put most energy inside a mask.

    Within a share `slack` of the best, the most central wins, since faint parts may be missing.
    """
    axes, places = tuple(range(len(grid))), lines(allowed.shape)
    off_centre = sum(((line - line.mean()) / line.size) ** 2 for line in places)
    room = fft.rfftn((allowed * (1 - slack * off_centre)).astype(energy.dtype), grid)
    spread = fft.rfftn(energy, grid)
    held = np.stack([fft.irfftn(room * twin, grid) for twin in (spread.conj(), spread)])
    mirrored, *shift = np.unravel_index(held.argmax(), held.shape)

    def move(box: Array) -> Array:
        full = np.zeros(grid, box.dtype)
        full[tuple(map(slice, box.shape))] = box
        return np.roll(np.flip(full).conj() if mirrored else full, np.add(shift, mirrored), axes)

    return move


def _from_zero(line: Array, length: int) -> list[Array]:
    """Return the coordinates under each circular shift that puts a widest gap at the end."""
    taken = np.unique(line % length)
    gaps = np.diff(taken, prepend=taken[-1] - length)
    return [(line - first) % length for first in taken[gaps == gaps.max()][:MOST_AXIS_SHIFTS]]
