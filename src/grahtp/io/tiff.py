"""Reading of TIFF frames, with their tags and ImageJ's calibration. Stacks have frames first."""

import logging
import math
import re
from functools import partial
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array
from grahtp.io.limits import require_room
from grahtp.io.pictures import COLOURS, ORIENTATION, grey, one_channel, require_upright
from grahtp.io.variables import Variable, choose

PHOTOMETRIC, PAGE_NUMBER = 262, 297  # tags
WHITE_IS_ZERO, RGB, PALETTE, OTHER_COLOURS = 0, 2, 3, (5, 6, 8, 9, 10)  # photometric codes
LOSSY = re.compile("JPEG|JP2000|WEBP|JETRAW|PIXARLOG")

# The problems that tifffile logs are raised as errors here, and would otherwise be printed as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_tiff(path: str, name: str | None) -> Array:
    tifffile = _checks.optional("tifffile", "images")
    with tifffile.TiffFile(path) as tiff:
        _require_all_pages(tiff)
        series = tiff.series
        # Without metadata, tifffile would sort the pages into series by how they are stored.
        if by_pages := series[0].kind in ("generic", "uniform"):
            series = [tifffile.TiffPageSeries([page.aspage()]) for page in tiff.pages]
        series = [one for one in series if not one.keyframe.is_reduced] or series
        alike: dict[Any, list[Any]] = {}
        for one in series:
            alike.setdefault((one.shape, one.dtype, one.axes), []).append(one)
        colour, name = (name, None) if name in COLOURS else (None, name)
        read = partial(_stacked, colour=colour, path=path)
        if len(alike) == 1 and name is None:  # frames that were appended one by one
            return read(series)
        stacks = enumerate(alike.values() if by_pages else ([one] for one in series), 1)
        found = [
            Variable(str(k), (len(s),) * (len(s) > 1) + s[0].shape, partial(read, s))
            for k, s in stacks
        ]
        return choose(lambda _: found, name, path)


def _require_all_pages(tiff: Any) -> None:
    """Raise if the file is truncated, where tifffile would return the pages that it finds."""
    count, layout = len(tiff.pages), tiff.tiff
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if not count or tiff.filehandle.read(layout.offsetsize) != bytes(layout.offsetsize):
        raise ValueError(f"it is truncated: what should follow its {count} pages is missing")
    claimed = (tiff.imagej_metadata or {}).get("images", 0)
    held = sum(
        one.size // max(one.keyframe.imagelength * one.keyframe.imagewidth, 1)
        for one in tiff.series
    )
    if isinstance(claimed, int) and held < claimed:
        raise ValueError(f"it is truncated: of {claimed} frames, {claimed - held} are missing")


def _stacked(series: list[Any], colour: str | None, path: str) -> Array:
    first = series[0]
    size = math.prod(first.shape) * first.dtype.itemsize * len(series)
    require_room("the picture", size * min(len(series), 2))
    require_room("a tile", math.prod(first.keyframe.chunks) * first.dtype.itemsize)
    numbers = [one.keyframe.tags.valueof(PAGE_NUMBER, (0,))[0] for one in series]
    if numbers != sorted(numbers):
        raise ValueError("its pages are not in the order of their numbers; save them in order")
    for number, page in enumerate((page for one in series for page in one), 1):
        _require_data(page, number)
    frames = [_readings(one, colour, path) for one in series]
    return np.stack(frames) if frames[1:] else frames[0]


def _readings(series: Any, colour: str | None, path: str) -> Array:
    page, tiff = series.keyframe, series.keyframe.parent
    _require_plain(page)
    try:
        picture = series.asarray()
    except (ValueError, ImportError) as error:
        if "imagecodecs" in str(error):
            _checks.optional("imagecodecs", "images")
        raise
    if page.photometric == PALETTE and not tiff.is_imagej:  # ImageJ's is only for display
        require_room("the picture", 12 * picture.size)
        table = page.colormap.T
        in_bytes = not (table % 256).any() or not (table % 257).any()
        return one_channel(
            ((table >> 8).astype(np.uint8) if in_bytes else table)[picture], colour, path
        )
    # tifffile writes a stack of three or four frames as planes of colour, unless told otherwise.
    is_stack = tiff.is_shaped and not series.axes.endswith("S")
    is_coloured = (page.photometric == RGB or any(page.extrasamples)) and not is_stack
    if "S" in series.axes and (is_coloured or colour):
        return one_channel(np.moveaxis(picture, series.axes.index("S"), -1), colour, path)
    return _calibrated(grey(picture, colour), tiff.imagej_metadata or {})


def _require_plain(page: Any) -> None:
    """Refuse a page whose stored values are not the readings, or on which readers disagree."""
    require_upright(page.tags.valueof(ORIENTATION, 1))
    if LOSSY.search(compression := getattr(page.compression, "name", "")):
        raise ValueError(f"it is compressed as {compression}, which may not keep the readings")
    if page.photometric in OTHER_COLOURS:
        raise ValueError(f"its colours are {page.photometric.name}; save it as grey or as RGB")
    only_displayed = page.parent.is_imagej or (page.parent.is_shaped and page.dtype == bool)
    if page.tags.valueof(PHOTOMETRIC) == WHITE_IS_ZERO and not only_displayed:
        raise ValueError("its zero is white, and readers disagree on that; save it with black zero")


def _calibrated(picture: Array, imagej: dict[str, Any]) -> Array:
    """Apply ImageJ's calibration, by which it also stores signed pixels as unsigned ones."""
    if "cf" not in imagej or picture.dtype.kind == "f":
        return picture
    if imagej["cf"] not in range(4):
        raise ValueError("its calibration by ImageJ is no polynomial; convert it to 32 bits there")
    terms = [imagej.get(f"c{power}", 0) for power in range(imagej["cf"] + 2)]
    if terms == [-32768, 1] and picture.itemsize == 2:
        return (picture - np.uint16(32768)).view(np.int16)
    require_room("the picture", 24 * picture.size)
    return np.polyval(np.array(terms[::-1], float), picture)


def _require_data(page: Any, number: int) -> None:
    if page is None:
        raise ValueError(f"frame {number} is missing")
    parts = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if len(parts) < math.prod(page.keyframe.chunked) or not all(map(all, parts)):
        raise ValueError(f"a part of frame {number} is missing: it was never written")
    if max(map(sum, parts), default=0) > page.parent.filehandle.size:
        raise ValueError(f"it is truncated: a part of frame {number} is missing")
