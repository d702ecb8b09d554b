"""What the attributes of netCDF and NeXus say about the arrays in an HDF5 file."""

import re
from typing import Any

import numpy as np

from grahtp._types import Array, Shape
from grahtp.io.hdf5_storage import SCALES, selector, values
from grahtp.io.packing import marked, scaled
from grahtp.io.stored import Stored


def text(node: Any, attribute: str) -> str:
    """Return an attribute of a node as a string, which is empty if the node does not have it."""
    words = np.ravel(node.attrs[attribute]) if attribute in node.attrs else ()
    return " ".join(w.decode("latin-1") if isinstance(w, bytes) else str(w) for w in words)


def priority(group: Any, name: str, node: Any) -> int:
    """Return 1 for the signal of a group, -1 for an axis, and 0 for anything else."""
    is_plottable = text(group, "NX_class") in ("NXdata", "")
    if is_plottable and (text(group, "signal") == name or node and text(node, "signal") == "1"):
        return 1
    is_axis = name in re.split(r"[ :,]", text(group, "axes"))
    return -int(is_axis or bool(node) and text(node, "CLASS") == "DIMENSION_SCALE")


def unpacked(dataset: Any, group: Any, name: str) -> Stored | Array:
    """Return the values that the stored ones stand for, with NaN for those marked as missing."""
    shape, itemsize = dataset.shape + dataset.dtype.shape, dataset.dtype.base.itemsize
    has_default_mark = "_NCProperties" in dataset.file.attrs and dataset.fillvalue and itemsize > 1
    marks = [dataset.fillvalue] if has_default_mark else []
    unsigned = text(dataset, "_Unsigned").lower() == "true"
    select, terms = selector(dataset), _scale(dataset, group, name, shape)

    def read(*index: slice) -> Array:
        own = (term[index] if term.ndim == len(shape) and term.size > 1 else term for term in terms)
        return scaled(*marked(select(index), dataset.attrs, marks, unsigned), *own)

    return Stored(shape, itemsize, read, (dataset.chunks or (1,))[0]) if dataset.shape else read()


def _scale(dataset: Any, group: Any, name: str, shape: Shape) -> tuple[Array, Array]:
    """Return a and b of a * stored + b. NeXus adds its offset first, and netCDF last."""
    found = {key: dataset.attrs[key] for key in SCALES if key in dataset.attrs}
    if "scaling_factor" in found:  # by itself, this attribute is the position of a component
        found["offset"] = dataset.attrs.get("offset", 0)
    prefixes = [""] * (priority(group, name, dataset) > 0) + [f"{name}_"]
    for prefix in prefixes if {"NX_class", "signal"} & set(group.attrs) else ():
        fields = (key for key in ("offset", "scaling_factor") if prefix + key in group)
        found |= {key: values(group[prefix + key]) for key in fields if prefix + key != name}
    scale, add_offset, factor, offset = (
        _aligned(np.asarray(found.get(key, default), float), shape, f"the {key} of {name}")
        for key, default in zip((*SCALES, "offset"), (1, 0, 1, 0), strict=True)
    )
    if np.any(scale != 1) and np.any(factor != 1):
        raise ValueError(f"{name} has both a scale_factor and a scaling_factor; remove one")
    return scale * factor, scale * factor * offset + add_offset


def _aligned(number: Array, shape: Shape, label: str) -> Array:
    """Reshape a scale to broadcast. It is one number, or one for each frame, pixel or entry."""
    if number.size == 1 or number.shape == shape:
        return number.reshape(() if number.size == 1 else shape)
    for_frames = number.shape in (shape[:1], shape[:1] + (1,) * (len(shape) - 1))
    if for_frames == (number.shape == shape[1:]):
        raise ValueError(f"{label} has shape {number.shape}, which fits {shape} in no single way")
    return number.reshape(-1, *[1] * (len(shape) - 1)) if for_frames else number
