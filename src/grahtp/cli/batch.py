"""A batch that can be stopped at any moment, and that the same command resumes."""

import math
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from grahtp._batch import Batch
from grahtp._result import Result
from grahtp._types import Array
from grahtp.io import journal
from grahtp.io.writing import check_size
from grahtp.sensing import Sensing


@contextmanager
def resumable(
    A: Sensing, Y: Array, s: int | None, options: Any, targets: list[Path], progress: bool
) -> Iterator[Iterator[Result]]:
    """Yield an iterator over each frame's result, journalled until the block ends without error."""
    job = journal.checksum(A, s, {**options, "threads": None}, _tag(Y, 0)) if targets else ""
    batch = Batch(A, Y, s, None, options, lazy=True)
    if not targets:
        with closing(batch.results(progress)) as results:
            yield results
        return
    setup, done = batch.solver.setup, list[Result]()
    for target in targets:
        entries = len(Y) * math.prod(setup.signal_shape)
        check_size(target, "x", entries * (8 if setup.real else 16))

    def recorded(result: Result) -> Result:
        file.add(journal.of_result(result))
        return result

    def restore(values: dict[str, Any]) -> None:
        done.append(journal.as_result(values))

    with (
        journal.beside(targets, job, partial(_tag, Y), restore, "{} frames".format) as file,
        closing(batch.results(progress, done)) as results,
    ):
        yield chain(done, map(recorded, results))


def _tag(Y: Array, k: int) -> str | None:
    if k >= len(Y):
        return None
    return f"{k} {Y.dtype.str} {zlib.crc32(Y[k].tobytes()):08x}"
