"""Single bad pixels in smooth frames. A misfit of the model is shared by neighbouring pixels."""

import numpy as np

from grahtp._fit.fit import Regression
from grahtp._fit.noise import FEWEST_ROUNDINGS, OUTLIER_SIGMAS
from grahtp._problem.problem import Problem
from grahtp._types import Array, Indices
from grahtp.sensing.protocol import SINGLE, scatter

OUTLIER_ISOLATION = 3  # times the misses of its neighbours


def spikes(problem: Problem, fit: Regression) -> Indices:
    """Return the readings that are far from a fit in single precision, unlike their neighbours."""
    sizes = abs(fit.likelihood.linearise(fit.intensity, fit.background)[1])
    far = np.flatnonzero(sizes**2 > OUTLIER_SIGMAS**2 * fit.misfit / fit.spare)
    miss = abs(fit.intensity[far] + fit.background - problem.y[far])
    far = far[miss > FEWEST_ROUNDINGS * SINGLE * fit.intensity.max()]
    return isolated(problem, sizes, far, OUTLIER_ISOLATION)


def isolated(problem: Problem, sizes: Array, among: Indices, ratio: float) -> Indices:
    """Return those of these readings whose size is this many times that of each neighbour."""
    layout, places = problem.layouts[1], problem.positions
    everywhere = sizes if problem.rows is None else scatter(sizes, places, layout.size)
    steps = np.outer([-1, 1], layout.strides).reshape(-1, 1)
    around = everywhere.take(places[among] + steps, mode="wrap").max(axis=0)
    return among[sizes[among] > ratio * around]
