"""FITS images, plain or tile-compressed, through astropy. HDUs count from 0, the primary one."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array, Shape
from grahtp.io.limits import require_room
from grahtp.io.packing import scaled
from grahtp.io.stored import Stored, raw, shape_of
from grahtp.io.variables import Variable, choose

TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX


def read_fits(path: str, name: str | None) -> Stored:
    with _opened(path, disable_image_compression=True) as hdus:
        _require_complete(path, hdus)
        names = [hdu.name.upper() for hdu in hdus]
        by_number, found = bool(name and name.isdecimal()), []
        for number, (hdu, own) in enumerate(zip(hdus, names, strict=True)):
            is_tiled = hdu.header.get("ZIMAGE")
            shape = _sides(hdu.header, "ZNAXIS" if is_tiled else "NAXIS")
            if (is_tiled or hdu.is_image) and shape and all(shape):
                label = own if own and names.count(own) == 1 and not by_number else str(number)
                found.append(Variable(label, shape, partial(_image, path, number, hdu, shape)))
        return choose(lambda _: found, name and name.upper(), path)


@contextmanager
def _opened(path: str, **options: Any) -> Iterator[Any]:
    fits = _checks.optional("astropy.io.fits", "fits")
    # astropy only warns of truncation, which is checked here, and of irregular header cards.
    with (
        warnings.catch_warnings(action="ignore"),
        open(path, "rb") as file,
        fits.open(file, do_not_scale_image_data=True, **options) as hdus,
    ):
        yield hdus


def _sides(header: Any, key: str) -> Shape:
    return tuple(header[f"{key}{axis}"] for axis in range(header.get(key, 0), 0, -1))


def _require_complete(path: str, hdus: Any) -> None:
    """Raise if the file ends within an HDU. The padding after the last one may be left out."""
    for number, hdu in enumerate(hdus):
        place = hdu.fileinfo()
        if not 0 <= hdu.size <= os.path.getsize(path) - place["datLoc"]:
            raise ValueError(f"it is truncated: the data of HDU {number} are incomplete")
    with open(path, "rb") as file:
        file.seek(place["datLoc"] + place["datSpan"])
        if file.read(1) == b"X":  # of XTENSION
            raise ValueError(f"it is truncated or damaged in the header of HDU {number + 1}")


def _image(path: str, number: int, hdu: Any, shape: Shape) -> Stored:
    header = hdu.header
    if header.get("ZIMAGE"):
        stored = _compressed(path, number, hdu, shape)
    else:
        stored = raw(path, hdu.fileinfo()["datLoc"], shape, np.dtype(TYPES[header["BITPIX"]]))
    terms = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK", header.get("ZBLANK"))
    return stored._replace(read=lambda part: _readings(stored.read(part), blank, *terms))


def _compressed(path: str, number: int, table: Any, shape: Shape) -> Stored:
    header, itemsize = table.header, abs(table.header["ZBITPIX"]) // 8
    is_rounded = header["ZBITPIX"] < 0 and "ZSCALE" in (*header, *table.columns.names)
    if is_rounded or header["ZCMPTYPE"] == "HCOMPRESS_1" and header.get("ZVAL1"):
        raise ValueError("it is compressed with loss, which does not keep the readings")
    tile = [header.get(f"ZTILE{axis}", 1) for axis in range(len(shape), 0, -1)]
    require_room("a tile", math.prod(tile) * itemsize)

    def read(part: slice) -> Array:
        require_room("the image", 2 * math.prod(shape_of(part, shape)) * itemsize)
        # Unless it maps the file, astropy loads all tiles. Closing it releases the mapped pages.
        with _opened(path, memmap=True) as hdus:
            return hdus[number].section[part]

    return Stored(shape, itemsize, read, tile[0])


def _readings(stored: Array, blank: int | None, scale: float, zero: float) -> Array:
    """Return BSCALE * stored + BZERO, with NaN where an integer is BLANK."""
    if stored.dtype.kind == "f":
        return scaled(stored, False, scale, zero)
    missing = blank is not None and stored == blank
    # Unsigned integers, and signed bytes, are stored with an offset of half their range.
    half, is_signed = 2 ** (8 * stored.itemsize - 1), stored.dtype.kind == "i"
    if scale == 1 and zero == (half if is_signed else -half):
        flipped = stored.astype(f"u{stored.itemsize}")
        flipped ^= flipped.dtype.type(half)
        return scaled(flipped if is_signed else flipped.view(np.int8), missing)
    return scaled(stored, missing, scale, zero)
