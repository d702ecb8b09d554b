"""Choosing among the variables of a file."""

from grahtp._types import Shape


def choose(shapes: dict[str, Shape], name: str | None, path: str) -> str:
    """`name`, or the only variable there is."""
    listing = ", ".join(f"{key} {shape}" for key, shape in list(shapes.items())[:40])
    listing += f", and {len(shapes) - 40} more" * (len(shapes) > 40)
    if not shapes:
        raise ValueError("it holds no array of numbers")
    if name is None:
        if len(shapes) > 1:
            raise ValueError(f"it holds several arrays: {listing}; choose one as {path}:NAME")
        return next(iter(shapes))
    if name.lstrip("/") not in shapes:
        raise ValueError(f"it has no array of numbers named {name!r}; it holds {listing}")
    return name.lstrip("/")
