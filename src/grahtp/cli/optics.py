"""The operators of `grahtp solve` that are given in physical units."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._types import Array, Shape
from grahtp.sensing import FocalStack, Propagation, Sensing

# For each name in place of A_FILE, the flags that it needs and those that it may have.
OPTICS = {
    "propagation": (("pixel", "wavelength", "distance"), ("index", "depths", "periodic")),
    "focal-stack": (
        ("pixel", "wavelength", "na", "z"),
        ("index", "aperture", "obstruction", "spectrum", "terms"),
    ),
}


def optical(flags: Namespace, shape: Shape, load: Callable[[str], Array]) -> Sensing | None:
    """Return the operator that the flags name for readings of this shape, if they name one."""
    needed, allowed = OPTICS.get(flags.A, ((), ()))
    for owner, (first, rest) in OPTICS.items():
        for name in first + rest:
            if getattr(flags, name) is not None and name not in needed + allowed:
                raise ValueError(f"--{name} goes with '{owner}' in place of A_FILE")
    if not needed:
        return None
    if missing := [f"--{name}" for name in needed if getattr(flags, name) is None]:
        raise ValueError(f"'{flags.A}' needs {' and '.join(missing)}")
    if flags.shape or flags.centered or flags.operator != "matrix":
        raise ValueError(f"'{flags.A}' takes no --shape, --centered or --operator")
    given: dict[str, Any] = {name: getattr(flags, name) for name in needed + allowed}
    given = {name: value for name, value in given.items() if value is not None and name != "terms"}
    if flags.A == "focal-stack":
        given |= {"aperture": load(flags.aperture)} if flags.aperture else {}
        return FocalStack(shape[-2:], **given)
    if np.ndim(given["wavelength"]):
        raise ValueError("'propagation' takes one --wavelength")
    given["wavelength"] /= _checks.positive("--index", given.pop("index", 1.0))
    return Propagation(shape[-2:], **given)
