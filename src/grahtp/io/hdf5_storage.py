"""Reading of HDF5 datasets, with checks for missing data, which HDF5 would return as zeros."""

import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array, Shape
from grahtp.io.limits import require_room

MAX_VIRTUAL_DEPTH = 8  # levels of virtual datasets that have virtual sources
MAX_SOURCE_GAP = 1000  # numbered sources that are looked for after the first missing one
COMPLEX_FIELDS = (("real", "imag"), ("real", "imaginary"), ("r", "i"), ("re", "im"))
SCALES = "scale_factor", "add_offset", "scaling_factor"  # attributes of netCDF and NeXus


def values(dataset: Any) -> Array:
    """Return all values of a dataset, or raise an error that says why they cannot be read."""
    return selector(dataset)(())


def selector(dataset: Any) -> Callable[[tuple[slice, ...]], Array]:
    """Return a function that reads a slice of each leading axis. It checks the storage once."""

    @cache
    def require_complete() -> None:
        if sources := _checked(dataset, None, 0):
            _require_open_at_once(sources)

    def read(index: tuple[slice, ...]) -> Array:
        sides = [len(range(side)[part]) for side, part in zip(dataset.shape, index, strict=False)]
        size = math.prod((*sides, *dataset.shape[len(index) :]))
        require_room(dataset.name.lstrip("/"), size * dataset.dtype.itemsize)
        require_complete()
        return _as_numbers(np.asarray(dataset[index]))

    return read


def _as_numbers(found: Array) -> Array:
    if not (fields := complex_fields(found.dtype)):
        return found
    part = np.float32 if found.dtype[0] == np.float32 else np.float64
    pairs = found[list(fields)].astype([(field, part) for field in fields], copy=False)
    return pairs.view(np.result_type(part, np.complex64))


def complex_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in COMPLEX_FIELDS:
        if len(dtype.names or ()) == 2 and names.keys() == {real, imaginary}:
            return names[real], names[imaginary]
    return None


def linked_files(path: Path, found: set[Path]) -> set[Path]:
    """Add a file to `found`, with all that it links to or keeps virtual or raw data in."""
    if path.resolve() in found or not path.is_file():
        return found
    found.add(path.resolve())
    if not (h5py := _checks.optional("h5py", "hdf5")).is_hdf5(path):
        return found

    def follow(name: bytes, link: Any) -> None:
        node: Any = file[name] if link.type == h5py.h5l.TYPE_HARD else None
        others = [_raw_file(node, raw) for raw, *_ in getattr(node, "external", None) or ()]
        names = [links.get_val(name)[0]] if link.type == h5py.h5l.TYPE_EXTERNAL else []
        if getattr(node, "is_virtual", False):
            names += {source.file_name for source in node.virtual_sources()}
        for pattern in names:
            blocks = (_found(block, file) for (block,) in _blocks(os.fsdecode(pattern)))
            others += filter(None, itertools.takewhile(bool, blocks))
        for other in others:
            linked_files(other, found)

    with h5py.File(path, "r") as file:
        (links := file.id.links).visit(follow, info=True)
    return found


def _checked(dataset: Any, needed: tuple[Shape, Shape] | None, depth: int) -> set[Path]:
    """Raise unless all data are there, and return the files that a virtual dataset takes them from.

    `needed` holds the first and the last corner of a part; None stands for all of it.
    """
    label = dataset.name + f" in {dataset.file.filename}" * (depth > 0)
    if dataset.is_virtual:
        if depth == MAX_VIRTUAL_DEPTH:
            raise ValueError(f"the virtual dataset {label} is made of itself")
        return _checked_sources(dataset, label, depth)
    if dataset.external:
        _require_raw_files(dataset, label)
    elif dataset.size and not (dataset.id.get_storage_size() or _is_filled(dataset)):
        raise ValueError(f"{label} claims shape {dataset.shape}, but no data were written")
    elif dataset.size and dataset.chunks:
        require_room(f"a chunk of {label}", math.prod(dataset.chunks) * dataset.dtype.itemsize)
        _require_chunks(dataset, label, needed)
        _require_filters(dataset, label)
    return set()


def _is_filled(dataset: Any) -> bool:
    """Return whether unwritten entries take a value that the writer chose, which 0 is not."""
    never = _checks.optional("h5py", "hdf5").h5d.FILL_TIME_NEVER
    is_applied = dataset.id.get_create_plist().get_fill_time() != never
    return bool(is_applied and np.any(dataset.fillvalue))


