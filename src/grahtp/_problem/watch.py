"""What happens at each checkpoint of a solve that has a limit, a callback or a progress bar.

A search stops by itself at `max_time`, and then judges its best fit. `Deadline` interrupts a
solve that still overruns, wherever it is. It also reports progress between iterations.
"""

import math
from collections.abc import Callable
from time import monotonic

from grahtp._parallel.interrupts import Timeout
from grahtp._result import Status

LEAST_GRACE, MOST_GRACE = 0.1, 0.5  # seconds for the verdict; between them, half of max_time
REPORT_SECONDS = 0.25  # progress is reported after this long without a report


class Deadline:
    def __init__(self, max_time: float | None, abandoned: Callable[[], bool] | None) -> None:
        self.abandoned, self.status = abandoned, Status.MAX_TIME
        self.cutoff, self.reported_at = math.inf, monotonic()
        if max_time is not None:
            self.cutoff = (
                self.reported_at + max_time + min(max(max_time / 2, LEAST_GRACE), MOST_GRACE)
            )
        self.pulse: Callable[[], None] | None = None

    def __call__(self) -> None:
        now = monotonic()
        if self.abandoned and self.abandoned():
            raise Timeout(Status.CALLBACK)
        if now > self.cutoff:
            raise Timeout(self.status)
        if self.pulse and now > self.reported_at + REPORT_SECONDS:
            self.pulse()
            self.mark_reported()

    def mark_reported(self) -> None:
        self.reported_at = monotonic()

    def call_off(self) -> None:
        """Record that the callback has asked to stop, and allow only a short time to finish."""
        self.status, self.pulse = Status.CALLBACK, None
        self.cutoff = min(self.cutoff, monotonic() + MOST_GRACE)
