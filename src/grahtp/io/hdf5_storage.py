"""Whether the data of an HDF5 dataset are all there. For those that are not, HDF5 gives zeros."""

import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from grahtp import _checks
from grahtp._types import Shape
from grahtp.io.limits import require_room

DEEPEST = 8  # virtual datasets, each made of the next


def require_readable(
    dataset: Any, needed: tuple[Shape, Shape] | None = None, depth: int = 0
) -> None:
    """`needed` holds the first and the last corner of a part; None stands for all of it."""
    label = dataset.name + f" in {dataset.file.filename}" * (depth > 0)
    if not dataset.size:
        return
    if dataset.is_virtual:
        if depth == DEEPEST:
            raise ValueError(f"the virtual dataset {label} is made of itself")
        _require_sources(dataset, label, depth)
    elif dataset.external:
        _require_raw_files(dataset, label)
    elif not dataset.id.get_storage_size():
        raise ValueError(f"{label} claims shape {dataset.shape}, but no data were written")
    elif dataset.chunks:
        require_room(f"a chunk of {label}", math.prod(dataset.chunks) * dataset.dtype.itemsize)
        _require_chunks(dataset, label, needed)
        _require_filters(dataset, label)


def _require_chunks(dataset: Any, label: str, needed: tuple[Shape, Shape] | None) -> None:
    shape, chunks = dataset.shape, dataset.chunks
    written = dataset.id.get_num_chunks()
    total = math.prod(-(-side // step) for side, step in zip(shape, chunks, strict=True))
    if written >= total:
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
    folder = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    for name, offset, size in dataset.external:
        path, taken = Path(folder, name), min(size, left)
        if taken and not (path.is_file() and path.stat().st_size >= offset + taken):
            raise ValueError(f"{label} keeps its data in {name}, which is missing or too short")
        left -= taken


def _require_sources(dataset: Any, label: str, depth: int) -> None:
    """A gap in the layout, as between a detector's modules, needs a fill value that shows it."""
    h5py, mapped = _checks.optional("h5py", "hdf5"), 0
    for target, file_name, name, selection in dataset.virtual_sources():
        lacking = count = _selected(target, dataset.shape)
        for file_of_block, name_of_block in _blocks(file_name, name):
            if lacking <= 0:
                break
            path, place = _found(file_of_block, dataset), f"{name_of_block} in {file_of_block}"
            if path is None:
                raise ValueError(f"{label} takes data from {place}, but that file is missing")
            with h5py.File(path, "r") as file:
                source = file.get(name_of_block)
                if not isinstance(source, h5py.Dataset):
                    raise ValueError(f"{label} takes data from {place}, which is missing")
                require_readable(source, _bounds(selection, source.shape), depth + 1)
                lacking -= (held := _selected(selection, source.shape))
            if not held:
                break
        if lacking > 0:
            raise ValueError(f"{label} takes data from {place}, where {lacking:,} are missing")
        mapped += count
    if mapped < dataset.size and not dataset.fillvalue:
        raise ValueError(
            f"{dataset.size - mapped:,} of the {dataset.size:,} entries of {label} are missing: "
            "they have no source, and no fill value marks them"
        )


def _blocks(*names: str) -> Iterator[list[str]]:
    """In the name of a source, %b stands for 0, 1, 2 and so on."""
    numbered = any("%b" in name.replace("%%", "") for name in names)
    for block in itertools.count() if numbered else [0]:
        parts = (name.split("%%") for name in names)
        yield ["%".join(piece.replace("%b", str(block)) for piece in part) for part in parts]


def _found(name: str, dataset: Any) -> Path | None:
    """Where HDF5 looks for a source, in its order."""
    own = Path(dataset.file.filename)
    if name == ".":
        return own
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", f"{own.parent}/")
    folders = [
        *filter(None, prefixes.split(os.pathsep)),
        *map(str, (own.parent, ".", own.resolve().parent)),
    ]
    given = Path(name)
    places = [Path(folder, given.name if given.is_absolute() else given) for folder in folders]
    return next(filter(Path.is_file, [given] * given.is_absolute() + places), None)


def _is_whole(space: Any) -> bool:
    return bool(space.get_select_type() == _checks.optional("h5py", "hdf5").h5s.SEL_ALL)


def _selected(space: Any, shape: Shape) -> int:
    """The entries of a selection that lie within a shape. It may go on without end."""
    if _is_whole(space):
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
        whole, rest = divmod(max(side - start, 0), max(stride, block))
        total *= min(count * block, whole * block + min(rest, block))
    return total


def _bounds(space: Any, shape: Shape) -> tuple[Shape, Shape] | None:
    if _is_whole(space):
        return None
    first, last = space.get_select_bounds()
    return first, tuple(min(at, side - 1) for at, side in zip(last, shape, strict=True))
