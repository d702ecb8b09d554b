"""The first fit of a pupil: its powers, background and tilt come from the frames themselves."""

import numpy as np

from grahtp._fit.diffraction import HOT_RATIO
from grahtp._fit.spikes import isolated
from grahtp._fit.wavefronts.model import PupilModel
from grahtp._fit.wavefronts.regression import PupilFit
from grahtp._problem.detector import NORMAL_MEDIAN, quantile
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Array
from grahtp.sensing.protocol import scatter

DARK_QUANTILE = 0.25  # of the readings, which stands for the background
# Under the root of the first loss: so many deviations of the noise, and this share of the mean.
FLOOR_DEVIATIONS, FLOOR_OF_MEAN = 4, 0.1


def started(model: PupilModel, phases: Array | None, is_tilted: bool) -> PupilFit:
    """Return these Zernike terms under least squares on the amplitudes, with only the powers and
    the background free beside them. Unless they have a tilt, they get that of the centroid."""
    problem, places = model.budget.problem, model.places
    y, has_background = problem.y, "background" in problem.setup.terms.fittable
    dark = quantile(y, DARK_QUANTILE)
    deviation = quantile(dark - y[y <= dark], 0.5) / NORMAL_MEDIAN
    dark *= has_background
    sizes = abs(y - dark) + deviation
    hot = isolated(problem, sizes, np.flatnonzero(sizes > sizes.mean()), HOT_RATIO)
    aside = np.union1d(problem.at_ceiling, hot)
    excess = y - dark
    excess[aside] = np.minimum(excess[aside], np.delete(excess, aside).max())
    floor = FLOOR_DEVIATIONS * deviation + FLOOR_OF_MEAN * abs(excess.mean()) + TINY**0.25
    frames = _on_frames(problem, np.maximum(excess - floor, 0) + TINY)

    unknowns, free = np.zeros(model.size), np.zeros(model.size, bool)
    unknowns[: 0 if phases is None else len(phases)] = phases
    if not is_tilted:
        unknowns[:2] = _tilts(model, frames.sum(axis=0))
    sums = np.maximum(_on_frames(problem, excess).sum(axis=(1, 2)), frames.sum(axis=(1, 2)))
    unknowns[places["power"]], unknowns[places["background"]] = np.log(sums + floor), dark
    free[places["phase"]] = free[places["power"]] = True
    free[places["background"]] = has_background
    rough = Likelihood(Noise.SIGNED_AMPLITUDE, y, problem.weights, floor - dark).without(aside)
    return PupilFit(model, unknowns, rough, free)


def coefficients(model: PupilModel, x: Array) -> Array:
    """Return the Zernike terms of a field, from the steps between pixels, which do not wrap."""
    field = x.reshape(-1, *model.box)[0] * model.aperture.reshape(model.box)
    maps = model.maps[model.places["phase"]].reshape(-1, *model.box) * model.ratios[0]
    pairs = np.r_[
        (field[1:] * field[:-1].conj()).ravel(), (field[:, 1:] * field[:, :-1].conj()).ravel()
    ]
    slopes = np.hstack([np.diff(maps, axis=axis).reshape(len(maps), -1) for axis in (1, 2)])
    return np.linalg.lstsq((slopes * abs(pairs)).T, np.angle(pairs) * abs(pairs), None)[0]


def _on_frames(problem: Problem, values: Array) -> Array:
    frame = problem.setup.given.traits.focal_stack.frame
    return scatter(values, problem.positions, problem.setup.sensor.shape[0]).reshape(-1, *frame)


def _tilts(model: PupilModel, image: Array) -> list[float]:
    """Return Noll's terms 2 and 3 for the centroid of an image."""
    optics = model.optics
    profiles = image.sum(axis=0), image.sum(axis=1)
    offsets = [np.average(np.arange(len(p)) - len(p) // 2, weights=p) for p in profiles]
    return [np.pi * optics.na * optics.pixel / optics.wavelength * offset for offset in offsets]
