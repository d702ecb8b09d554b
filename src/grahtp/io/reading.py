"""`load`: tell the format from the first bytes, and turn any fault into one clear error."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from scipy import sparse

from grahtp import _checks
from grahtp._types import Array
from grahtp.io.hdf5 import read_hdf5
from grahtp.io.limits import require_room
from grahtp.io.matlab import read_mat
from grahtp.io.npy import read_npy, read_npz
from grahtp.io.text import read_text

HDF5 = b"\x89HDF\r\n\x1a\n"
BINARY = (".npy", ".npz", ".h5", ".hdf5")


def split_name(source: str | os.PathLike[str]) -> tuple[str, str | None]:
    """ "file.mat:name" as the path and the name. A file that exists is never split."""
    text = os.fspath(source)
    path, colon, name = text.rpartition(":")
    if colon and name and not os.path.exists(text) and (os.path.exists(path) or "." in path):
        return path, name
    return text, None


def load(
    source: str | os.PathLike[str], name: str | None = None, *, decimal: str | None = None
) -> Array | sparse.sparray | sparse.spmatrix:
    """An array, or a SciPy sparse matrix, from a .npy, .npz, MATLAB, HDF5 or text file.

    `name`, or "file:name", picks a variable or a column of a table. A .npy file is memory-mapped,
    and a text table always has two axes unless a column is picked. `decimal` is "." or ",", for a
    table that leaves it open. A file that cannot be read as numbers raises ValueError.
    """
    _checks.one_of("decimal", decimal, (None, ".", ","))
    path, name = split_name(source) if name is None else (os.fspath(source), str(name))
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path}: it is not a regular file")
    with open(path, "rb") as file:
        head = file.read(520)
    try:
        value = _reader(path, head, decimal)(path, name)
        if sparse.issparse(value):
            require_room(f"a sparse matrix of shape {value.shape}", 64 * sum(value.shape))
            if hasattr(value, "check_format"):
                value.check_format()  # indices out of range would crash a product
        elif value.dtype.kind not in "biufc":
            raise ValueError(f"it holds entries of type {value.dtype}, not numbers")
    except ImportError:
        raise
    except MemoryError:
        raise ValueError(f"{path}: it needs more memory than there is") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise ValueError(f"{path}: it is damaged or truncated ({error})") from None
    return value


def _reader(path: str, head: bytes, decimal: str | None) -> Callable[[str, str | None], Any]:
    suffix = os.path.splitext(path)[1].lower()
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"\x93NUMPY"):
        return read_npy
    if head.startswith(b"PK\x03\x04"):
        return read_npz
    if HDF5 in (head[:8], head[512:520]):
        return read_hdf5
    if head[126:128] in (b"IM", b"MI") and b"\0" in head or suffix == ".mat" and b"\0" in head[:4]:
        return read_mat
    if head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
        raise ValueError("it is a pickle, which is not loaded; save it with numpy.save")
    if suffix in BINARY or head.startswith(b"MATLAB"):
        raise ValueError(f"it is truncated, or not a {suffix} file")
    return partial(read_text, decimal=decimal)
