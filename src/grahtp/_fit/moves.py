"""Neighbourhood moves from a fit to possible twins or better minima that Gauss-Newton misses."""

from collections.abc import Iterator

import numpy as np

from grahtp._fit import blocks
from grahtp._fit.fit import Regression
from grahtp._problem.problem import Problem
from grahtp._types import HEAVY_TAILED_KURTOSIS, TINY, Array, Estimate, Indices, phase, power
from grahtp.sensing.diagnostics import scattered
from grahtp.sensing.fourier import last_axes
from grahtp.sensing.protocol import ROUND_OFF, scatter

Move = tuple[str, Estimate]  # the name is the ambiguity to report if the intensities are the same

UNIMODULAR_MOVES_KURTOSIS = 1.05  # columns with a lower kurtosis count as unimodular
MOST_SHIFT_MOVES, MOST_FLIPS = 10, 4
SHIFT_ROWS, MOST_SHIFT_COLUMNS = 64, 2048  # rows compared; the largest n that is searched
MASK_TEST_POINTS, MOST_MASK_SHIFTS = 24, 256  # points that screen shifts; shifts kept
SAME_PHASE = 1e-3  # radians
MOST_GROUPED = 32  # the largest support for which flips and shifted copies are tried
MOST_SHARED_READINGS = 2  # more exact readings than this fix the phase between two groups
MOST_SWAPS = 12
MOST_SWAP_COST = 60  # in chi-squared; a swap that would cost more is not tried


def is_coded(problem: Problem) -> bool:
    """Return whether A takes the patterns of pixels behind masks."""
    diffraction = problem.A.traits.diffraction
    return bool(diffraction and diffraction.masks is not None and diffraction.pixels is not None)


def on_support(problem: Problem, fit: Regression, kurtosis: float) -> Iterator[Move]:
    """Yield moves to other values on the same columns, and to the same values on shifted ones."""
    (support, values), A, exact = fit.estimate, problem.A, fit.residual <= problem.exact
    if is_coded(problem):
        yield from _behind_masks(problem, fit.estimate)
        if exact and fit.size > 2:
            return
    columns = problem.equilibrated_columns(support)
    coefficients, (row, spread) = values / A.column_scales[support], blocks.evenness(columns)
    if not problem.real and fit.size > 1:  # the columns may be real up to row and column phases
        yield "conjugate", Estimate(support, values.conj() * phase(columns[row].conj()) ** 2)
    if spread < UNIMODULAR_MOVES_KURTOSIS:
        yield from _behind_one_modulus(problem, fit.estimate, abs(coefficients))
    elif kurtosis > HEAVY_TAILED_KURTOSIS and 1 < fit.size <= MOST_GROUPED:
        for turns in _flips(problem, columns * coefficients, exact):
            yield "twin", Estimate(support, turns * values)


def _flips(problem: Problem, fields: Array, exact: bool) -> Array:
    """Return the phase factors, each rotating one group of entries, that fit the readings best."""
    energies = power(fields)
    groups = blocks.linked_groups(energies.T @ energies)
    if exact:
        nonzero = energies > ROUND_OFF
        groups = groups[
            np.sum((groups @ nonzero.T) & (~groups @ nonzero.T), axis=1) <= MOST_SHARED_READINGS
        ]
    angles = np.array([-1] if problem.real else [-1, 1j, -1j], fields.dtype)
    seen = np.sqrt(np.maximum(problem.y, 0) / problem.diagnostics.row_energies) * problem.inliers
    fields = fields * problem.inliers[:, None]
    misfits = blocks.turned_misfits(fields, groups, angles, seen).ravel()
    best = misfits.argsort()[:MOST_FLIPS]
    angle, group = np.divmod(best, max(len(groups), 1))
    angles = angles.real if problem.real else angles
    return np.where(groups[group], angles[angle, None], 1)


def _behind_one_modulus(problem: Problem, estimate: Estimate, sizes: Array) -> Iterator[Move]:
    """Yield the moves for a unimodular matrix.

    A single entry fits on any column, and two show only the product and the sum of their energies.
    """
    (support, values), n = estimate, problem.space.n
    if len(support) == 1:
        yield "twin", Estimate((support + 1) % n, values)
        return
    pair, exchanged = np.argsort(sizes)[-2:], values.copy()
    exchanged[pair] *= sizes[pair[::-1]] / sizes[pair]
    yield "twin", Estimate(support, exchanged)
    if (
        not problem.A.traits.diffraction
        and len(support) <= MOST_GROUPED
        and problem.diagnostics.has_shift_structure
    ):
        yield from _shifted_copies(problem, Estimate(support, values).keep(np.argsort(-sizes)))


