"""The progress bar of one solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

from tqdm import tqdm

Show = Callable[[float, int, float], None]  # the share of the limit, iterations, the best residual

LAYOUT = "{desc} |{bar}| {percentage:3.0f}% of the limit, {elapsed}"
PAUSE = 0.1  # seconds between two redraws


@contextmanager
def bar() -> Iterator[Show]:
    """It fills as the search nears its limit. Most end well before that."""
    with tqdm(total=1.0, desc="starting", bar_format=LAYOUT) as line:
        drawn = perf_counter()

        def show(share: float, iterations: int, residual: float) -> None:
            nonlocal drawn
            line.n = min(max(line.n, share), 1.0)
            if iterations:
                line.desc = f"iteration {iterations}, residual {residual:.2g}"
            if perf_counter() > drawn + PAUSE:
                line.refresh()
                drawn = perf_counter()

        yield show
