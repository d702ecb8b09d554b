"""`load`, which detects the format from the first bytes and turns any failure into one error."""

import math
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from grahtp import _checks
from grahtp._types import Array
from grahtp.io import cbf, edf, market, mrc, octave, series
from grahtp.io.fits import read_fits
from grahtp.io.hdf5 import read_hdf5
from grahtp.io.limits import require_room
from grahtp.io.matlab import read_mat
from grahtp.io.npy import read_npy, read_npz
from grahtp.io.png import read_png
from grahtp.io.stored import Stored, divided, read_all
from grahtp.io.text import decoded, read_text
from grahtp.io.tiff import read_tiff
from grahtp.io.zarr import read_zarr

Reader = Callable[[str, str | None], Any]

HDF5, HEAD_BYTES = b"\x89HDF\r\n\x1a\n", 4096
SIGNATURES: dict[tuple[bytes, ...], Reader] = {
    (b"\x93NUMPY",): read_npy,
    (b"PK\x03\x04", b"PK\x05\x06"): read_npz,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_tiff,
    (b"\x89PNG",): read_png,
    (b"SIMPLE  =",): read_fits,
    (b"###CBF",): cbf.read_cbf,
}
REFUSED_FORMATS = {
    tuple(bytes([0x80, protocol]) for protocol in range(2, 6)): (
        "a pickle, which is not loaded; save it with numpy.save"
    ),
    (b"\xff\xd8\xff",): "a JPEG, which does not keep the readings; save the frame as TIFF or PNG",
    (b"Octave-1-",): "in Octave's binary format; save it with -v7",
    (b"CDF\1", b"CDF\2", b"CDF\5"): "classic netCDF; convert it with nccopy -k nc4",
    (market.GZIP,): "compressed; unpack it with gunzip",
}
BINARY_SUFFIXES = (
    *(".npy", ".npz", ".h5", ".hdf5", ".nxs", ".cxi", ".tif", ".tiff", ".png"),
    *(".edf", ".cbf", ".mrc", ".mrcs", ".fits"),
)


def split_name(source: str | os.PathLike[str]) -> tuple[str, str | None]:
    """Split "file.mat:name" into path and name. The path of an existing file is never split."""
    text = os.fspath(source)
    if os.path.exists(text):
        return text, None
    # The colon of a drive starts no name.
    drive, rest = os.path.splitdrive(text) if os.path.isabs(text) else ("", text)
    for at in reversed([at for at, sign in enumerate(rest[:-1]) if sign == ":"]):
        if os.path.exists(drive + rest[:at]):
            return drive + rest[:at], rest[at + 1 :]
    path, colon, name = rest.rpartition(":")
    is_named = colon and name and ("." in path or series.is_glob(path))
    return (drive + path, name) if is_named else (text, None)


def load(
    source: str | os.PathLike[str], name: str | None = None, *, decimal: str | None = None
) -> Array | sparse.sparray | sparse.spmatrix:
    """Read an array, or a SciPy sparse matrix, from a file whose format is detected automatically.

    The formats are those of NumPy, MATLAB, Octave and MatrixMarket, and HDF5, Zarr, TIFF, PNG, EDF,
    CBF, MRC, FITS and text tables. If the file declares a scale for its values, the scale is
    applied. A text table has two axes, unless you choose one column.

    A `.npy` file that is larger than half of the free memory is memory-mapped, and must not be
    changed while the array is in use.

    Parameters
    ----------
    source
        The path of a file, which may end in `:name`. A folder or a glob of numbered files gives a
        stack of their frames, in numerical order.
    name
        The part of the file to read: a variable, a field of a struct such as `"exp/A"`, a FITS
        extension, a colour channel, or a column of a table.
    decimal
        The decimal mark, `"."` or `","`, for a text table in which it is ambiguous.

    Raises
    ------
    ValueError
        If the file cannot be read as numbers, or if some of its data are missing.
    """
    _checks.one_of("decimal", decimal, (None, ".", ","))
    return read(source, name, partial(read_text, decimal=decimal))


def read(source: str | os.PathLike[str], name: str | None, of_tables: Reader) -> Any:
    path, name = split_name(source) if name is None else (os.fspath(source), str(name))
    if series.is_series(path):
        return np.concatenate(list(frames_of(series.numbered(path), name, of_tables)))
    with opened(path, name, of_tables) as found:
        return read_all(found)


@contextmanager
def opened(path: str, name: str | None, of_tables: Reader, dense: bool = False) -> Iterator[Any]:
    """Yield the array of one file, which is a `Stored` if its format can be read in parts."""
    head = None if series.is_zarr(path) else head_of(path)
    with naming(path), ExitStack() as files:
        reader = read_zarr if head is None else reader_of(path, head) or of_tables
        found = reader(path, name)
        if isinstance(found, AbstractContextManager):  # a reader that keeps its file open
            found = files.enter_context(found)
        if isinstance(found, Stored):
            yield found._replace(read=lambda part: _numbers(found.read(part), dense))
        else:
            yield _numbers(found, dense)


