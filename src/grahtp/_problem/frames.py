"""The splitting of a stack or a stream of readings, and of its options, into single frames."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from grahtp import _checks
from grahtp._problem import readings
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup


def frames_of(setup: Setup, given: Frame) -> tuple[Iterator[Frame], int | None]:
    """Return the frames, and their number if it is known.

    Shared options are checked now, so that an error in them raises instead of failing every frame.
    """
    Y, count = _stack(given.y, setup)
    shared, each = {}, {}
    for name, value in given._asdict().items():
        if name != "y" and value is not None:
            # An array that is stored in chunks, as by h5py or Dask, is read a frame at a time.
            array = value if getattr(value, "chunks", None) else _checks.maybe_masked(name, value)
            if _is_for_each_frame(name, array, count, setup):
                each[name] = array
            else:
                shared[name] = array[0] if array.ndim > 1 and len(array) == 1 else array
    may_mask = any(map(np.ma.isMA, Y)) if isinstance(Y, Sequence) else np.ma.isMA(Y)
    _check_shared(setup, shared, may_mask or count is None or "weights" in each)
    kept = enumerate(Y if isinstance(Y, np.ndarray) else map(_own, Y))
    return (Frame(y, **shared, **{name: v[k] for name, v in each.items()}) for k, y in kept), count


def _stack(Y: Any, setup: Setup) -> tuple[Any, int | None]:
    m = setup.sensor.shape[0]
    if isinstance(Y, str | bytes) or not isinstance(Y, Iterable):
        raise TypeError(f"Y must hold a frame in each row, got {type(Y).__name__}")
    Y = Y.to_numpy() if hasattr(Y, "to_numpy") else Y  # a data frame would give its column names
    count = len(Y) if hasattr(Y, "__len__") else None
    if hasattr(Y, "shape") or (count and isinstance(Y, Sequence) and np.ndim(Y[0]) == 0):
        shape = tuple(getattr(Y, "shape", (count or 0,)))
        if len(shape) < 2 or math.prod(shape[1:]) != m:
            hint = "; try the transpose, Y.T" if len(shape) == 2 and shape[0] == m else ""
            raise ValueError(
                f"Y needs a frame of {m} readings in each row, got shape {shape}{hint}"
            )
        if count and isinstance(Y, np.ndarray):
            readings.per_reading("y", Y[0], setup.sensor)
    return Y, count


def _is_for_each_frame(name: str, array: Any, count: int | None, setup: Setup) -> bool:
    size = math.prod(setup.signal_shape) if name == "x0" else setup.sensor.shape[0]
    sizes = (size, 1) if name in ("sigma", "background") else (size,)
    if array.size in sizes:
        return False
    if array.shape[:1] != (count,) or math.prod(array.shape[1:]) not in sizes:
        raise ValueError(
            f"{name} needs {size} entries, or that many for each frame; got {array.shape}"
        )
    return True


def _check_shared(setup: Setup, shared: dict[str, Any], masks_vary: bool) -> None:
    """Raise if the options that all frames share are invalid, by trying them on a frame of ones.

    If the frames may leave out different readings, only the shapes of sigma and the background are
    checked, because any value is allowed at a reading that is left out.
    """
    tried = dict(shared)
    for name in shared.keys() & {"sigma", "background"}:
        if masks_vary and shared[name].size > 1:
            tried[name] = np.ones_like(readings.per_reading(name, shared[name], setup.sensor))
    Problem(setup, Frame(np.ones(setup.sensor.shape[0]), **tried))


def _own(y: Any) -> Any:
    """Return a copy, because a camera may refill its buffer while the frame is queued."""
    try:
        return _checks.maybe_masked("y", y).copy()
    except (ValueError, TypeError):
        return y  # it is rejected later, when it is solved
