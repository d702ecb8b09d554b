"""A batch that can be stopped at any moment, and that the same command resumes."""

import math
import pickle
import sys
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
from grahtp.io.journal import Journal
from grahtp.io.reading import naming
from grahtp.io.writing import check_size
from grahtp.sensing import Sensing


@contextmanager
def resumable(
    A: Sensing, Y: Array, s: int | None, options: Any, targets: list[Path], progress: bool
) -> Iterator[Iterator[Result]]:
    """Yield an iterator over each frame's result, journalled until the block ends without error.

    The journal lies beside the first target. Its name holds a checksum of the problem, so that no
    other command can resume from it.
    """
    checksum = _Checksum()
    if targets:
        pickle.dump((A, s, {**options, "threads": None}, _tag(Y, 0)), checksum, protocol=5)
    batch = Batch(A, Y, s, None, options, lazy=True)
    if not targets:
        with closing(batch.results(progress)) as results:
            yield results
        return
    setup = batch.solver.setup
    for target in targets:
        entries = len(Y) * math.prod(setup.signal_shape)
        check_size(target, "x", entries * (8 if setup.real else 16))
    path = targets[0].with_name(f"{targets[0].name}.{checksum.value:08x}.partial")
    with naming(str(path)):
        journal = Journal(path, partial(_tag, Y), targets)
    if done := list(journal.results):
        print(f"grahtp: going on after the {len(done)} frames in {path}", file=sys.stderr)
    with closing(journal), closing(batch.results(progress, done)) as results:
        try:
            yield chain(done, map(journal.kept, results))
        except BaseException as error:
            if journal.results:
                error.add_note(f"{len(journal.results)} frames are kept in {path}")
            raise
    path.unlink(missing_ok=True)


class _Checksum:
    value = 0

    def write(self, data: Any) -> None:
        self.value = zlib.crc32(pickle.PickleBuffer(data).raw(), self.value)


def _tag(Y: Array, k: int) -> str | None:
    if k >= len(Y):
        return None
    return f"{k} {Y.dtype.str} {zlib.crc32(Y[k].tobytes()):08x}"
