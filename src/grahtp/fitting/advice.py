"""What to tell a user whose data were not explained."""

import numpy as np

from grahtp._problem import Problem

GENERAL = "The estimate does not explain the data. More readings would help"


def advice(problem: Problem, published: bool = False) -> str:
    instrument, y = problem.instrument, np.maximum(problem.y, 0)
    tips = [GENERAL + (', and so may method="auto".' if published else ".")]
    if instrument.data == "intensity":
        tips.append('If y holds amplitudes |Ax|, pass data="amplitude".')
    if np.mean(problem.y < 0) > 0.5:
        tips.append('Most readings are negative; if they are in decibels, pass data="db".')
    elif not instrument.fit_background and y.min() > 0.05 * y.mean():
        tips.append("No reading is dark; if y has an offset, pass fit_background=True.")
    if problem.real and problem.A.is_complex:
        tips.append('If x is not real, pass signal="complex".')
    return " ".join(tips)
