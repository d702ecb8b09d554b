"""What all pixels share, from the fits of a few: which are lit, the modes and the power."""

import numpy as np

from grahtp._calibration.power import with_power
from grahtp._calibration.rows import Experiment, RowFits
from grahtp._types import NO_ROWS, Indices

# Pixels are sorted into levels by how much their readings vary, and a few of each level are tried.
LEVELS_PER_OCTAVE, TRIED_PER_LEVEL = 3, 3
SPREAD_PIXELS = 8  # that are tried too, all over the frame, in case only some need a further mode
# The rows are fitted with the power from so many pixels. Its noise raises their error by about 1%.
PILOT_PIXELS = 64


def surveyed(experiment: Experiment, fits_power: bool) -> tuple[Experiment, Indices]:
    """Return the experiment with its power and its modes, and the pixels that are worth a solve."""
    variation = experiment.variation
    if not variation.any():
        return experiment, NO_ROWS
    lit, tried = _worth_solving(experiment)
    if fits_power:
        among = lit if len(lit) else np.flatnonzero(variation)  # jitter may have spoilt every fit
        brighter = among[np.argsort(-variation[among])[: max(len(among) // 2, PILOT_PIXELS)]]
        pilot = _evenly(np.sort(brighter), PILOT_PIXELS)
        found = with_power(_with_modes_of(tried, experiment), pilot)
        if np.ptp(found.power):  # its jitter may have hidden dim pixels, or a weak mode
            experiment = found._replace(terms=experiment.terms)
            lit, tried = _worth_solving(experiment)
    return _with_modes_of(tried, experiment), lit


def _worth_solving(experiment: Experiment) -> tuple[Indices, RowFits]:
    """Return the pixels from the dimmest level on at which a fit was found, and the trial fits.

    Only a fit can tell a dim pixel from a dark one, because the camera's noise is unknown.
    """
    variation = experiment.variation
    varying = np.argsort(-variation, kind="stable")[: np.count_nonzero(variation)]
    depths = np.full(len(variation), np.inf)  # in levels below the brightest pixel
    depths[varying] = np.floor(LEVELS_PER_OCTAVE * np.log2(variation.max() / variation[varying]))
    ranks = np.arange(len(varying)) - np.searchsorted(depths[varying], depths[varying])
    spread = _evenly(np.sort(varying[: len(varying) // 2]), SPREAD_PIXELS)
    tried = experiment.solved(np.union1d(varying[ranks < TRIED_PER_LEVEL], spread))
    return np.flatnonzero(depths <= depths[tried.pixels[tried.have_fit]].max(initial=-1)), tried


def _with_modes_of(tried: RowFits, experiment: Experiment) -> Experiment:
    """Return the experiment without its optional mode, unless a pixel that was tried needs it."""
    terms = experiment.terms
    if np.any(tried.modes_used[tried.have_fit] > terms.modes):
        return experiment
    return experiment._replace(terms=terms._replace(optional=frozenset()))


def _evenly(pixels: Indices, most: int) -> Indices:
    return pixels[np.linspace(0, len(pixels) - 1, min(most, len(pixels))).round().astype(np.intp)]
