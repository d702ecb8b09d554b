"""The readings that a result predicts, under the terms that were given and those that it fitted."""

import math

import numpy as np

from grahtp._fit.terms import TESTED, without_effect
from grahtp._problem.problem import Problem
from grahtp._result import Result
from grahtp._types import Array


def predicted(problem: Problem, result: Result) -> Array:
    """Return the mean of the readings in use, in the user's units, less any known background."""
    unit, fitted = problem.unit or 1.0, {"background": result.background} | result.fitted
    terms = [without_effect(problem, k).restored(fitted[k], unit) for k in TESTED if k in fitted]
    instrument = problem.known_instrument.with_terms(*terms)
    modes = [result.x] if result.modes is None else result.modes
    A = problem.setup.given
    if "distance" in fitted:
        A = (A.traits.propagation or A.traits.focal_stack).refocused(fitted["distance"])
    scattered = np.stack([A.forward(mode.ravel()) for mode in modes])
    fields = instrument.with_reference(scattered / math.sqrt(unit))
    return (instrument.intensity(fields) + instrument.background) * unit
