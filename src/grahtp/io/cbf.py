"""The crystallographic binary format, through fabio, as Pilatus and Eiger detectors write it."""

import math
import os
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array
from grahtp.io.limits import require_room
from grahtp.io.packing import scaled

SECTION, START_OF_DATA = b"--CIF-BINARY-FORMAT-SECTION--", b"\x0c\x1a\x04\xd5"
NEGATIVE_IS_MISSING = "PILATUS", "SLS"  # in these conventions, -1 is a gap and -2 a bad pixel


def read_cbf(path: str, name: str | None) -> Array:
    if name is not None:
        raise ValueError(f"a CBF file holds one frame, so drop ':{name}'")
    cbf = _checks.optional("fabio.cbfimage", "fabio")
    require_room("the file", 4 * os.path.getsize(path))
    content = Path(path).read_bytes()
    before, *sections = content.split(SECTION)
    if len(sections) > 2:
        raise ValueError("it holds several images; save each in a file of its own")
    if not sections or START_OF_DATA not in sections[0]:  # fabio would look for it for ever
        raise ValueError("it is truncated, or holds no binary image")
    image = cbf.CbfImage()
    _require_complete(image.read(BytesIO(content), only_raw=True), image, cbf)
    items = cbf.CIF()  # the image has parsed only those that come before its data
    items.loadCIF(BytesIO(before + (sections[1] if sections[1:] else b"\n;\n")))
    return _readings(image.read(BytesIO(content), check_MD5=False).data, list(_rows(items)))


def _require_complete(packed: bytes, image: Any, cbf: Any) -> None:
    header, count = image.header, math.prod(image.shape)
    kind, compression = header.get("X-Binary-Element-Type"), header.get("conversions", "none")
    if compression != "x-CBF_BYTE_OFFSET" or kind not in cbf.DATA_TYPES:
        raise ValueError(
            f"it holds {kind} with compression {compression}; fabio reads only integers with "
            "byte-offset compression"
        )
    if len(packed) < (size := int(header["X-Binary-Size"])):
        raise ValueError(f"it is truncated: of {size:,} bytes of data, {len(packed):,} are there")
    if size < count or int(header.get("X-Binary-Number-of-Elements", count)) != count:
        raise ValueError(f"its data are not one frame of shape {image.shape}")
    if "Content-MD5" in header and header["Content-MD5"].encode() != cbf.md5sum(packed):
        raise ValueError("it is damaged: its data do not match their checksum")
    require_room("the frame", 12 * count)


def _rows(items: Any) -> Iterator[dict[str, str]]:
    """Yield the plain items of a header as one row, and then each row of its loops."""
    looped = [row for _, rows in items.pop("loop_", ()) for row in rows]
    for row in (items, *looped):
        yield {os.fsdecode(k).lower(): os.fsdecode(v).strip("\"' \r\n") for k, v in row.items()}


def _readings(stored: Array, rows: list[dict[str, str]]) -> Array:
    """Return a frame with NaN for undefined pixels, or refuse a scale or another order of axes."""
    missing = np.zeros((), bool)
    for row in rows:
        declared = {key: value for key, value in row.items() if value not in (".", "?")}
        linearity = declared.get("_array_intensities.linearity", "linear")
        if linearity.lower() not in ("linear", "raw"):
            raise ValueError(f"its intensities are stored as {linearity}; save them as linear")
        index, precedence, direction = (
            declared.get(f"_array_structure_list.{key}")
            for key in ("index", "precedence", "direction")
        )
        if direction == "decreasing" or index and precedence and index != precedence:
            raise ValueError(
                "its _array_structure_list reverses or swaps the axes, which some readers apply "
                "and others ignore; save it with increasing axes in their order"
            )
        if declared.get("_array_data.header_convention", "").startswith(NEGATIVE_IS_MISSING):
            missing = missing | (stored < 0)
        if undefined := declared.get("_array_intensities.undefined_value"):
            missing = missing | (stored == float(undefined))
    return scaled(stored, missing)
