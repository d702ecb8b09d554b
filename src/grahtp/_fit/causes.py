"""Why do the readings not fit? Each suspect is the problem as the user may have meant it.

A suspect is shown if the readings themselves point to it. It is proved by a fit, in _inquiry.py.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import erf, kolmogi

from grahtp._fit.centre import misplaced_centre
from grahtp._problem import detector
from grahtp._problem.problem import Problem
from grahtp._types import Array
from grahtp.sensing.protocol import ROUND_OFF

# Kolmogorov's distances from speckle, times the root of the count, that chance seldom exceeds.
UNLIKE, LIKE = kolmogi(1e-4), kolmogi(1e-3)
CLOSER = 0.6  # a suspect must bring the readings this much closer to speckle

INVERTED = "weights leaves out most readings; it must be 0 for the bad ones and 1 for the good."
UNITS = {
    "amplitude": 'y seems to hold amplitudes |Ax|; pass data="amplitude".',
    "intensity": 'y seems to hold intensities |Ax|^2; pass data="intensity".',
    "db": 'y seems to be in decibels; pass data="db".',
}
BACKGROUND = "y seems to have a background; pass fit_background=True, or give it as background."
COMPLEX = 'x seems to be complex; pass signal="complex".'
SIGNED = 'x seems to have entries of both signs; pass signal="real".'
OUTSIDE = "x seems to have entries outside the support; widen that."
MOST_DECIBELS = 300


class Suspect(NamedTuple):
    advice: str
    build: Callable[[], Problem]
    shown: bool = False  # the readings look more like speckle under it
    clear: bool = False  # they are not speckle as they stand, and are under it
    of_signal: bool = False  # it frees a part of x, whose light would pass for noise
    gross: bool = False  # it takes decibels for a linear unit, which leaves no fair fit unshown


def plain_fault(problem: Problem) -> str:
    """Advice on a fault that needs no fit to prove it, or nothing."""
    if problem.rows is not None and problem.sees_only_a_gap:
        return INVERTED
    linear = problem.setup.data != "db" and not problem.setup.fit_background
    if linear and problem.unit and problem.raw.max() <= 0:
        return "No reading is positive, so " + UNITS["db"]
    return misplaced_centre(problem)


def suspects(problem: Problem) -> list[Suspect]:
    """The likeliest first."""
    energy = problem.A.gains[0]
    rows = problem.inliers & (energy > ROUND_OFF)

    def unlikeness(y: Array | None, is_complex: bool) -> float:
        return math.inf if y is None else _from_speckle(y[rows] / energy[rows], is_complex)

    as_given = unlikeness(problem.y, problem.complex_fields)
    if not (problem.A.is_complex or problem.real):  # x may be nearly real
        as_given = min(as_given, unlikeness(problem.y, False))
    found, diffraction = [], problem.A.traits.diffraction
    coded = diffraction is not None and diffraction.masks is not None
    for advice, changes, y in _other_readings(problem):
        distance = unlikeness(y, problem.complex_fields or "real" in changes)
        shown = as_given > LIKE / 2 and distance < CLOSER * as_given
        clear = shown and as_given > UNLIKE and distance < LIKE
        shown = shown or (advice == COMPLEX and coded)  # as patterns off centre would have it
        of_signal = advice in (COMPLEX, SIGNED, OUTSIDE)
        gross = "data" in changes and "db" in (changes["data"], problem.setup.data)
        suspect = Suspect(advice, _poser(problem, changes), shown, clear, of_signal, gross)
        found.append((distance, suspect))
    ordered = [
        suspect for _, suspect in sorted(found, key=lambda pair: (not pair[1].shown, pair[0]))
    ]
    if problem.rows is not None and 2 * len(problem.rows) < problem.setup.A.shape[0]:
        ordered.insert(0, Suspect(INVERTED, lambda: _with_other_rows(problem), True))
    return ordered


def _other_readings(problem: Problem) -> Iterator[tuple[str, dict[str, object], Array | None]]:
    """The advice, what it changes, and the intensities then, where their law would tell."""
    setup, y, raw = problem.setup, problem.y, problem.raw
    if not setup.fit_background:
        yield BACKGROUND, {"fit_background": True}, y - detector.darkest(y[problem.inliers])
    if setup.data == "intensity":
        yield UNITS["amplitude"], {"data": "amplitude"}, raw * abs(raw)
    if setup.data != "intensity" and np.median(raw) > 0:
        yield UNITS["intensity"], {"data": "intensity"}, raw
    if setup.data != "db" and abs(raw).max() < MOST_DECIBELS and np.ptp(raw) > 10:
        yield UNITS["db"], {"data": "db"}, 10 ** (raw / 10)
    if setup.nonnegative:
        yield SIGNED, {"nonnegative": False}, None
    if setup.real and setup.A.takes_complex:
        changes: dict[str, object] = {"real": False, "nonnegative": False}
        yield COMPLEX, changes, None if problem.A.is_complex else y
    if setup.support is not None:
        yield OUTSIDE, {"support": None}, None


def _poser(problem: Problem, changes: dict[str, object]) -> Callable[[], Problem]:
    frame = problem.frame._replace(x0=None)
    if "data" in changes:
        frame = frame._replace(sigma=None)
    return lambda: Problem(problem.setup.but(**changes), frame)


def _with_other_rows(problem: Problem) -> Problem:
    others = np.isfinite(y := np.asarray(problem.frame.y, float).ravel())
    others[problem.rows] = False
    return Problem(problem.setup, problem.frame._replace(y=y, weights=others, x0=None))


def _from_speckle(y: Array, is_complex: bool) -> float:
    """Kolmogorov's statistic, against the intensities of a Gaussian field."""
    if len(y) < detector.FEWEST_NONZERO_READINGS or not 0 < y.mean() < math.inf:
        return math.inf
    ordered = np.maximum(np.sort(y), 0) / y.mean()
    law = -np.expm1(-ordered) if is_complex else erf(np.sqrt(ordered / 2))
    return float(abs(law - (np.arange(len(y)) + 0.5) / len(y)).max() * math.sqrt(len(y)))
