"""The ESRF data format, through fabio. A file may hold several frames, and may be gzipped."""

import copy
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array
from grahtp.io.limits import require_room
from grahtp.io.market import GZIP
from grahtp.io.packing import scaled
from grahtp.io.stored import Stored

HEADER = re.compile(rb"\s*\{[^}]*\b(EDF_\w+|HeaderID|ByteOrder|Dim_1)\s*=", re.IGNORECASE)

# fabio pads short data with zeros and only logs it. That is raised as an error here instead.
logging.getLogger("fabio").addHandler(logging.NullHandler())


@contextmanager
def read_edf(path: str, name: str | None) -> Iterator[Stored | Array]:
    if name is not None:
        raise ValueError(f"an EDF file holds one array, so drop ':{name}'")
    fabio = _checks.optional("fabio", "fabio")
    with open(path, "rb") as plain:
        opener = fabio.fabioutils.GzipFile if plain.read(2) == GZIP else fabio.fabioutils.File
    with opener(path, "rb") as file:
        frames = _frames(_checks.optional("fabio.edfimage", "fabio").EdfImage().read(file))
        shape, itemsize = frames[0].shape, max(frame.dtype.itemsize for frame in frames)

        def read(part: slice) -> Array:
            require_room("the array", (2 * len(frames[part]) + 1) * math.prod(shape) * itemsize)
            return np.stack([_readings(frame) for frame in frames[part]])

        yield Stored((len(frames), *shape), itemsize, read) if frames[1:] else read(slice(1))[0]


def _frames(image: Any) -> list[Any]:
    """Return the frames of a file unread, or raise unless all are complete and alike."""
    general = image.generalframe.header if image.generalframe else {}
    claimed = general.get("EDF_DataBlocks", "")
    if image.incomplete_file or image.nframes < (int(claimed) if claimed.isdecimal() else 1):
        raise ValueError("it is truncated: its last frame is incomplete or missing")
    frames = [image.get_frame(k) for k in range(image.nframes)]
    for number, frame in enumerate(frames, 1):
        header = _header(frame)
        if "edf_binaryfilename" in header:
            raise ValueError("it keeps its data in another file; save them in the EDF file")
        if not (compression := header.get("compression", "None")).lower().startswith("no"):
            raise ValueError(f"its frames are compressed as {compression}; gzip the whole file")
        if (order := header.get("datarasterconfiguration", "1")) != "1":
            raise ValueError(
                f"its DataRasterConfiguration is {order}, which some readers apply and others "
                "ignore; save it with configuration 1"
            )
        if not frame.shape or frame.blobsize < math.prod(frame.shape) * frame.dtype.itemsize:
            raise ValueError(f"it is damaged: frame {number} does not fill its shape {frame.shape}")
        if frame.shape != frames[0].shape:
            raise ValueError(
                f"frame {number} has shape {frame.shape}, but the first has {frames[0].shape}"
            )
    return frames


def _header(frame: Any) -> dict[str, str]:
    return {key.lower(): value for key, value in frame.header.items()}


def _readings(frame: Any) -> Array:
    """Return a frame plus its DataValueOffset, with NaN within DDummy of its Dummy value."""
    header = _header(frame)
    offset, dummy, tolerance = (
        float(header.get(key) or 0) for key in ("datavalueoffset", "dummy", "ddummy")
    )
    found = scaled(copy.copy(frame).data, False, offset=offset)  # a frame would keep its data
    if abs(dummy) <= tolerance:  # Dummy = 0 is how a header says that there is none
        return found
    dummy = found.dtype.type(dummy) if found.dtype.kind == "f" else dummy
    return scaled(found, np.isclose(found, dummy, rtol=0, atol=tolerance))
