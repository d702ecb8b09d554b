"""From a stack or a stream of readings, and the options that go with them, to single frames."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from grahtp._problem import readings
from grahtp._problem.instrument import Instrument
from grahtp._problem.readings import Frame
from grahtp._types import NO_ROWS


def frames_of(instrument: Instrument, given: Frame) -> tuple[Iterator[Frame], int | None]:
    """The frames, and their number if it is known. What they share is checked now, so that a fault
    there raises instead of spoiling each."""
    Y, weights, x0, sigma, background = given
    A, m = instrument.given, instrument.A.shape[0]
    if isinstance(Y, str | bytes) or not isinstance(Y, Iterable):
        raise TypeError(f"Y must hold a frame in each row, got {type(Y).__name__}")
    Y = Y.to_numpy() if hasattr(Y, "to_numpy") else Y  # a data frame would give its column names
    count = len(Y) if hasattr(Y, "__len__") else None  # type: ignore[arg-type]
    if hasattr(Y, "shape") or (count and isinstance(Y, Sequence) and np.ndim(Y[0]) == 0):
        shape = tuple(getattr(Y, "shape", (count or 0,)))
        if len(shape) < 2 or math.prod(shape[1:]) != m:
            hint = "; try the transpose, Y.T" if len(shape) == 2 and shape[0] == m else ""
            raise ValueError(
                f"Y needs a frame of {m} readings in each row, got shape {shape}{hint}"
            )
        if count and isinstance(Y, np.ndarray):
            readings.per_reading("y", next(iter(Y)), A)

    def for_each(name: str, value: Any, size: int, check: Any) -> Any:
        if value is None or np.size(value) == size:
            single = value[0] if np.ndim(value) > 1 and len(value) == 1 else value
            if single is not None:
                check(single)
            return lambda _: single
        if np.ndim(value) < 2 or len(value) != count or np.size(value[0]) != size:
            raise ValueError(
                f"{name} needs {size} entries, or that many for each frame; got {np.shape(value)}"
            )
        return value.__getitem__

    weights_of = for_each("weights", weights, m, lambda w: readings.checked_weights(w, A))
    length = math.prod(instrument.signal_shape)
    x0_of = for_each("x0", x0, length, partial(instrument.coefficients, "x0"))
    rows = NO_ROWS if weights is not None or np.ma.isMA(Y) else None  # those left out may be NaN

    def levels(name: str, value: Any) -> Any:
        check = partial(readings.levels, name, A=A, rows=rows)
        one_each = np.shape(value) in ((count,), (count, 1)) and count != m
        if one_each or np.size(value) == 1:
            return for_each(name, np.reshape(value, (-1, 1)) if one_each else value, 1, check)
        return for_each(name, value, m, check)

    parts = weights_of, x0_of, levels("sigma", sigma), levels("background", background)
    kept = Y if isinstance(Y, np.ndarray) else map(_own, Y)
    return (Frame(y, *(part(k) for part in parts)) for k, y in enumerate(kept)), count


def _own(y: Any) -> Any:
    """A copy. A frame waits for its turn, and meanwhile a camera may fill its buffer again."""
    try:
        return np.ma.array(y, copy=True) if np.ma.isMA(y) else np.asarray(y).copy()
    except (ValueError, TypeError):
        return y  # it will be refused in its turn
