"""The search under a prior that is not sparse: one start after another, until they are settled.

Frames go through it together, and each leaves when it is done.
"""

import math
from collections.abc import Sequence

import numpy as np

from grahtp._fit.outcome import Outcome
from grahtp._problem.budget import Budget
from grahtp._problem.monitor import Stopped
from grahtp._problem.stack import Stack
from grahtp._whole import faults
from grahtp._whole.opinions import Opinions
from grahtp._whole.wave import Wave

# Without max_time. With ample readings a random A seldom needs a second start, and a real one with
# a complex x seldom a sixth. The rest would be wasted on the dark pixels of a calibration.
MOST_STARTS, IF_AMPLE, IF_AMPLE_BUT_REAL = 24, 4, 12
FAULT_AFTER, STARTS_FOR_A_FAULT = 4, 2


def solve(budgets: Sequence[Budget], brief: int | None = None) -> list[Outcome]:
    """The problems share an instrument, and a limit that stops one of them stops all.

    A `brief` search has at most so many starts, and looks for no fault in the readings.
    """
    stack, stop = Stack([budget.problem for budget in budgets]), None
    frames = going = list(map(Opinions, stack.views, budgets))
    most = brief or (_most_starts(frames[0]) if budgets[0].total < math.inf else math.inf)
    try:
        with np.errstate(all="ignore"):  # a run that overflows is merely of no use
            while going:
                budgets[0].monitor.check()
                Wave(stack, going).run()
                for frame in going:
                    spent = frame.starts >= most or frame.budget.spent > frame.budget.total
                    done = spent or frame.are_settled()
                    first_look = frame.starts == FAULT_AFTER or (
                        done and frame.starts < FAULT_AFTER
                    )
                    if first_look and not brief:
                        faults.look_for_one(frame, _briefly)
                    frame.done = done or bool(frame.cause)
                going = [frame for frame in going if not frame.done]
    except Stopped as stopped:
        stop = stopped.status
    return [frame.outcome(stop) for frame in frames]


def _most_starts(frame: Opinions) -> int:
    system = frame.view.system
    if not (frame.view.is_ample and system.is_random):
        return MOST_STARTS
    return IF_AMPLE if system.real or system.is_complex else IF_AMPLE_BUT_REAL


def _briefly(budget: Budget) -> Outcome:
    (outcome,) = solve([budget], STARTS_FOR_A_FAULT)
    if outcome.stop:
        raise Stopped(outcome.stop)
    return outcome
