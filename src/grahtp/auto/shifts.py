"""The way out of the false minima of coded diffraction.

One pattern alone cannot tell a signal from its shift or its reversal, so searches often find the
right shape in the wrong place. Only in the right place do the masks turn the autocorrelations of
all the patterns into agreement.
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np
from scipy import fft

from grahtp import _core
from grahtp._types import Array, Estimate, power
from grahtp.auto.search import Search
from grahtp.sensing.coded import CodedDiffraction
from grahtp.sensing.protocol import scatter

ANCHORS = 10  # the largest entries, whose pairs are compared
TRIES = 3


def with_shifts(
    search: Search, A: CodedDiffraction, rungs: Iterator[Estimate]
) -> Iterator[Estimate]:
    """The candidates of `rungs`, and after each that is the best so far, its likeliest shifts."""
    lags, tried = _autocorrelations(search, A), None
    if search.problem.start is None and (search.problem.s or 0) <= 3 * ANCHORS:
        yield from islice(_shifted(search, A, lags, _shape_from_lags(search, A, lags)), 1)
    for candidate in rungs:
        yield candidate
        while search.best is not None and search.best[0] is not tried:
            tried = search.best[0]
            if tried.size > 1:
                yield from _shifted(search, A, lags, tried.estimate)


def _autocorrelations(search: Search, A: CodedDiffraction) -> Array:
    """One for each pattern. Its entry a - b holds mask[a] x[a] conj(mask[b] x[b])."""
    y, rows = search.balance.y, search.problem.rows
    y = np.where(search.balance.sound, y - y[search.balance.sound].mean(), 0)
    patterns = (y if rows is None else scatter(y, rows, A.shape[0])).reshape(A.masks.shape)
    return fft.ifftn(fft.ifftshift(patterns, A.axes) if A.centered else patterns, axes=A.axes)


def _agreement(search: Search, A: CodedDiffraction, lags: Array, a: Array, b: Array) -> Array:
    """For each shift d, how well the patterns agree that a + d and b + d are both lit."""
    search.effort.spend(100.0 * A.masks.size)
    turned = np.roll(A.masks, -a, A.axes).conj() * np.roll(A.masks, -b, A.axes)
    terms = np.tensordot(lags[(slice(None), *(a - b) % A.signal_shape)], turned, 1)
    return power(terms) / (power(turned).sum(axis=0) + 1e-300)


def _shape_from_lags(search: Search, A: CodedDiffraction, lags: Array) -> Estimate:
    """A few places whose differences are all strong lags: the shape of a very sparse signal."""
    strength = power(lags).sum(axis=0)
    strength.flat[0] = 0
    support, weakest = [0], strength
    while (
        len(support) < min(ANCHORS, search.balance.sparsity)
        and weakest.max() > 1e-3 * strength.max()
    ):
        support.append(int(weakest.argmax()))
        place = np.unravel_index(support[-1], A.signal_shape)
        weakest = np.minimum(weakest, np.roll(strength, place, A.axes))
    return Estimate(
        np.array(support), np.full(len(support), np.sqrt(search.balance.level / len(support)))
    )


def _shifted(
    search: Search, A: CodedDiffraction, lags: Array, estimate: Estimate
) -> Iterator[Estimate]:
    shape = A.signal_shape
    anchors = estimate.keep(_core.top(abs(estimate.values), ANCHORS))
    places = np.transpose(np.unravel_index(anchors.support, shape))
    agreement = np.zeros((2, *shape))
    for total, twin in zip(agreement, (places, -places), strict=True):
        for a, b in combinations(twin, 2):
            total += _agreement(search, A, lags, a, b)
    for best in np.argsort(-agreement, axis=None)[:TRIES]:
        reverse, *shift = np.unravel_index(best, agreement.shape)
        moved = ((-places if reverse else places) + shift) % shape
        support = np.ravel_multi_index(moved.T, shape)
        # The values follow from the spectral matrix on the moved support.
        masks, lag = A.flat[:, support], np.moveaxis((moved[:, None] - moved) % shape, -1, 0)
        Y = np.einsum("la,lab,lb->ab", masks.conj(), lags[(slice(None), *lag)], masks)
        direction = np.linalg.eigh(Y.real if search.problem.real else Y)[1][:, -1]
        yield Estimate(support, direction * np.linalg.norm(anchors.values))
