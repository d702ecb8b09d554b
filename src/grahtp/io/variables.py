"""Choosing among the arrays of a file. Their names are paths, such as `exp/A` or `frames/2`."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from grahtp._types import Shape
from grahtp.io.limits import MAX_VARIABLES
from grahtp.io.stored import read_all

MAX_LISTED = 40
MIN_AXIS_LENGTH = 8  # unless evenly spaced; fewer values could be monotonic by chance


class Variable(NamedTuple):
    name: str
    shape: Shape | None  # None for a link to data that are missing
    read: Callable[[], Any] | None  # None for what may hold numbers but cannot be read
    nested: bool = False  # in a struct or a cell
    priority: int = 0  # higher for what the file declares to be its signal, and lower for an axis


def choose(
    variables: Callable[[str | None], Iterable[Variable]], name: str | None, path: str
) -> Any:
    """Read the array of that name, or the only one below it that can be meant.

    `variables(name)` may leave out those that are not `on_the_way`.
    """
    found = [one for one in variables(name) if _answers_to(one, name)]
    exact = [one for spelling in _spelt(name) for one in found if one.name == spelling]
    highest = max((one.priority for one in found), default=0)
    found = exact[:1] or [one for one in found if one.priority == highest]
    readable = [one for one in found if one.read]
    if not readable and name is None:
        raise ValueError("it holds no array of numbers")
    if not readable:
        held = _listing([one for one in variables(None) if one.read]) or "none"
        raise ValueError(f"it has no array of numbers named {name!r}; it holds {held}")
    # An array beside a struct of smaller settings is the one that is meant, unless it is an axis.
    first, *rivals = [one for one in readable if not one.nested] or readable
    others = [one for one in found if one is not first]
    if first.read and not rivals and all(_size(one) < _size(first) for one in others):
        value = first.read()
        # An axis may hold the edges of bins, and so be one longer than its data.
        other_may_be_data = any(
            not one.read or _size(one) + 1 == _size(first) > 2 for one in others
        )
        is_line = other_may_be_data and math.prod(value.shape) == max(value.shape)
        if not (is_line and is_axis(np.ravel(read_all(value)))):
            return value
    raise ValueError(f"it holds several arrays: {_listing(found)}; choose one as {path}:NAME")


def is_axis(line: Any) -> bool:
    """Return whether the values rise or fall throughout, and do so evenly if they are few."""
    if len(line) < 3 or line.dtype.kind not in "iuf" or not np.isfinite(line).all():
        return False
    steps = np.diff(line.astype(float))
    in_order = (steps > 0).all() or (steps < 0).all()
    return bool(
        in_order and (len(line) >= MIN_AXIS_LENGTH or np.allclose(steps, steps[0], 0.01, 0))
    )


def on_the_way(key: str, name: str | None) -> bool:
    return any(_is_within(key, wanted) or _is_within(wanted, key) for wanted in _spelt(name))


def counted(visits: Iterable[Variable | None]) -> Iterable[Variable]:
    """Yield the arrays among the nodes of a traversal, and raise if there are too many nodes."""
    for count, visit in enumerate(visits):
        if count == MAX_VARIABLES:
            raise ValueError(f"it has over {MAX_VARIABLES:,} parts; name the one that is wanted")
        if visit is not None:
            yield visit


def _spelt(name: str | None) -> tuple[str, ...]:
    """Return the name as given, and as the path that MATLAB's `s(2).A` or `c{2}` stands for."""
    bare = (name or "").strip("/")
    return bare, re.sub(r"[.({]", "/", re.sub(r"[)}]", "", bare))


def _answers_to(variable: Variable, name: str | None) -> bool:
    if variable.shape is None:  # anything may have been behind a broken link
        return on_the_way(variable.name, name)
    return any(_is_within(variable.name, wanted) for wanted in _spelt(name))


def _is_within(key: str, folder: str) -> bool:
    return not folder or f"{key}/".startswith(f"{folder}/")


def _size(variable: Variable) -> float:
    return math.inf if variable.shape is None else math.prod(variable.shape)


def _listing(found: list[Variable]) -> str:
    shown = [
        f"{name} {'(missing)' if shape is None else shape if read else '(unreadable)'}"
        for name, shape, read, *_ in found[:MAX_LISTED]
    ]
    return ", ".join(shown) + f", and {len(found) - MAX_LISTED} more" * (len(found) > MAX_LISTED)
