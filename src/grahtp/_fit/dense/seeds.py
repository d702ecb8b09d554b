"""Starts for a dense signal: a constant as large as the readings suggest, plus a random part.

A photograph or a pupil is mostly its mean, so the constant start shortens its search.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from grahtp._fit import noise_sums
from grahtp._fit.fit import Candidate
from grahtp._problem.budget import Budget
from grahtp._problem.stack import UNUSED_VARIANCE, FrameView
from grahtp._types import Array, norm
from grahtp.sensing.protocol import scatter

MOST_CONSTANT_SHARE = 0.9  # of the intensity
RANDOM_SHARES = 0.01, 0.1  # of the intensity: in the first start, and in later ones
MOST_SHARED_NUMBERS = 2**10
START_VARIANCE = 1e-3  # of a given start, unless its misfit shows more


class Seed(NamedTuple):
    signal: Array  # in the scaling of the least squares
    variance: float  # the variance of its fields


def seed(view: FrameView, candidate: Candidate, budget: Budget) -> Seed:
    """Return the candidate as a seed. For an empty one, return the random seed of its start."""
    problem, system, (support, values) = view.problem, view.system, candidate.estimate
    kind, number = system.stacks.signal_type, candidate.start - 1
    if len(support):
        return Seed((scatter(values, support, system.n) / view.units).astype(kind), START_VARIANCE)
    # Every other restart omits the constant part, in case it leads to a false minimum.
    share = 0.0 if number % 2 and not problem.prior.spatial else _flat_share(view)
    rng, count = budget.monitor.limits.rng, problem.space.parts * system.n
    is_shared = not number and count <= MOST_SHARED_NUMBERS
    random = (
        _first_numbers(rng, count)
        if type(rng) is int and is_shared
        else budget.rng.standard_normal(count, "f")
    )
    random = random.view(kind)
    size = math.sqrt(RANDOM_SHARES[number > 0] / (problem.space.parts * system.n))
    if number and problem.prior.spatial:  # white noise would only be smoothed away
        return Seed(math.sqrt(share / 2) * (system.flat[0] + _smooth(view, random)), 1 - share / 2)
    return Seed(math.sqrt(share) * system.flat[0] + size * random, 1 - share)


@lru_cache(2)
def _first_numbers(seed: int, count: int) -> Array:
    """Return the random part of the first start. A generator for each small frame would be slow."""
    return np.random.default_rng([seed, 1]).standard_normal(count, np.float32)


def _smooth(view: FrameView, white: Array) -> Array:
    """Return white noise denoised by the prior, scaled to the norm of the constant signal."""
    problem, flat = view.problem, view.system.flat[0]
    space = problem.space._replace(nonnegative=False, unit=view.user_unit)
    noisy, noise = white * abs(flat).max(), space.parts * abs(flat).max(keepdims=True) ** 2
    smooth = problem.prior.posterior(space, noisy[None], noise, space.n).mean[0]
    return smooth * (norm(flat) / (norm(smooth) + 1e-30))


def _flat_share(view: FrameView) -> float:
    """Return the slope of the readings against the intensities of a constant signal, clipped."""
    values, noise = view.amplitudes
    slope = noise_sums.slope_of_squares(view.system.flat[1], values, noise, UNUSED_VARIANCE / 2)
    return min(max(slope, 0.0), MOST_CONSTANT_SHARE)
