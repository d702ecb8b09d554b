"""Seeds of several columns, by beam search.

With few readings, one correct column is too weak a start. Sets grow by one column at a time: the
spectral matrix Y = A^H diag(w) A proposes the next column cheaply, and the likelihood of the
readings, with the rest of the signal taken as noise, decides which sets stay in the beam.
"""

from collections.abc import Iterator

import numpy as np

from grahtp import _core
from grahtp._engines import gamp, greedy
from grahtp._engines._screen import spectral_weights
from grahtp._engines.seeds import MOST_SEED_BATCH_ENTRIES, Seeds
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._parallel import cores
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Array, power
from grahtp.sensing.protocol import CACHED_ENTRIES, SINGLE, spans

# Tuned on the recovery thresholds of bench/recovery.py. Each is (width, depth, number of seeds).
SEARCHES = [(64, 6, 4), (256, 7, 8), (1024, 8, 16), (256, 12, 32), (4096, 7, 32), (2048, 11, 32)]
GREEDY_BEAM_SEEDS = 8  # this many of the best seeds are also grown greedily
MOST_BEAM_READINGS = 4096  # with more readings, a single correct column is enough
MOST_POOL_COLUMNS, MOST_POOL_COST = 4096, 4e10  # columns considered, and operations to form their Y
CHILDREN_PER_SET = 6  # new columns that each set proposes
SCORED_PER_WIDTH = 3  # the number of proposals that are scored, over the beam's width
# Shares of the signal's energy that a set may explain.
SET_ENERGIES = np.array([0.12, 0.22, 0.35, 0.5, 0.65, 0.8], np.float32)
SEED_ENERGY_SHRINKAGE = 0.85  # a seed is scaled to this fraction of that energy
SETS_PER_BAND = 32  # sets whose rows of Y are summed at once
CHILD_COST, SCORE_COST, CALLS_PER_BAND = 300.0, 1000.0, 16  # for the budget


def applies(problem: Problem) -> bool:
    if problem.shows_points:
        return False
    view = problem.equilibrated
    worthwhile = min(view.size, view.n) > 2 and view.m <= MOST_BEAM_READINGS
    return view.copies and worthwhile and view.y.var() > SINGLE


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    beam, growth = Beam(problem, budget), greedy.Growth(problem, budget)
    for search in SEARCHES:
        seeds = beam.seeds(*search)
        yield gamp.best_of(seeds.copy(), problem, budget)
        if greedy.applies(problem):
            yield growth.best_of(seeds[:GREEDY_BEAM_SEEDS])


class Beam:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.view, self.budget = view, _ = problem.equilibrated, budget
        lines, fields = view.stacks.lines, np.dtype(view.stacks.field_type)
        assert lines is not None
        entry_cost = 2 * view.m * fields.itemsize // 4 * view.space.parts
        self.pool = Seeds(view, budget.rng).order[
            : min(MOST_POOL_COLUMNS, int((MOST_POOL_COST / entry_cost) ** 0.5))
        ]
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
        """Return as rows the likeliest `count` sets of `depth` columns from a beam of `width`."""
        Y, view = self.Y, self.view
        width = min(width, MOST_SEED_BATCH_ENTRIES // view.m)
        diagonal, tags = Y.diagonal().real, self.budget.rng.integers(2**56, size=len(Y))
        members = np.arange(min(width, len(Y)))[:, None]
        values, strength = np.ones((len(members), 1), Y.dtype), diagonal[: len(members)]
        fields, level = self.columns[: len(members)], np.zeros(len(members), int)
        for _ in range(min(depth, view.size, len(Y)) - 1):
            parent, new, coupling, grown = self._children(members, values, strength)
            # The same set is reached in several orders; keep the one with the best score.
            ranked = np.argsort(-grown)
            label = (tags[members].sum(axis=1)[parent] + tags[new])[ranked]
            tried = ranked[
                np.sort(np.unique(label, return_index=True)[1])[: SCORED_PER_WIDTH * width]
            ]
            parent, new, strength = parent[tried], new[tried], grown[tried]
            ratio = (coupling[tried] / np.maximum(strength - diagonal[new], SINGLE))[:, None]
            shrink = 1 / np.sqrt(1 + power(ratio))
            fields = (fields[parent] + ratio * self.columns[new]) * shrink
            evidence, level = self._likeliest_energy(fields, level[parent])
            kept = np.argsort(-evidence)[:width]
            members = np.c_[members[parent], new][kept]
            values = (np.c_[values[parent], ratio] * shrink)[kept]
            fields, strength, level = fields[kept], strength[kept], level[kept]
        scaled = values[:count] * np.sqrt(SET_ENERGIES[level[:count], None] * SEED_ENERGY_SHRINKAGE)
        seeds = np.zeros((len(scaled), view.n), Y.dtype)
        np.put_along_axis(seeds, self.pool[members[:count]], scaled, axis=1)
        return seeds

    def _children(self, members: Array, values: Array, strength: Array) -> tuple[Array, ...]:
        """Return the columns that most raise each set's eigenvalue of Y, from 2 x 2 problems."""
        Y, found = self.Y, []
        diagonal, count = Y.diagonal().real.copy(), min(CHILDREN_PER_SET, len(Y) - members.shape[1])
        for first in range(0, len(members), SETS_PER_BAND):
            band = slice(first, first + SETS_PER_BAND)
            coupling = (values[band, None, :] @ Y[members[band]])[:, 0]
            half_gap = (strength[band, None] - diagonal) / 2
            grown = diagonal + half_gap + np.sqrt(half_gap**2 + np.abs(coupling) ** 2)
            np.put_along_axis(grown, members[band], np.finfo(np.float32).min, axis=1)
            new = np.array([_core.top(row, count) for row in grown]).ravel()
            parent = np.repeat(np.arange(len(grown)), count)
            found.append((first + parent, new, coupling[parent, new], grown[parent, new]))
            self.budget.spend(CHILD_COST * grown.size, CALLS_PER_BAND)
        return tuple(np.concatenate(part) for part in zip(*found, strict=True))

    def _likeliest_energy(self, fields: Array, level: Array) -> tuple[Array, Array]:
        """Return each set's log evidence and likelier energy level: its parent's or the next."""
        self.budget.spend(SCORE_COST * fields.size)
        levels = np.stack([level, np.minimum(level + 1, len(SET_ENERGIES) - 1)])
        both, is_complex = np.empty(levels.shape), fields.dtype.kind == "c"
        for band in spans(len(fields), fields.shape[1], CACHED_ENTRIES):
            moduli = abs(fields[band])
            for evidence, e in zip(both[:, band], SET_ENERGIES[levels[:, band]], strict=True):
                scaled = moduli * np.sqrt(e)[:, None]
                evidence[:] = self.view.likelihood.log_evidence(scaled, 1 - e, is_complex)
        return np.maximum(*both), np.where(np.greater(*both), *levels)