def _shifted_copies(problem: Problem, estimate: Estimate) -> Iterator[Move]:
    """Yield moves to columns with the same mutual products, as of a shifted or reversed object.

    The largest entry is put on each column in turn, and the others go where the products agree.
    """
    (support, values), (m, n) = estimate, problem.A.shape
    if n > MOST_SHIFT_COLUMNS:
        return
    rows = scattered(m, SHIFT_ROWS)
    waves = phase(problem.A.select(rows).columns(np.arange(n))).astype(np.complex64)
    scales, products = problem.A.column_scales, waves[:, support] * waves[:, support[:1]].conj()
    sizes = values / scales[support]
    for name, given in (("shift", np.asarray), ("reversal", np.conjugate)):
        anchors = np.delete(np.arange(n), support[0] if name == "shift" else [])
        places, turns = _matched(waves, anchors, given(products), power(sizes), problem.real)
        for place, turn in zip(places, turns, strict=True):
            if len(set(place)) == len(place):
                yield name, Estimate(place.copy(), given(sizes) * phase(turn) * scales[place])


def _matched(
    waves: Array, anchors: Indices, products: Array, weights: Array, real: bool
) -> tuple[Array, Array]:
    """Return the sets of columns that best match the products, and the factor for each column."""
    places, turns, scores = anchors[:, None], np.ones((len(anchors), 1)), np.zeros(len(anchors))
    for wanted, weight in zip(products.T[1:], weights[1:], strict=True):
        matches = (waves[:, places[:, 0]].T * wanted) @ waves.conj() / len(waves)
        matches = matches.real if real else matches
        best = abs(matches).argmax(axis=1)
        turn = matches[np.arange(len(best)), best]
        scores = scores + weight * power(turn)
        kept = np.argsort(-scores)[: max(len(scores) // 2, MOST_SHIFT_MOVES)]
        places, turns, scores = np.c_[places, best][kept], np.c_[turns, turn][kept], scores[kept]
    return places[:MOST_SHIFT_MOVES], turns[:MOST_SHIFT_MOVES]


def _behind_masks(problem: Problem, estimate: Estimate) -> Iterator[Move]:
    """Yield the shifts and reversals under which every mask modulates the points as before."""
    diffraction = problem.A.traits.diffraction
    assert diffraction and diffraction.masks is not None and diffraction.pixels is not None
    shape, masks, pixels = diffraction.shape, diffraction.masks, diffraction.pixels
    places = np.array(np.unravel_index(pixels[estimate.support], shape))
    contrast = masks[0] * masks[-1].conj()  # two masks rule out most, and the fit does the rest
    column = scatter(np.arange(1, len(pixels) + 1), pixels, contrast.size) - 1
    for name, sign in (("shift", 1), ("reversal", -1)):
        waves = masks[(slice(None), *places)] * estimate.values
        waves = waves if sign > 0 else waves.conj()
        wanted = phase(waves[0] * waves[-1].conj()).conj()
        shifts = _alike_shifts(contrast, sign * places.T, wanted)[:MOST_MASK_SHIFTS]
        moved = tuple(
            np.moveaxis((sign * places + shifts[:, :, None]) % np.array(shape)[:, None], 1, 0)
        )
        values = waves[0] / (masks[(0, *moved)] + TINY)
        ratios = masks[(slice(None), *moved)] * values * waves[:, None].conj()
        same = (abs(ratios.sum(axis=-1)) >= (1 - 1e-6) * abs(ratios).sum(axis=-1)).all(axis=0)
        supports = column[np.ravel_multi_index(moved, shape)]
        same &= (supports >= 0).all(axis=1) & ~np.isin(supports, estimate.support).all(axis=1)
        for support, twin in list(zip(supports[same], values[same], strict=True))[
            :MOST_SHIFT_MOVES
        ]:
            twin = (twin / phase(twin[:1])).real.copy() if problem.real else twin.astype(complex)
            yield name, Estimate(support, twin)


def _alike_shifts(contrast: Array, places: Array, turns: Array) -> Array:
    """Return the shifts under which the contrast at all `places`, times `turns`, has one phase."""
    shape, axes = contrast.shape, last_axes(contrast.shape)
    first = np.roll(contrast, -places[0], axes)
    alike = first != 0
    if len(places) > 1:  # most shifts fail at once, so only this pair is compared on the grid
        other = np.roll(contrast, -places[1], axes)
        alike &= _is_positive(first * other.conj() * (turns[0] * turns[1].conj()))
    shifts, first = np.argwhere(alike), first[alike] * turns[0]
    for place, turn in zip(places[2:MASK_TEST_POINTS], turns[2:], strict=False):
        other = contrast.take(np.ravel_multi_index((shifts + place).T, shape, "wrap"))
        alike = _is_positive(first * (other * turn).conj())
        shifts, first = shifts[alike], first[alike]
    return shifts


def _is_positive(values: Array) -> Array:
    return abs(values.imag) <= SAME_PHASE * values.real


def swaps(problem: Problem, fit: Regression, others: Indices, strengths: Array) -> list[Move]:
    """Return the moves that exchange one column for one of `others` and change the fields least."""
    both, values = np.concatenate([fit.estimate.support, others]), fit.estimate.values
    columns, scales = problem.equilibrated_columns(both), problem.A.column_scales[both]
    found = blocks.swaps(columns, both, values, scales, strengths, MOST_SWAPS, MOST_SWAP_COST)
    return [("twin", estimate) for estimate in found]
