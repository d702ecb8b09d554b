"""From the starts that agree to one answer."""

import numpy as np

from grahtp._diffraction.frame import DiffractionPattern
from grahtp._diffraction.starts import Starts
from grahtp._fit.finish import without_round_off
from grahtp._fit.fit import Agreement, Candidate, Fit
from grahtp._fit.fitter import Fitter
from grahtp._fit.phasing import SINGLE
from grahtp._fit.position import placement
from grahtp._problem.problem import Problem
from grahtp._types import Array, norm, power

STEPS = 8  # of Gauss-Newton, from single precision to double


def fit_of(starts: Starts, polish: bool) -> Fit:
    best, stack = starts.best, starts.stack() * starts.best.outline
    frame, misfit = best.recipe.frame, best.misfit
    if best.recipe.signal == "nonnegative":  # a shift by a fraction of a pixel rings
        np.maximum(stack, 0, out=stack)
    if frame.problem.start is not None:
        stack = _beside(frame.box(frame.problem.start), stack, frame)
    doubts = starts.count, starts.has_rival(), misfit.noise, misfit.structured
    fit = frame.fit(stack.mean(axis=0))
    if polish and misfit.total < SINGLE and not frame.displacement.any():
        fit = _in_double(frame.problem, fit)
    copies = frame.entries(stack)[:, fit.estimate.support]
    return fit._replace(phasing=Agreement(copies, *doubts, frame.displacement))


def _beside(guess: Array, stack: Array, frame: DiffractionPattern) -> Array:
    """Moved to where the guess has it, if the support allows."""
    move = placement(power(stack[0]), power(guess), frame.signal.shape)
    box = tuple(map(slice, guess.shape))
    moved = np.stack([move(x)[box] for x in stack]) * frame.allowed
    return moved if norm(moved) > (1 - SINGLE) * norm(stack) else stack


def _in_double(problem: Problem, fit: Fit) -> Fit:
    fitter, free = Fitter(problem, selective=False), problem.setup.fit_background
    if fit.size > fitter.most:
        return fit
    fitter.start(fit.estimate, problem.amplitudes, STEPS, fit.background, free)
    if (better := fitter.fit()).residual > problem.exact:
        return fit
    estimate = without_round_off(problem, Candidate(better.estimate, better.residual)).estimate
    return better._replace(estimate=estimate, size=len(estimate.support))
