"""Vector approximate message passing (Rangan, Schniter and Fletcher 2019), for a stack of runs.

Three parts take turns. Each is given a Gaussian guess, finds its posterior, and passes on only the
extrinsic part of that: what it knows beyond the guess.

    likelihood      p -> e      the fields, from their amplitudes
    least squares   e, r -> p, noisy
    prior           noisy -> r  the signal

Unlike GAMP it uses the singular values of A, so correlated columns do no harm. No reading has a say
in its own p, which therefore predicts it as if it had been left out.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from grahtp import _core
from grahtp._engines.seeds import Seeds
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._problem.stack import STABLE_GAIN
from grahtp._types import Array, norm
from grahtp.priors import Prior, Space
from grahtp.sensing.least_squares import LeastSquares, least_squares
from grahtp.sensing.stacks import squared_norms

VAMP_DAMPING = 0.8
LEAST_SHARE, MOST_SHARE = 0.01, 0.98  # of a guess in a posterior, for the extrinsic part to exist
LEAST_VARIANCE, DIVERGED = 1e-7, 1e6  # the range that single precision can work in
VARIANCE_PROGRESS = 0.97  # a variance this far under the least so far
SETTLED_PROGRESS = 0.8  # the same for a run that is nearly done

# For a sparse signal. They were set on the gate's "correlated, denser" case.
FACTORED_SIDE, RUNS = 512, 8  # the largest side that is factored, and the runs in a batch
OVERSIZE = 1.3  # the entries that are offered, over those that are expected
FEWEST_NONZEROS = 16  # nonzeros; the growth is quicker for fewer
CALLS_PER_ROUND = 20


class Goal(NamedTuple):
    """When a run ends, and how boldly it gets there."""

    fitted: float  # at this variance of the fields
    still: float  # when a round moves them by this share of their variance
    patience: int  # after so many rounds without progress
    rounds: int
    damping: float = VAMP_DAMPING
    stalled_damping: float | None = None  # from the first round without progress on
    settled: float = 0.0  # below this variance, at the first round that gains little

    def longer(self, times: int) -> "Goal":
        return self._replace(still=self.still / times**2, patience=times * self.patience)


SPARSE_GOAL = Goal(4e-3, 1e-3, 20, 80)


class End(NamedTuple):
    """Where a run ended."""

    signal: Array  # its posterior mean
    variance: float  # of that, summed over the entries
    freedom: float  # how many entries the readings have decided, in effect
    guess: Array  # p
    expected: float  # the variance of p, as the parts have it
    observed: float  # and as its misfit shows it

    @property
    def is_sound(self) -> bool:
        energy = self.variance + norm(self.signal) ** 2
        return bool(self.observed < DIVERGED and energy < DIVERGED)


class Runs:
    """Each attribute that is an array has a row for each run that has not ended."""

    def __init__(
        self,
        system: LeastSquares,
        prior: Prior,
        space: Space,
        size: int,
        readings: tuple[Array, Array],
        seeds: Array,
        seed_variance: Array,
    ) -> None:
        """`readings` holds the amplitudes and their noise, and `seed_variance` is in the fields."""
        self.system, self.prior, self.space, self.size = system, prior, space, size
        self.gaussian, self.unmoved, self.products = prior.is_gaussian(space), True, 0
        self.numbers, (self.amplitude, self.noise) = np.arange(len(seeds)), readings
        self.c = system.coordinates(seeds)
        self.z = system.stacks.forward(self.c)
        self.p, self.p_variance = self.z.copy(), np.maximum(seed_variance, LEAST_VARIANCE)
        self._observe()
        self.p_variance = self.total
        self.r, self.r_variance, self.centre = seeds.copy(), self.total / space.n, self.c.copy()
        self.mean, self.variance, self.divergence = seeds, self.total, np.ones(len(seeds))
        if self.gaussian:  # its message is always the same
            self.centre[:], self.r_variance = 0, np.full(len(seeds), 1 / space.n)

    def to(self, goal: Goal, after_round: Callable[[int], object]) -> list[End]:
        """Return where the runs end. They all do if `after_round` returns True.

        Runs that end together stay as they are, and can be taken further.
        """
        ends: dict[int, End] = {}
        self.least, self.since = np.full(len(self.total), np.inf), np.zeros(len(self.total), int)
        self.moved, damping = np.full(len(self.total), np.inf), goal.damping
        for turn in range(1, goal.rounds + 1):
            earlier, self.moved = self.moved, self.advance(damping)
            # Behind a unitary A, the news of each side reaches the other only every second round.
            moved = self.moved if self.gaussian else np.maximum(self.moved, earlier)
            gained = self.total < VARIANCE_PROGRESS * self.least
            settled = (self.total < goal.settled) & (self.total > SETTLED_PROGRESS * self.least)
            self.least = np.where(gained, self.total, self.least)
            self.since = np.where(gained, 0, self.since + 1)
            if goal.stalled_damping and not gained.all():
                damping = goal.stalled_damping
            over = (self.total < goal.fitted) | ~(moved > goal.still) | ~(self.observed < DIVERGED)
            over |= (self.since >= goal.patience) | (turn == goal.rounds) | settled
            over |= bool(after_round(turn))
            if over.any():
                ends.update(self._ends(over))
                if over.all():
                    break
                for name, value in vars(self).items():
                    if isinstance(value, np.ndarray):
                        setattr(self, name, value[~over])
        return [ends[number] for number in sorted(ends)]

    def advance(self, usual_damping: float) -> Array:
        """Run one round, and return how far it moved each estimate, relative to its variance."""
        system, parts, width = self.system, self.space.parts, self.p.itemsize // 4
        p, ones = self.p.view(np.float32), np.ones(len(self.p))
        e, share = _core.field_posteriors(p, self.total, self.amplitude, self.noise)
        share = share.clip(LEAST_SHARE, MOST_SHARE)
        _core.extrinsic(e, p, share, ones, e)
        # Misfit beyond the variance of p is taken for noise.
        e_variance = self.total / (1 - share) - self.p_variance
        ratio, before = e_variance / width / (self.r_variance / parts), self.c.copy()
        self.c, self.z, self.products = system.solve(
            e.view(self.p.dtype), self.centre, ratio, self.c, self.z
        )
        decided, from_centre = system.freedom(ratio)
        share = np.minimum(decided * parts / (system.m * width), MOST_SHARE)
        damping = ones if self.unmoved else usual_damping * ones
        _core.extrinsic(self.z.view(np.float32), e, share, damping, p)
        fresh = np.maximum(e_variance * share / (1 - share), LEAST_VARIANCE)
        self.p_variance, self.unmoved = self.p_variance + damping * (fresh - self.p_variance), False
        self._observe()
        if not self.gaussian:
            return self._denoise(np.minimum(from_centre / system.n, 1 - 1e-4))
        size = np.minimum(self.p_variance * system.m, squared_norms(self.c))
        return squared_norms(self.c - before) / size

    def signals(self, which: Array | slice = slice(None)) -> Array:
        return self.system.signals(self.c[which]) if self.gaussian else self.mean[which]

    def _denoise(self, from_centre: Array) -> Array:
        system, space, r, before = self.system, self.space, self.r.view(np.float32), self.mean
        noisy = self.r + system.signals(self.c - self.centre)
        floats = noisy.view(np.float32)
        _core.extrinsic(floats, r, from_centre, np.ones(len(r)), floats)
        np.nan_to_num(floats, copy=False, posinf=0, neginf=0)
        noise = self.r_variance * from_centre / (1 - from_centre)
        noise = np.clip(np.nan_to_num(noise), LEAST_VARIANCE / space.n**2, DIVERGED)
        mean, variance = self.prior.posterior(space, noisy, noise.astype(np.float32), self.size)
        self.mean = np.ascontiguousarray(mean, noisy.dtype)
        self.divergence = np.clip(variance / space.n / noise, 1e-4, 1)
        self.variance = self.divergence * noise * space.n
        share = np.minimum(self.divergence, MOST_SHARE)
        damping = np.full(len(r), VAMP_DAMPING)
        if self.prior.spatial:
            damping = np.minimum(damping, STABLE_GAIN * (1 - from_centre))
        _core.extrinsic(self.mean.view(np.float32), floats, share, damping, r)
        fresh = noise * share / (1 - share)
        self.r_variance = self.r_variance + damping * (fresh - self.r_variance)
        self.centre = system.coordinates(self.r)
        return squared_norms(self.mean - before) / (self.variance * damping / VAMP_DAMPING)

    def _observe(self) -> None:
        floats = self.p.view(np.float32)
        self.observed = _core.observed_variances(
            floats, self.p_variance, self.amplitude, self.noise
        )
        if self.prior.spatial:
            self.total = np.fmax(self.p_variance, np.minimum(self.observed, 1))
        else:  # a weaker prior could take a false fit's misfit for noise, and rest there
            floor = np.minimum(self.observed / (self.p.itemsize // 4), 1)
            self.p_variance = self.total = np.fmax(self.p_variance, floor)

    def _ends(self, over: Array) -> Iterator[tuple[int, End]]:
        freedom = self.divergence * self.space.n
        parts = self.variance, freedom, self.p, self.p_variance, self.observed
        ends = map(End, self.signals(over), *(part[over] for part in parts))
        return zip(self.numbers[over], ends, strict=True)


def applies(problem: Problem) -> bool:
    """Return whether there are many nonzeros, and A is small enough to factor."""
    factorable = min(problem.A.shape) <= FACTORED_SIDE and problem.A.traits.in_memory is not None
    return factorable and (problem.limit or problem.typical_size) >= FEWEST_NONZEROS


def candidates(problem: Problem, budget: Budget, minima: Minima) -> Iterator[Candidate | None]:
    view = problem.equilibrated
    budget.spend(min(view.A.shape) * budget.product)
    system, seeds = (
        least_squares(view.A, problem.real, False, FACTORED_SIDE),
        Seeds(view, budget.rng),
    )
    size = max(min(problem.limit or 0, view.m // (2 * view.space.parts)), view.size)
    amplitude, noise = (np.tile(part, (RUNS, 1)) for part in view.likelihood.in_single)
    readings = amplitude, noise * (1 + problem.complex_fields)

    def charge(_: int) -> None:
        budget.spend(runs.products * len(runs.numbers) * budget.product, CALLS_PER_ROUND)

    while True:
        first = abs(seeds.draw(RUNS)) if view.space.nonnegative else seeds.draw(RUNS)
        seed_variance = 1 - squared_norms(first).astype(float)
        runs = Runs(system, problem.prior, view.space, size, readings, first, seed_variance)
        sound = [end for end in runs.to(SPARSE_GOAL, charge) if end.is_sound]
        best = min(sound, key=lambda end: end.observed, default=None)
        estimate = best and view.estimate(best.signal, min(int(OVERSIZE * size) + 1, view.n))
        yield estimate and Candidate(estimate, start=budget.new_start())
