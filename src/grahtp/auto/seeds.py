"""Guesses at the few largest entries, for the searches to start from.

The marginals rank single columns. With few readings one right column is too little to go on, so a
beam search looks for small sets of columns on which Y = A^H diag(w) A has a large eigenvalue.
"""

from functools import cached_property

import numpy as np

from grahtp import _core, _threads
from grahtp._model import Model
from grahtp._types import Array, power
from grahtp.auto.products import Products
from grahtp.auto.search import Search

POOL = 3072  # the most columns that the beam search considers
SOFT=3.0
CHILDREN = 6


class Seeds:
    """Hands out seeds as rows, the most promising first, each with the energy it may explain."""

    def __init__(self, search: Search, products: Products) -> None:
        self.search, self.products = search, products
        self.model: Model = search.balance.model
        model = self.model
        excess = (model.marginals - model.nu) * np.sqrt(model.m)
        self.score = (excess - np.median(excess)) / max(excess.std(), 1.0)
        """Evidence, in standard deviations, that each column is in the support."""
        # Where all entries share one modulus the scores are all zero, and chance decides.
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

    @property
    def can_combine(self) -> bool:
        return self.products.columns is not None and min(self.model.s, self.model.n) >= 3

    @cached_property
    def _spectral_matrix(self) -> Array:
        model, pool = self.model, self.order[:POOL]
        assert self.products.columns is not None
        w = (model.y - 1) / (model.y + SOFT)
        w = ((w - w.mean()) / np.mean(w * (model.y - 1)) / model.m).astype(np.float32)
        B = self.products.columns[pool]
        left, right = (B * w).view(self.products.signal_type), B.view(self.products.signal_type)
        self.search.effort.spend(len(pool) * self.search.product_cost * len(pool) / model.n)
        return _threads.matmul(left, right.conj().T)  # row j is column j of Y

    def combined(self, width: int, depth: int, count: int) -> Array:
        """The best `count` sets of `depth` columns that a beam of `width` finds."""
        model, Y = self.model, self._spectral_matrix
        diagonal = Y.diagonal().real
        tags = self.search.rng.integers(2**56, size=len(Y))
        members = np.arange(min(width, len(Y)))[:, None]
        values, strength = np.ones((len(members), 1), Y.dtype), diagonal[members[:, 0]]
        for _ in range(min(depth, model.s, len(Y)) - 1):
            self.search.effort.spend(60.0 * len(members) * len(Y), calls=len(members) // 8)
            parent, new, pull, grown = _children(Y, members, values, strength)
            # The same set is reached in several orders; keep its best showing.
            ranked = np.argsort(-grown)
            label = (tags[members].sum(axis=1)[parent] + tags[new])[ranked]
            best = ranked[np.sort(np.unique(label, return_index=True)[1])[:width]]
            parent, new, pull, strength = parent[best], new[best], pull[best], grown[best]
            ratio = pull / np.maximum(strength - diagonal[new], 1e-6)
            members = np.c_[members[parent], new]
            values = np.c_[values[parent], ratio] / np.sqrt(1 + power(ratio))[:, None]
        chosen = _varied(members, count)
        energy = np.clip(ENERGY * strength[chosen], 0.1, 0.6)
        seeds = np.zeros((len(chosen), model.n), Y.dtype)
        scaled = values[chosen] * np.sqrt(energy)[:, None]
        np.put_along_axis(seeds, self.order[members[chosen]], scaled, axis=1)
        return seeds

ENERGY=0.5
SHARED=0.5

def _children(Y: Array, members: Array, values: Array, strength: Array) -> tuple[Array, ...]:
    """For each set, the columns whose joining raises its eigenvalue most, by a 2 x 2 problem."""
    diagonal, found = Y.diagonal().real, []
    for first in range(0, len(members), 32):
        band = slice(first, first + 32)
        pull = (values[band, None, :] @ Y[members[band]])[:, 0]
        half_gap = (strength[band, None] - diagonal) / 2
        grown = diagonal + half_gap + np.sqrt(half_gap**2 + power(pull))
        np.put_along_axis(grown, members[band], -1e30, axis=1)
        count = min(CHILDREN, len(Y) - members.shape[1])
        new = np.array([_core.top(row, count) for row in grown]).ravel()
        parent = np.repeat(np.arange(len(grown)), count)
        found.append((first + parent, new, pull[parent, new], grown[parent, new]))
    return tuple(np.concatenate(part) for part in zip(*found, strict=True))


def _varied(members: Array, count: int) -> list[int]:
    """The first `count` sets that share at most half of their columns with an earlier one."""
    chosen: list[int] = []
    close = np.zeros(len(members), bool)
    while len(chosen) < count and not close.all():
        chosen.append(int(close.argmin()))
        close |= np.isin(members, members[chosen[-1]]).mean(axis=1) > SHARED
    return chosen
