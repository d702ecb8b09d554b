"""The calibration that the fits of all pixels make together."""

import math
from typing import Any

import numpy as np

from grahtp._calibration.calibration import Calibration
from grahtp._calibration.modulator import Modulator, leave_twins
from grahtp._calibration.power import PixelResiduals, Scores
from grahtp._calibration.rows import Experiment, RowFits
from grahtp._fit.residuals import TEST_FALSE_ALARM
from grahtp._problem.specification import Specification
from grahtp._types import TINY, Array, phase
from grahtp.sensing.diagnostics import diagnostics_of
from grahtp.sensing.protocol import SINGLE, spans

LEAST_MEAN_SQUARE = 2  # of a term over its standard error; noise gives 1, and the errors are rough
SHOTS_PER_INPUT, SHOTS_PER_MIRROR = 6, 8  # that the manual advises for one mode
ABSORBED = " Part of these patterns never changes, so any stray field is counted in the matrix."
TWINS = " Two phases cannot tell a row from its twin, so this matrix can focus but not image."


def assembled(
    experiment: Experiment, rows: RowFits, lit: int, terms: Specification, modulator: Modulator
) -> Calibration:
    """Return the calibration from the rows of all pixels, of which `lit` were solved."""
    shape, good, forced = experiment.counts.shape, rows.success, terms.forced
    count = int(max(experiment.terms.modes, rows.modes_used[good].max(initial=1)))
    power, background_error = _from_residuals(experiment, rows)
    fitted, stderr = dict[str, Any](), dict[str, Array]()
    is_given = "background" in forced or experiment.dark_frame.any()
    if is_given or _is_significant(rows.background[good], background_error[good]):
        background = np.where(rows.have_fit, rows.background + experiment.dark_frame, np.nan)
        fitted["background"] = background.reshape(shape)
        stderr["background"] = background_error.reshape(shape)
    if "reference" in forced or _is_significant(abs(rows.stray[good, 0]), rows.stray_error[good]):
        # If the stray field is a plane wave, this also gives the rows their true phases.
        turns = np.where(rows.stray == 0, 1, phase(rows.stray).conj())
        rows.x[...] *= turns[..., None]
        stray = (rows.stray * turns).T[:count]
        fitted["reference"] = stray.reshape((count,) * (count > 1) + shape)
        stderr["reference"] = rows.stray_error.reshape(shape)
    if "power" in forced or np.ptp(power):
        fitted["power"] = power
    if count > 1:
        fitted["modes"] = count
    left_open = {
        "conjugate": diagnostics_of(experiment.patterns).ignores_conjugation,
        "twin": leave_twins(experiment.patterns),
        "mixing": count > 1,
        "reference": "reference" in terms.fittable and not experiment.stray_column,
    }
    ambiguities = tuple(name for name, holds in left_open.items() if holds)
    modes = np.ascontiguousarray(rows.x.swapaxes(0, 1)[:count])
    modes = modes.reshape(modes.shape[:2] + experiment.patterns.signal_shape)
    verdicts = good.reshape(shape), np.maximum(rows.error, SINGLE).reshape(shape)
    message = _message(experiment, rows, lit, modulator)
    message += ABSORBED * left_open["reference"] + TWINS * left_open["twin"]
    return Calibration(modes, *verdicts, fitted, stderr, ambiguities, message, modulator)


def _from_residuals(experiment: Experiment, rows: RowFits) -> tuple[Array, Array]:
    """Return the power from all good pixels, and the standard error of each background."""
    scores, good = Scores(experiment.power), np.flatnonzero(rows.success)
    errors = np.full(len(rows.pixels), np.nan)
    for span in spans(len(good), experiment.counts.shots):
        residuals = PixelResiduals.of(experiment, rows.take(good[span]))
        errors[good[span]] = residuals.background_errors()
        scores.add(residuals)
    errors *= "background" in experiment.terms.forced
    is_refined = np.ptp(experiment.power) and len(good) > 1
    return scores.estimate()[0] if is_refined else experiment.power, errors


def _is_significant(values: Array, errors: Array) -> bool:
    """Return whether a term is beyond its errors, on average over the pixels or at any one."""
    if not values.any():
        return False
    squares = (values / (errors + TINY)) ** 2 / LEAST_MEAN_SQUARE
    by_chance = -math.log(TEST_FALSE_ALARM)
    is_common = squares.sum() > len(squares) + by_chance
    return bool(is_common or squares.max() > 2 * (math.log(len(squares)) + by_chance))


def _message(experiment: Experiment, rows: RowFits, lit: int, modulator: Modulator) -> str:
    good, (shots, n) = int(rows.success.sum()), experiment.patterns.shape
    said = f"{good} of {len(rows.pixels)} pixels were calibrated"
    if good:
        said += f", with a median error of {np.median(rows.error[rows.success]):.2g}"
    said += "."
    if 0 < lit < len(rows.pixels):
        said += f" {len(rows.pixels) - lit} were too dark to try."
    if 2 * good > lit:
        return said
    if not experiment.counts.variation.any():
        return f"{said} The frames are all equal."
    if modulator.kind == "real":
        return f"{said} If the patterns are phases, give the value that stands for 2 pi as period."
    if not rows.have_fit.any():
        said += " Check that each frame belongs to its pattern."
    advice = f"{SHOTS_PER_MIRROR * n}, with a polariser before the camera"
    if modulator.shows_phases:
        advice = f"{SHOTS_PER_INPUT * n} with a polariser, and twice as many without"
    return (
        f"{said} There may be too little light, or too few shots. These are {shots}; take {advice}."
    )
