"""A fingerprint is a checksum that tells one experiment from another, in any process."""

import dis
import inspect
import re
import sys
import zlib
from collections.abc import Mapping, Set
from functools import partial
from itertools import pairwise
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from grahtp import _checks

MAX_NESTING = 12  # levels of nesting that are described
# A description with one of these words leaves something out: an object, a class or a file.
INCOMPLETE = re.compile("opaque|load|open|read|[fF]ile")


def fingerprint(*values: Any, complete: bool = False) -> str:
    """Return a checksum of data and code.

    With `complete`, return "" instead if they may depend on something that it does not cover.
    """
    text = _described(values, MAX_NESTING)
    return "" if complete and INCOMPLETE.search(text) else f"{zlib.crc32(text.encode()):08x}"


def _described(value: Any, depth: int) -> str:
    parts: Any
    if not depth or value is None or np.isscalar(value):
        return str(value) if depth else "opaque"
    # The functions of installed packages are known by name, so that a log survives an upgrade.
    if isinstance(value, FunctionType) and "-packages" not in value.__code__.co_filename:
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, _read_by(value)
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_consts, value.co_names
    elif isinstance(value, partial | MethodType):
        parts = value.__reduce__()[1:]
    elif isinstance(value, Mapping):
        parts = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, list | tuple | Set):
        parts = sorted(value, key=str) if isinstance(value, Set) else value
    elif hasattr(value, "__name__"):
        return "opaque " * isinstance(value, type) + str(value.__name__)
    elif hasattr(value, "matvec") or hasattr(value, "tocsr"):
        parts = [value @ np.cos(np.arange(value.shape[1]))]
    elif hasattr(value, "__array__") and (summary := _weighted_sum(value)):
        return summary
    elif _is_of_a_library(value):
        return "opaque " + re.sub(r" at 0x\w+", "", repr(value))
    else:
        call = inspect.getattr_static(value, "__call__", None)
        parts = type(value), call, object.__getstate__(value)
    return f"({','.join(_described(part, depth - 1) for part in parts)})"


def _weighted_sum(value: Any) -> str:
    """Return the size and a weighted sum of an array of numbers, or "" for anything else."""
    try:
        array = np.atleast_2d(np.ma.filled(_checks.maybe_masked("array", value), 0))
    except (ValueError, TypeError):  # as for a tensor that is being trained
        return ""
    # einsum widens the entries a few at a time, so a large matrix is not copied.
    rows = np.einsum("...j,j->...", array, np.cos(np.arange(array.shape[-1]))).ravel()
    # Ten digits are the same on every machine.
    return f"{array.size} {np.sum(rows * np.sin(np.arange(len(rows)) + 1)):.10g}"


def _is_of_a_library(value: Any) -> bool:
    """Return whether a library defines the class. The state of such an object, as of a logger, may
    differ between processes."""
    package = type(value).__module__.partition(".")[0]
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package in sys.stdlib_module_names or ("-packages" in path and package != "grahtp")


def _read_by(function: FunctionType) -> dict[str, Any]:
    """Return the outer variables that a function reads, except those that track progress."""
    outer, steps = inspect.getclosurevars(function), list(dis.get_instructions(function))
    found = {**outer.globals, **outer.nonlocals}
    for step, then in pairwise(steps):
        is_set_lookup = then.opname == "CONTAINS_OP" and type(found.get(step.argval)) is set
        is_written = step.opname in ("STORE_DEREF", "STORE_GLOBAL")
        if is_set_lookup or is_written or then.argval in ("append", "add"):
            found.pop(step.argval, None)
        elif inspect.ismodule(module := found.get(step.argval)):
            found[f"{step.argval}.{then.argval}"] = vars(module).get(then.argval)
    return found
