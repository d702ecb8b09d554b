"""The search under a prior that is not sparse: vector AMP from one start after another.

Frames go through it together, in waves. Each wave gives every frame that is not done a new start,
runs all of them as one stack, and finishes and assesses what they found.
"""

import math
from collections.abc import Sequence

import numpy as np

from grahtp import metrics
from grahtp._engines import flat
from grahtp._engines.vamp import End, Goal, Runs
from grahtp._fit import causes, posterior_fit
from grahtp._fit.descent import Descent
from grahtp._fit.evidence import LEAST_EVIDENCE
from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.outcome import Outcome
from grahtp._fit.verdict import MOST_ERROR, Verdict
from grahtp._fit.whole_fit import finished
from grahtp._opinions import Opinions
from grahtp._problem.budget import Budget
from grahtp._problem.monitor import Monitor, Stopped
from grahtp._problem.problem import Problem
from grahtp._problem.stack import Layer, Stack
from grahtp._result import Status
from grahtp._types import Array, norm

# Set on the gate's "dense" and "image" cases.
TO_FIT = Goal(fitted=2e-3, still=1e-3, patience=25, rounds=600)
TO_MEAN = Goal(fitted=1e-6, still=1e-3, patience=12, rounds=150)
MOST_STARTS, FAULT_AFTER, STARTS_FOR_A_FAULT = 24, 4, 2
LONGEST = 6  # times as patient: each start is more so than the last
TURN = 10  # rounds in an outer iteration, where the prior has no part in them
REVISIONS = 3
NOISE_FREE = 1e-4  # a variance of the fields, below which the readings may be exact
CALLS = 10  # for the budget, with each pair of products


class Frame:
    """One frame's part in the search."""

    def __init__(self, layer: Layer, budget: Budget) -> None:
        self.layer, self.problem, self.budget = layer, layer.problem, budget
        self.opinions, self.cause = Opinions(budget), ""
        self.examined = False  # for a fault

    def goes_on(self, most_starts: float) -> bool:
        if self.cause or self.opinions.are_settled():
            return False
        if self.budget.total == math.inf and most_starts == MOST_STARTS:
            return True  # max_time will end it
        affordable = self.budget.spent < min(self.budget.total, self.budget.cutoff)
        return self.opinions.starts < most_starts and affordable

    def record_run(self, signal: Array, fields: Array) -> None:
        layer, y = self.layer, self.problem.y
        residual = norm(layer.light(fields) + self.problem.background - y) / norm(y)
        if math.isfinite(residual):
            self.budget.monitor.record(layer.estimate(signal), residual)

    def outcome(self, stop: Status | None) -> Outcome:
        monitor = self.budget.monitor
        if self.opinions.best is None:
            unfitted = Candidate(monitor.best or self.problem.empty(), monitor.best_residual)
            answer = unfitted if monitor.best else unfitted._replace(residual=1.0)
            return Outcome(answer, Verdict(Status.NO_FIT), stop)
        fit, verdict = self.opinions.conclusion()
        if self.cause and not verdict.success:
            verdict = verdict._replace(status=Status.MODEL_ERROR)
        return Outcome(fit, verdict, stop, self.cause)


def solve(problem: Problem, monitor: Monitor) -> Outcome:
    return solve_together([Budget(problem, monitor)])[0]


def solve_together(budgets: Sequence[Budget], most_starts: int = MOST_STARTS) -> list[Outcome]:
    """The problems share an instrument. A limit that stops one of them stops all."""
    stack, stop = Stack([budget.problem for budget in budgets]), None
    frames = going = list(map(Frame, stack.layers, budgets))
    try:
        with np.errstate(all="ignore"):  # a run that overflows is merely of no use
            while going:
                budgets[0].monitor.check()
                Wave(stack, going).run()
                for frame in going:
                    due = frame.opinions.starts == FAULT_AFTER or not frame.goes_on(most_starts)
                    if due and most_starts == MOST_STARTS and not frame.examined:
                        _look_for_a_fault(frame)
                going = [frame for frame in going if frame.goes_on(most_starts)]
    except Stopped as stopped:
        stop = stopped.status
    return [frame.outcome(stop) for frame in frames]


