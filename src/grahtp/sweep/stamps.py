"""Checksums that tell one experiment from another, and are the same in every process."""

import dis
import inspect
import re
import zlib
from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

DEEPEST = 12  # levels of nesting that are described


def stamp(*values: Any, unless: str = "") -> str:
    """Return a checksum of values and code, or "" if a name in them matches `unless`."""
    text = _described(values, DEEPEST)
    return "" if unless and re.search(unless, text) else f"{zlib.crc32(text.encode()):08x}"


def _described(value: Any, depth: int) -> str:
    parts: Any
    if not depth or value is None or np.isscalar(value):
        return str(value) if depth else ""
    # The functions of installed packages are known by name, so that a log survives an upgrade.
    if isinstance(value, FunctionType) and "-packages" not in value.__code__.co_filename:
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, _read_by(value)
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_consts, value.co_names
    elif isinstance(value, partial | MethodType):
        parts = value.__reduce__()[1:]
    elif isinstance(value, Mapping | list | tuple):
        parts = (
            sorted(value.items(), key=lambda item: str(item[0]))
            if isinstance(value, Mapping)
            else value
        )
    elif hasattr(value, "__name__"):
        return str(value.__name__)
    elif hasattr(value, "matvec") or hasattr(value, "tocsr"):
        parts = [value @ np.cos(np.arange(value.shape[1]))]
    elif hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biufc":
        flat = np.ravel(np.ma.filled(value, 0))  # ten digits are the same on every machine
        return f"{flat.size} {np.sum(flat * np.cos(np.arange(flat.size))):.10g}"
    else:
        state = {k: v for k, v in getattr(value, "__dict__", {}).items() if k[0] != "_"}
        parts = type(value), inspect.getattr_static(value, "__call__", None), state
    return f"({','.join(_described(part, depth - 1) for part in parts)})"


def _read_by(function: FunctionType) -> dict[str, Any]:
    """Return the outer variables that a function reads, without those in which it keeps count."""
    outer, steps = inspect.getclosurevars(function), list(dis.get_instructions(function))
    found = {**outer.globals, **outer.nonlocals}
    for step, then in pairwise(steps):
        if step.opname in ("STORE_DEREF", "STORE_GLOBAL") or then.argval == "append":
            found.pop(step.argval, None)
        elif inspect.ismodule(module := found.get(step.argval)):
            found[f"{step.argval}.{then.argval}"] = vars(module).get(then.argval)
    return found