def _numbers(value: Any, dense: bool) -> Any:
    """Check that what was read is an array of numbers, and return it in native byte order."""
    if value.dtype.kind not in "biufc":
        raise ValueError(f"it holds entries of type {value.dtype}, not numbers")
    if sparse.issparse(value):
        require_room(f"a sparse matrix of shape {value.shape}", 64 * sum(value.shape))
        if hasattr(value, "check_format"):
            value.check_format()  # indices out of range would crash a product
        if dense:
            require_room("the dense matrix", math.prod(value.shape) * value.dtype.itemsize)
        return value.toarray() if dense else value
    if value.dtype.isnative or isinstance(value, np.memmap):
        return value
    return value.byteswap(inplace=value.flags.writeable).view(value.dtype.newbyteorder())


def frames_of(
    files: list[Path], name: str | None, of_tables: Reader, most_bytes: int | None = None
) -> Iterator[Array]:
    """Yield the frames of a series of files. An array of up to two axes is one frame.

    Without `most_bytes`, each file is one part, and there must be room to join all of them.
    """
    frame_shape, total = None, 0
    for count, file in enumerate(files, 1):
        with opened(str(file), name, of_tables, dense=True) as found:
            if isinstance(found, Stored) and found.spans_files and files[1:]:
                raise ValueError("it includes the frames of the other files; load it by itself")
            is_stack = len(found.shape) > 2
            shape = found.shape[is_stack:]
            if shape != (frame_shape := shape if frame_shape is None else frame_shape):
                raise ValueError(f"its frames have shape {shape}, but {files[0]} has {frame_shape}")
            if most_bytes is None:
                # The files to come are taken to be like the average, and joining makes a copy.
                held, total = total, total + math.prod(found.shape) * found.itemsize
                expected = total * len(files) / count
                require_room(f"the series of {len(files):,} files", 2 * expected - held)
            if not is_stack:
                yield read_all(found)[None]
            else:
                yield from divided(found, most_bytes) if most_bytes else [read_all(found)]


def head_of(path: str) -> bytes:
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path}: it is not a regular file")
    with open(path, "rb") as file:
        return file.read(HEAD_BYTES)


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Turn any error in reading into a ValueError (or ImportError) that names the file."""
    try:
        yield
    except ImportError as error:
        raise ImportError(f"{path}: {error}") from None
    except MemoryError:
        raise ValueError(f"{path}: it needs more memory than there is") from None
    except ValueError as error:
        raise ValueError(printable(f"{path}: {error}")) from None
    except PermissionError:  # which is also how Windows reports a file that is in use
        fault = "access is denied, or another program has it open"
        raise ValueError(printable(f"{path}: {fault}")) from None
    except Exception as error:  # the libraries raise many kinds for a damaged file
        busy = isinstance(error, BlockingIOError) or "already open for write" in str(error)
        fault = "another program has it open for writing" if busy else "it is damaged or truncated"
        raise ValueError(printable(f"{path}: {fault} ({error})")) from None


def printable(text: str) -> str:
    """Escape terminal control characters, which a name inside a file may contain."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in text)


def reader_of(path: str, head: bytes) -> Reader | None:
    """Return the reader for the file's format, or None if it can only be a text table."""
    suffix = os.path.splitext(path)[1].lower()
    if not head:
        raise ValueError("it is empty")
    for signatures, reader in SIGNATURES.items():
        if head.startswith(signatures):
            return reader
    if is_hdf5(path):
        return read_hdf5
    if head.startswith(mrc.MAP_ID, mrc.MAP_ID_AT) and b"\0" in head[12:16]:  # its mode is small
        return mrc.read_mrc
    if edf.HEADER.match(start := _inflated(head)):
        return edf.read_edf
    words = decoded(start).encode()
    if words.lstrip().lower().startswith(market.BANNER):
        return market.read_market
    for signatures, what in REFUSED_FORMATS.items():
        if head.startswith(signatures):
            raise ValueError(f"it is {what}")
    if octave.is_octave(words):
        return octave.read_octave
    if head[126:128] in (b"IM", b"MI") and b"\0" in head or suffix == ".mat" and b"\0" in head[:4]:
        return read_mat
    if suffix in BINARY_SUFFIXES or head.startswith(b"MATLAB") and suffix == ".mat":
        raise ValueError(f"it is truncated, or not a {suffix} file")
    return None


def is_hdf5(path: str) -> bool:
    """Return whether a file is HDF5. A user block of 512, 1024, 2048 ... bytes may come first."""
    at, size = 0, os.path.getsize(path)
    with open(path, "rb") as file:
        while at < size and file.read(len(HDF5)) != HDF5:
            at = file.seek(max(2 * at, 512))
    return at < size


def _inflated(head: bytes) -> bytes:
    """Return the first bytes of what a gzipped file holds, or those of any other file."""
    with suppress(zlib.error):
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, HEAD_BYTES) or head
    return head
