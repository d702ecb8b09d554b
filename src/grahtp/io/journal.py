"""The finished frames of a batch, in a file that grows by one record for each.

After the first line, a record is its length and CRC-32, a line of JSON, and its arrays' bytes.
A record that was cut short when the process was killed fails its checksum, and is dropped.
"""

import json
import math
import os
import struct
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import IO, NamedTuple

import numpy as np

from grahtp._result import Result
from grahtp.io import fields
from grahtp.io.limits import require_room
from grahtp.io.writing import open_like, writing_to

MARK = b"grahtp journal "
FIRST_LINE = MARK + b"%d\n" % fields.VERSION
RECORD_PREFIX = struct.Struct("<QI")
SYNC_INTERVAL = 5.0  # seconds. A kill loses nothing that was written, but a power cut could.


class Record(NamedTuple):
    tag: str  # identifies the frame's data
    result: Result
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
    """An open journal. Existing records are kept up to the first whose tag is not its frame's."""

    def __init__(
        self, path: Path, tag_of: Callable[[int], str | None], outputs: Sequence[Path] = ()
    ) -> None:
        self.path, self.tag_of, self.synced = path, tag_of, monotonic()
        self.results: list[Result] = []
        self.file, end = open_like(outputs, path, "ab+"), 0
        if _is_taken(self.file):
            self.file.close()
            raise ValueError("the same command is still running and writes to this file")
        for record in records(self.file):
            if record.tag != tag_of(len(self.results)):
                break
            self.results.append(record.result)
            end = record.end
        self.file.truncate(end)
        self.file.write(b"" if end else FIRST_LINE)

    def kept(self, result: Result) -> Result:
        payload = _packed(self.tag_of(len(self.results)), result)
        with writing_to(self.path):
            self.file.write(RECORD_PREFIX.pack(len(payload), zlib.crc32(payload)) + payload)
            self.file.flush()
            if monotonic() > self.synced + SYNC_INTERVAL:
                os.fsync(self.file.fileno())
                self.synced = monotonic()
        self.results.append(result)
        return result

    def close(self) -> None:
        with suppress(OSError):  # only a write that failed, and was reported, is left to flush
            self.file.close()
        if not self.results:
            self.path.unlink(missing_ok=True)


def _is_taken(file: IO[bytes]) -> bool:
    """Lock the file until it is closed, and return whether another process already has."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some network drives have no locks
            return isinstance(error, BlockingIOError)
    return False


def _packed(tag: str | None, result: Result) -> bytes:
    flat = fields.flattened(result)
    arrays = {name: flat[name] for name in fields.ARRAYS if flat[name] is not None}
    head = {name: kind(flat[name]) for name, kind in fields.SINGLES.items()}
    head |= {"tag": tag, "arrays": [(k, v.dtype.str, v.shape) for k, v in arrays.items()]}
    return b"".join([json.dumps(head).encode(), b"\n", *(v.tobytes() for v in arrays.values())])


def _unpacked(payload: bytes) -> tuple[str, Result]:
    at = payload.index(b"\n") + 1
    flat = dict.fromkeys(fields.ARRAYS) | json.loads(payload[:at])
    for name, kind, shape in flat["arrays"]:
        flat[name] = np.frombuffer(payload, kind, math.prod(shape), at).reshape(shape).copy()
        at += flat[name].nbytes
    return flat["tag"], fields.restored(flat)
