"""A published method's answer is reported as it left it. This gathers what the verdict needs."""

from grahtp._fit.finish import without_round_off
from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.fitter import Fitter
from grahtp._fit.noise import likeliest
from grahtp._problem.problem import Problem
from grahtp._types import NO_ROWS

STEPS = 3  # of Gauss-Newton; an answer that needs more is not near a fit


def reviewed(problem: Problem, answer: Candidate, at_rest: bool) -> Fit | Candidate:
    """The answer, with the best fit on its support beside it if that may explain noisy data."""
    m, size = len(problem.y), len(answer.estimate.support)
    if size and answer.residual <= problem.exact:
        return without_round_off(problem, answer)
    if not (size and at_rest) or 2 * problem.space.unknowns(size) > m:
        return answer
    fitter, squares = Fitter(problem), problem.squares
    try:
        fitter.start(answer.estimate, squares, 0)
        as_left = fitter.fit()._replace(estimate=answer.estimate)
        fitter.start(answer.estimate, squares, STEPS)
        fit = fitter.fit()
        fitter.start(fit.estimate, likeliest(problem, fit, NO_ROWS)[0], STEPS)
        best = fitter.fit(finished=True)._replace(best_score=fitter.pursuit.best_score())
    except FloatingPointError:
        return answer
    return as_left._replace(relaxed=best)
