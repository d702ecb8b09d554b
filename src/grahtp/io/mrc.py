"""MRC images, stacks and volumes. mrcfile interprets the header, and plain data follow it."""

import math
import os

import numpy as np

from grahtp import _checks
from grahtp.io.stored import Stored, raw

MAP_ID, MAP_ID_AT = b"MAP", 208
BIG_ENDIAN = 0x11  # in the machine stamp, which little-endian writers often leave empty
IMOD, IMOD_AT, IMOD_SIGNED_BYTES = 1146047817, 152, 1  # IMOD's stamp, which its flags follow


def read_mrc(path: str, name: str | None) -> Stored:
    if name is not None:
        raise ValueError(f"an MRC file holds one array, so drop ':{name}'")
    utils = _checks.optional("mrcfile.utils", "mrc")
    layout = _checks.optional("mrcfile.dtypes", "mrc").HEADER_DTYPE
    # mrcfile.open would allocate the extended header, whatever size is claimed for it.
    if not len(headers := np.fromfile(path, layout, 1)):
        raise ValueError("it is truncated within its header")
    order = ">" if headers["machst"][0, 0] == BIG_ENDIAN else "<"
    header = headers.view(layout.newbyteorder(order)).reshape(()).view(np.recarray)
    axes = int(header.mapc), int(header.mapr), int(header.maps)
    if axes not in ((1, 2, 3), (0, 0, 0)):
        raise ValueError(
            f"its axes (mapc, mapr, maps) are {axes}, which some readers apply and others ignore; "
            "save it with axes (1, 2, 3)"
        )
    shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
    stamp, flags = np.frombuffer(header.tobytes(), f"{order}i4", 2, IMOD_AT)
    if dtype == np.int8 and (not flags & IMOD_SIGNED_BYTES if stamp == IMOD else header.dmax > 127):
        dtype = np.dtype(np.uint8)  # bytes were unsigned before the standard of 2014
    offset = layout.itemsize + int(header.nsymbt)
    if min(*shape, offset - layout.itemsize) < 0:
        raise ValueError("it is damaged: its header has a negative size")
    size, held = math.prod(shape) * dtype.itemsize, os.path.getsize(path) - offset
    if not size <= held < size + max(math.prod(shape[-2:]) * dtype.itemsize, 1):
        fault = "it is truncated" if held < size else "it has more frames than it declares"
        raise ValueError(
            f"{fault}: its header claims shape {shape}, or {size:,} bytes, "
            f"but {max(held, 0):,} follow"
        )
    return raw(path, offset, shape, dtype)
