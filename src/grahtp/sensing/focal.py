"""The images of a point at several defocus distances, as a map from the field in the pupil.

Each is a Fourier transform by two matrix products, so the pixels and the pupil are sampled
independently (Soummer et al. 2007). The light is scalar, and the defocus holds at any aperture.
"""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from grahtp import _checks
from grahtp._types import Array, Shape, ShapeLike, power
from grahtp.sensing.guards import guarded
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import Traits
from grahtp.sensing.zernike import zernikes

LEAST_PUPIL_RADIUS = 6  # in samples
MOST_PUPIL_SIDE = 2048


@guarded
class FocalStack(Sensing):
    """The map from the field in a pupil to the images of a point at several defocus distances.

    The model is scalar diffraction, and the defocus is not limited to small angles. The operator
    applies the aperture itself, so a constant signal gives the images without aberrations. All
    lengths must be in the same unit.

    The methods take a wavefront as Zernike coefficients. `coef[j - 1]` belongs to term j in Noll's
    order, and is in radians rms.

    Parameters
    ----------
    shape
        The numbers of rows and columns of a frame. One number gives a square. The optical axis is
        at pixel `shape // 2`.
    pixel
        The side of a pixel at the specimen, which is the camera's pixel divided by the
        magnification.
    wavelength
        The wavelength in vacuum, or a list of them for broadband light. With a list, the signal has
        a pupil for each wavelength, `solve` adds their intensities, and phases are stated at the
        weighted mean wavelength.
    na
        The numerical aperture, which must be less than `index`.
    z
        The axial distance of each frame from the focus. A positive distance adds the phase
        `2 pi z sqrt(index^2 - (na r)^2) / wavelength` at the relative radius r of the pupil.
    index
        The refractive index of the medium.
    aperture
        A square array of the pupil's amplitudes, whose side spans the pupil's diameter. The default
        is a uniform disc.
    obstruction
        The diameter of a central obstruction, as a fraction of the pupil's diameter.
    spectrum
        The relative intensity of each wavelength. By default they are equal.
    """

    def __init__(
        self,
        shape: ShapeLike,
        pixel: float,
        wavelength: ArrayLike,
        na: float,
        z: ArrayLike,
        index: float = 1.0,
        *,
        aperture: ArrayLike | None = None,
        obstruction: float = 0.0,
        spectrum: ArrayLike | None = None,
    ) -> None:
        self.frame, self.z = _checks.image_shape("shape", shape), _checks.lengths("z", z)
        self.pixel, self.na = _checks.positive("pixel", pixel), _checks.positive("na", na)
        self.index = _checks.positive("index", index)
        if self.na >= self.index:
            raise ValueError(f"na must be under the index of the medium, {index}; got {na}")
        self.wavelengths = _checks.lengths("wavelength", wavelength).ravel()
        _checks.positive("wavelength", self.wavelengths.min())
        self.spectrum = _checked_spectrum(spectrum, len(self.wavelengths))
        self.wavelength = float(self.spectrum @ self.wavelengths)
        if not _checks.positive("obstruction", obstruction, zero=True) < 1:
            raise ValueError(f"obstruction is a share of the diameter, under 1; got {obstruction}")

        self.places, given = self._sampled(aperture)  # along the rows and the columns, from -1 to 1
        down, across = np.meshgrid(*self.places, indexing="ij")
        radius, step = np.hypot(down, across), max(np.diff(line[:2]).item() for line in self.places)
        self.aperture = ((1 - radius) / step + 0.5).clip(0, 1) if given is None else given
        if obstruction:
            self.aperture = self.aperture * ((radius - obstruction) / step + 0.5).clip(0, 1)
        # The rim of a disc straddles radius 1, where high orders rise steeply.
        self.radius = np.minimum(radius, 1 if given is None else 1 + step)
        self.angle = np.arctan2(down, across)
        sines = np.minimum(self.na * self.radius, self.index)
        self.defocus = -2 * np.pi / self.wavelength * sines**2  # the phase for a z of 1
        self.defocus /= self.index + np.sqrt(self.index**2 - sines**2)

        colours = self.wavelengths.shape if len(self.wavelengths) > 1 else ()
        signal, pattern = colours + radius.shape, colours + self.z.shape + self.frame
        super().__init__((math.prod(pattern), math.prod(signal)), True, signal, pattern)
        self.summing = ColourSum(pattern) if colours else None
        self.traits = Traits(fast=True, focal_stack=self)

    def forward(self, x: Array) -> Array:
        rows, columns = self.transforms()
        pupils = x.reshape(-1, len(self.wavelengths), 1, *self.aperture.shape) * self._masks()
        return (rows[:, None] @ pupils @ columns.swapaxes(-1, -2)[:, None]).reshape(
            *x.shape[:-1], -1
        )

    def backward(self, r: Array, real: bool = False) -> Array:
        rows, columns = (matrix.conj()[:, None] for matrix in self.transforms())
        frames = r.reshape(-1, len(self.wavelengths), self.z.size, *self.frame)
        g = ((rows.swapaxes(-1, -2) @ frames @ columns) * self._masks().conj()).sum(axis=2)
        return (g.real if real else g).reshape(*r.shape[:-1], -1)

    def energies(self, w: Array) -> tuple[Array, Array]:
        weights = w.reshape(len(self.wavelengths), -1)
        squares = self._squared_scales[:, None] * power(self.aperture).ravel()
        return (weights.sum(axis=1)[:, None] * squares).ravel(), weights.shape[1] * squares.ravel()

    def row_energies(self) -> Array:
        each = self._squared_scales * power(self.aperture).sum()
        return each.repeat(self.shape[0] // len(each))

    def refocused(self, correction: float | Array) -> "FocalStack":
        """Return a new operator with `correction` added to `z`, and with the same pupil.

        Use it to apply the `result.fitted["distance"]` of a solve.
        """
        other = copy.copy(self)
        other.memo = {}
        other.z, other.traits = self.z + correction, Traits(fast=True, focal_stack=other)
        return other

    # ---- Wavefronts. `coef[j - 1]` is Noll's term j, in radians rms. ----

    def wavefront(self, coef: ArrayLike) -> Array:
        """Return the phase across the pupil in radians, with 0 outside the aperture."""
        values = np.atleast_1d(_checks.lengths("coef", coef))
        terms = zernikes(range(1, len(values) + 1), self.radius, self.angle)
        return np.tensordot(values, terms, 1) * (self.aperture > 0)

    def images(self, coef: ArrayLike) -> Array:
        """Return the stack of intensities that a wavefront produces.

        They are scaled so that a frame that catches all the light sums to 1.
        """
        x = np.exp(1j * np.multiply.outer(self.wavelength / self.wavelengths, self.wavefront(coef)))
        intensities = power(self.forward(x.ravel())).reshape(-1, *self.z.shape, *self.frame)
        return intensities.sum(axis=0) / power(self.aperture).sum()

    def rms(self, coef: ArrayLike) -> float:
        """Return the rms wavefront error over the aperture in radians, without piston and tilt."""
        weights = power(self.aperture)
        return math.sqrt(np.average(self._level(coef) ** 2, weights=weights))

    def strehl(self, coef: ArrayLike) -> float:
        """Return the Strehl ratio of a wavefront, after removing its tilt."""
        return float(abs(np.average(np.exp(1j * self._level(coef)), weights=self.aperture)) ** 2)

    def transforms(self, finer: int = 1) -> list[Array]:
        """Return for each wavelength the matrices along both axes, for pixels this much finer."""
        if ("transforms", finer) not in self.memo:
            rates = -2j * np.pi * self.na * self.pixel / self.wavelengths
            pixels = (np.arange(side * finer) / finer - side // 2 for side in self.frame)
            self.memo["transforms", finer] = [
                np.exp(np.multiply.outer(rates, np.outer(line, places)))
                * self._squared_scales[:, None, None] ** 0.25
                for line, places in zip(pixels, self.places, strict=True)
            ]
        return self.memo["transforms", finer]

    @property
    def _squared_scales(self) -> Array:
        """The squared entry of the transform at each wavelength, which conserves its energy."""
        area = math.prod(np.diff(line[:2]).item() for line in self.places)
        return self.spectrum * area * (self.na * self.pixel / self.wavelengths) ** 2

    def _masks(self) -> Array:
        if "masks" not in self.memo:
            paths = np.outer(self.wavelength / self.wavelengths, self.z)
            self.memo["masks"] = self.aperture * np.exp(1j * np.multiply.outer(paths, self.defocus))
        return self.memo["masks"]

    def _level(self, coef: ArrayLike) -> Array:
        """Return the wavefront less the plane that fits it best."""
        phase, planes = self.wavefront(coef), zernikes(range(1, 4), self.radius, self.angle)
        weighted = (planes * self.aperture).reshape(3, -1).T, (phase * self.aperture).ravel()
        return phase - np.tensordot(np.linalg.lstsq(*weighted, rcond=None)[0], planes, 1)

    def _sampled(self, aperture: ArrayLike | None) -> tuple[list[Array], Array | None]:
        """Return the places of the pupil's samples, and the user's aperture on them.

        They are those of the frame's own frequencies, or finer if defocused light would wrap.
        """
        radii = np.array(self.frame) * self.pixel * self.na / self.wavelengths.min()
        blur = abs(self.z).max() * self.na / math.sqrt(self.index**2 - self.na**2) / self.pixel
        finer = max(blur / min(self.frame) + 0.5, LEAST_PUPIL_RADIUS / radii.min(), 1)
        if 2 * math.ceil(finer) * radii.max() > MOST_PUPIL_SIDE:
            raise ValueError(
                f"the pupil would need over {MOST_PUPIL_SIDE} samples across; check that pixel, "
                "wavelength and z share one unit, and that pixel is measured at the specimen"
            )
        if aperture is None:
            halves = [(math.ceil(r - 0.5), r) for r in radii * math.ceil(finer)]
            return [np.arange(-half, half + 1) / radius for half, radius in halves], None
        given = _checks.doubles("aperture", aperture)
        is_square = given.ndim == 2 and 1 < len(given) == given.shape[1] <= MOST_PUPIL_SIDE
        if not is_square or given.dtype.kind == "c" or given.min() < 0 or not given.any():
            raise ValueError(
                f"aperture must be a square of real amplitudes, at least 0 and not all 0, with up "
                f"to {MOST_PUPIL_SIDE} on a side; got {given.dtype} of shape {given.shape}"
            )
        repeats = math.ceil(2 * finer * radii.max() / len(given) - 1e-9)
        given = np.kron(given / given.max(), np.ones((repeats, repeats)))
        return [(2 * np.arange(len(given)) + 1) / len(given) - 1] * 2, given


@guarded
class ColourSum(Sensing):
    """The detector that adds the intensities along the first axis of a pattern."""

    traits = Traits(fast=True)

    def __init__(self, pattern: Shape) -> None:
        super().__init__((math.prod(pattern[1:]), math.prod(pattern)), False, pattern, pattern[1:])

    def forward(self, x: Array) -> Array:
        return x.reshape(*x.shape[:-1], -1, self.shape[0]).sum(axis=-2)

    def backward(self, r: Array, real: bool = False) -> Array:
        return np.tile(r.real if real else r, self.signal_shape[0])


def _checked_spectrum(spectrum: ArrayLike | None, count: int) -> Array:
    weights = np.ones(count) if spectrum is None else _checks.lengths("spectrum", spectrum).ravel()
    if len(weights) != count or weights.min() < 0 or not weights.any():
        raise ValueError(
            f"spectrum needs a weight of at least 0 for each of the {count} wavelengths, "
            f"and not all 0; got {spectrum!r}"
        )
    return weights / weights.sum()
