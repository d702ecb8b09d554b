"""What a calibration adds to a frame: its good pixels, its background, and its own error."""

import numpy as np

from grahtp._problem import readings
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.readings import Frame, Readings
from grahtp._problem.setup import Setup
from grahtp._types import TINY


def completed(setup: Setup, frame: Frame) -> Frame:
    """Return the frame without the pixels that failed, and with a background if it has none."""
    measured = setup.measured
    assert measured is not None
    if not measured.good.any():
        raise ValueError("no pixel of the calibration was a success; see its message")
    given = 1 if frame.weights is None else readings.checked_weights(frame.weights, setup.sensor)
    background = measured.background if frame.background is None else frame.background
    return frame._replace(weights=given * measured.good, background=background)


def with_errors(
    stated: Likelihood | None, setup: Setup, clean: Readings
) -> tuple[Likelihood | None, float]:
    """Return any stated noise with the variance that the calibration's errors add to it, and the
    mean variance that they give the fields.

    That variance grows with the energy of x, which is not known yet. All the measured intensity is
    attributed to x, because the stray field may be blocked.
    """
    measured, rows = setup.measured, slice(None) if clean.rows is None else clean.rows
    assert measured is not None
    energy = max(float(clean.y.sum()), 0.0) / (measured.energy[rows].sum() + TINY)
    stray = measured.field_variance[rows] / clean.unit * (setup.terms.reference is not None)
    field = measured.entry_variance[rows] * energy + stray
    if stated is not None:
        intensity = np.maximum(stated.y, 0) + field
        added = 2 * field * intensity + measured.background_variance[rows] / clean.unit**2
        weights = 1 if stated.weights is None else stated.weights
        precision = weights / (stated.level + added * stated.linearise(intensity)[2] ** 2)
        level = 1 / precision.mean()
        stated = Likelihood(stated.kind, stated.y, precision * level, stated.offset, level)
    return stated, float(field.mean())
