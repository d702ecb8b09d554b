"""A camera's stack of frames, read once in the order of its shots and then by pixels."""

import math
import os
import tempfile
import zlib
from collections.abc import Generator, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array, Indices, Shape
from grahtp.io.stacks import parts
from grahtp.io.writing import writing_to
from grahtp.sensing.protocol import spans

MOST_HELD_BYTES = 2**27  # a larger stack that is not an array waits in a temporary file


class Counts:
    """The frames of a calibration, from an array, a file or any iterable.

    Most formats can only be read frame by frame. Reading one again for each block of pixels would
    take a time that grows as the square of its size, so it is copied once, uncompressed.
    """

    shape: Shape  # of a frame
    variation: Array  # for each pixel, the mean absolute difference between successive shots
    are_integers = True  # whether they are stored as integers, whose noise is far above rounding
    checksum = 0

    def __init__(self, frames: Any, shots: int) -> None:
        self.shots, self.array = shots, None
        if isinstance(frames, np.ndarray):
            self.array = frames = frames[:, None] if frames.ndim == 1 else frames
        self.file = tempfile.SpooledTemporaryFile(MOST_HELD_BYTES)  # noqa: SIM115
        self.places: list[tuple[int, np.dtype[Any]]] = []  # of each frame in the file
        try:
            with closing(_each_frame(frames, shots)) as each:
                self._scan(each)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.file.close()

    def at(self, pixels: Indices) -> Array:
        """Return a row of readings for each of these sorted pixels. A missing reading is NaN."""
        if self.array is not None:
            places: Any = slice(None), *np.unravel_index(pixels, self.shape)
            return _filled(self.array[places]).T.astype(float)
        block, first = np.empty((self.shots, len(pixels))), int(pixels[0])
        for row, (place, kind) in zip(block, self.places, strict=True):
            self.file.seek(place + first * kind.itemsize)
            run = self.file.read((int(pixels[-1]) + 1 - first) * kind.itemsize)
            row[:] = np.frombuffer(run, kind)[pixels - first]
        return block.T

    def _scan(self, frames: Iterable[Array]) -> None:
        count = 0
        for count, frame in enumerate(frames, 1):
            if count == 1:
                self.shape, before = frame.shape, frame.astype(float).ravel()
                total, pairs = np.zeros((2, frame.size))
            if frame.shape != self.shape:
                raise ValueError(f"frame {count - 1} has shape {frame.shape}, not {self.shape}")
            if count > self.shots:
                raise ValueError(f"there are {self.shots} patterns, but more frames than that")
            flat = np.ascontiguousarray(frame).ravel()
            self.are_integers &= flat.dtype.kind != "f"
            self.checksum = zlib.crc32(flat.data, self.checksum)
            if self.array is None:
                self.places.append((self.file.tell(), flat.dtype))
                with writing_to(Path(tempfile.gettempdir())):
                    self.file.write(flat.data)
            step = abs(flat - before)
            np.add(total, step, out=total, where=step < np.inf)
            pairs += step < np.inf
            np.copyto(before, flat, where=np.isfinite(flat))
        if count < self.shots:
            hint = "; the shots must be the first axis" * (count > 0 and self.shots in self.shape)
            raise ValueError(f"there are {self.shots} patterns, but {count} frames{hint}")
        self.variation = total / np.maximum(pairs, 1)


def _each_frame(frames: Any, shots: int) -> Generator[Array, None, None]:
    """Yield the frames of a file, an array or any iterable."""
    if isinstance(frames, str | os.PathLike):
        groups: Iterable[Any] = parts(frames)
    elif shape := tuple(getattr(frames, "shape", ())):
        if shape[0] != shots:
            hint = "; move the axis of the shots to the front" * (shots in shape[1:])
            raise ValueError(
                f"frames needs a frame for each of the {shots} patterns, got shape {shape}{hint}"
            )
        groups = (frames[span] for span in spans(shots, math.prod(shape[1:]) or 1))
    elif isinstance(frames, Iterable):
        groups = (_checks.maybe_masked("a frame", frame)[None] for frame in frames)
    else:
        raise TypeError(f"frames must be an array, a file or an iterable, got {frames!r}")
    for group in groups:
        group = _filled(_checks.maybe_masked("frames", group))
        if group.dtype.kind == "c":
            raise TypeError("frames is complex; intensities are real, so pass abs(frames)**2")
        if not group.size:
            raise ValueError(f"the frames have no pixels: their shape is {group.shape[1:]}")
        yield from group.reshape(len(group), -1) if group.ndim == 1 else group


def _filled(array: Array) -> Array:
    return np.ma.filled(array.astype(float), np.nan) if np.ma.isMA(array) else array
