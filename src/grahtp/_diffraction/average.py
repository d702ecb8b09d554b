"""From the starts that agree to one answer."""

import numpy as np

from grahtp._diffraction.starts import Starts
from grahtp._fit.fit import Agreement, Fit
from grahtp._problem.budget import Budget


def fit_of(starts: Starts, budget: Budget, polish: bool) -> Fit:
    best, problem = starts.best, budget.problem
    frame, misfit = best.recipe.frame, best.misfit
    stack = starts.stack() * best.outline
    if best.recipe.signal == "nonnegative":  # a shift by a fraction of a pixel rings
        np.maximum(stack, 0, out=stack)
    mean = stack.mean(axis=0)
    copies = frame.entries(stack)[:, frame.estimate(mean).support]
    doubts = starts.count, starts.has_rival()
    return frame.fit(
        mean, Agreement(copies, *doubts, misfit.noise, misfit.structured, frame.displacement)
    )
