"""Free-space propagation from an object to a detector, by the angular spectrum.

The field is convolved with the impulse response on a grid that is wider than the frame, so that no
light wraps around. Where the transfer function would alias even there, the impulse response is
sampled instead, which is then accurate (Voelz and Roggemann 2009).
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from grahtp import _checks
from grahtp._types import Array, ShapeLike, lazy
from grahtp.sensing.convolution import Convolution
from grahtp.sensing.guards import guarded
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import Traits

FRINGE_WIDTHS = 2  # Fresnel lengths of margin, for the light beyond the steepest ray
LEAST_SAMPLED_DISTANCE = 4  # pixels; closer than that, the impulse response is too sharp to sample


@guarded
class Propagation(Sensing):
    """Free-space propagation from a specimen to a detector, as in in-line holography.

    It uses the angular spectrum method. The factor exp(ikz) is omitted, so a plane wave along the
    axis passes unchanged. Evanescent waves decay for negative distances too. All lengths must be in
    the same unit.

    Parameters
    ----------
    shape
        The numbers of rows and columns of the specimen and of each frame. One number gives a
        square.
    pixel
        The side of a pixel, measured at the specimen.
    wavelength
        The wavelength in the medium, which is that in vacuum divided by the refractive index.
        `FocalStack` and the command line take the wavelength in vacuum instead.
    distance
        The distance from the specimen to the detector. A list of distances gives a stack of frames.
    depths
        For a specimen with several planes, a list of how far each lies beyond `distance`, away from
        the detector. The signal then has a first axis over the planes. Their fields are added,
        which is accurate if each plane scatters weakly.
    periodic
        Whether the specimen repeats beyond the frame. Otherwise it is continued with the mean of
        its outermost pixels.
    """

    def __init__(
        self,
        shape: ShapeLike,
        pixel: float,
        wavelength: float,
        distance: ArrayLike,
        *,
        depths: ArrayLike = 0.0,
        periodic: bool = False,
    ) -> None:
        self.frame = frame = _checks.image_shape("shape", shape)
        self.pixel = _checks.positive("pixel", pixel)
        self.wavelength = _checks.positive("wavelength", wavelength)
        self.distance = _checks.lengths("distance", distance)
        self.depths = _checks.lengths("depths", depths)
        _checks.one_of("periodic", periodic, (False, True))
        self.periodic = periodic
        signal, pattern = self.depths.shape + frame, self.distance.shape + frame
        super().__init__((math.prod(pattern), math.prod(signal)), True, signal, pattern)
        margin = min(self.spread(abs(self.paths).max()), max(frame))
        self.grid = frame if periodic else tuple(fft.next_fast_len(n + margin, True) for n in frame)
        self.traits = Traits(fast=True, propagation=self)

    def forward(self, x: Array) -> Array:
        planes = x.reshape(-1, self.depths.size, *self.frame)
        beyond = (planes * self._rim.astype(x.real.dtype)).sum(axis=(2, 3), keepdims=True)
        fields = self._convolution.to_frames(planes - beyond) + beyond.sum(axis=1, keepdims=True)
        return fields.reshape(*x.shape[:-1], -1)

    def backward(self, r: Array, real: bool = False) -> Array:
        frames = r.reshape(-1, self.distance.size, *self.frame)
        planes = self._convolution.to_planes(frames)[..., : self.frame[0], : self.frame[1]]
        lost = frames.sum(axis=(1, 2, 3), keepdims=True) - planes.sum(axis=(2, 3), keepdims=True)
        g = (planes + lost * self._rim.astype(r.real.dtype)).reshape(*r.shape[:-1], -1)
        return g.real if real else g

    def looks_even(self) -> float:
        return self._convolution.looks_even()

    def refocused(self, correction: float | Array) -> "Propagation":
        """Return a new operator with `correction` added to the distances.

        Use it to apply the `result.fitted["distance"]` of a solve.
        """
        optics = self.frame, self.pixel, self.wavelength, self.distance + correction
        return Propagation(*optics, depths=self.depths, periodic=self.periodic)

    def extended(self, correction: float = 0.0) -> Sensing:
        """Return the operator for an object on the whole `grid`, with the frame in its corner.

        The rest of the grid surrounds the frame, because the grid is periodic.
        """
        return self._convolution_for(self.paths + correction) if correction else self._convolution

    @property
    def paths(self) -> Array:
        """The distance to each frame, in the rows, from each plane of the object."""
        return np.add.outer(self.distance.ravel(), self.depths.ravel())

    def spread(self, path: float) -> int:
        """Return how many pixels the light of one pixel travels sideways, along an axis."""
        sine = min(self.wavelength / (2 * self.pixel), 1 - 1e-12)
        steepest = abs(path) * sine / math.sqrt(1 - sine**2)
        fringe = math.sqrt(abs(path) * self.wavelength)
        return math.ceil((steepest + FRINGE_WIDTHS * fringe) / self.pixel)

    def transfer(self, path: float, kind: type = np.float64) -> Array:
        """Return the transfer function on the grid, less the phase of a plane wave."""
        rows, columns = (np.arange(side // 2 + 1.0) for side in self.grid)
        z, k, sine = abs(path), 2 * np.pi / self.wavelength, self.wavelength / (2 * self.pixel)
        aliases = math.hypot(z / self.pixel, max(self.frame)) * sine > max(self.frame)
        is_sampled = aliases and z > LEAST_SAMPLED_DISTANCE * self.pixel and not self.periodic
        if is_sampled:  # Rayleigh and Sommerfeld's first solution
            squares = np.add.outer(rows**2, columns**2) * self.pixel**2
            r = np.sqrt(z**2 + squares)
            quadrant = z * self.pixel**2 / (2 * np.pi * r**2) * (1 / r - 1j * k)
            quadrant *= np.exp(1j * k * squares / (r + z))
        else:
            steps = [self.wavelength / (side * self.pixel) for side in self.grid]
            sines = np.add.outer((rows * steps[0]) ** 2, (columns * steps[1]) ** 2)
            quadrant = np.exp(-1j * k * z * sines / (1 + np.emath.sqrt(1 - sines)))
        quadrant = quadrant.conj() if path < 0 else quadrant
        folded = (np.minimum(np.arange(side), side - np.arange(side)) for side in self.grid)
        unfolded = quadrant.astype(np.result_type(kind, 1j, "F")).take(next(folded), 0)
        unfolded = unfolded.take(next(folded), 1)
        return fft.fft2(unfolded) if is_sampled else unfolded

    def _transfers(self, paths: Array, kind: type) -> Array:
        return np.array([[self.transfer(path, kind) for path in row] for row in paths])

    def _convolution_for(self, paths: Array) -> Convolution:
        transfers = partial(self._transfers, paths)  # a closure could not be pickled
        return Convolution(transfers, self.depths.shape + self.grid, self.pattern_shape)

    @lazy
    def _convolution(self) -> Convolution:
        return self._convolution_for(self.paths)

    @lazy
    def _rim(self) -> Array:
        """The weights of the mean of the outermost pixels, or zeros if the object repeats."""
        rim = np.ones(self.frame)
        rim[tuple(slice(1, -1) for _ in self.frame)] = 0
        return rim / rim.sum() * (not self.periodic)
