"""The prior as gamp.py applies it: with caution, and with what the marginals say of each entry.

Under the true prior, a run with few readings soon freezes in a false minimum. A cautious run's
prior claims only a part of the energy, and the run takes the rest for noise. So it drifts on until
it meets a part of the signal. The last rounds use the true prior.
"""

import numpy as np
from scipy.special import gammaincinv

from grahtp import _core
from grahtp._problem.budget import Budget
from grahtp._problem.equilibrated import Equilibrated
from grahtp._types import Array
from grahtp.priors.base import Posterior

# Tuned at n = 512, m = 256, s = 32 and at n = 3000, m = 270, s = 30, on seeds that no figure uses.
CLAIMED_ENERGIES = 0.6, 0.75  # the range over the runs of a batch
CAUTIOUS_SIZE_FACTOR = 1.5  # they can find this many times the usual nonzeros, if s allows that
ODDS_JITTER = 0.7  # the noise on the log odds, without which all batches would end alike
ENERGY_QUANTILES = 16  # over which the size of a nonzero is averaged
MOST_LOG_ODDS = 10.0  # the marginals of a matrix that is not Gaussian may mislead


class BatchPrior:
    """The prior of one batch of runs. `size` is the number of nonzeros that it expects."""

    def __init__(self, budget: Budget, runs: int, cautious: bool) -> None:
        problem, view = budget.problem, budget.problem.equilibrated
        self.prior, self.space, self.size = problem.prior, view.space, view.size
        if cautious and problem.limit:
            self.size = max(min(int(CAUTIOUS_SIZE_FACTOR * view.size), problem.limit), view.size)
        self.claimed = np.linspace(*CLAIMED_ENERGIES, runs, dtype=np.float32)
        self.log_odds = _log_odds(view, self.size)
        if cautious:
            self.log_odds += ODDS_JITTER * budget.rng.standard_normal(view.n, np.float32)

    def posterior(self, noisy: Array, noise: Array) -> Posterior:
        if self.prior.family != "sparse":  # a user's prior takes no odds
            return self.prior.posterior(self.space, noisy, noise, self.size)
        kind = self.size, self.space.real, self.space.nonnegative, self.log_odds
        mean, variance = _core.spike_and_slab(noisy.view(np.float32), noise, *kind)
        return Posterior(mean.view(noisy.dtype), variance)

    def cautious_posterior(self, noisy: Array, noise: Array) -> Posterior:
        roots = np.sqrt(self.claimed)[:, None]
        mean, variance = self.posterior(noisy * (1 / roots), noise / self.claimed)
        return Posterior(mean * roots, variance * self.claimed)


def _log_odds(view: Equilibrated, size: int) -> Array:
    """Return how much each column's marginal raises the log odds that its entry is nonzero."""
    scores = (view.marginals - np.median(view.marginals)) * view.m**0.5
    spread, half = float(scores.std()), view.space.parts / 2
    # A nonzero of Gaussian size shifts its score. Unimodular columns show no shift.
    energies = gammaincinv(half, (np.arange(ENERGY_QUANTILES) + 0.5) / ENERGY_QUANTILES) / half
    shifts = (energies / size * view.m**0.5 * min(spread, 1.0))[:, None]
    odds = (scores / max(spread, 1.0) * shifts - shifts**2 / 2).clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)
    odds = np.log(np.exp(odds).mean(axis=0))
    odds[view.n - view.map.shared :] = 0
    return odds.astype(np.float32)
