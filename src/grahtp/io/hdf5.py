"""HDF5, and MATLAB 7.3, which is HDF5 with the axes reversed."""

from typing import Any

import numpy as np
from scipy import sparse

from grahtp import _checks
from grahtp._types import Array, Shape
from grahtp.io.limits import require_room
from grahtp.io.variables import choose

COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


def read_hdf5(path: str, name: str | None) -> Any:
    h5py = _checks.optional("h5py", "hdf5")
    with h5py.File(path, "r") as file:
        shapes: dict[str, Shape] = {}

        def note(key: str, node: Any) -> None:
            if key.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
                return
            if "MATLAB_sparse" in node.attrs and "jc" in node:
                shapes[key] = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            elif isinstance(node, h5py.Dataset) and _is_numeric(node):
                shapes[key] = node.shape[::-1] if "MATLAB_class" in node.attrs else node.shape

        file.visititems(note)
        key = choose(shapes, name, path)
        node = file[key]
        if "MATLAB_sparse" not in node.attrs:
            return _values(node).T if "MATLAB_class" in node.attrs else _values(node)
        if "data" not in node:
            return sparse.csc_array(shapes[key])
        rows, starts = (_values(node[part]).astype(np.int64) for part in ("ir", "jc"))
        return sparse.csc_array((_values(node["data"]), rows, starts), shapes[key])


def _is_numeric(dataset: Any) -> bool:
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs:
        return False
    if dataset.attrs.get("MATLAB_class") in (b"char", "char"):
        return False
    return dataset.dtype.kind in "biufc" or dataset.dtype.names in COMPLEX_FIELDS


def _values(dataset: Any) -> Array:
    require_room(dataset.name.lstrip("/"), dataset.size * dataset.dtype.itemsize)
    if dataset.size and not (dataset.is_virtual or dataset.id.get_storage_size()):
        raise ValueError(f"{dataset.name} claims shape {dataset.shape}, but no data were written")
    values = np.asarray(dataset[()])
    if not values.dtype.names:
        return values
    part = np.float32 if values.dtype[0] == np.float32 else np.float64
    pairs = values.astype([(field, part) for field in values.dtype.names], copy=False)
    return pairs.view(np.result_type(part, np.complex64))
