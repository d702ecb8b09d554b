"""Guesses at the few largest entries, for the searches to start from."""

import numpy as np

from grahtp._problem.equilibrated import Equilibrated
from grahtp._types import Array

# Tuned on the "few readings" and "0/1" cases of the regression gate.
LEAST_SEED_ENERGY, MOST_SEED_ENERGY = 0.1, 0.6  # the assumed share of the signal's energy
SHARED_COMPONENT_ENERGY = 0.4  # for the component that all columns share, which is seldom small
SECOND_ENTRY_RATIO = 0.7  # the modulus of a seed's second entry, over that of its first
MARGINAL_TIE_TOLERANCE = 1e-3  # in standard errors: marginals this close count as equal
MOST_BATCH_SEEDS, MOST_SEED_BATCH_ENTRIES = 24, 2**22  # per batch: seeds, and their entries


class Seeds:
    """A source of seeds with one nonzero of guessed energy, in order of decreasing marginal.

    The marginals get noise of `jitter` standard errors.
    """

    def __init__(
        self, view: Equilibrated, rng: np.random.Generator, jitter: float = MARGINAL_TIE_TOLERANCE
    ) -> None:
        self.view, self.rng, self.drawn = view, rng, 0
        self.batch = min(max(MOST_SEED_BATCH_ENTRIES // (view.m + view.n), 1), MOST_BATCH_SEEDS)
        error = view.m**-0.5  # the standard error of a marginal
        self.energy = view.marginals - np.median(view.marginals)
        self.energy /= max(self.energy.std() / error, 1.0)
        self.energy[view.n - view.map.shared :] = SHARED_COMPONENT_ENERGY
        # For a unimodular matrix the marginals are all equal, so the order is random.
        self.order = np.argsort(-self.energy + jitter * error * rng.standard_normal(view.n))

    def draw(self, count: int) -> Array:
        """Return the next `count` seeds, one in each row."""
        view, rng, real = self.view, self.rng, self.view.space.real
        chosen = self.order[np.arange(self.drawn, self.drawn + count) % view.n]
        self.drawn += count
        size = np.sqrt(
            np.clip(self.energy[chosen], max(1 / view.size, LEAST_SEED_ENERGY), MOST_SEED_ENERGY)
        )
        seeds = np.zeros((count, view.n), np.float32 if real else np.complex64)
        seeds[np.arange(count), chosen] = size
        if self.drawn > view.n or not (real or view.A.is_complex):
            # Once every column has had its turn, or where a real A would keep the search real,
            # a second column is drawn.
            other = self.order[(rng.random(count) ** 2 * view.n).astype(int)]
            turn = rng.choice([-1, 1], count) if real else np.exp(2j * np.pi * rng.random(count))
            seeds[np.arange(count), other] += SECOND_ENTRY_RATIO * size * turn
        return seeds
