"""The finished parts of a long job, such as the frames of a batch, in a file that grows by a record
for each.

After the first line, a record is its length and CRC-32, a line of JSON, and its arrays' bytes.
A record that was cut short when the process was killed fails its checksum, and is dropped.
"""

import json
import math
import os
import pickle
import struct
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import IO, Any, NamedTuple

import numpy as np

from grahtp._result import Result
from grahtp.io import fields
from grahtp.io.limits import require_room
from grahtp.io.reading import naming
from grahtp.io.writing import open_like, writing_to

MARK = b"grahtp journal "
FIRST_LINE = MARK + b"%d\n" % fields.VERSION
RECORD_PREFIX = struct.Struct("<QI")
SYNC_INTERVAL = 5.0  # seconds. A kill loses nothing that was written, but a power cut could.
LOCKED_BYTE = 2**40  # on Windows a lock also bars readers, so it lies beyond the records


class Record(NamedTuple):
    tag: str  # identifies the data that it was computed from
    values: dict[str, Any]  # arrays, numbers and strings
    end: int


def records(file: IO[bytes]) -> Iterator[Record]:
    file.seek(0)
    line, size = file.readline(64), os.fstat(file.fileno()).st_size
    if not line.endswith(b"\n"):
        return
    fields.require_version(int(line.removeprefix(MARK)))
    while len(prefix := file.read(RECORD_PREFIX.size)) == RECORD_PREFIX.size:
        length, checksum = RECORD_PREFIX.unpack(prefix)
        if not 0 < length <= size - file.tell():
            return
        require_room("a frame", 3 * length)
        if zlib.crc32(payload := file.read(length)) != checksum:
            return
        yield Record(*_unpacked(payload), file.tell())


class Journal:
    """An open journal. Existing records are kept, and their values passed to `restore`, up to the
    first whose tag is not `tag_of` its number."""

    def __init__(
        self,
        path: Path,
        tag_of: Callable[[int], str | None],
        restore: Callable[[dict[str, Any]], object],
        outputs: Sequence[Path] = (),
    ) -> None:
        self.path, self.tag_of, self.synced, self.count = path, tag_of, monotonic(), 0
        self.file, end = open_like(outputs, path, "ab+"), 0
        if _is_taken(self.file):
            self.file.close()
            raise ValueError("the same command is still running and writes to this file")
        for record in records(self.file):
            if record.tag != tag_of(self.count):
                break
            restore(record.values)
            self.count, end = self.count + 1, record.end
        self.file.truncate(end)
        self.file.write(b"" if end else FIRST_LINE)

    def add(self, values: dict[str, Any]) -> None:
        payload = _packed(self.tag_of(self.count), values)
        with writing_to(self.path):
            self.file.write(RECORD_PREFIX.pack(len(payload), zlib.crc32(payload)) + payload)
            self.file.flush()
            if monotonic() > self.synced + SYNC_INTERVAL:
                os.fsync(self.file.fileno())
                self.synced = monotonic()
        self.count += 1

    def close(self) -> None:
        with suppress(OSError):  # only a write that failed, and was reported, is left to flush
            self.file.close()
        if not self.count:
            _discard(self.path)


@contextmanager
def beside(
    outputs: Sequence[Path],
    job: str,
    tag_of: Callable[[int], str | None],
    restore: Callable[[dict[str, Any]], object],
    described: Callable[[int], str],
) -> Iterator[Journal]:
    """Yield the journal beside the first output. It is deleted if the block ends without error.

    Its name holds the checksum `job`, so that no other job can resume from it. `described` turns
    the number of records into words such as "8 frames".
    """
    path = outputs[0].with_name(f"{outputs[0].name}.{job}.partial")
    with naming(str(path)):
        journal = Journal(path, tag_of, restore, outputs)
    if journal.count:
        done = described(journal.count)
        print(f"grahtp: going on after the {done} in {path}", file=sys.stderr)
    with closing(journal):
        try:
            yield journal
        except BaseException as error:
            if journal.count:
                error.add_note(f"{described(journal.count)} are kept in {path}")
            raise
    _discard(path)


def _is_taken(file: IO[bytes]) -> bool:
    """Lock the file until it is closed, and return whether another process already has."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(LOCKED_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some network drives have no locks
        return isinstance(error, PermissionError if sys.platform == "win32" else BlockingIOError)
    return False


def _discard(path: Path) -> None:
    with suppress(PermissionError):  # Windows deletes no file that someone is reading
        path.unlink(missing_ok=True)


def _packed(tag: str | None, values: dict[str, Any]) -> bytes:
    arrays = {name: v for name, v in values.items() if isinstance(v, np.ndarray)}
    head = {name: v for name, v in values.items() if name not in arrays}
    head |= {"tag": tag, "arrays": [(k, v.dtype.str, v.shape) for k, v in arrays.items()]}
    return b"".join([json.dumps(head).encode(), b"\n", *(v.tobytes() for v in arrays.values())])


def _unpacked(payload: bytes) -> tuple[str, dict[str, Any]]:
    at = payload.index(b"\n") + 1
    values = json.loads(payload[:at])
    for name, kind, shape in values.pop("arrays"):
        values[name] = np.frombuffer(payload, kind, math.prod(shape), at).reshape(shape).copy()
        at += values[name].nbytes
    return values.pop("tag"), values


def of_result(result: Result) -> dict[str, Any]:
    """Return the values of a result's record."""
    flat = fields.flattened(result)
    singles = {name: kind(flat[name]) for name, kind in fields.SINGLES.items()}
    return singles | {
        name: np.asarray(flat[name]) for name in fields.ARRAYS if flat[name] is not None
    }


def as_result(values: dict[str, Any]) -> Result:
    return fields.restored(dict.fromkeys(fields.ARRAYS) | values)


def checksum(*things: Any) -> str:
    """Return eight digits that identify a job, for the name of its journal."""
    total = _Checksum()
    pickle.dump(things, total, protocol=5)
    return f"{total.value:08x}"


class _Checksum:
    value = 0

    def write(self, data: Any) -> None:
        self.value = zlib.crc32(pickle.PickleBuffer(data).raw(), self.value)
