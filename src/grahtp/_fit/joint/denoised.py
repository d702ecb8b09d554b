"""The posterior mean behind any instrument, by vector AMP on the linearised regression.

Two parts take turns, and each passes on only what it knows beyond the other's guess. One is a
Gauss-Newton step that is pulled towards the prior's guess, and the other is the prior's denoiser.
"""

import math
from typing import NamedTuple

import numpy as np

from grahtp._fit.dense.variances import random_signs
from grahtp._fit.joint.descent import advanced
from grahtp._fit.joint.jacobian import Jacobian
from grahtp._fit.joint.point import Point
from grahtp._problem.stack import STABLE_GAIN
from grahtp._types import TINY, Array, Estimate, NotFinite, norm

DENOISING_ROUNDS, DENOISING_DAMPING = 40, 0.7
SHARE_RANGE = 1e-4, 0.98  # of a guess in a posterior, for the extrinsic part to exist
STILL_SHARE = 0.01  # a run ends when a round moves the mean by this share of its variance
FIRST_ERROR = 0.02  # the least relative error that a start is taken to have


class Denoised(NamedTuple):
    mean: Point
    variance: float  # of one entry
    guess: Array  # the modes as the prior has them, without what the readings add


def denoised(point: Point) -> Denoised:
    """Return the posterior near a point."""
    problem, scale = point.problem, float(point.scales[0])
    size, parts = point.modes.view(float).size, problem.space.parts
    probe = random_signs(1, size)
    centre = mean = Jacobian(point).unknowns(point.modes[None])
    variance = max(point.residual, FIRST_ERROR) ** 2 * norm(centre) ** 2 / size or 1 / size
    for _ in range(DENOISING_ROUNDS):
        J = Jacobian(point)
        ridge = max(point.variance, point.likelihood.level) / variance
        pull = J.unknowns(point.modes[None]) - centre
        pulls, misses = np.concatenate([pull, probe]), np.stack([point.whitened, 0 * point.slope])
        step, drawn = pulls + J.solve(misses - J.forward(pulls), ridge)
        share = np.clip(drawn @ probe[0] / size, *SHARE_RANGE)
        point = advanced(J, step[None], ridge, pull)[0].but()
        point.freedom, point.ridge = 1 - share, ridge
        moved = J.unknowns(point.modes[None]) - centre
        # How far the readings move the guess shows its error, of which a denoiser may be too sure.
        variance = max(variance, norm(moved) ** 2 / (size * point.freedom))
        noisy = centre + moved / point.freedom
        noise, before = variance * share / (1 - share), mean
        mean, share = _posterior(point, noisy, noise, scale)
        damping = min(DENOISING_DAMPING, STABLE_GAIN * point.freedom)
        centre = centre + damping * ((mean - share * noisy) / (1 - share) - centre)
        variance += damping * (noise * share / (1 - share) - variance)
        problem_mean = J.values(mean)[0]
        point.budget.monitor.record(Estimate(point.support, problem_mean[0]), point.residual)
        if norm(mean - before) ** 2 < STILL_SHARE * damping * noise * share * size:
            break
        if point.residual <= problem.tol:
            break
    return Denoised(point.but(problem_mean), noise * share * parts * scale**2, J.values(centre)[0])


def _posterior(point: Point, noisy: Array, noise: float, scale: float) -> tuple[Array, float]:
    """Return the prior's posterior mean, and its variance as a share of the noise."""
    problem, count = point.problem, len(point.modes)
    size = norm(noisy) / math.sqrt(count) + TINY  # a prior expects signals of unit norm
    space = problem.space._replace(unit=size * scale * math.sqrt(problem.unit))
    stack = (noisy / size).astype(np.float32).reshape(count, -1).view("f" if space.real else "F")
    each = np.full(count, max(space.parts * noise / size**2, 1e-12 / space.n), np.float32)
    if not np.isfinite(stack).all() or not np.isfinite(each).all():
        raise NotFinite("the posterior mean has diverged")
    mean, variance = problem.prior.posterior(space, stack, each, space.n)
    mean = np.ascontiguousarray(mean, point.modes.dtype).reshape(1, -1).view(float) * size
    return mean, float(np.clip(np.mean(variance / each) / space.n, *SHARE_RANGE))
