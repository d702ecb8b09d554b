"""A Gaussian blur of each frame, as from partial coherence, finite pixels or a bead's size.

Along each axis, a pixel at distance k has the weight q^(k^2), with q = exp(-1 / (2 width^2)). The
unknown is q, because the intensities depend smoothly on it even at zero width.
"""

import math

import numpy as np
from scipy.ndimage import correlate1d

from grahtp._problem.terms.base import Term
from grahtp._problem.terms.layout import Layout
from grahtp._types import Array

LEAST_TAP = 1e-9  # a pixel with a lower weight is outside the kernel
RATIO_RANGE = -0.05, 0.97  # of q: a little under no blur, and a width of 4 pixels


class Blur(Term):
    name = "blur"

    def __init__(self, layout: Layout) -> None:
        self.layout, self.values = layout, np.zeros(1)
        self.axes = [axis - len(layout.frame) for axis, side in enumerate(layout.frame) if side > 1]

    @property
    def is_physical(self) -> bool:
        return self.values.item() > 0

    def at(self, values: Array) -> "Blur":
        return super().at(values.clip(*RATIO_RANGE))

    def apply(self, intensity: Array) -> Array:
        return self._along(self.axes, self._kernels()[0], intensity)

    def derivatives(self, fields: Array, intensity: Array) -> Array:
        (kernel, change), total = self._kernels(), np.zeros(len(intensity))
        for axis in self.axes:
            others = [other for other in self.axes if other != axis]
            total += self._along([axis], change, self._along(others, kernel, intensity))
        return total[None]

    def reported(self, unit: float) -> float:
        ratio = self.values.item()
        return (-2 * math.log(ratio)) ** -0.5 if ratio > 0 else 0.0

    def restored(self, reported: float, unit: float) -> Term:
        return self.at(np.array([reported and math.exp(-0.5 / reported**2)]))

    def _kernels(self) -> tuple[Array, Array]:
        """Return the kernel, and its derivative by q."""
        if not (ratio := self.values.item()):
            return np.ones(1), np.array([1.0, -2.0, 1.0])
        radius = max(int(math.sqrt(math.log(LEAST_TAP) / math.log(abs(ratio)))), 1)
        squares = np.arange(-radius, radius + 1) ** 2
        kernel = ratio**squares / np.sum(ratio**squares)
        return kernel, kernel * (squares - kernel @ squares) / ratio

    def _along(self, axes: list[int], kernel: Array, intensity: Array) -> Array:
        if len(kernel) == 1:
            return intensity
        frames = intensity.reshape(-1, *self.layout.frame)
        for axis in axes:
            frames = correlate1d(
                frames, kernel, axis, mode="wrap" if self.layout.is_periodic else "reflect"
            )
        return frames.reshape(intensity.shape)
