"""Frames in TIFF and PNG, with every bit that the camera wrote. A stack has them in front."""

import logging
import math
import struct
import zlib
from functools import partial
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array
from grahtp.io.limits import require_room
from grahtp.io.variables import Variable, choose

COLOURS = "red", "green", "blue"
RGB = 2  # TIFF's photometric code, and PNG's colour type
GREY, PALETTE, PNG_CHANNELS = 0, 3, {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}

# Its complaints become errors here, and would otherwise be printed as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_tiff(path: str, name: str | None) -> Array:
    with _checks.optional("tifffile", "images").TiffFile(path) as tiff:
        _require_all_pages(tiff)
        series = [one for one in tiff.series if not one.keyframe.is_reduced] or tiff.series
        alike = len({(one.shape, one.dtype, one.axes) for one in series}) == 1
        colour, name = (name, None) if name in COLOURS else (None, name)
        read = partial(_stacked, colour=colour, path=path)
        if alike and name is None:  # frames that were appended one by one
            return read(series)
        found = [Variable(str(k), s.shape, partial(read, [s])) for k, s in enumerate(series, 1)]
        return choose(lambda _: found, name, path)


def _require_all_pages(tiff: Any) -> None:
    """Where a file is cut short, tifffile gives the pages that it finds."""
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
    size = math.prod(first.shape) * first.dtype.itemsize
    require_room("the picture", size * (len(series) + 1) if series[1:] else size)
    require_room("a tile", math.prod(first.keyframe.chunks) * first.dtype.itemsize)
    for number, page in enumerate((page for one in series for page in one), 1):
        _require_data(page, number)
    frames = np.empty((len(series), *first.shape), first.dtype) if series[1:] else None
    for k, one in enumerate(series):
        try:
            picture = one.asarray()
        except (ValueError, ImportError) as error:
            if "imagecodecs" in str(error):
                _checks.optional("imagecodecs", "images")
            raise
        if frames is not None:
            frames[k] = picture
    picture = picture if frames is None else frames
    if first.axes.endswith("S") and (_is_coloured(first.keyframe) or colour):
        return _one_channel(picture, colour, path)
    return _grey(picture, colour)


def _is_coloured(page: Any) -> bool:
    """Or grey with an alpha channel. Other samples of a pixel are merely another axis."""
    return page.photometric >= RGB or any(page.extrasamples)


def _require_data(page: Any, number: int) -> None:
    if page is None:
        raise ValueError(f"frame {number} is missing")
    parts = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if len(parts) < math.prod(page.keyframe.chunked) or not all(map(all, parts)):
        raise ValueError(f"a part of frame {number} is missing: it was never written")
    if max(map(sum, parts), default=0) > page.parent.filehandle.size:
        raise ValueError(f"it is truncated: a part of frame {number} is missing")


def read_png(path: str, name: str | None) -> Array:
    decoder = _checks.optional("PIL.PngImagePlugin", "images", "Pillow").PngImageFile
    with open(path, "rb") as file:
        width, height, bits, kind = struct.unpack(">IIBB", file.read(26)[16:])
    with decoder(path) as picture:  # Image.open would apply a size limit of its own
        count = picture.n_frames
        require_room("the picture", 3 * count * width * height * (2 if kind == GREY else 8))
        picture.verify()
    _require_rows(path, height * (1 + (width * bits * PNG_CHANNELS[kind] + 7) // 8))
    if bits == 16 and kind != GREY:  # Pillow would keep eight of them
        with open(path, "rb") as file:
            deep = _checks.optional("imagecodecs", "images").apng_decode(file.read())
        return _one_channel(deep, name, path)
    with decoder(path) as picture:
        frames = []
        for number in range(count):
            picture.seek(number)
            frames.append(np.array(picture.convert("RGBA") if kind == PALETTE else picture))
    stack = frames[0] if count == 1 else np.stack(frames)
    if kind != GREY:
        return _one_channel(stack, name, path)
    if bits in (2, 4):  # which Pillow stretches to eight
        stack //= 255 // (2**bits - 1)
    return _grey(stack.astype(np.uint16, copy=False) if bits == 16 else stack, name)


def _require_rows(path: str, size: int) -> None:
    """Pillow leaves zeros where the compressed rows end early."""
    inflater = zlib.decompressobj()
    with open(path, "rb") as file:
        file.seek(8)
        while size > 0 and not inflater.eof and len(head := file.read(8)) == 8:
            length, kind = struct.unpack(">I4s", head)
            end = file.tell() + length + 4  # of the checksum
            rest = file.read(length) if kind == b"IDAT" else b""
            file.seek(end)
            while rest and size > 0:
                size -= len(inflater.decompress(rest, 2**20))
                rest = inflater.unconsumed_tail
    if size > 0 and size > len(inflater.flush()):
        raise ValueError("it is truncated: its last rows are missing")


def _grey(picture: Array, name: str | None) -> Array:
    if name is not None:
        raise ValueError(f"it is one grey picture, so drop ':{name}'")
    return picture


def _one_channel(picture: Array, name: str | None, path: str) -> Array:
    """A mix of the colours would be a guess."""
    colours = picture[..., : 3 if picture.shape[-1] > 2 else 1]
    if picture.shape[-1] in (2, 4) and picture[..., -1].min() != picture[..., -1].max():
        raise ValueError("it is partly transparent; save it without its alpha channel")
    if name in COLOURS[: colours.shape[-1]]:
        return np.ascontiguousarray(colours[..., COLOURS.index(name)])
    if name is None and (colours == colours[..., :1]).all():
        return np.ascontiguousarray(colours[..., 0])
    raise ValueError(f"it is in colour; choose a channel as {path}:red, :green or :blue")
