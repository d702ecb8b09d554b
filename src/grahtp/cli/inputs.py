"""Conversion of the files and flags of `grahtp solve` to the arguments of the solver."""

import dataclasses
import math
from argparse import Namespace
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from grahtp._problem.readings import left_out
from grahtp._types import Array
from grahtp.cli.optics import optical
from grahtp.io.calibrations import holds_calibration, load_calibration
from grahtp.io.headings import is_index
from grahtp.io.limits import require_room
from grahtp.io.reading import load, read, split_name
from grahtp.io.text import read_text
from grahtp.methods import PUBLISHED
from grahtp.sensing import (
    CodedDiffraction,
    Cosine,
    Fourier,
    Hadamard,
    PartialFourier,
    Sensing,
    Wavelet,
)
from grahtp.sensing.convert import as_sensing, cleared, outline

METHOD_SETTINGS = ("step", "inner_steps", "start", "batches")
PICTURES = ".tif", ".tiff", ".png", ".edf", ".edf.gz", ".cbf", ".mrc", ".fits", ".fit", ".fts"


def dense(source: str, flags: Namespace, gaps: bool = False) -> Array:
    value = read(source, None, partial(read_text, decimal=flags.decimal, gaps=gaps))
    if not isinstance(value, np.ndarray):
        require_room(source, math.prod(value.shape) * value.dtype.itemsize)
        return value.toarray()
    return np.asarray(value)


def one_each(values: Array, source: str, flags: Namespace, A: Sensing) -> Array:
    """Return the readings, or values for them, with frames first and in the order of A's rows."""
    m = A.shape[0]
    if values.size != m and values.shape[1:] in ((), (1,)) and np.isnan(values).any():
        without_gaps = dense(source, flags)  # only the count tells empty lines from empty cells
        values = without_gaps if without_gaps.size == m else values
    several = values.size != m and values.ndim > 1
    if several and flags.frames == "columns" and values.size > len(values):
        values = np.moveaxis(values, -1, 0)
    if flags.pixels == "columns" and len(A.pattern_shape) == 1:
        values = np.moveaxis(values.T, -1, 0) if several else values.T
    return values


def per_reading(flags: Namespace, A: Sensing) -> dict[str, Any]:
    """Return the weights, sigma and background. Their frames are laid out like those of y."""
    given: dict[str, Any] = {}
    for name in ("weights", "sigma", "background"):
        source = getattr(flags, name)
        if source is None or (name != "weights" and _is_number(source)):
            given[name] = source and float(source)
            continue
        given[name] = one_each(dense(source, flags, gaps=True), source, flags, A)
    return given


def reference(flags: Namespace, A: Sensing) -> Array | complex | None:
    if flags.reference is None or _is_number(flags.reference, complex):
        return flags.reference and complex(flags.reference)
    return one_each(dense(flags.reference, flags), flags.reference, flags, A)


def number_or_file(source: str | None, flags: Namespace) -> Array | float | None:
    if source is None:
        return None
    return float(source) if _is_number(source) else dense(source, flags)


def detector(flags: Namespace) -> Sensing | None:
    return flags.detector and as_sensing(load(flags.detector, decimal=flags.decimal), "detector")


def _is_number(text: str, kind: type = float) -> bool:
    try:
        kind(text)
    except ValueError:
        return False
    return True


