"""One more start for each of several frames: vector AMP on all at once, and then the fit."""

import math

import numpy as np

from grahtp._engines import flat
from grahtp._engines.vamp import End, Goal, Runs
from grahtp._fit.fit import Fit
from grahtp._fit.whole import posterior
from grahtp._fit.whole.descent import Descent
from grahtp._fit.whole.finish import finished
from grahtp._problem.stack import Stack
from grahtp._types import Array, norm
from grahtp._whole.opinions import Opinions

# Set on the gate's "dense" and "image" cases.
TO_FIT = Goal(fitted=2e-3, still=1e-3, patience=25, rounds=600)
TO_MEAN = Goal(fitted=1e-6, still=1e-3, patience=12, rounds=150)
LONGEST = 6  # times as patient: with few readings, each start is more so than the last
RESTLESS = 0.92  # the damping of two restarts in three, which shakes a run out of a false minimum
TURN = 10  # rounds in an outer iteration, where the prior has no part in them
REVISIONS = 3
NOISE_FREE = 1e-4  # a variance of the fields, below which the readings may be exact
CALLS = 5  # for the budget, with each product


class Wave:
    def __init__(self, stack: Stack, frames: list[Opinions]) -> None:
        self.stack, self.frames, self.problem = stack, frames, frames[0].problem
        self.products = 0  # for each frame, at most

    def run(self) -> None:
        frames, problem = self.frames, self.problem
        if problem.prior.is_gaussian(problem.space):
            goal = TO_FIT.longer(
                1 if frames[0].view.is_ample else min(frames[0].starts + 1, LONGEST)
            )
            goal = goal._replace(damping=RESTLESS) if frames[0].starts % 3 else goal
            ends = self._settle(frames, self._started(frames), goal)
            self._fit(dict(zip(frames, map(_signal, frames, ends), strict=True)))
        else:
            for frame in frames:
                self._average(frame)
        for frame in frames:
            frame.budget.charge(self.products * frame.budget.product, CALLS * self.products)

    def _fit(self, starts: dict[Opinions, Array], independent: bool = True) -> None:
        """The likeliest fits, and those that they lead to."""
        fits = zip(starts, self._finish(starts), strict=True)
        leads = {frame: frame.hear(fit, independent) for frame, fit in fits}
        if leads := {frame: lead for frame, lead in leads.items() if lead is not None}:
            self._fit(leads, independent=False)

    def _average(self, frame: Opinions, lead: Array | None = None) -> None:
        """The posterior mean, taken further if it shows other noise; and an exact fit near it."""
        view, problem, runs = frame.view, frame.problem, self._started([frame], lead)
        belief = posterior.first_belief(view)
        for _ in range(REVISIONS):
            (end,) = self._settle([frame], runs, TO_MEAN)
            if not end.is_sound:
                frame.starts += lead is None
                return
            fit = posterior.of_run(view, belief, *end)
            belief, changed = posterior.revised(problem, fit, belief)
            if not changed:
                break
            runs.amplitude[0], runs.noise[0] = posterior.amplitudes(view, belief)
        misfit = belief.likelihood.linearise(fit.intensity, fit.background)[0]
        further = frame.hear(
            fit._replace(likelihood=belief.likelihood, misfit=misfit), lead is None
        )
        if end.observed < NOISE_FREE and problem.space.unknowns(fit.size) < len(problem.y):
            (likeliest,) = self._finish({frame: fit.estimate.values}, only_exact=True)
            if exact := posterior.if_exact(problem, likeliest):
                frame.hear(exact, independent=False)
        if further is not None:
            self._average(frame, further)

    def _started(self, frames: list[Opinions], lead: Array | None = None) -> Runs:
        problem, view = frames[0].problem, frames[0].view
        if lead is None:
            seeds = [flat.seed(frame.view, frame.starts, frame.budget) for frame in frames]
        else:
            seeds = [flat.given(view, lead)]
        amplitudes, noise = map(np.array, zip(*(f.view.amplitudes for f in frames), strict=True))
        signals, doubts = map(np.array, zip(*seeds, strict=True))
        space = problem.space._replace(unit=view.user_unit)
        return Runs(
            view.system, problem.prior, space, space.n, (amplitudes, noise), signals, doubts
        )

    def _settle(self, frames: list[Opinions], runs: Runs, goal: Goal) -> list[End]:
        def after_round(turn: int) -> None:
            self._spend(runs.products)
            if turn % TURN == 1 or not runs.gaussian:
                for k, signal, fields in zip(runs.numbers, runs.signals(), runs.z, strict=True):
                    _record(frames[k], signal, fields)

        return runs.to(goal, after_round)

    def _finish(self, starts: dict[Opinions, Array], only_exact: bool = False) -> list[Fit]:
        monitors = {frame.view: frame.budget.monitor for frame in starts}

        def record(one: Descent) -> None:
            monitors[one.view].record(one.estimate(), one.residual)

        signals = [(frame.view, x) for frame, x in starts.items()]
        return finished(self.stack, signals, self._spend, record, only_exact)

    def _spend(self, products: int) -> None:
        self.products += products
        self.frames[0].budget.monitor.check()


def _signal(frame: Opinions, end: End) -> Array:
    return frame.view.estimate(end.signal if end.is_sound else np.zeros_like(end.signal)).values


def _record(frame: Opinions, signal: Array, fields: Array) -> None:
    view, y = frame.view, frame.problem.y
    residual = norm(view.intensity(fields) + frame.problem.background - y) / norm(y)
    if math.isfinite(residual):
        frame.budget.monitor.record(view.estimate(signal), residual)
