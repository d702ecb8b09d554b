"""What a solver hands back: its answer, the verdict on it, and why it stopped."""

from typing import NamedTuple

from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.verdict import Verdict
from grahtp._result import Status

LIMITS = (Status.MAX_ITER, Status.MAX_TIME, Status.CALLBACK)


class Outcome(NamedTuple):
    answer: Fit | Candidate
    verdict: Verdict
    stop: Status | None = None  # a limit, or a published method's own reason
    cause: str = ""  # advice on a fault that the data show

    @property
    def status(self) -> Status:
        """The reason for stopping, unless the verdict says more."""
        stop, verdict = self.stop, self.verdict
        if stop is None or verdict.exact or stop is Status.CONVERGED:
            return verdict.status
        if stop is Status.MAX_TIME and verdict.explains and verdict.status is not Status.NO_FIT:
            return verdict.status
        pointless = verdict.status is Status.UNDERDETERMINED and stop not in LIMITS
        return verdict.status if pointless else stop
