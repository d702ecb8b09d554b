"""What the attributes of netCDF and NeXus say about the arrays in an HDF5 file."""

import re
from typing import Any

import numpy as np

from grahtp._types import Array, Shape
from grahtp.io.hdf5_storage import SCALES, values
from grahtp.io.limits import require_room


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


def unpacked(stored: Array, dataset: Any, group: Any, name: str) -> Array:
    """Return the values that the stored ones stand for, with NaN for those marked as missing."""
    attributes, missing = dataset.attrs, np.zeros((), bool)
    marks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    if "_NCProperties" in dataset.file.attrs and dataset.fillvalue and stored.itemsize > 1:
        marks.append(dataset.fillvalue)  # netCDF has a mark by default
    for mark in marks:
        missing = missing | np.isin(stored, mark)
    limits = attributes.get(
        "valid_range", [attributes.get(f"valid_{end}") for end in ("min", "max")]
    )
    if text(dataset, "_Unsigned").lower() == "true" and stored.dtype.kind == "i":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        limits = [
            limit if limit is None else np.array(limit).astype(stored.dtype) for limit in limits
        ]
    for limit, is_beyond in zip(limits, (np.less, np.greater), strict=True):
        missing = missing if limit is None else missing | is_beyond(stored, limit)
    scale, offset = _scale(dataset, group, name, stored.shape)
    if not (missing.any() or np.any(scale != 1) or np.any(offset)):
        return stored
    require_room(name, 24 * stored.size)
    found = np.where(missing, np.nan, stored * scale + offset)
    # Single precision is kept, because it tells the solver how exact the readings are.
    return found.astype(stored.dtype) if stored.dtype.char in "fF" else found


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
