"""Reading of TIFF frames, with their tags and ImageJ's calibration. Stacks have frames first."""

import logging
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array
from grahtp.io.limits import require_room
from grahtp.io.pictures import COLOURS, ORIENTATION, grey, one_channel, require_upright
from grahtp.io.stored import ALL_FRAMES, Stored, raw, shape_of
from grahtp.io.variables import Variable, choose

PHOTOMETRIC, PAGE_NUMBER = 262, 297  # tags
WHITE_IS_ZERO, RGB, PALETTE, OTHER_COLOURS = 0, 2, 3, (5, 6, 8, 9, 10)  # photometric codes
LOSSY = re.compile("JPEG|JP2000|WEBP|JETRAW|PIXARLOG")

# The problems that tifffile logs are raised as errors here, and would otherwise be printed as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


@contextmanager
def read_tiff(path: str, name: str | None) -> Iterator[Stored | Array]:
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
            yield read(series)
            return
        stacks = enumerate(alike.values() if by_pages else ([one] for one in series), 1)
        found = [
            Variable(str(k), (len(s),) * (len(s) > 1) + s[0].shape, partial(read, s))
            for k, s in stacks
        ]
        yield choose(lambda _: found, name, path)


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


def _stacked(series: list[Any], colour: str | None, path: str) -> Stored | Array:
    first = series[0]
    require_room("a tile", math.prod(first.keyframe.chunks) * first.dtype.itemsize)
    numbers = [one.keyframe.tags.valueof(PAGE_NUMBER, (0,))[0] for one in series]
    if numbers != sorted(numbers):
        raise ValueError("its pages are not in the order of their numbers; save them in order")
    for number, page in enumerate((page for one in series for page in one), 1):
        _require_data(page, number)
    axis = _colour_axis(first, colour)
    shape = tuple(side for k, side in enumerate(first.shape) if k != axis)

    def appended(part: slice) -> Array:
        require_room("the picture", 2 * len(series[part]) * first.size * first.dtype.itemsize)
        return np.stack([_readings(one, colour, path) for one in series[part]])

    if series[1:]:
        return Stored((len(series), *shape), first.dtype.itemsize, appended)
    read = partial(_readings, first, colour, path)
    if not shape or axis == 0 or first.transform:
        return read()
    # Pages that are not contiguous are decoded whole, so a frame must consist of whole pages.
    if first.dataoffset is None and math.prod(first.shape[1:]) % first.keyframe.size:
        return read()
    return Stored(shape, first.dtype.itemsize, read, spans_files=first.is_multifile)


def _colour_axis(series: Any, colour: str | None) -> int | None:
    # tifffile writes a stack of three or four frames as planes of colour, unless told otherwise.
    page = series.keyframe
    is_stack = page.parent.is_shaped and not series.axes.endswith("S")
    is_coloured = (page.photometric == RGB or any(page.extrasamples)) and not is_stack
    return series.axes.index("S") if "S" in series.axes and (is_coloured or colour) else None


def _pixels(series: Any, part: slice) -> Array:
    """Return the stored values of a series, or of a part of its first axis."""
    tiff = series.parent
    shape = series.shape if part == ALL_FRAMES else shape_of(part, series.shape)
    require_room("the picture", math.prod(shape) * series.dtype.itemsize)
    if shape == series.shape:
        return series.asarray()
    if series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        found = raw(tiff.filehandle.path, series.dataoffset, series.shape, dtype).read(part)
        return found.astype(series.dtype, copy=False)
    pages = math.prod(shape[1:]) // series.keyframe.size
    with warnings.catch_warnings(action="ignore"):  # of reopening a file of an OME stack
        return series.asarray(key=slice(part.start * pages, part.stop * pages)).reshape(shape)


def _readings(series: Any, colour: str | None, path: str, part: slice = ALL_FRAMES) -> Array:
    page, tiff = series.keyframe, series.keyframe.parent
    _require_plain(page)
    try:
        picture = _pixels(series, part)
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
    if (axis := _colour_axis(series, colour)) is not None:
        return one_channel(np.moveaxis(picture, axis, -1), colour, path)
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
