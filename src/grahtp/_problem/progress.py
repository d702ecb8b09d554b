"""The progress bar of one solve."""

import sys
from collections.abc import Callable
from time import perf_counter

from tqdm import tqdm

Show = Callable[[float, int, float], None]  # the share of the limit, iterations, the best residual

BAR_FORMAT = "{desc} |{bar}| {percentage:3.0f}% of the limit, {elapsed}"
REDRAW_SECONDS = 0.1
UNASKED_DELAY = 2.0  # seconds


def delay_of(progress: bool | None) -> float | None:
    """Return the seconds after which a bar appears, or None if none should."""
    if progress is not None:
        return 0.0 if progress else None
    try:
        return UNASKED_DELAY if sys.stderr.isatty() else None
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return None


class Bar:
    """A bar that fills at the limit, though most searches end earlier.

    One with a delay costs nothing until then, and is erased at the end.
    """

    def __init__(self, delay: float) -> None:
        self.delay, self.began = delay, perf_counter()
        self.due, self.line = self.began + delay, None if delay else self._line()

    def show(self, share: float, iterations: int, residual: float) -> None:
        is_due = perf_counter() > self.due
        if self.line is None and not is_due:
            return
        line = self.line = self._line() if self.line is None else self.line
        line.n = min(max(line.n, share), 1.0)
        if iterations:
            line.desc = f"iteration {iterations}, residual {residual:.2g}"
        if is_due:
            line.refresh()
            self.due = perf_counter() + REDRAW_SECONDS

    def close(self) -> None:
        if self.line is not None:
            self.line.close()

    def _line(self) -> tqdm:
        line = tqdm(total=1.0, desc="starting", bar_format=BAR_FORMAT, leave=not self.delay)
        line.start_t -= perf_counter() - self.began
        return line
