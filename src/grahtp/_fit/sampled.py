"""Stepwise regression on a random sample of the readings, for a few points behind large masks.

A few thousand readings fix a few dozen values, and their columns cost far less than a transform.
"""

import math

import numpy as np

from grahtp._fit import stepwise
from grahtp._fit.fit import Candidate
from grahtp._fit.fitter import Fitter
from grahtp._fit.moves import is_coded
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._types import Estimate
from grahtp.sensing.protocol import scatter

FEWEST_SAMPLED, SAMPLED_PER_UNKNOWN = 4096, 40  # readings
LEAST_SAVING = 8  # all readings must be this many times the sample


def on_a_sample(problem: Problem, candidate: Candidate, budget: Budget) -> Candidate:
    """Return the candidate as the sample refines it, with its residual on all readings.

    Where a sample would save little, return the candidate as it is.
    """
    if not is_coded(problem):
        return candidate
    m, size = len(problem.y), max(problem.limit or 0, len(candidate.estimate.support))
    count = max(FEWEST_SAMPLED, SAMPLED_PER_UNKNOWN * problem.space.unknowns(size))
    if LEAST_SAVING * count > m or candidate.residual < stepwise.AMPLITUDE_STAGE_RESIDUAL:
        return candidate
    chosen = budget.rng.choice(m, count, replace=False, shuffle=False)
    weights = np.ones(count) if problem.weights is None else problem.weights[chosen]
    chosen = chosen if problem.rows is None else problem.rows[chosen]
    frame = problem.frame._replace(weights=scatter(weights, chosen, problem.setup.A.shape[0]))
    sample = Problem(problem.setup, frame._replace(x0=None, sigma=None), problem.tol)
    if not sample.unit:
        return candidate
    (support, values), scale = candidate.estimate, math.sqrt(sample.unit / problem.unit)
    start, share = Candidate(Estimate(support, values / scale)), budget.aside(sample, 0)
    found = stepwise.regress(Fitter(sample), start, share)
    budget.charge(share.spent)
    if found is None:
        return candidate
    estimate = Estimate(found.estimate.support, found.estimate.values * scale)
    residual = math.inf if found.background else stepwise.residual_of(problem, estimate)
    return Candidate(estimate, residual, candidate.start)
