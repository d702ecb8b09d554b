"""The functions that solve many frames with one A."""

from collections.abc import Iterable, Iterator
from typing import Unpack

from numpy.typing import ArrayLike

from grahtp._batch import Batch
from grahtp._options import Options
from grahtp._parallel import cores, executors
from grahtp._result import Result
from grahtp._types import MatrixLike


def solve_many(
    A: MatrixLike,
    Y: ArrayLike | Iterable[ArrayLike],
    s: int | None = None,
    *,
    executor: executors.Submits | None = None,
    progress: bool | None = None,
    **options: Unpack[Options],
) -> list[Result]:
    """Solve for each frame of readings. The options are those of `solve`.

    Parameters
    ----------
    Y : a frame in each row (or along the first axis). It may be memory-mapped, or any iterable.
    executor : a concurrent.futures executor or a dask.distributed.Client. A goes to each worker
        once. Without one, frames are shared among `threads` threads. A process calls an operator,
        prior or method of your own from one thread at a time, but a callback from several.
    progress : whether to show a progress bar. None shows one on a terminal, after two seconds.
    weights, sigma, background, x0 : one for all frames, or one for each along a first axis.
        ``x0="previous"`` starts each frame from the last success, which tracks a slow change.

    A frame that `solve` would refuse, such as one with a NaN, gives zeros and the status
    BAD_FRAME; the others are unaffected. Every frame is solved with the same seed.

    With prior="dense", frames share their products with A, unless `max_iter`, `max_time`, a
    `callback` or x0="previous" is given.
    """
    batch = Batch(A, Y, s, executor, options, lazy=False)
    with cores.using(batch.solver.threads):
        return list(batch.results(progress))


def solve_each(
    A: MatrixLike,
    frames: ArrayLike | Iterable[ArrayLike],
    s: int | None = None,
    *,
    executor: executors.Submits | None = None,
    progress: bool = False,
    **options: Unpack[Options],
) -> Iterator[Result]:
    """Yield the results of `solve_many` one by one, keeping none. The source may be endless.

    It reads a few frames ahead, to keep the workers busy. With ``threads=1`` it reads a sparse
    signal's frame only once the last result has been taken. If the source raises, the frames that
    it gave before are still solved and yielded.

    Examples
    --------
    >>> import itertools, grahtp
    >>> A, y, x = grahtp.problems.gaussian(n=100, m=200, s=3)
    >>> camera = (y * gain for gain in itertools.count(1))
    >>> [result.success for result in itertools.islice(grahtp.solve_each(A, camera, 3), 2)]
    [True, True]
    """
    return Batch(A, frames, s, executor, options, lazy=True).results(progress)
