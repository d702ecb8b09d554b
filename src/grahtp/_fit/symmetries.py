"""The symmetries that leave the intensities unchanged, and distances between signals up to them."""

import math

import numpy as np
from scipy import fft

from grahtp import _core, metrics
from grahtp._fit import blocks
from grahtp._fit.fit import Regression
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Array, Estimate, norm, phase
from grahtp.sensing.protocol import scatter

SAME_IF_EXACT, SAME_MINIMUM, NEARLY_REAL = 1e-4, 0.02, 0.1  # relative distances
TWIN_CHI_SQUARED = 0.1  # between the intensities of two fits that count as twins
MOST_HOMOMETRIC = 64  # entries


def distance(problem: Problem, estimate: Estimate, other: Estimate) -> float:
    """Return the relative error of `other` against `estimate`, up to the operator's symmetries."""
    mirrored = _ignores_conjugation(problem)
    if problem.setup.fixes_phase:
        x, z = problem.signal(estimate), problem.signal(other)
        return min(norm(twin - x) for twin in [z, z.conj()][: 1 + mirrored]) / (norm(x) + TINY)
    plain = problem.setup.basis is None and problem.spectrum is None
    if plain and estimate.support.tobytes() == other.support.tobytes():
        return _core.aligned_distance(estimate.values, other.values, mirrored)
    basis, anywhere = problem.setup.basis, problem.setup.support is None
    if basis is not None and anywhere and (atoms := basis.traits.in_memory) and atoms.rows is None:
        x, z = blocks.signals(atoms.array, [estimate, other], False)
    else:
        x, z = problem.signal(estimate), problem.signal(other)
    if problem.spectrum is not None:
        shape = problem.spectrum.shape
        return metrics.relative_error(z.reshape(shape), x.reshape(shape), "fourier")
    return _core.aligned_distance(x, z, mirrored)


def distance_of_modes(problem: Problem, fit: Regression, other: Regression) -> float:
    """Return the relative distance between two sets of modes, up to a unitary mixing."""
    x, z = (scatter(one.all_modes, one.estimate.support, problem.space.n) for one in (fit, other))
    overlap = max(
        np.linalg.norm(x @ twin.T, "nuc")
        for twin in [z.conj(), z][: 1 + _ignores_conjugation(problem)]
    )
    return math.sqrt(max(norm(x) ** 2 + norm(z) ** 2 - 2 * overlap, 0)) / (norm(x) + TINY)


def departures(problem: Problem, estimate: Estimate, others: list[Estimate]) -> Array:
    """Return each of `others` minus `estimate` on the support of that, with phases aligned."""
    theirs = np.zeros((len(others), problem.space.n), estimate.values.dtype)
    for row, (support, values) in zip(theirs, others, strict=True):
        row[support] = values
    theirs = theirs[:, estimate.support]
    if not problem.setup.fixes_phase:
        theirs *= phase(theirs.conj() @ estimate.values + TINY)[:, None]
    return theirs - estimate.values


def have_same_intensities(fit: Regression, other: Regression, slack: float = 0.0) -> bool:
    """Return whether two noisy fits predict readings that no experiment could tell apart.

    `slack` is the share of the misfit by which a fit may have stopped short of its minimum.
    """
    change = fit.likelihood.linearise(fit.intensity, fit.background)[1]
    change -= fit.likelihood.linearise(other.intensity, other.background)[1]
    return is_invisible(fit, float(change @ change), slack)


def is_invisible(fit: Regression, change: float, slack: float = 0.0) -> bool:
    """Return whether no experiment could show this squared change of the whitened residuals."""
    return change < fit.misfit * (TWIN_CHI_SQUARED / fit.likelihood.count + slack)


def _ignores_conjugation(problem: Problem) -> bool:
    """Return whether the operator is known to give x and its conjugate the same intensities.

    A sparse fit finds a less obvious conjugate twin by a move, which saves the products with A.
    """
    if (reference := problem.setup.terms.reference) is not None:
        return not (problem.setup.given.is_complex or reference.dtype.kind == "c")
    if not problem.setup.given.is_complex:
        return True
    dense = not (problem.prior.sparse or problem.real or problem.spectrum)
    return dense and problem.setup.basis is None and problem.diagnostics.ignores_conjugation


def symmetries(problem: Problem, estimate: Estimate, x: Array, error: float) -> list[str]:
    """Return the names of the symmetries that map x to another signal that is also allowed."""
    names: list[str] = []
    if not len(estimate.support):
        return names
    mirrors = x.dtype.kind == "c" and _ignores_conjugation(problem)
    if mirrors and metrics.relative_error(x.conj(), x) > max(
        SAME_IF_EXACT, min(error, NEARLY_REAL)
    ):
        names.append("conjugate")
    if problem.shows_points:
        names += _placements(problem, estimate)
    elif problem.spectrum is not None and problem.setup.support is None:
        names += _reversal_in_basis(problem, estimate, x)
    return names


def _placements(problem: Problem, estimate: Estimate) -> list[str]:
    """Return "shift" and "reversal", each if such a copy fits within the allowed pixels."""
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
    """Return ["reversal"] if the reversed object is as sparse, as in a Haar or cosine basis."""
    assert problem.spectrum is not None and problem.setup.basis is not None
    twin = np.flip(x.reshape(problem.spectrum.shape)).conj().ravel()
    sizes = abs(problem.setup.basis.backward(twin))
    as_sparse = np.count_nonzero(sizes > SAME_IF_EXACT * sizes.max()) <= len(estimate.support)
    return ["reversal"] * bool(as_sparse and problem.setup.basis.traits.orthonormal)


def may_be_homometric(problem: Problem, estimate: Estimate) -> bool:
    """Return whether other points may share the autocorrelation of these. Points of generic sizes
    have no such twin, unless they are evenly spaced; sets of equal points, and convolutions,
    may."""
    diffraction, size = problem.A.traits.diffraction, len(estimate.support)
    if not (problem.shows_points and 2 < size <= MOST_HOMOMETRIC):
        return False
    assert diffraction is not None and diffraction.pixels is not None
    first, second = np.triu_indices(size, 1)
    products = np.sort(abs(estimate.values[first] * estimate.values[second]))
    spacings = np.diff(np.sort(diffraction.pixels[estimate.support]))
    tie = math.sqrt(problem.rounding) / size
    return bool(np.ptp(spacings) == 0 or (np.diff(products) < tie * products[1:]).any())
