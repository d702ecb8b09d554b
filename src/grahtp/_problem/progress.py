"""The progress bar of one solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

from tqdm import tqdm

Show = Callable[[float, int, float], None]  # the share of the limit, iterations, the best residual

BAR_FORMAT = "{desc} |{bar}| {percentage:3.0f}% of the limit, {elapsed}"
REDRAW_SECONDS = 0.1


@contextmanager
def bar() -> Iterator[Show]:
    """Yield a function that updates a bar, which fills at the limit. Most searches end earlier."""
    with tqdm(total=1.0, desc="starting", bar_format=BAR_FORMAT) as line:
        drawn = perf_counter()

        def show(share: float, iterations: int, residual: float) -> None:
            nonlocal drawn
            line.n = min(max(line.n, share), 1.0)
            if iterations:
                line.desc = f"iteration {iterations}, residual {residual:.2g}"
            if perf_counter() > drawn + REDRAW_SECONDS:
                line.refresh()
                drawn = perf_counter()

        yield show
