"""The scales and the marks of missing values that files declare, under netCDF's names."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from grahtp._types import Array
from grahtp.io.limits import require_room


def marked(
    stored: Array, attributes: Mapping[str, Any], marks: Iterable[Any] = (), unsigned: bool = False
) -> tuple[Array, Array]:
    """Return the stored values, as unsigned ones if asked, and where they are marked as missing."""
    missing = np.zeros((), bool)
    declared = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    for mark in (*declared, *marks):
        missing = missing | np.isin(stored, mark)
    limits = attributes.get(
        "valid_range", [attributes.get(f"valid_{end}") for end in ("min", "max")]
    )
    if unsigned and stored.dtype.kind == "i":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
        limits = [
            limit if limit is None else np.array(limit).astype(stored.dtype) for limit in limits
        ]
    for limit, is_beyond in zip(limits, (np.less, np.greater), strict=True):
        missing = missing if limit is None else missing | is_beyond(stored, limit)
    return stored, missing


def scaled(stored: Array, missing: Any, scale: Any = 1, offset: Any = 0) -> Array:
    """Return scale * stored + offset, with NaN for the values that are missing."""
    if not (np.any(missing) or np.any(scale != 1) or np.any(offset)):
        return stored
    require_room("the scaled array", 24 * stored.size)
    found = stored.astype(np.result_type(stored, float)) * scale + offset
    found = np.where(missing, np.nan, found)
    # Single precision is kept, because it tells the solver how exact the readings are.
    return found.astype(stored.dtype) if stored.dtype.char in "fF" else found
