"""Seeds of several columns, by beam search.

With few readings one right column is too little to go on. Sets of columns are grown one at a time:
the spectral matrix Y = A^H diag(w) A proposes the next column cheaply, and the likelihood of the
readings, with the rest of the signal taken as noise, decides which sets stay in the beam.
"""

from functools import cached_property

import numpy as np
from scipy.special import i0e

from grahtp import _core, _threads
from grahtp._types import Array, power
from grahtp.auto.seeds import Seeds
from grahtp.sensing.protocol import spans

POOL = 4096  # the most columns that are considered, by their marginals
POOL_COST = 4e10  # operations, for their spectral matrix
CHILDREN = 6
ENERGIES = np.array([0.12, 0.22, 0.35, 0.5, 0.65, 0.8], np.float32)  # that a set may explain


class Beam:
    def __init__(self, seeds: Seeds) -> None:
        self.search, self.model, self.products = seeds.search, seeds.model, seeds.products
        self.entry_cost = 2 * self.model.m * (1 + self.model.is_complex) * (2 - self.model.real)
        self.pool = seeds.order[: min(POOL, int((POOL_COST / self.entry_cost) ** 0.5))]

    @property
    def applies(self) -> bool:
        if self.products.columns is None or min(self.model.s, self.model.n) < 3:
            return False
        # Above a few thousand readings a single right column is enough.
        return self.model.m <= 4096 and self.model.y.var() > 1e-6

    @cached_property
    def columns(self) -> Array:
        assert self.products.columns is not None
        return self.products.columns[self.pool]

    @cached_property
    def Y(self) -> Array:
        """Row j is column j of the spectral matrix, scaled so that it is x x^H on average."""
        model, kind = self.model, self.products.signal_type
        w = (model.y - 1) / (model.y + 1)
        w = ((w - w.mean()) / np.sum(w * (model.y - 1))).astype(np.float32)
        right = self.columns.view(kind).conj().T
        Y = np.empty((len(self.pool),) * 2, kind)
        for band in spans(len(Y), len(Y)):
            Y[band] = _threads.matmul((self.columns[band] * w).view(kind), right)
            self.search.effort.spend(self.entry_cost * Y[band].size)
        return Y

    def seeds(self, width: int, depth: int, count: int) -> Array:
        """The likeliest `count` sets of `depth` columns that a beam of `width` finds, as rows."""
        Y, model = self.Y, self.model
        width = min(width, 2**22 // model.m)
        diagonal, tags = Y.diagonal().real, self.search.rng.integers(2**56, size=len(Y))
        members = np.arange(min(width, len(Y)))[:, None]
        values, strength = np.ones((len(members), 1), Y.dtype), diagonal[: len(members)]
        fields, level = self.columns[: len(members)], np.zeros(len(members), int)
        for _ in range(min(depth, model.s, len(Y)) - 1):
            parent, new, pull, grown = self._children(members, values, strength)
            # The same set is reached in several orders; keep its best showing.
            ranked = np.argsort(-grown)
            label = (tags[members].sum(axis=1)[parent] + tags[new])[ranked]
            tried = ranked[np.sort(np.unique(label, return_index=True)[1])[: 3 * width]]
            parent, new, strength = parent[tried], new[tried], grown[tried]
            ratio = (pull[tried] / np.maximum(strength - diagonal[new], 1e-6))[:, None]
            shrink = 1 / np.sqrt(1 + power(ratio))
            fields = (fields[parent] + ratio * self.columns[new]) * shrink
            likelihood, level = self._likeliest_energy(fields, level[parent])
            kept = np.argsort(-likelihood)[:width]
            members = np.c_[members[parent], new][kept]
            values = (np.c_[values[parent], ratio] * shrink)[kept]
            fields, strength, level = fields[kept], strength[kept], level[kept]
        chosen = _varied(members, count)
        seeds = np.zeros((len(chosen), model.n), Y.dtype)
        scaled = values[chosen] * np.sqrt(ENERGIES[level[chosen], None] * 0.85)
        np.put_along_axis(seeds, self.pool[members[chosen]], scaled, axis=1)
        return seeds

    def _children(self, members: Array, values: Array, strength: Array) -> tuple[Array, ...]:
        """For each set, the columns that raise its eigenvalue of Y most, by a 2 x 2 problem."""
        Y, found = self.Y, []
        diagonal, count = Y.diagonal().real.copy(), min(CHILDREN, len(Y) - members.shape[1])
        for first in range(0, len(members), 32):
            band = slice(first, first + 32)
            pull = (values[band, None, :] @ Y[members[band]])[:, 0]
            half_gap = (strength[band, None] - diagonal) / 2
            grown = diagonal + half_gap + np.sqrt(half_gap**2 + power(pull))
            np.put_along_axis(grown, members[band], -1e30, axis=1)
            new = np.array([_core.top(row, count) for row in grown]).ravel()
            parent = np.repeat(np.arange(len(grown)), count)
            found.append((first + parent, new, pull[parent, new], grown[parent, new]))
            self.search.effort.spend(300.0 * grown.size, calls=16)
        return tuple(np.concatenate(part) for part in zip(*found, strict=True))

    def _likeliest_energy(self, fields: Array, level: Array) -> tuple[Array, Array]:
        """The log likelihood of each set, at its parent's energy or the next, and which it was."""
        self.search.effort.spend(1500.0 * fields.size)
        size, b = abs(fields), self.model.b.astype(np.float32)
        levels = np.stack([level, np.minimum(level + 1, len(ENERGIES) - 1)])
        likelihoods = []
        for energy in ENERGIES[levels][..., None]:
            p, rest = size * np.sqrt(energy), 1 - energy
            if self.model.is_complex:  # Rice, or a folded Gaussian
                terms = np.log(i0e(2 * b * p / rest) / rest) - (b - p) ** 2 / rest
            else:
                terms = np.log((1 + np.exp(np.maximum(-2 * b * p / rest, -30))) / np.sqrt(rest))
                terms -= (b - p) ** 2 / (2 * rest)
            likelihoods.append(terms.sum(axis=1))
        return np.maximum(*likelihoods), np.where(np.greater(*likelihoods), *levels)


def _varied(members: Array, count: int) -> list[int]:
    """The first `count` sets that are not nearly the same as an earlier one."""
    chosen: list[int] = []
    close = np.zeros(len(members), bool)
    while len(chosen) < count and not close.all():
        chosen.append(int(close.argmin()))
        close |= np.isin(members, members[chosen[-1]]).mean(axis=1) > 0.7
    return chosen
