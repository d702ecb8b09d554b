"""Guesses at the few largest entries, for the searches to start from."""

import numpy as np

from grahtp._types import Array
from grahtp.auto.evened import Centred
from grahtp.auto.products import Products
from grahtp.auto.search import Search


class Seeds:
    """Single columns, ranked by their marginals. A seed is a row with a guessed energy."""

    def __init__(self, search: Search) -> None:
        model = search.balance.model
        self.search, self.model, self.products = search, model, Products(model, search.problem)
        self.batch = min(max(2**22 // (model.m + model.n), 1), 24)
        # Greedy growth is the slower search on a large matrix, and seldom the one that helps.
        self.greedy_batch = 24 if model.m * model.n <= 2**18 else min(4, self.batch)
        excess = (model.marginals - model.nu) * np.sqrt(model.m)
        self.score = (excess - np.median(excess)) / max(excess.std(), 1.0)
        """Evidence, in standard deviations, that each column is in the support."""
        # Where all entries share one modulus the scores are all zero, and chance decides.
        if isinstance(model.A, Centred):
            self.score[-1] = 0.4 * np.sqrt(model.m)  # the shared part is seldom small
        self.order = np.argsort(-self.score + 1e-3 * search.rng.random(model.n))

    def single(self, first: int, count: int) -> Array:
        model, rng = self.model, self.search.rng
        chosen = self.order[np.arange(first, first + count) % model.n]
        energy = np.clip(self.score[chosen] / np.sqrt(model.m), max(1 / model.s, 0.1), 0.6)
        seeds = np.zeros((count, model.n), self.products.signal_type)
        seeds[np.arange(count), chosen] = np.sqrt(energy)
        if first + count > model.n or not (model.real or model.A.is_complex):
            # Once every column has had its turn, or where a real A would keep the search real,
            # a second column is drawn.
            other = self.order[(rng.random(count) ** 2 * model.n).astype(int)]
            turn = rng.choice([-1, 1], count) if model.real else np.exp(6.28j * rng.random(count))
            seeds[np.arange(count), other] += 0.7 * np.sqrt(energy) * turn
        return seeds
