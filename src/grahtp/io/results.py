"""`save_result` and `load_result`, which store every field of a result or of a list of results."""

import os
import zipfile
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._result import Result
from grahtp._types import Array
from grahtp.io import fields, hdf5, journal, npy
from grahtp.io.hdf5_storage import values
from grahtp.io.matlab import read_mat
from grahtp.io.reading import head_of, naming, reader_of
from grahtp.io.writing import check_target, write_variables

FORMATS = (".npz", ".h5", ".hdf5", ".mat")
INDEX_FIELDS = "support", "outliers"
CALIBRATION_MARK = "calibration_version"  # the variable by which a stored calibration is known


def save_result(path: str | os.PathLike[str], result_or_results: Result | Iterable[Result]) -> None:
    """Save every field of a result, or of a list of results, as variables in one file.

    The suffix of `path` chooses the format. `load_result` can read `.npz` and `.h5` files. A `.mat`
    file is an export for MATLAB, and its indices count from 1. The file is written completely or
    not at all.
    """
    target, results = check_target(path, FORMATS), _checked(result_or_results)
    for_matlab = target.suffix.lower() == ".mat"
    write_variables(target, _for_matlab(results) if for_matlab else fields.as_arrays(results))


def load_result(path: str | os.PathLike[str]) -> Result | list[Result]:
    """Return the result, or the list of results, that `save_result` saved as `.npz` or `.h5`.

    It also reads the `.partial` file of an unfinished `grahtp solve`, and returns the results of
    the frames that are done.
    """
    path = os.fspath(path)
    head = head_of(path)
    with naming(path):
        if head.startswith(journal.MARK):
            with open(path, "rb") as file:
                return [journal.as_result(record.values) for record in journal.records(file)]
        with variables_of(path) as (names, read):
            return _from(names, read)


@contextmanager
def variables_of(path: str) -> Iterator[tuple[Container[str], Callable[[str], Array]]]:
    """Yield the names in a file of `write_variables`, and a function that reads one."""
    reader = reader_of(path, head_of(path))
    if reader is read_mat:
        raise ValueError("a .mat file is for MATLAB; save the result as .npz or .h5 to load it")
    if reader is npy.read_npz:
        with zipfile.ZipFile(path) as archive:
            members = npy.members_of(archive)
            yield members, lambda key: npy.read_member(archive, members[key])
    elif reader is hdf5.read_hdf5:
        with _checks.optional("h5py", "hdf5").File(path, "r") as file:
            yield file, lambda key: _decoded(values(file[key]))
    else:
        yield (), dict[str, Array]().__getitem__


def _from(names: Any, read: Any) -> Result | list[Result]:
    if CALIBRATION_MARK in names:
        raise ValueError("it holds a calibration; read it with grahtp.io.load_calibration")
    if "format_version" not in names:
        raise ValueError("it holds no result of save_result; read an array with grahtp.io.load")
    fields.require_version(read("format_version"))
    known = (*fields.SINGLES, *fields.ARRAYS, *(f"{name}_layout" for name in fields.ARRAYS))
    try:
        return fields.from_arrays({name: read(name) for name in known if name in names})
    except KeyError as error:
        raise ValueError(f"it is damaged: the field {error} is missing") from None


def _decoded(array: Array) -> Array:
    return np.asarray(np.char.decode(array, "utf-8"), str) if array.dtype.kind == "S" else array


def _checked(given: Any) -> Result | list[Result]:
    if isinstance(given, Result):
        return given
    results = list(given) if isinstance(given, Iterable) else [given]
    for other in (one for one in results if not isinstance(one, Result)):
        raise TypeError(
            f"save_result takes a Result or a list of them, got {type(other).__name__}; "
            "write an array with grahtp.io.save"
        )
    return results


def _for_matlab(results: Result | list[Result]) -> dict[str, Any]:
    """Return the variables of a .mat file. Fields that vary in size across results become cells."""
    rows = [
        _in_matlab(result) for result in ([results] if isinstance(results, Result) else results)
    ]
    variables: dict[str, Any] = {"format_version": float(fields.VERSION), "index_base": 1.0}
    if isinstance(results, Result):
        return variables | rows[0]
    for name in (*fields.SINGLES, *fields.ARRAYS):
        column = [row[name] for row in rows]
        fixed = name in ("x", "coef", "stderr") or fields.SINGLES.get(name, str) is not str
        if fixed and len({np.shape(value) for value in column}) <= 1:
            variables[name] = np.array(column)
        else:
            variables[name] = np.empty(len(column), object)
            for k, value in enumerate(column):
                variables[name][k] = value
    return variables


def _in_matlab(result: Result) -> dict[str, Any]:
    flat = fields.flattened(result)
    flat |= {name: flat[name] + 1.0 for name in INDEX_FIELDS} | {"nit": float(result.nit)}
    if result.modes is not None:  # MATLAB's arithmetic would round to an integer's type
        flat["fitted_modes"] = float(len(result.modes))
    return {name: np.empty(0) if value is None else value for name, value in flat.items()}
