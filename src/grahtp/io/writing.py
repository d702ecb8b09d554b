"""`save` and its helpers, which write a file completely or not at all."""

import os
import sys
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import io

from grahtp import _checks
from grahtp._result import Result
from grahtp._types import Array
from grahtp.io.hdf5_storage import linked_files
from grahtp.io.reading import is_hdf5, naming
from grahtp.io.stacks import files_of
from grahtp.sensing.convert import is_calibration

FORMATS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".csv")
MAX_MAT_BYTES = 2**31 - 2**10  # of one variable, less its header


def check_target(path: str | os.PathLike[str], formats: tuple[str, ...] = FORMATS) -> Path:
    """Return the path, or raise now for anything that would prevent writing to it later."""
    target = Path(path)
    if target.suffix.lower() not in formats:
        raise ValueError(f"{path}: the name must end in one of {', '.join(formats)}")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path}: it exists and is not a regular file")
    if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise ValueError(f"{path}: it is write-protected")
    if sys.platform == "win32" and target.exists() and _is_open(target):
        raise ValueError(f"{path}: it is open in this or another program; close it first")
    if not target.parent.is_dir():
        raise ValueError(f"{path}: the folder {target.parent} does not exist")
    if not _takes_files(target.parent):
        raise ValueError(f"{path}: the folder {target.parent} cannot be written to")
    if target.suffix.lower() in (".h5", ".hdf5"):
        _checks.optional("h5py", "hdf5")
    return target


def _is_open(file: Path) -> bool:
    """Return whether Windows would refuse to replace a file, as it then refuses to rename it."""
    try:
        os.replace(file, file)
    except PermissionError:
        return True
    return False


def _takes_files(folder: Path) -> bool:
    """Return whether a file can be made in a folder. On Windows, os.access always says so."""
    try:
        (draft := _draft_in(folder)).touch()
    except OSError:
        return False
    draft.unlink()
    return True


def _draft_in(folder: Path) -> Path:
    return folder / f".grahtp-{uuid.uuid4().hex}.part"


def refuse_inputs(targets: Iterable[Path], sources: Iterable[str | os.PathLike[str]]) -> None:
    """Raise if writing a target would replace a source, or a file that a source links to."""
    existing = [target for target in targets if target.exists()]
    for source in (file for one in sources for file in files_of(one)) if existing else ():
        with naming(str(source)):
            files = linked_files(source, set()) if is_hdf5(str(source)) else {source}
        for target in (target for target in existing if any(map(target.samefile, files))):
            role = "an input" if target.samefile(source) else f"an input, to which {source} links"
            raise ValueError(f"{target} is {role}; choose another name for the output")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a new file that takes the place of `path` only once it is complete and on the disk."""
    real = path.resolve()
    draft = _draft_in(real.parent)
    try:
        with writing_to(path):
            with open_like([real], draft, "xb+") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, real)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network drives cannot sync a folder
        folder = os.open(real.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Give the name of the file to an error such as a full disk, which has none."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def open_like(outputs: Sequence[Path], path: Path, mode: str) -> IO[bytes]:
    """Open a file with only the permissions that all existing outputs have in common."""
    models = [output.stat() for output in outputs if output.exists()]
    file = open(path, mode, opener=partial(os.open, mode=0o600 if models else 0o666))  # noqa: SIM115
    allowed = 0o777
    for model in models:
        if sys.platform != "win32":
            for owner in (-1, model.st_uid):
                with suppress(OSError):  # only root may give a file away
                    os.chown(path, owner, models[0].st_gid)
        allowed &= model.st_mode & (0o777 if model.st_gid == path.stat().st_gid else 0o707)
    if models:
        with suppress(OSError):  # some drives have no permissions
            path.chmod(allowed)
    return file


def save(path: str | os.PathLike[str], x: Result | ArrayLike, name: str = "x") -> None:
    """Save an array, or the signal of a result, to a file that is written completely or not at all.

    Parameters
    ----------
    path
        The file to write. Its suffix chooses the format: `.npy`, `.npz`, `.mat`, `.h5` or `.csv`.
        In `.mat` and `.csv`, a vector becomes a column. In `.csv`, all axes after the first are
        flattened into the row.
    x
        An array or a result. Masked entries are saved as NaN.
    name
        The name of the variable, in the formats that have variables.
    """
    target = check_target(path)
    if is_calibration(x):
        raise TypeError("x is a calibration; write it with grahtp.io.save_calibration")
    array = _checks.maybe_masked("x", x.x if isinstance(x, Result) else x)
    if np.ma.isMA(array):
        array = np.where(np.ma.getmask(array), np.nan, array)
    suffix = target.suffix.lower()
    if not (name.isidentifier() and name.isascii() and name[0] != "_"):
        raise ValueError(f"name must be a letter followed by letters, digits or _, got {name!r}")
    if suffix not in (".npy", ".csv"):
        write_variables(target, {name: array})
        return
    with replacing(target) as file:
        (np.save if suffix == ".npy" else _write_csv)(file, array)


def write_variables(target: Path, variables: dict[str, Any]) -> None:
    """Write named arrays to a .npz, .mat or HDF5 file."""
    suffix = target.suffix.lower()
    for name, value in variables.items():
        check_size(target, name, _bytes_in(value))
    with replacing(target) as file:
        if suffix == ".npz":
            np.savez(file, **variables)
        elif suffix == ".mat":
            io.savemat(file, variables, oned_as="column")
        else:
            with _checks.optional("h5py", "hdf5").File(file, "w") as hdf5:
                hdf5.update({name: _encoded(value) for name, value in variables.items()})


def check_size(target: Path, name: str, size: int) -> None:
    if target.suffix.lower() == ".mat" and size > MAX_MAT_BYTES:
        raise ValueError(
            f"{target}: {name} has {size / 2**30:.1f} GiB, and MATLAB reads at most 2 GiB for a "
            "variable of this format; write .h5, and read it there with h5read"
        )


def _bytes_in(value: Any) -> int:
    array = np.asarray(value)
    return sum(64 + _bytes_in(cell) for cell in array) if array.dtype == object else array.nbytes


def _encoded(array: Array) -> Array:
    return np.asarray(np.char.encode(array, "utf-8"), bytes) if array.dtype.kind == "U" else array


def _write_csv(file: IO[bytes], array: Array) -> None:
    """Write CSV with every digit. Complex numbers are 1.0+2.0j, which NumPy and MATLAB read."""
    is_complex = array.dtype.kind == "c"
    for row in np.atleast_1d(array):
        values = np.ravel(row).astype(complex if is_complex else float).tolist()
        cells = (f"{v.real!r}{v.imag:+}j" if is_complex else repr(v) for v in values)
        file.write((",".join(cells) + "\n").encode())
