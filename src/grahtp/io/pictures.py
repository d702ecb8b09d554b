"""Handling of colour channels and orientation, shared by the TIFF and PNG readers."""

import numpy as np

from grahtp._types import Array

COLOURS = "red", "green", "blue"
ORIENTATION = 274  # the tag, in TIFF and in Exif


def require_upright(orientation: int) -> None:
    if orientation > 1:
        raise ValueError(
            f"its orientation is {orientation:d}, which some readers apply and others ignore; "
            "remove that tag, and keep the pixels as the camera recorded them"
        )


def grey(picture: Array, name: str | None) -> Array:
    if name is not None:
        raise ValueError(f"it is one grey picture, so drop ':{name}'")
    return picture


def one_channel(picture: Array, name: str | None, path: str) -> Array:
    """Return the named channel, or the grey values. Channels are never mixed by guesswork."""
    colours = picture[..., : 3 if picture.shape[-1] > 2 else 1]
    if picture.shape[-1] in (2, 4) and picture[..., -1].min() != picture[..., -1].max():
        raise ValueError("it is partly transparent; save it without its alpha channel")
    if name in COLOURS[: colours.shape[-1]]:
        return np.ascontiguousarray(colours[..., COLOURS.index(name)])
    if name is None and (colours == colours[..., :1]).all():
        return np.ascontiguousarray(colours[..., 0])
    raise ValueError(f"it is in colour; choose a channel as {path}:red, :green or :blue")