class Wave:
    def __init__(self, stack: Stack, frames: list[Frame]) -> None:
        self.stack, self.frames, self.problem = stack, frames, frames[0].problem
        self.products = 0  # for each frame, at most

    def run(self) -> None:
        frames, problem = self.frames, self.problem
        if problem.prior.is_gaussian(problem.space):
            goal = TO_FIT.longer(min(frames[0].opinions.starts + 1, LONGEST))
            ends = self._settle(frames, self._started(frames), goal)
            self._fit(dict(zip(frames, map(_signal, frames, ends), strict=True)))
        else:
            for frame in frames:
                self._average(frame)
        for frame in frames:
            frame.budget.charge(self.products * frame.budget.product, CALLS * self.products / 2)

    def _fit(self, starts: dict[Frame, Array], independent: bool = True) -> None:
        """The likeliest fits, and those that they lead to."""
        fits = zip(starts, self._finish(starts), strict=True)
        leads = {frame: frame.opinions.hear(fit, independent) for frame, fit in fits}
        if leads := {frame: lead for frame, lead in leads.items() if lead is not None}:
            self._fit(leads, independent=False)

    def _average(self, frame: Frame) -> None:
        """The posterior mean, taken further if it shows other noise; and an exact fit near it."""
        layer, problem, runs = frame.layer, frame.problem, self._started([frame])
        belief = posterior_fit.first_belief(layer)
        for _ in range(REVISIONS):
            (end,) = self._settle([frame], runs, TO_MEAN)
            fit = posterior_fit.of_run(layer, belief, *end)
            belief, changed = posterior_fit.revised(problem, fit, belief)
            if not changed:
                break
            runs.amplitude[0], runs.noise[0] = posterior_fit.amplitudes(layer, belief)
        misfit = belief.likelihood.linearise(fit.light, fit.background)[0]
        frame.opinions.hear(fit._replace(likelihood=belief.likelihood, misfit=misfit))
        if end.observed < NOISE_FREE and problem.space.unknowns(fit.size) < len(problem.y):
            (likeliest,) = self._finish({frame: fit.estimate.values}, only_exact=True)
            if exact := posterior_fit.if_exact(problem, likeliest):
                frame.opinions.hear(exact, independent=False)

    def _started(self, frames: list[Frame]) -> Runs:
        problem, layer = frames[0].problem, frames[0].layer
        seeds = [flat.seed(frame.layer, frame.opinions.starts, frame.budget) for frame in frames]
        amplitudes, noise = map(np.array, zip(*(f.layer.amplitudes for f in frames), strict=True))
        signals, doubts = map(np.array, zip(*seeds, strict=True))
        space = problem.space._replace(unit=layer.user_unit)
        return Runs(
            layer.system, problem.prior, space, space.n, (amplitudes, noise), signals, doubts
        )

    def _settle(self, frames: list[Frame], runs: Runs, goal: Goal) -> list[End]:
        def after_round(turn: int) -> None:
            self._spend(runs.products)
            if turn % TURN == 1 or not runs.gaussian:
                for k, signal, fields in zip(runs.numbers, runs.signals(), runs.z, strict=True):
                    frames[k].record_run(signal, fields)

        return runs.to(goal, after_round)

    def _finish(self, starts: dict[Frame, Array], only_exact: bool = False) -> list[Fit]:
        monitors = {frame.layer: frame.budget.monitor for frame in starts}

        def record(one: Descent) -> None:
            monitors[one.layer].record(one.estimate(), one.residual)

        signals = [(frame.layer, x) for frame, x in starts.items()]
        return finished(self.stack, signals, self._spend, record, only_exact)

    def _spend(self, products: int) -> None:
        self.products += products
        self.frames[0].budget.monitor.check()


def _signal(frame: Frame, end: End) -> Array:
    return frame.layer.estimate(np.nan_to_num(end.signal, posinf=0, neginf=0)).values


def _look_for_a_fault(frame: Frame) -> None:
    """Names a suspect under which the readings fit far better. A fit that passes may hide one."""
    problem, mine = frame.problem, frame.opinions.verdict
    tied = mine.left is not None and mine.left.tied
    clear = (
        mine.exact or mine.doubts.plain or (mine.uncertainty.error < MOST_ERROR / 2 and not tied)
    )
    frame.examined = True
    if clear or mine.status is Status.UNDERDETERMINED:
        return
    frame.cause = causes.plain_fault(problem)
    halved = len(problem.y) / 2 * math.log(2) * mine.explains  # nats, for half the variance
    for suspect in [] if frame.cause else causes.suspects(problem):
        if not (
            suspect.shown or suspect.of_signal or (tied and suspect.advice is causes.BACKGROUND)
        ):
            continue
        try:
            other = suspect.pose()
        except ValueError:  # the readings cannot be meant that way
            continue
        budget = Budget(other, frame.budget.monitor.quiet(other))
        if not other.unit:
            continue
        ((answer, verdict, *_),) = solve_together([budget], STARTS_FOR_A_FAULT)
        if verdict.explains and verdict.evidence > max(mine.evidence, 0) + halved + LEAST_EVIDENCE:
            own = problem.coef(frame.opinions.mine.estimate)
            frame.cause = suspect.advice
            frame.opinions.bias = metrics.relative_error(own, other.coef(answer.estimate))
            return
