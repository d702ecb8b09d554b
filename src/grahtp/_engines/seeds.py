"""Guesses at the few largest entries, for the searches to start from."""

import numpy as np

from grahtp._problem.equilibrated import Equilibrated
from grahtp._types import Array

# Set on the gate's "few readings" and "0/1" cases.
LEAST_ENERGY, MOST_ENERGY = 0.1, 0.6  # the share of the signal that a seed is taken to hold
SHARED_ENERGY = 0.4  # of the part that all columns share, which is seldom small
SECOND_SIZE = 0.7  # of a second column, beside the first
TIE = 1e-3  # of their error: marginals this close count as equal
MOST_AT_ONCE, MOST_ENTRIES = 24, 2**22  # seeds in a batch, and the entries of their vectors


class Seeds:
    """Single columns, the largest marginal first. A seed is a row, with a guessed energy."""

    def __init__(self, view: Equilibrated, rng: np.random.Generator) -> None:
        self.view, self.rng, self.drawn = view, rng, 0
        self.batch = min(max(MOST_ENTRIES // (view.m + view.n), 1), MOST_AT_ONCE)
        error = view.m**-0.5  # of a marginal, by chance
        self.energy = view.marginals - np.median(view.marginals)
        self.energy /= max(self.energy.std() / error, 1.0)
        self.energy[view.n - view.map.shared :] = SHARED_ENERGY
        # Where all entries share one modulus the marginals are all equal, and chance decides.
        self.order = np.argsort(-self.energy + TIE * error * rng.random(view.n))

    def draw(self, count: int) -> Array:
        """The next `count` seeds."""
        view, rng, real = self.view, self.rng, self.view.space.real
        chosen = self.order[np.arange(self.drawn, self.drawn + count) % view.n]
        self.drawn += count
        size = np.sqrt(np.clip(self.energy[chosen], max(1 / view.size, LEAST_ENERGY), MOST_ENERGY))
        seeds = np.zeros((count, view.n), np.float32 if real else np.complex64)
        seeds[np.arange(count), chosen] = size
        if self.drawn > view.n or not (real or view.A.is_complex):
            # Once every column has had its turn, or where a real A would keep the search real,
            # a second column is drawn.
            other = self.order[(rng.random(count) ** 2 * view.n).astype(int)]
            turn = rng.choice([-1, 1], count) if real else np.exp(2j * np.pi * rng.random(count))
            seeds[np.arange(count), other] += SECOND_SIZE * size * turn
        return seeds