def operator(flags: Namespace, y: Array, summing: Sensing | None) -> Sensing:
    if flags.A != "fourier" and flags.padded_shape:
        raise ValueError("--padded-shape goes with 'fourier' in place of A_FILE")
    if A := optical(
        flags, y.shape[: -(flags.frames == "columns") or None], partial(dense, flags=flags)
    ):
        return A
    if flags.A == "fourier":
        padded = flags.padded_shape or y.squeeze().shape[-len(flags.shape or y.squeeze().shape) :]
        if summing is not None and math.prod(padded) != summing.shape[1]:
            raise ValueError(
                f"the detector sums {summing.shape[1]} pixels; give their shape as --padded-shape"
            )
        if summing is None and math.prod(padded) > y.size:
            raise ValueError(f"--padded-shape {padded} needs more readings than y's {y.size}")
        return Fourier(flags.shape or padded, padded, centered=flags.centered)
    if flags.operator == "masks":
        return CodedDiffraction(dense(flags.A, flags), centered=flags.centered)
    if flags.centered:
        raise ValueError("--centered goes with 'fourier' or with --operator masks")
    if flags.operator == "hadamard":
        return Hadamard(dense(flags.A, flags))
    if flags.operator == "matrix":
        if holds_calibration(flags.A):
            if flags.pixels == "columns":
                raise ValueError("a calibration knows the order of its pixels, so drop --pixels")
            return load_calibration(flags.A)
        matrix: Any = load(flags.A, decimal=flags.decimal)
        is_table = flags.A.lower().endswith((".csv", ".tsv", ".txt", ".dat"))
        is_table &= not sparse.issparse(matrix) and matrix.ndim == 2 and matrix.size > 0
        if is_table and is_index(matrix[:, 0]):
            raise ValueError(f"the first column of {flags.A} looks like an index; remove it")
        if flags.weights and matrix.ndim == 2 and summing is None:
            weights = per_reading(flags, outline(matrix))["weights"]
            matrix = cleared(matrix, partial(left_out, None, weights))
        return as_sensing(matrix)
    if flags.shape is None or len(flags.shape) != 1:
        raise ValueError("--operator rows needs the length of the signal, as --shape N")
    rows = dense(flags.A, flags).squeeze()
    is_integer = rows.dtype.kind == "f" and np.isfinite(rows).all() and (rows % 1 == 0).all()
    require_room("a signal of that --shape", 200 * flags.shape[0])
    return PartialFourier(flags.shape[0], rows.astype(np.intp) if is_integer else rows)


def basis(flags: Namespace, A: Sensing) -> Any:
    wavelet = {k: getattr(flags, k) for k in ("wavelet", "levels") if getattr(flags, k) is not None}
    if wavelet and flags.basis != "wavelet":
        raise ValueError("--wavelet and --levels go with --basis wavelet")
    shape = flags.shape or A.signal_shape
    if flags.basis in (None, "wavelet", "cosine") and math.prod(shape) != A.shape[1]:
        raise ValueError(f"--shape {shape} does not have the {A.shape[1]} entries that A takes")
    if flags.basis == "wavelet":
        return Wavelet(shape, **wavelet)
    if flags.basis == "cosine":
        return Cosine(shape)
    return flags.basis and load(flags.basis, decimal=flags.decimal)


def support(flags: Namespace) -> Array | None:
    if flags.support is None:
        return None
    given = dense(flags.support, flags)
    path, name = split_name(flags.support)
    with suppress(ValueError):  # a result that was saved for MATLAB counts from 1
        given = given - load(path, "index_base").item() if name == "support" else given
    # A matrix takes a flat signal.
    return given.ravel() if given.squeeze().shape == flags.shape else given


def method(flags: Namespace) -> Any:
    settings = {
        key: getattr(flags, key) for key in METHOD_SETTINGS if getattr(flags, key) is not None
    }
    published: Any = PUBLISHED.get(flags.method)
    for key in settings:
        if not hasattr(published, key):
            raise ValueError(f"--method {flags.method} has no setting --{key.replace('_', '-')}")
    return dataclasses.replace(published, **settings) if settings else flags.method


def readings(flags: Namespace) -> Array:
    y = dense(flags.y, flags, gaps=True)
    is_picture = flags.y.lower().endswith(PICTURES)
    if y.ndim == 2 and y.shape[1] > 1 and not (flags.frames or is_picture) and is_index(y[:, 0]):
        raise ValueError(
            f"the first column of {flags.y} looks like an index; choose the column of readings as "
            f"{flags.y}:2, or pass --frames rows or --frames columns if all of it is readings"
        )
    return y


def has_frames(y: Array, source: str, m: int, along: str | None) -> bool:
    """Return whether y holds several frames along its first axis."""
    if y.size == m or y.ndim < 2:
        return False
    if y.ndim == 2 and along is None and (y.shape[0] == m) != (y.shape[1] == m):
        if y.shape[0] == m:
            raise ValueError(
                f"{source} has {y.shape[1]} columns of {m} readings; choose one as {source}:N, "
                "or pass --frames columns if each is a frame"
            )
        if is_index(y[0]):
            raise ValueError(
                f"the first row of {source} looks like an index; remove it, or pass --frames rows"
            )
    return y.shape[1:] != (1,) or m == 1