def _require_open_at_once(sources: set[Path]) -> None:
    """Raise unless all sources can be open at once. HDF5 would return fill values for the rest."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < (wanted := min(2 * len(sources) + 64, hard if hard > 0 else 2**20)):
            with suppress(ValueError):  # macOS has a ceiling below its hard limit
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    try:
        with ExitStack() as opened:
            for path in (*sources, Path(os.devnull)):
                opened.enter_context(open(path, "rb"))
    except OSError as error:
        hint = "" if sys.platform == "win32" else "; raise the limit with ulimit -n"
        raise ValueError(
            f"its {len(sources):,} source files cannot be open at once ({error.strerror}){hint}"
        ) from None


def _require_chunks(dataset: Any, label: str, needed: tuple[Shape, Shape] | None) -> None:
    shape, chunks = dataset.shape, dataset.chunks
    written = dataset.id.get_num_chunks()
    total = math.prod(-(-side // step) for side, step in zip(shape, chunks, strict=True))
    if written >= total or _is_filled(dataset):
        return
    first, last = needed or ((0,) * len(shape), tuple(side - 1 for side in shape))
    corners = (
        range(low - low % step, high + 1, step)[: written + 1]
        for low, high, step in zip(first, last, chunks, strict=True)
    )
    for corner in itertools.product(*corners):
        if dataset.id.get_chunk_info_by_coord(corner).byte_offset is None:
            raise ValueError(
                f"{total - written} of the {total} chunks of {label} were never written; the first "
                f"that is missing starts at {list(corner)}"
            )


def _require_filters(dataset: Any, label: str) -> None:
    has_filter = _checks.optional("h5py", "hdf5").h5z.filter_avail
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not has_filter(code):
            _checks.optional("hdf5plugin", "hdf5")  # which registers its filters
        if not has_filter(code):
            raise ValueError(
                f"{label} is compressed by filter {code} {name.decode('latin-1')[:40]!r}, which "
                "hdf5plugin does not have; set HDF5_PLUGIN_PATH to a folder that holds it"
            )


def _require_raw_files(dataset: Any, label: str) -> None:
    left = dataset.size * dataset.dtype.itemsize
    for name, offset, size in dataset.external:
        path, taken = _raw_file(dataset, name), min(size, left)
        if taken and not (path.is_file() and path.stat().st_size >= offset + taken):
            raise ValueError(f"{label} keeps its data in {name}, which is missing or too short")
        left -= taken


def _raw_file(dataset: Any, name: str) -> Path:
    return Path(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()), name)


def _checked_sources(dataset: Any, label: str, depth: int) -> set[Path]:
    """Raise unless the sources of a virtual dataset are complete, and return their files.

    A gap in the layout, as between a detector's modules, needs a fill value that marks it.
    """
    h5py, mapped, files = _checks.optional("h5py", "hdf5"), 0, set()
    for target, file_name, name, selection in dataset.virtual_sources():
        lacking = count = _selected(target, dataset.shape)
        for file_of_block, name_of_block in (blocks := _blocks(file_name, name)):
            path, place = _found(file_of_block, dataset.file), f"{name_of_block} in {file_of_block}"
            if lacking <= 0:
                break
            if path is None:
                raise ValueError(f"{label} takes data from {place}, but that file is missing")
            with h5py.File(path, "r") as file:
                source = file.get(name_of_block)
                if not isinstance(source, h5py.Dataset):
                    raise ValueError(f"{label} takes data from {place}, which is missing")
                if any(
                    np.any(source.attrs[k] != dataset.attrs.get(k))
                    for k in SCALES
                    if k in source.attrs
                ):
                    raise ValueError(f"{label} takes data from {place}, but not their scale")
                files |= {path, Path(source.file.filename)}
                files |= _checked(source, _bounds(selection, source.shape), depth + 1)
                lacking -= (held := _selected(selection, source.shape))
            if not held:
                break
        if lacking > 0:
            raise ValueError(f"{label} takes data from {place}, where {lacking:,} are missing")
        for later_file, later_name in itertools.islice(blocks, MAX_SOURCE_GAP):
            if path := _found(later_file, dataset.file):
                with h5py.File(path, "r") as file:
                    if later_name in file:
                        raise ValueError(f"{label} ends early, because {place} is missing")
        mapped += count
    if mapped < dataset.size and not dataset.fillvalue:
        raise ValueError(
            f"{dataset.size - mapped:,} of the {dataset.size:,} entries of {label} are missing: "
            "they have no source, and no fill value marks them"
        )
    return files


def _blocks(*names: str) -> Iterator[list[str]]:
    """Yield the names of each block of a source, with %b replaced by 0, 1, 2 and so on."""
    numbered = any("%b" in name.replace("%%", "") for name in names)
    for block in itertools.count() if numbered else [0]:
        parts = (name.split("%%") for name in names)
        yield ["%".join(piece.replace("%b", str(block)) for piece in part) for part in parts]


def _found(name: str, file: Any) -> Path | None:
    """Look for a file that another one names, in the places and the order that HDF5 does."""
    own = Path(file.filename)
    if name == ".":
        return own
    prefixes = os.pathsep.join(os.environ.get(f"HDF5_{kind}_PREFIX", "") for kind in ("VDS", "EXT"))
    prefixes = prefixes.replace("${ORIGIN}", f"{own.parent}/")
    folders = [
        *filter(None, prefixes.split(os.pathsep)),
        *map(str, (own.parent, ".", own.resolve().parent)),
    ]
    given = Path(name)
    is_rooted = bool(given.anchor)  # on Windows, /data/run.h5 is not absolute
    places = [Path(folder, given.name if is_rooted else given) for folder in folders]
    return next(filter(Path.is_file, [given] * is_rooted + places), None)


def _selects_all(space: Any) -> bool:
    return bool(space.get_select_type() == _checks.optional("h5py", "hdf5").h5s.SEL_ALL)


def _selected(space: Any, shape: Shape) -> int:
    """Return how many entries of a selection, which may be unlimited, lie within a shape."""
    if _selects_all(space):
        return math.prod(shape)
    if not space.is_regular_hyperslab():
        inside = all(
            at < side for at, side in zip(space.get_select_bounds()[1], shape, strict=True)
        )
        return space.get_select_npoints() * inside
    total = 1
    for start, stride, count, block, side in zip(
        *space.get_regular_hyperslab(), shape, strict=True
    ):
        blocks, rest = divmod(max(side - start, 0), max(stride, block))
        total *= min(count * block, blocks * block + min(rest, block))
    return total


def _bounds(space: Any, shape: Shape) -> tuple[Shape, Shape] | None:
    if _selects_all(space):
        return None
    first, last = space.get_select_bounds()
    return first, tuple(min(at, side - 1) for at, side in zip(last, shape, strict=True))
