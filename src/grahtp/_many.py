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
    """Solve many frames of readings that share one `A`, in parallel.

    This is faster than calling `solve` for each frame, because the work that depends only on `A` is
    done once. With 16 or more frames of sparse signals, it calls `prepare` itself.

    Parameters
    ----------
    A
        The measurement matrix, as for `solve`.
    Y
        The readings, with one frame for each index of the first axis. It may be an array, a
        memory-mapped array, or any iterable of frames.
    s
        The largest number of nonzeros in each signal, as for `solve`.
    executor
        An executor of `concurrent.futures`, or a Dask `Client`, on which to solve the frames. Each
        worker receives `A` once. By default, the frames are shared among the threads of this
        process.
    progress
        Whether to show a progress bar. By default, one appears on a terminal after two seconds.
    **options
        The options of `solve`. `weights`, `sigma`, `background` and `x0` may be given once for all
        frames, or for each frame along a first axis. `x0="previous"` starts each frame from the
        last successful result, which tracks a signal that changes slowly. The frames are then
        solved in turn, so it cannot be combined with `executor`. `max_iter` and `max_time` apply to
        each frame, and every frame uses the same seed.

    Returns
    -------
    list[Result]
        A result for each frame, in order. A frame that `solve` would refuse, such as one with a
        NaN, gets zeros and the status `BAD_FRAME`, and does not affect the others.

    Notes
    -----
    **Dense signals.** With `prior="dense"`, the frames are solved in groups that share their
    products with `A`. They are solved one by one, which is slower, if you give `max_iter`,
    `max_time`, `callback`, `x0="previous"`, `signal="nonnegative"`, `reference`, `detector` or
    `modes`, or if `fit` names a term other than a background. Several `modes` are still solved in
    groups if `fit` includes `"none"`.

    **Threads.** An operator, prior or method of your own need not be thread-safe, because each
    process calls it from one thread at a time. To use several cores with it, pass a process pool as
    `executor`. A callback may be called from several threads at once.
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
    """Solve a stream of frames, and yield each result in order without keeping it.

    The arguments are those of `solve_many`. The memory in use does not grow with the number of
    frames, so `frames` may be an endless source such as a camera.

    A few frames are read ahead, to keep the workers busy. With `threads=1` and a sparse signal, the
    next frame is read only after you have taken the last result. If the source raises an exception,
    the frames that it has already given are solved and yielded first.

    Examples
    --------
    >>> import itertools, grahtp
    >>> A, y, x = grahtp.problems.gaussian(n=100, m=200, s=3)
    >>> camera = (y * gain for gain in itertools.count(1))
    >>> [result.success for result in itertools.islice(grahtp.solve_each(A, camera, 3), 2)]
    [True, True]
    """
    return Batch(A, frames, s, executor, options, lazy=True).results(progress)
