"""Reading of PNG frames at their full bit depth. The first axis of a stack counts the frames."""

import struct
import zlib
from pathlib import Path

import numpy as np

from grahtp import _checks
from grahtp._types import Array
from grahtp.io.limits import require_room
from grahtp.io.pictures import ORIENTATION, grey, one_channel, require_upright

GREY, PALETTE, PNG_CHANNELS = 0, 3, {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}


def read_png(path: str, name: str | None) -> Array:
    decoder = _checks.optional("PIL.PngImagePlugin", "images", "Pillow").PngImageFile
    with open(path, "rb") as file:
        width, height, bits, kind = struct.unpack(">IIBB", file.read(26)[16:])
    with decoder(path) as picture:  # Image.open would apply a size limit of its own
        count = picture.n_frames
        require_room("the picture", 3 * count * width * height * (2 if kind == GREY else 8))
        picture.verify()
    _require_rows(path, height * (1 + (width * bits * PNG_CHANNELS[kind] + 7) // 8))
    with decoder(path) as picture:
        require_upright(picture.getexif().get(ORIENTATION, 1))
        if bits == 16 and kind != GREY:  # Pillow would keep eight of them
            deep = _checks.optional("imagecodecs", "images").apng_decode(Path(path).read_bytes())
            return one_channel(deep, name, path)
        frames = []
        for number in range(count):
            picture.seek(number)
            frames.append(np.array(picture.convert("RGBA") if kind == PALETTE else picture))
    stack = frames[0] if count == 1 else np.stack(frames)
    if kind != GREY:
        return one_channel(stack, name, path)
    if bits == 1:  # Pillow's True is the byte 255, which other libraries misread
        stack = stack.view(np.uint8) > 0
    if bits in (2, 4):  # which Pillow stretches to eight
        stack //= 255 // (2**bits - 1)
    return grey(stack.astype(np.uint16, copy=False) if bits == 16 else stack, name)


def _require_rows(path: str, size: int) -> None:
    """Raise if the compressed rows end early, where Pillow would leave zeros."""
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
