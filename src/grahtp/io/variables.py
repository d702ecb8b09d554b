"""Choosing among the arrays of a file. Their names are paths, such as `exp/A` or `frames/2`."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from grahtp._types import Shape
from grahtp.io.limits import MAX_VARIABLES

LISTED = 40


class Variable(NamedTuple):
    name: str
    shape: Shape | None  # None for a link to data that are missing
    read: Callable[[], Any]
    nested: bool = False  # in a struct, a cell or another file


def choose(
    variables: Callable[[str | None], Iterable[Variable]], name: str | None, path: str
) -> Any:
    """The array of that name, or the only one below it. `variables(name)` may leave out those that
    are not `on_the_way`."""
    found = [one for one in variables(name) if _answers_to(one, name)]
    if exact := [one for spelling in _spelt(name) for one in found if one.name == spelling]:
        return exact[0].read()
    if not found and name is not None:
        held = _listing(list(variables(None))) or "none"
        raise ValueError(f"it has no array of numbers named {name!r}; it holds {held}")
    if not found:
        raise ValueError("it holds no array of numbers")
    plain = [one for one in found if not one.nested]
    # An array beside a struct of smaller settings is the one that is meant.
    if len(plain) == 1 and all(_size(one) < _size(plain[0]) for one in found if one.nested):
        return plain[0].read()
    if len(found) > 1:
        raise ValueError(f"it holds several arrays: {_listing(found)}; choose one as {path}:NAME")
    return found[0].read()


def on_the_way(key: str, name: str | None) -> bool:
    return any(_is_within(key, wanted) or _is_within(wanted, key) for wanted in _spelt(name))


def counted(visits: Iterable[Variable | None]) -> Iterable[Variable]:
    """The arrays among all that a walk through a file meets, which must not be endless."""
    for count, visit in enumerate(visits):
        if count == MAX_VARIABLES:
            raise ValueError(f"it has over {MAX_VARIABLES:,} parts; name the one that is wanted")
        if visit is not None:
            yield visit


def _spelt(name: str | None) -> tuple[str, ...]:
    """As given, and as MATLAB would mean it: `s(2).A` and `c{2}`."""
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
    shown = (f"{one.name} {'(missing)' if one.shape is None else one.shape}" for one in found)
    more = f", and {len(found) - LISTED} more" * (len(found) > LISTED)
    return ", ".join(list(shown)[:LISTED]) + more
