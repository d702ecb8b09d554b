"""A search over the shifts and reversals of a very sparse object, for coded diffraction.

One pattern alone cannot tell an object from its shift or its reversal, so searches often find the
right shape in the wrong position. Only in the right position are the autocorrelations of all the
patterns consistent with their masks.
"""

import math
from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np
from scipy import fft

from grahtp import _core
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Array, Estimate, Indices, power
from grahtp.sensing.fourier import last_axes

# Tuned on the "masks" cases of the regression gate.
COMPARED_PIXELS = 10  # the largest entries, whose pairs are compared
MOST_SHIFT_SPARSITY = 3 * COMPARED_PIXELS
TRIED_SHIFTS = 3
STRONG_LAG_SHARE = 1e-3  # of the power of the strongest lag
PAIR_COST = 100.0  # for the budget, for each reading


def _is_coded(problem: Problem) -> bool:
    diffraction = problem.A.traits.diffraction
    return bool(diffraction and diffraction.masks is not None and diffraction.pixels is not None)


def applies(problem: Problem) -> bool:
    return (
        _is_coded(problem) and problem.start is None and (problem.limit or 0) <= MOST_SHIFT_SPARSITY
    )


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate]:
    patterns = Patterns(problem, budget)
    for placed in islice(patterns.placed(patterns.strong_places(), 1.0), 1):
        yield Candidate(placed.estimate, start=budget.new_start())


def around(estimate: Estimate, problem: Problem, budget: Budget) -> Iterator[Candidate]:
    """Yield the likeliest shifts and reversals of another engine's estimate."""
    if _is_coded(problem) and len(estimate.support) > 1:
        patterns = Patterns(problem, budget)
        intensity = power(estimate.values) * problem.A.gains[1][estimate.support]
        anchors = _core.top(intensity, COMPARED_PIXELS)
        yield from patterns.placed(
            patterns.pixels[estimate.support[anchors]], intensity[anchors].sum()
        )


class Patterns:
    """The patterns' autocorrelations. Lag a - b has the term mask[a] x[a] conj(mask[b] x[b])."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        diffraction, y, chosen = problem.A.traits.diffraction, problem.y, problem.informative
        assert diffraction and diffraction.masks is not None and diffraction.pixels is not None
        self.problem, self.budget = problem, budget
        self.masks, self.pixels, self.shape = (
            diffraction.masks,
            diffraction.pixels,
            diffraction.shape,
        )
        self.axes = last_axes(self.shape)
        self.lags = fft.ifftn(diffraction.on_grid(chosen * (y - y[chosen].mean())), axes=self.axes)
        self.column = np.full(math.prod(self.shape), -1)  # of each pixel, if it has one
        self.column[self.pixels] = np.arange(len(self.pixels))

    def strong_places(self) -> Indices:
        """Return a few pixels whose pairwise differences are all strong autocorrelation lags."""
        strength = power(self.lags).sum(axis=0)
        strength.flat[0] = 0
        found, weakest, most = [0], strength, min(COMPARED_PIXELS, self.problem.typical_size)
        while len(found) < most and weakest.max() > STRONG_LAG_SHARE * strength.max():
            found.append(int(weakest.argmax()))
            place = np.unravel_index(found[-1], self.shape)
            weakest = np.minimum(weakest, np.roll(strength, place, self.axes))
        return np.array(found)

    def placed(self, pixels: Indices, intensity: float) -> Iterator[Candidate]:
        """Yield the shifts and reversals of `pixels` that fit best, scaled to this intensity."""
        problem, shape = self.problem, self.shape
        places = np.transpose(np.unravel_index(pixels, shape))
        agreement = np.zeros((2, *shape))
        for total, twin in zip(agreement, (places, -places), strict=True):
            for a, b in combinations(twin, 2):
                total += self._agreement(a, b)
        for best in np.argsort(-agreement, axis=None)[:TRIED_SHIFTS]:
            reverse, *shift = np.unravel_index(best, agreement.shape)
            moved = ((-places if reverse else places) + shift) % shape
            # The values follow from the spectral matrix on the moved support.
            masks = self.masks[(slice(None), *moved.T)]
            lag = np.moveaxis((moved[:, None] - moved) % shape, -1, 0)
            Y = np.einsum("la,lab,lb->ab", masks.conj(), self.lags[(slice(None), *lag)], masks)
            direction = np.linalg.eigh(Y.real if problem.real else Y)[1][:, -1]
            support = self.column[np.ravel_multi_index(moved.T, shape)]
            values = direction * math.sqrt(intensity) * problem.A.column_scales[support]
            yield Candidate(Estimate(support, values).keep(support >= 0))

    def _agreement(self, a: Array, b: Array) -> Array:
        """Return for each shift d how well the patterns agree that a + d and b + d are nonzero."""
        self.budget.spend(PAIR_COST * self.masks.size)
        turned = np.roll(self.masks, -a, self.axes).conj() * np.roll(self.masks, -b, self.axes)
        terms = np.tensordot(self.lags[(slice(None), *(a - b) % self.shape)], turned, 1)
        return power(terms) / (power(turned).sum(axis=0) + TINY)
