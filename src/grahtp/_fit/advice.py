"""What to tell the user beyond the status."""

import numpy as np

from grahtp._fit.verdict import Verdict
from grahtp._problem.problem import Problem
from grahtp._result import Status

GENERAL = "The estimate does not explain the data. More readings would help"
UNEXPLAINED = Status.NO_FIT, Status.SPARSITY_LIMIT
DARK = 0.05  # of the mean; speckle has a reading below that one time in twenty


def remarks(problem: Problem, verdict: Verdict, aside: int, published: bool) -> list[str]:
    said = []
    if aside:
        readings = "1 reading was" if aside == 1 else f"{aside} readings were"
        said.append(f"{readings} set aside as outliers.")
    if verdict.status is Status.NOISE_FLOOR and not verdict.success:
        said.append("The noise leaves it too uncertain; more or cleaner readings would help.")
    elif verdict.status is Status.NOISE_FLOOR and published:
        said.append("It fits the data to their noise.")
    elif verdict.status in UNEXPLAINED and not verdict.explains and problem.limit != 0:
        said += _suspicions(problem, published)
    return said


def _suspicions(problem: Problem, published: bool) -> list[str]:
    instrument, y = problem.instrument, np.maximum(problem.y, 0)
    if not y.any():
        return ['No reading is positive. If y is in decibels, pass data="db".']
    tips = [GENERAL + (', and so may method="auto".' if published else ".")]
    if instrument.data == "intensity":
        tips.append('If y holds amplitudes |Ax|, pass data="amplitude".')
    if np.median(problem.y) < 0:
        tips.append('Most readings are negative; if they are in decibels, pass data="db".')
    elif not instrument.fit_background and y.min() > DARK * y.mean():
        tips.append("No reading is dark; if y has an offset, pass fit_background=True.")
    if problem.real and problem.A.is_complex:
        tips.append('If x is not real, pass signal="complex".')
    if instrument.support is not None:
        tips.append("If x may have entries outside the support, widen that.")
    return tips
