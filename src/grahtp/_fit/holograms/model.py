"""The products of a specimen with the operator of its holograms, and its place in the problem.

Behind a `Propagation`, x covers a margin around the frame too. The objects there cast their fringes
into the frame, and would otherwise be taken for objects inside it. The user's own propagator gets
such a margin if the edges of the frames fit worse than the rest.
"""

import math
from copy import copy

import numpy as np

from grahtp._fit.holograms.frames import Frames
from grahtp._fit.residuals import SIGNIFICANT
from grahtp._problem.budget import Budget
from grahtp._problem.setup import Setup
from grahtp._types import TINY, Array, Estimate, NotFinite, Shape, norm, squeezed
from grahtp.sensing.convolution import widened
from grahtp.sensing.protocol import Sensing, scatter

CALLS_PER_GRADIENT = 30  # for the budget


class Hologram(Frames):
    """The frames with their operator. A specimen is an image of `shape`, of which x is `inside`."""

    def __init__(self, budget: Budget, is_sparse: bool) -> None:
        super().__init__(problem := budget.problem, is_sparse)
        self.budget, setup = budget, problem.setup
        self.optics = setup.given.traits.propagation
        self.A: Sensing = self.optics.extended() if self.optics else setup.given
        self.shape = self.A.signal_shape if self.optics else _image_shape(setup, self.layout[1:])
        self.inside = tuple(map(slice, setup.given.signal_shape if self.optics else self.shape))
        self.allowed = self._allowed()

        # The squared norms of one column and of A, to which each plane of x adds.
        self.column_energy = float(setup.given.gains[1].mean()) * self.A.shape[0]
        self.gain = self.column_energy * max(setup.n / self.A.shape[0] * self.layout[0], 1)
        self.gain = max(self.gain, norm(self.plane_wave) ** 2 / setup.n)

    def fields(self, x: Array, factor: complex = 1.0) -> Array:
        """Return the total fields for the specimen `factor * x`."""
        self.budget.charge(2 * self.budget.product, CALLS_PER_GRADIENT)
        self.budget.monitor.check()
        scattered = self.A.forward(x.ravel()).reshape(self.layout)
        scattered = scattered if factor == 1 else scattered * np.complex64(factor)
        return np.add(scattered, self.reference, dtype=np.complex64)

    def backward(self, fields: Array) -> Array:
        return np.asarray(self.A.backward(fields.ravel()), np.complex64).reshape(self.shape)

    @property
    def plane_level(self) -> complex:
        """The constant x whose field is most like the reference."""
        overlap = np.sum(self.plane_wave.conj() * self.reference)
        return complex(overlap) / norm(self.plane_wave) ** 2

    @property
    def unscattered(self) -> complex:
        """The constant that the user's x has beyond the specimen, if no reference gives it."""
        return 0.0 if self.has_reference else self.plane_level

    @property
    def reported_reference(self) -> complex | None:
        return complex(self.reference) if self.has_reference and self.fits_reference else None

    def with_margin(self, fields: Array) -> "Hologram | None":
        """Return a hologram with a margin, if these fields show that light crosses the edges."""
        if self.optics or not self._edges_fit_worse(self.misses(fields)[0]):
            return None
        if (A := widened(self.A, self.shape, self.layout, tapered=not self.is_sparse)) is None:
            return None
        wider = copy(self)
        wider.A, wider.shape = A, A.signal_shape
        wider.plane_wave = A.forward(np.ones(A.shape[1], np.float32)).reshape(self.layout)
        wider.allowed = wider._allowed()
        wider._start_terms()
        return wider

    def _edges_fit_worse(self, miss: Array) -> bool:
        """Return whether the outermost pixels miss by significantly more than the others."""
        rim = np.ones(self.layout, bool)
        rim[(slice(None), *[slice(1, -1)] * (rim.ndim - 1))] = False
        count = norm(self.trust[rim]) ** 2
        expected = count * norm(miss) ** 2 / self.count
        return norm(miss[rim]) ** 2 > expected * (1 + SIGNIFICANT * math.sqrt(2 / (count + TINY)))

    def refocus(self, correction: float) -> None:
        self.correction, self.A = correction, self.optics.extended(correction)

    def placed(self, vector: Array) -> Array:
        """Return a vector of the problem as an image, with zeros in the margin."""
        setup, image = self.problem.setup, np.zeros(self.shape, vector.dtype)
        vector = vector if setup.support is None else scatter(vector, setup.support, setup.n)
        image[self.inside] = vector.reshape(image[self.inside].shape)
        return image

    def _allowed(self) -> Array | None:
        """Return the user's support as an image, if there is one."""
        if self.problem.setup.support is None:
            return None
        return self.placed(np.ones(self.problem.space.n, np.float32))

    def vector(self, image: Array) -> Array:
        """Return the part of an image that the problem has."""
        flat, support = image[self.inside].ravel(), self.problem.setup.support
        return flat if support is None else flat[support]

    def record(self, specimen: Array, miss: Array, factor: complex = 1.0) -> None:
        """Count an iteration, whose residual is twice that of the amplitudes."""
        x = self.vector(specimen) * np.complex64(factor) + self.unscattered
        estimate = Estimate.of(x.real if self.problem.real else x)
        values = estimate.values.astype(float if self.problem.real else complex)
        residual = 2 * norm(miss) / (norm(self.amplitude * self.trust) + TINY)
        if not math.isfinite(residual):
            raise NotFinite("the fit of the hologram has diverged")
        self.budget.monitor.record(estimate._replace(values=values), residual)


def _image_shape(setup: Setup, frame: Shape) -> Shape:
    """Return the shape of x behind the user's operator. A flat one is taken to have planes like a
    frame. That only decides which pixels count as neighbours."""
    if len(squeezed(setup.signal_shape)) > 1:
        return setup.signal_shape
    planes, left = divmod(setup.n, math.prod(frame))
    if len(frame) != 2 or left:
        return 1, setup.n
    return frame if planes == 1 else (planes, *frame)
