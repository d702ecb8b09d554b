"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import math
import os
import warnings
from typing import Any

from scipy import io

from grahtp.io.limits import require_room
from grahtp.io.variables import choose

INTEGERS = {f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)}
ITEM_BYTES = {"double": 8, "single": 4, "logical": 1, "sparse": 0, **INTEGERS}


def read_mat(path: str, name: str | None) -> Any:
    with open(path, "rb") as file:
        listed = {key: (shape, kind) for key, shape, kind in io.whosmat(file) if kind in ITEM_BYTES}
        key = choose({key: shape for key, (shape, _) in listed.items()}, name, path)
        shape, kind = listed[key]
        # Deflate shrinks nothing more than about a thousandfold.
        if kind not in ("sparse", "logical") and math.prod(shape) > 1100 * os.path.getsize(path):
            raise ValueError(f"it is truncated: {key} claims shape {shape}, more than it can hold")
        require_room(key, math.prod(shape) * ITEM_BYTES[kind] * (kind != "logical"))
        file.seek(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the default class for sparse matrices
            value = io.loadmat(file, variable_names=[key])[key]
    if isinstance(value, str):  # SciPy's way to say that the variable could not be read
        raise ValueError(value)
    if kind in ("double", "single") and value.dtype.kind in "iu":  # stored compactly
        value = value.astype(kind)
    return value
