"""How a flat vector of intensities is arranged in frames."""

import math
from typing import NamedTuple

from grahtp._types import Shape, squeezed
from grahtp.sensing.protocol import Sensing


class Layout(NamedTuple):
    frames: int
    frame: Shape
    is_periodic: bool = False  # as a Fourier pattern is

    @property
    def size(self) -> int:
        return self.frames * math.prod(self.frame)

    @property
    def strides(self) -> Shape:
        """How far apart in the flat vector the neighbours along each axis of a frame are."""
        return tuple(math.prod(self.frame[axis + 1 :]) for axis in range(len(self.frame)))

    @classmethod
    def of(cls, operator: Sensing, shape: Shape = ()) -> "Layout":
        """Return the layout of an operator's output, or that of `shape` if that has more axes.

        Unless the operator says otherwise, the first of three or more axes counts the frames.
        """
        pattern, diffraction = operator.pattern_shape, operator.traits.diffraction
        if len(pattern) == 1 == len(shape) and diffraction is None:  # the quick answer
            return cls(1, pattern)
        if diffraction is not None and diffraction.masks is not None:
            return cls(pattern[0], pattern[1:], True)
        if diffraction is not None and pattern == diffraction.grid:
            return cls(1, pattern, True)
        sides = max(squeezed(pattern), squeezed(shape), key=len) or (1,)
        return cls(sides[0], sides[1:]) if len(sides) > 2 else cls(1, sides)
