"""What the operator cannot see by its nature, and the distance between signals apart from that."""

import math

import numpy as np
from scipy import fft

from grahtp import _core, metrics
from grahtp._problem.problem import Problem
from grahtp._types import Array, Estimate

SAME, NEARLY_REAL = 1e-4, 0.1  # relative distances
MOST_PAIRED = 64  # entries


def distance(problem: Problem, estimate: Estimate, other: Estimate) -> float:
    """The relative error of the other x, if this one were true."""
    mirrored = not problem.setup.given.is_complex
    plain = problem.setup.basis is None and problem.spectrum is None
    if plain and estimate.support.tobytes() == other.support.tobytes():
        return _core.aligned_distance(estimate.values, other.values, mirrored)
    x, z = problem.signal(estimate), problem.signal(other)
    if problem.spectrum is not None:
        shape = problem.spectrum.shape
        return metrics.relative_error(z.reshape(shape), x.reshape(shape), "fourier")
    return _core.aligned_distance(x, z, mirrored)


def symmetries(problem: Problem, estimate: Estimate, x: Array, error: float) -> list[str]:
    """The names of those that turn x into another signal that the prior and the support allow."""
    names: list[str] = []
    if not len(estimate.support):
        return names
    mirrors = not problem.setup.given.is_complex and x.dtype.kind == "c"
    if mirrors and metrics.relative_error(x.conj(), x) > max(SAME, min(error, NEARLY_REAL)):
        names.append("conjugate")
    if problem.shows_points:
        names += _placements(problem, estimate)
    elif problem.spectrum is not None and problem.setup.support is None:
        names += _reversal_in_basis(problem, estimate, x)
    return names


def _placements(problem: Problem, estimate: Estimate) -> list[str]:
    """Counts the places where the object fits among the pixels that it may use."""
    diffraction = problem.A.traits.diffraction
    assert diffraction is not None and diffraction.pixels is not None
    places = np.unravel_index(diffraction.pixels, diffraction.shape)
    allowed, nonzero = np.zeros((2, *diffraction.grid))
    allowed[places] = nonzero[tuple(axis[estimate.support] for axis in places)] = 1
    room, shape = fft.rfftn(allowed), fft.rfftn(nonzero)
    shifts, reversals = (
        np.count_nonzero(fft.irfftn(room * twin, diffraction.grid) > len(estimate.support) - 0.5)
        for twin in (shape.conj(), shape)
    )
    found = {"shift": shifts > 1, "reversal": reversals and len(estimate.support) > 1}
    return [name for name, holds in found.items() if holds]


def _reversal_in_basis(problem: Problem, estimate: Estimate, x: Array) -> list[str]:
    """A Haar or cosine basis takes no more coefficients for the reversed object."""
    assert problem.spectrum is not None and problem.setup.basis is not None
    twin = np.flip(x.reshape(problem.spectrum.shape)).conj().ravel()
    sizes = abs(problem.setup.basis.backward(twin))
    as_sparse = np.count_nonzero(sizes > SAME * sizes.max()) <= len(estimate.support)
    return ["reversal"] * bool(as_sparse and problem.setup.basis.traits.orthonormal)


def may_be_homometric(problem: Problem, estimate: Estimate) -> bool:
    """Whether other points may share the autocorrelation of these. Points of generic sizes have no
    such twin, unless they are evenly spaced; sets of equal points, and convolutions, may."""
    diffraction, size = problem.A.traits.diffraction, len(estimate.support)
    if not (problem.shows_points and 2 < size <= MOST_PAIRED):
        return False
    assert diffraction is not None and diffraction.pixels is not None
    first, second = np.triu_indices(size, 1)
    products = np.sort(abs(estimate.values[first] * estimate.values[second]))
    spacings = np.diff(np.sort(diffraction.pixels[estimate.support]))
    tie = math.sqrt(problem.rounding) / size
    return bool(np.ptp(spacings) == 0 or (np.diff(products) < tie * products[1:]).any())
