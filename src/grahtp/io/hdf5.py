"""HDF5 with its links, as NeXus and CXI use them, and the dialects of MATLAB 7.3 and Octave."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from grahtp import _checks
from grahtp.io.hdf5_conventions import priority, text, unpacked
from grahtp.io.hdf5_storage import complex_fields, selector, values
from grahtp.io.limits import require_room
from grahtp.io.stored import Stored
from grahtp.io.variables import Variable, choose, counted, on_the_way

MATLAB_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
MATLAB_NUMBERS = {"double", "single", "logical", *MATLAB_INTEGERS}
OFF_DEFAULT_PENALTY = 3  # lowers the priority of all nodes off the path of NeXus's @default
NODE_ERRORS = (KeyError, OSError, TypeError, ValueError, RuntimeError)  # from h5py, for a bad node


@contextmanager
def read_hdf5(path: str, name: str | None) -> Iterator[Any]:
    with _checks.optional("h5py", "hdf5").File(path, "r") as file:
        yield choose(lambda wanted: counted(Walk(wanted).below(file, "", False, 0)), name, path)


class Walk:
    """A traversal that lists each array once per priority, by its first name, despite cycles."""

    def __init__(self, wanted: str | None) -> None:
        self.wanted, self.h5py = (wanted or "").strip("/"), _checks.optional("h5py", "hdf5")
        self.seen: set[Any] = set()

    def below(
        self, group: Any, key: str, nested: bool, inherited: int
    ) -> Iterator[Variable | None]:
        default = "" if self._is_on_path(key) else text(group, "default")
        for part, opened, link in self._children(group):
            name = f"{key}/{part}".lstrip("/")
            if not on_the_way(name, self.wanted):
                continue
            penalty = inherited or OFF_DEFAULT_PENALTY * (bool(default) and default != part)
            try:
                node = opened()
            except NODE_ERRORS as error:
                own = priority(group, part, None)
                if self.wanted or own > 0 or not isinstance(link, self.h5py.SoftLink):
                    unknown = partial(_missing, name, link, error)
                    yield Variable(name, None, unknown, nested, own - penalty)
                continue
            entry = Variable(
                name, (), None, nested or link is None, priority(group, part, node) - penalty
            )
            if self._is_on_path(name) or (node.id, entry.priority) not in self.seen:
                self.seen.add((node.id, entry.priority))
                yield (variable := self._variable(node, group, entry))
                if variable is None and text(node, "MATLAB_class") in ("", "struct", "cell"):
                    yield from self.below(node, name, entry.nested, penalty)

    def _is_on_path(self, key: str) -> bool:
        """Return whether the name that is wanted leads through this group."""
        return self.wanted.startswith(f"{key}/") if key else bool(self.wanted)

    def _variable(self, node: Any, group: Any, entry: Variable) -> Variable | None:
        """Return the entry with the node's shape and reader, or None if the node is no array."""
        kind, attributes = text(node, "MATLAB_class"), node.attrs
        if "MATLAB_sparse" in attributes and "jc" in node:
            sides = int(attributes["MATLAB_sparse"]), len(node["jc"]) - 1
            return entry._replace(shape=sides, read=partial(_sparse, node, sides))
        if "MATLAB_object_decode" in attributes:
            return entry
        if not isinstance(node, self.h5py.Dataset) or node.shape is None:
            return None
        if kind not in ("", *MATLAB_NUMBERS) or "MATLAB_empty" in attributes:
            return None
        try:
            dtype = node.dtype
        except NODE_ERRORS:  # a type that NumPy does not have
            return entry._replace(shape=node.shape)
        if not (dtype.base.kind in "biufc" or complex_fields(dtype)):
            if self.h5py.check_string_dtype(dtype):
                return entry if node.size > 1 else None
            return entry._replace(shape=node.shape)
        name = entry.name.rpartition("/")[2]
        if kind or (name == "value" and "OCTAVE_NEW_FORMAT" in group.attrs):
            return entry._replace(shape=node.shape[::-1], read=partial(_transposed, node))
        return entry._replace(
            shape=node.shape + dtype.shape, read=partial(unpacked, node, group, name)
        )

    def _children(self, node: Any) -> Iterator[tuple[str, Callable[[], Any], Any]]:
        """Yield each child's name, a function that opens it, and its link (None if a reference)."""
        if not isinstance(node, self.h5py.Group):
            if text(node, "MATLAB_class") == "cell" and "MATLAB_empty" not in node.attrs:
                yield from _referred(node, "{}")
            return
        is_struct = text(node, "MATLAB_class") == "struct"
        declared = text(node, "NX_class") == "NXdata" and text(node, "signal")
        for member in dict.fromkeys([*node, declared] if declared else node):
            name = member.decode("utf-8", "replace") if isinstance(member, bytes) else member
            if name in ("#refs#", "#subsystem#"):  # MATLAB's own bookkeeping
                continue
            if is_struct and _holds_references(node[member]):
                yield from _referred(node[member], "{}/" + name)
            else:
                plain = isinstance(member, bytes)  # h5py cannot look up the link of such a name
                link = self.h5py.HardLink() if plain else node.get(member, getlink=True)
                yield name, partial(node.__getitem__, member), link


def _transposed(dataset: Any) -> Any:
    """Return an array of MATLAB or Octave, which store their axes in reverse order."""
    if not dataset.shape:
        return values(dataset)
    select, others = selector(dataset), (slice(None),) * (dataset.ndim - 1)
    shape, chunk = dataset.shape[::-1], (dataset.chunks or (1,))[-1]
    return Stored(shape, dataset.dtype.itemsize, lambda part: select((*others, part)).T, chunk)


def _holds_references(node: Any) -> bool:
    """Return whether a node holds object references, as a field of a struct array does."""
    return "MATLAB_class" not in node.attrs and getattr(node, "dtype", None) == np.dtype(object)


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
