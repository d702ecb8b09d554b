"""Generalised approximate message passing (Schniter and Rangan 2015), from many seeds at once.

Each round infers the fields from their amplitudes, then each coefficient from the fields under a
Bernoulli-Gaussian prior. It needs far fewer readings than thresholding, because it keeps its doubt
about every column. It assumes that the entries of A are independent, with zero mean.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, logsumexp

from grahtp import _core
from grahtp._model import Model
from grahtp._types import Array, Estimate
from grahtp.auto.seeds import Seeds

ROUNDS = 60
DAMPING = 0.7
LEARNING = 0.15  # how fast a run's sparsity follows what it finds
FITTED = 4e-3  # a mean squared misfit from which Gauss-Newton will finish


def prior_log_odds(model: Model, score: Array) -> Array:
    """Of each coefficient being nonzero, given its marginal score."""
    freedom, s = 1 if model.real else 2, min(model.s, model.n / 2)
    energies = chdtri(freedom, (np.arange(24) + 0.5) / 24) / (freedom * s)
    shifts = np.sqrt(model.m) * energies * min(score.std(), 1.0)
    levels = np.linspace(score.min(), score.max(), 256)
    evidence = logsumexp(levels[:, None] * shifts - shifts**2 / 2, axis=1, b=1 / 24)
    evidence = np.clip(np.interp(score, levels, evidence), -6, 12)
    return (np.log(s / (model.n - s)) + evidence).astype(np.float32)


class Messages:
    def __init__(self, seeds: Seeds) -> None:
        self.search, self.model, self.products = seeds.search, seeds.model, seeds.products
        self.odds = prior_log_odds(self.model, seeds.score)
        self.amplitude = self.model.b.astype(np.float32)

    def run(self, seeds: Array) -> Iterator[Estimate]:
        """Offers the posterior mean of the run that fits best."""
        model, products, problem = self.model, self.products, self.search.problem
        mean = np.array(abs(seeds) if problem.nonnegative else seeds).view(np.float32)
        anchor = mean.copy()
        spread = 1 - np.minimum((mean**2).sum(axis=1), 0.9)  # the variance of a field
        residual = np.zeros((len(seeds), model.m * (1 + model.is_complex)), np.float32)
        sparsity = np.full(len(seeds), model.s, np.float32)
        share = 0.5 if model.real and model.is_complex else 1.0  # of the noise, for a real part
        for turn in range(ROUNDS):
            fields = products.forward(mean)
            misfit = ((np.abs(fields.view(products.field_type)) - self.amplitude) ** 2).mean(axis=1)
            misfit[~(misfit < 1e6)] = np.inf
            if not FITTED < misfit.min() < np.inf or turn == ROUNDS - 1:
                break
            lost = misfit == np.inf  # such a run has diverged, and must not overflow
            mean[lost] = anchor[lost] = fields[lost] = residual[lost] = misfit[lost] = 0
            spread = np.fmin(np.maximum(spread, misfit), 1e6)  # or the variances would collapse
            damping = DAMPING if turn else 1.0
            step = 1 / (_core.observe(fields, self.amplitude, spread, damping, residual) + 1e-6)
            prior = self.odds, 1 / sparsity, np.log(sparsity / np.float32(model.s))
            back = products.backward(residual)
            variance, active = _core.denoise(
                back, step, step * share, *prior, damping, problem.nonnegative, mean, anchor
            )
            spread = DAMPING * variance + (1 - DAMPING) * spread + 1e-6
            if turn > 10:
                sparsity += LEARNING * (np.clip(active, 1, 1 + model.m / 4) - sparsity)
            self.search.effort.spend(2 * max(len(seeds), 3) * self.search.effort.product, calls=8)
        best = int(misfit.argmin())
        z = mean[best].view(products.signal_type)
        if np.isfinite(z).all():
            yield self.search.balance.estimate(z, int(1.3 * sparsity[best]) + 1)
