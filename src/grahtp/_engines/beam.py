"""Seeds of several columns, by beam search.

With few readings one right column is too little to go on. Sets of columns are grown one at a time:
the spectral matrix Y = A^H diag(w) A proposes the next column cheaply, and the likelihood of the
readings, with the rest of the signal taken as noise, decides which sets stay in the beam.
"""

from collections.abc import Iterator

import numpy as np

from grahtp import _core
from grahtp._engines import gamp, greedy
from grahtp._engines._screen import spectral_weights
from grahtp._engines.seeds import MOST_ENTRIES, Seeds
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._parallel import cores
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Array, power
from grahtp.sensing.protocol import SINGLE, spans

# Set on the frontiers of bench/recovery.py. Each search has a width, a depth and so many seeds.
SEARCHES = [(64, 6, 4), (256, 7, 8), (1024, 8, 16), (256, 12, 32), (4096, 7, 32), (2048, 11, 32)]
GROWN = 8  # of those seeds, the best are also grown greedily
MOST_READINGS = 4096  # above that a single right column is enough
POOL, POOL_COST = 4096, 4e10  # the most columns that are considered, and operations for their Y
CHILDREN, TRIED = 6, 3  # proposed by each set; of all these, times the width that are scored
ENERGIES = np.array([0.12, 0.22, 0.35, 0.5, 0.65, 0.8], np.float32)  # that a set may explain
CAUTION = 0.85  # a seed claims this much of that energy
BAND = 32  # sets whose rows of Y are summed at once
CHILD_COST, SCORE_COST, CALLS_PER_BAND = 300.0, 1500.0, 16  # for the budget


def applies(problem: Problem) -> bool:
    if problem.shows_points:
        return False
    view = problem.equilibrated
    worthwhile = min(view.size, view.n) > 2 and view.m <= MOST_READINGS
    return view.copies and worthwhile and view.y.var() > SINGLE


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    beam, growth = Beam(problem, budget), greedy.Growth(problem, budget)
    for search in SEARCHES:
        seeds = beam.seeds(*search)
        yield gamp.best_of(seeds.copy(), problem, budget)
        yield growth.best_of(seeds[:GROWN])


class Beam:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.view, self.budget = view, _ = problem.equilibrated, budget
        lines, fields = view.stacks.lines, np.dtype(view.stacks.field_type)
        assert lines is not None
        entry_cost = 2 * view.m * fields.itemsize // 4 * view.space.parts
        self.pool = Seeds(view, budget.rng).order[: min(POOL, int((POOL_COST / entry_cost) ** 0.5))]
        self.columns, kind = lines[self.pool].astype(fields, copy=False), view.stacks.signal_type
        # Row j is column j of the spectral matrix, scaled so that it is x x^H on average.
        w = spectral_weights(view.y)
        w = ((w - w.mean()) / np.sum(w * (view.y - 1))).astype(np.float32)
        right = self.columns.view(kind).conj().T
        self.Y = np.empty((len(self.pool),) * 2, kind)
        for band in spans(len(self.Y), len(self.Y)):
            self.Y[band] = cores.matmul((self.columns[band] * w).view(kind), right)
            budget.spend(entry_cost * self.Y[band].size)

    def seeds(self, width: int, depth: int, count: int) -> Array:
        """The likeliest `count` sets of `depth` columns that a beam of `width` finds, as rows."""
        Y, view = self.Y, self.view
        width = min(width, MOST_ENTRIES // view.m)
        diagonal, tags = Y.diagonal().real, self.budget.rng.integers(2**56, size=len(Y))
        members = np.arange(min(width, len(Y)))[:, None]
        values, strength = np.ones((len(members), 1), Y.dtype), diagonal[: len(members)]
        fields, level = self.columns[: len(members)], np.zeros(len(members), int)
        for _ in range(min(depth, view.size, len(Y)) - 1):
            parent, new, coupling, grown = self._children(members, values, strength)
            # The same set is reached in several orders; keep its best showing.
            ranked = np.argsort(-grown)
            label = (tags[members].sum(axis=1)[parent] + tags[new])[ranked]
            tried = ranked[np.sort(np.unique(label, return_index=True)[1])[: TRIED * width]]
            parent, new, strength = parent[tried], new[tried], grown[tried]
            ratio = (coupling[tried] / np.maximum(strength - diagonal[new], SINGLE))[:, None]
            shrink = 1 / np.sqrt(1 + power(ratio))
            fields = (fields[parent] + ratio * self.columns[new]) * shrink
            evidence, level = self._likeliest_energy(fields, level[parent])
            kept = np.argsort(-evidence)[:width]
            members = np.c_[members[parent], new][kept]
            values = (np.c_[values[parent], ratio] * shrink)[kept]
            fields, strength, level = fields[kept], strength[kept], level[kept]
        scaled = values[:count] * np.sqrt(ENERGIES[level[:count], None] * CAUTION)
        seeds = np.zeros((len(scaled), view.n), Y.dtype)
        np.put_along_axis(seeds, self.pool[members[:count]], scaled, axis=1)
        return seeds

    def _children(self, members: Array, values: Array, strength: Array) -> tuple[Array, ...]:
        """For each set, the columns that raise its eigenvalue of Y most, by a 2 x 2 problem."""
        Y, found = self.Y, []
        diagonal, count = Y.diagonal().real.copy(), min(CHILDREN, len(Y) - members.shape[1])
        for first in range(0, len(members), BAND):
            band = slice(first, first + BAND)
            coupling = (values[band, None, :] @ Y[members[band]])[:, 0]
            half_gap = (strength[band, None] - diagonal) / 2
            grown = diagonal + half_gap + np.sqrt(half_gap**2 + power(coupling))
            np.put_along_axis(grown, members[band], np.finfo(np.float32).min, axis=1)
            new = np.array([_core.top(row, count) for row in grown]).ravel()
            parent = np.repeat(np.arange(len(grown)), count)
            found.append((first + parent, new, coupling[parent, new], grown[parent, new]))
            self.budget.spend(CHILD_COST * grown.size, CALLS_PER_BAND)
        return tuple(np.concatenate(part) for part in zip(*found, strict=True))

    def _likeliest_energy(self, fields: Array, level: Array) -> tuple[Array, Array]:
        """The log evidence of each set, at its parent's energy or the next, and which it was."""
        self.budget.spend(SCORE_COST * fields.size)
        moduli, is_complex = abs(fields), fields.dtype.kind == "c"
        levels = np.stack([level, np.minimum(level + 1, len(ENERGIES) - 1)])
        both = [
            self.view.likelihood.log_evidence(moduli * np.sqrt(e)[:, None], 1 - e, is_complex)
            for e in ENERGIES[levels]
        ]
        return np.maximum(*both), np.where(np.greater(*both), *levels)
