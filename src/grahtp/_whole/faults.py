"""Tries the suspects of _fit/causes.py, as _inquiry.py does for a sparse signal."""

import math
from collections.abc import Callable

from grahtp import metrics
from grahtp._fit import causes
from grahtp._fit.evidence import LEAST_EVIDENCE
from grahtp._fit.outcome import Outcome
from grahtp._fit.verdict import MOST_ERROR
from grahtp._fit.whole import criteria
from grahtp._problem.budget import Budget
from grahtp._result import Status
from grahtp._whole.opinions import Opinions


def look_for_one(frame: Opinions, search: Callable[[Budget], Outcome]) -> None:
    """Names a suspect under which the readings fit far better. A vague fit may hide one too."""
    problem, mine = frame.problem, frame.verdict
    tied = mine.left is not None and mine.left.tied
    if mine.doubts.plain or mine.exact or not frame.best or mine.status is Status.UNDERDETERMINED:
        return
    if criteria.is_drowned(problem, frame.best):
        return
    if max(mine.uncertainty.error, frame.best.residual) < MOST_ERROR / 2 and not tied:
        return
    frame.cause = causes.plain_fault(problem)
    halved = len(problem.y) / 2 * math.log(2) * mine.explains  # nats, for half the variance
    for suspect in [] if frame.cause else causes.suspects(problem):
        offset = tied and suspect.advice is causes.BACKGROUND
        if not (suspect.shown or suspect.of_signal or offset):
            continue
        try:
            other = suspect.build()
        except ValueError:  # the readings cannot be meant that way
            continue
        if not other.unit:
            continue
        answer, verdict, *_ = search(Budget(other, frame.budget.monitor.quiet(other)))
        if verdict.explains and verdict.evidence > max(mine.evidence, 0) + halved + LEAST_EVIDENCE:
            own, better = problem.coef(frame.best.estimate), other.coef(answer.estimate)
            frame.cause, frame.bias = suspect.advice, metrics.relative_error(own, better)
            return
