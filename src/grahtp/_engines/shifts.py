"""A search over the shifts and reversals of a very sparse object, for coded diffraction.

One pattern alone cannot tell an object from its shift or its reversal, so searches often find the
right shape in the wrong position. Only in the right position are the autocorrelations of all the
patterns consistent with their masks.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import fft

from grahtp import _core
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._fit.moves import is_coded
from grahtp._problem.budget import Budget
from grahtp._problem.detector import quantile
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Array, Estimate, Indices, norm, power
from grahtp.sensing.fourier import last_axes

# Tuned on the "masks" cases of the regression gate.
# The largest entries, whose pairs are compared. Each gives at least a bit of the position, so a
# large object takes as many as that has.
COMPARED_PIXELS = 10
# Once this many pixels are placed, each further one keeps this share of the shifts, or this many.
UNPRUNED_PIXELS, KEPT_SHIFT_SHARE, FEWEST_KEPT_SHIFTS = 3, 0.25, 2048
MOST_SHIFT_SPARSITY = 3 * COMPARED_PIXELS
TRIED_SHIFTS = 3
TIED_AGREEMENT, LEAST_MASK_ENERGY = 1e-4, 1e-30  # for rounding, and in place of zero
STRONG_LAG_SHARE = 1e-3  # of the power of the strongest lag
PAIR_COST = 100.0  # for the budget, for each reading


def applies(problem: Problem) -> bool:
    # The lags of the largest entries must stand out from those of all other pairs.
    most = max(MOST_SHIFT_SPARSITY, math.isqrt(problem.space.n))
    return is_coded(problem) and problem.start is None and (problem.limit or 0) <= most


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate]:
    patterns = Patterns(problem, budget)
    for placed in islice(patterns.placed(patterns.strong_places(), 1.0), 1):
        yield Candidate(placed.estimate, start=budget.new_start())


def around(estimate: Estimate, problem: Problem, budget: Budget) -> Iterator[Candidate]:
    """Yield the likeliest shifts and reversals of another engine's estimate."""
    if is_coded(problem) and len(estimate.support) > 1:
        patterns = Patterns(problem, budget)
        intensity = power(estimate.values) * problem.A.gains[1][estimate.support]
        anchors = _core.top(intensity, patterns.compared)
        anchors = anchors[np.argsort(-intensity[anchors])]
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
        self.axes, self.flat = last_axes(self.shape), self.masks.reshape(len(self.masks), -1)
        self.flat = (self.flat * (1 / (norm(self.flat) + TINY) * self.flat.size**0.5)).astype("F")
        self.compared = max(COMPARED_PIXELS, self.flat.shape[1].bit_length())
        self.lags = fft.ifftn(diffraction.on_grid(chosen * (y - y[chosen].mean())), axes=self.axes)
        self.column = np.full(math.prod(self.shape), -1)  # of each pixel, if it has one
        self.column[self.pixels] = np.arange(len(self.pixels))

    def strong_places(self) -> Indices:
        """Return a few pixels whose pairwise differences are all strong autocorrelation lags."""
        strength = power(self.lags).sum(axis=0)
        strength.flat[0] = 0
        found, weakest, most = [0], strength, min(self.compared, self.problem.typical_size)
        least = STRONG_LAG_SHARE * strength.max()
        while len(found) < most and weakest.max() > least:
            found.append(int(weakest.argmax()))
            place = np.unravel_index(found[-1], self.shape)
            weakest = np.minimum(weakest, np.roll(strength, place, self.axes))
        return np.array(found)

    def placed(self, pixels: Indices, intensity: float) -> Iterator[Candidate]:
        """Yield the shifts and reversals of `pixels` that fit best, scaled to this intensity."""
        problem, shape = self.problem, self.shape
        places = np.transpose(np.unravel_index(pixels, shape))
        found = [(*one, twin) for twin in (places, -places) for one in self._best_shifts(twin)]
        for _, shift, twin in sorted(found, key=lambda one: -one[0])[:TRIED_SHIFTS]:
            moved = (twin + shift) % shape
            # The values follow from the spectral matrix on the moved support.
            masks = self.masks[(slice(None), *moved.T)]
            lag = np.moveaxis((moved[:, None] - moved) % shape, -1, 0)
            Y = np.einsum("la,lab,lb->ab", masks.conj(), self.lags[(slice(None), *lag)], masks)
            direction = np.linalg.eigh(Y.real if problem.real else Y)[1][:, -1]
            support = self.column[np.ravel_multi_index(moved.T, shape)]
            values = direction * math.sqrt(intensity) * problem.A.column_scales[support]
            yield Candidate(Estimate(support, values).keep(support >= 0))

    def _best_shifts(self, places: Array) -> Iterator[tuple[float, Array]]:
        """Yield the shifts d at which the patterns best agree that all `places` + d are nonzero,
        each after that agreement."""
        shape, lags = self.shape, self.lags.reshape(self.flat.shape).astype("F")
        shifts = np.indices(shape, np.int32).reshape(len(shape), -1)
        agreement, masks = np.zeros(shifts.shape[1], np.float32), list[Array]()
        for count, place in enumerate(places, 1):
            here = self.flat.take(np.ravel_multi_index(shifts + place[:, None], shape, "wrap"), 1)
            for other, there in zip(places, masks, strict=False):
                self.budget.spend(PAIR_COST * here.size)
                turned, lag = (
                    there.conj() * here,
                    np.ravel_multi_index(other - place, shape, "wrap"),
                )
                terms = (lags[:, lag, None] * turned).sum(axis=0)
                agreement += abs(terms) ** 2 / ((abs(turned) ** 2).sum(axis=0) + LEAST_MASK_ENERGY)
            masks.append(here)
            if count >= UNPRUNED_PIXELS and KEPT_SHIFT_SHARE * len(agreement) > FEWEST_KEPT_SHIFTS:
                least = quantile(agreement, 1 - KEPT_SHIFT_SHARE) * (1 - TIED_AGREEMENT)
                kept = np.flatnonzero(agreement >= least)
                shifts, agreement = shifts[:, kept], agreement[kept]
                masks = [mask.take(kept, 1) for mask in masks]
        for best in _core.top(agreement, TRIED_SHIFTS):
            yield float(agreement[best]), shifts[:, best]
