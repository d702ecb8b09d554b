"""HDF5 with its links, as NeXus and CXI use them, and the dialects of MATLAB 7.3 and Octave."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from grahtp import _checks
from grahtp._types import Array
from grahtp.io.hdf5_storage import require_readable
from grahtp.io.limits import require_room
from grahtp.io.variables import Variable, choose, counted, on_the_way

COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
MATLAB_NUMBERS = {"double", "single", "logical", *INTEGERS}
NO_DATA = "MATLAB_empty", "MATLAB_object_decode"
ODD = (KeyError, OSError, TypeError, ValueError, RuntimeError)  # what h5py raises for an odd node


def read_hdf5(path: str, name: str | None) -> Any:
    with _checks.optional("h5py", "hdf5").File(path, "r") as file:
        return choose(lambda wanted: counted(Walk(wanted).below(file, "", False)), name, path)


def values(dataset: Any) -> Array:
    """All of a dataset, or an error that says what is in the way."""
    require_room(dataset.name.lstrip("/"), dataset.size * dataset.dtype.itemsize)
    require_readable(dataset)
    found = np.asarray(dataset[()])
    if not (fields := _complex_fields(found.dtype)):
        return found
    part = np.float32 if found.dtype[0] == np.float32 else np.float64
    pairs = found[list(fields)].astype([(field, part) for field in fields], copy=False)
    return pairs.view(np.result_type(part, np.complex64))


class Walk:
    """Meets each array once, by the first of its names, however the links go round."""

    def __init__(self, wanted: str | None) -> None:
        self.wanted, self.h5py = wanted, _checks.optional("h5py", "hdf5")
        self.seen: set[Any] = set()

    def below(self, node: Any, key: str, nested: bool) -> Iterator[Variable | None]:
        for part, opened, link in self._children(node):
            name = f"{key}/{part}".lstrip("/")
            if not on_the_way(name, self.wanted):
                continue
            outside = isinstance(link, self.h5py.ExternalLink)
            try:
                child = opened()
            except ODD as error:
                leads_nowhere = isinstance(link, self.h5py.SoftLink)
                if outside or self.wanted or not leads_nowhere:
                    yield Variable(name, None, partial(_missing, name, link, error), nested)
                continue
            yield from self._visit(child, name, nested or outside or link is None)

    def _visit(self, node: Any, key: str, nested: bool) -> Iterator[Variable | None]:
        if not (self.wanted or "").strip("/").startswith(f"{key}/"):
            if node.id in self.seen:
                return
            self.seen.add(node.id)
        try:
            variable = self._variable(node, key, nested)
        except ODD:  # such as a type that NumPy does not have
            return
        yield variable
        if variable is None and _class_of(node) in (None, "struct", "cell"):
            yield from self.below(node, key, nested)

    def _variable(self, node: Any, key: str, nested: bool) -> Variable | None:
        kind, attributes = _class_of(node), node.attrs
        if "MATLAB_sparse" in attributes and "jc" in node:
            sides = int(attributes["MATLAB_sparse"]), len(node["jc"]) - 1
            return Variable(key, sides, partial(_sparse, node, sides), nested)
        if not isinstance(node, self.h5py.Dataset) or node.shape is None:
            return None
        if kind not in (None, *MATLAB_NUMBERS) or any(mark in attributes for mark in NO_DATA):
            return None
        if not (node.dtype.base.kind in "biufc" or _complex_fields(node.dtype)):
            return None
        if kind or (key.endswith("/value") and "OCTAVE_NEW_FORMAT" in node.parent.attrs):
            return Variable(key, node.shape[::-1], lambda: values(node).T, nested)
        return Variable(key, node.shape + node.dtype.shape, partial(values, node), nested)

    def _children(self, node: Any) -> Iterator[tuple[str, Callable[[], Any], Any]]:
        """Each one's name, how to open it, and its link, which is None for a reference."""
        if not isinstance(node, self.h5py.Group):
            if _class_of(node) == "cell" and "MATLAB_empty" not in node.attrs:
                yield from _referred(node, "{}")
            return
        is_struct = _class_of(node) == "struct"
        for member in node:
            name = member.decode("utf-8", "replace") if isinstance(member, bytes) else member
            if name in ("#refs#", "#subsystem#"):  # MATLAB's own bookkeeping
                continue
            if is_struct and _holds_references(node[member]):
                yield from _referred(node[member], "{}/" + name)
            else:
                plain = isinstance(member, bytes)  # h5py cannot look up the link of such a name
                link = self.h5py.HardLink() if plain else node.get(member, getlink=True)
                yield name, partial(node.__getitem__, member), link


def _class_of(node: Any) -> str | None:
    kind = node.attrs.get("MATLAB_class")
    return kind.decode("latin-1") if isinstance(kind, bytes) else kind


def _complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in COMPLEX_FIELDS:
        if len(dtype.names or ()) == 2 and names.keys() == {real, imaginary}:
            return names[real], names[imaginary]
    return None


def _holds_references(node: Any) -> bool:
    """As a field of a struct array does."""
    return _class_of(node) is None and getattr(node, "dtype", None) == np.dtype(object)


def _referred(dataset: Any, pattern: str) -> Iterator[tuple[str, Callable[[], Any], None]]:
    require_room(dataset.name, 100 * dataset.size)
    for k, reference in enumerate(np.ravel(dataset[()]), 1):
        yield pattern.replace("{}", str(k)), partial(dataset.file.__getitem__, reference), None


def _sparse(group: Any, shape: tuple[int, int]) -> Any:
    if "data" not in group:
        return sparse.csc_array(shape)
    rows, starts = (values(group[part]).astype(np.int64) for part in ("ir", "jc"))
    return sparse.csc_array((values(group["data"]), rows, starts), shape)


def _missing(name: str, link: Any, error: Exception) -> None:
    if not hasattr(link, "path"):
        raise ValueError(f"it is damaged: {name} cannot be opened ({error})")
    place = f"{link.path} in {link.filename}" if hasattr(link, "filename") else link.path
    raise ValueError(f"{name} is a link to {place}, which is missing")
