"""Generalised approximate message passing (Schniter and Rangan 2015), from many seeds at once.

Each round infers the fields from their amplitudes, then each coefficient from the fields under a
Bernoulli-Gaussian prior. It needs far fewer readings than thresholding, because it keeps its doubt
about every column. It assumes entries of A that are independent, with zero mean.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, logsumexp

from grahtp import _core
from grahtp._model import Model
from grahtp._types import Array, Estimate
from grahtp.auto.products import Products
from grahtp.auto.search import Search

ROUNDS = 60
DAMPING = 0.7
LEARN=0.0
FLOOR=1.0
LOG=[]


def prior_log_odds(model: Model, score: Array) -> Array:
    """Of each coefficient being nonzero, given its marginal score."""
    freedom, s = 1 if model.real else 2, min(model.s, model.n / 2)
    energies = chdtri(freedom, (np.arange(24) + 0.5) / 24) / (freedom * s)
    shifts = np.sqrt(model.m) * energies * min(score.std(), 1.0)
    evidence = logsumexp(score[:, None] * shifts - shifts**2 / 2, axis=1, b=1 / 24)
    return (np.log(s / (model.n - s)) + np.clip(evidence, -6, 12)).astype(np.float32)


def pass_messages(
    search: Search, products: Products, odds: Array, seeds: Array
) -> Iterator[Estimate]:
    """Offers the posterior mean of the run that fits best."""
    model, nonnegative = search.balance.model, search.problem.nonnegative
    amplitude = model.b.astype(np.float32)
    mean = np.ascontiguousarray(seeds).view(np.float32).copy()
    anchor, spread = mean.copy(), 1 - np.minimum((mean**2).sum(axis=1), 0.9)
    residual = np.zeros((len(seeds), model.m * (1 + model.is_complex)), np.float32)
    size = np.full(len(seeds), model.s, np.float32)
    share = 0.5 if model.real and model.is_complex else 1.0  # of the noise that a real part gets
    if nonnegative:
        anchor, mean = abs(anchor), abs(mean)
    for turn in range(ROUNDS):
        fields = products.forward(mean)
        misfit = np.nan_to_num(
            ((abs(fields.view(products.field_type)) - amplitude) ** 2).mean(axis=1), nan=np.inf
        )
        LOG.append(misfit)
        if misfit.min() < 4e-3 or turn == ROUNDS - 1:
            break
        damping = DAMPING if turn else 1.0
        spread = np.maximum(spread, FLOOR*misfit)  # without this floor the variances collapse
        step = 1 / _core.observe(fields, amplitude, spread, damping, residual)
        back = products.backward(residual)
        shift = np.log(size / np.float32(model.s))
        variance, active = _core.denoise(
            back, odds, step, step * share, 1 / size, shift, damping, nonnegative, mean, anchor
        )
        spread = DAMPING * variance + (1 - DAMPING) * spread
        size += LEARN * (np.clip(active, 1, model.m / 4) - size)
        search.effort.spend(2 * max(len(seeds), 3) * search.product_cost, calls=12)
    best = int(misfit.argmin())
    z = mean[best].view(products.signal_type)
    if np.isfinite(z).all():
        yield search.balance.estimate(z, int(1.3 * size[best]) + 1)
