"""What `calibrate` returns. Pickles name this module."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from grahtp import _checks
from grahtp._calibration.focus import focusing
from grahtp._calibration.modulator import Modulator
from grahtp._types import Array, Indices, Shape, squeezed
from grahtp.sensing.dense import Dense
from grahtp.sensing.sparse import Sparse
from grahtp.sensing.stacks import squared_norms
from grahtp.sensing.traits import Measured


class Calibration(Dense):
    """A measured transmission matrix, as `calibrate` and `io.load_calibration` return it.

    To image through the medium, pass it to `solve` as `A`. The solver then leaves out the pixels
    that failed, allows for the stray field and the background, and counts the errors of the
    calibration as noise.

    Attributes
    ----------
    matrix
        The matrix, in single precision. It has a row for each pixel, in the order of
        `frame.ravel()`, and a column for each input. Each row has an unknown phase of its own. The
        row of a dark pixel is zero, and that of any other pixel that failed is only a guess.
    success
        Whether each pixel was calibrated, in the shape of a frame.
    expected_error
        The expected relative error of each pixel's row, in the shape of a frame.
    fitted
        The terms that were fitted, by name. `"power"` has a factor for each shot. `"background"`
        and `"reference"`, the stray field, have the shape of a frame. If there are several modes,
        `"modes"` is their number, and `"reference"` has a first axis over them.
    modes
        If there are several modes, a matrix for each, the strongest first. `matrix` is the first.
        With one mode, this is `None`.
    stderr
        The standard errors of `"background"` and `"reference"`, by name, each in the shape of a
        frame.
    ambiguities
        What the readings leave open. It holds `"conjugate"` if any row may be the conjugate of the
        true one, `"mixing"` if there are several modes, and `"reference"` if the patterns cannot
        separate a stray field from the matrix.
    message
        A summary of how many pixels were calibrated, with advice if few were.
    """

    def __init__(
        self,
        modes: Array,
        success: Array,
        expected_error: Array,
        fitted: dict[str, Any],
        stderr: dict[str, Array],
        ambiguities: tuple[str, ...],
        message: str,
        modulator: Modulator,
    ) -> None:
        """`modes` has shape (modes, pixels, *shape of a pattern)."""
        count, pixels, *shape = modes.shape
        self.stacked = modes.reshape(count, pixels, -1)
        super().__init__(self.stacked.reshape(count * pixels, -1), name="the calibration")
        self.signal_shape = tuple(shape)
        self.pattern_shape = (count,) * (count > 1) + success.shape
        self.matrix, self.modes = self.stacked[0], self.stacked if count > 1 else None
        self.success, self.expected_error, self.modulator = success, expected_error, modulator
        self.fitted, self.stderr = fitted, stderr
        self.ambiguities, self.message = ambiguities, message
        self.summing = None
        if count > 1:
            self.summing = Sparse(sparse.hstack([sparse.eye_array(pixels)] * count), "detector")
            self.summing.pattern_shape = success.shape
        self.traits = self.traits._replace(measured=self._measured())

    def focus(self, target: int | tuple[int, ...] | ArrayLike) -> Array:
        """Return the input pattern that focuses light on one pixel, or forms an image.

        Parameters
        ----------
        target
            The index of a pixel, flat or as `(row, column)`, or the relative intensities that you
            want, in the shape of a frame. An intensity of 0 leaves that pixel free, and does not
            make it dark. Pixels that were not calibrated are also left free.

        Returns
        -------
        Array
            A pattern of the same shape and kind as those of the calibration. For a phase modulator
            only its phases vary, and for micromirrors it has the same two values.
        """
        pixels, wanted = _targets(target, self.success.shape)
        good = self.success.ravel()[pixels]
        if not good.any():
            raise ValueError("no pixel of the target was calibrated; see `success`")
        rows, shape = self.stacked[:, pixels[good]].astype(complex), self.stacked.shape[:2]
        stray = np.reshape(self.fitted.get("reference", np.zeros(shape)), shape)[:, pixels[good]]
        pattern = focusing(self.modulator, rows, stray, wanted[good])
        return self.modulator.as_given(pattern).reshape(self.signal_shape)

    def _measured(self) -> Measured:
        good, zeros = self.success.ravel(), np.zeros(self.success.size)
        energy = sum(map(squared_norms, self.stacked), zeros) / self.shape[1]
        reference, background = (self.fitted.get(name) for name in ("reference", "background"))
        field, level = (
            np.where(good, np.ravel(self.stderr.get(name, 0.0)), 0) ** 2
            for name in ("reference", "background")
        )
        entry = energy * np.where(good, self.expected_error.ravel(), 0) ** 2
        stray = None if reference is None else reference.ravel()
        black = None if background is None else np.where(good, background.ravel(), 0)
        left_open = "conjugate" in self.ambiguities, "twin" in self.ambiguities
        return Measured(good, stray, black, self.summing, *left_open, energy, entry, field, level)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        modes = self.stacked.reshape(self.stacked.shape[:2] + self.signal_shape)
        described = self.fitted, self.stderr, self.ambiguities, self.message, self.modulator
        return Calibration, (modes, self.success, self.expected_error, *described)

    def __repr__(self) -> str:
        errors = self.expected_error[self.success]
        shown = f"{len(errors)} of {self.success.size} pixels, n={self.shape[1]}"
        shown += f", expected_error={np.median(errors):.2g}" if len(errors) else ""
        return f"Calibration({shown}, fitted={tuple(self.fitted)})"


def _targets(target: Any, shape: Shape) -> tuple[Indices, Array]:
    """Return the flat indices of the pixels to light, and their relative intensities."""
    given, size = _checks.numbers("target", target), math.prod(shape)
    if given.dtype.kind in "iu" and (not given.ndim or given.shape == (len(shape),) != shape):
        sides = shape if given.ndim else (size,)
        if np.any(given < 0) or np.any(given >= sides):
            raise ValueError(f"the pixel {given.tolist()} is outside a frame of shape {shape}")
        return np.ravel_multi_index(given.reshape(-1, 1), sides), np.ones(1)  # type: ignore[arg-type,return-value]
    if squeezed(given.shape) not in (squeezed(shape), (size,)):
        raise ValueError(
            f"target must be the index of one pixel, or an image of shape {shape}; "
            f"got {given.dtype} of shape {given.shape}"
        )
    image = _checks.doubles("target", given).ravel()
    if image.dtype.kind == "c" or image.min() < 0 or not image.any():
        raise ValueError("target holds intensities, so it must be real, at least 0 and not all 0")
    return np.flatnonzero(image), image[image > 0]
