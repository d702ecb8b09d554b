"""The likeliest dense signal near each of several starts, with its noise model and outliers."""

from collections.abc import Callable, Sequence

import numpy as np

from grahtp._fit.dense.descent import Descent, Spend, descend
from grahtp._fit.evidence import is_hopeless
from grahtp._fit.noise import MOST_REVISIONS, excluded_readings, presumed, revised_likelihood
from grahtp._fit.structure import serial_misfit
from grahtp._problem.stack import FrameView, Stack
from grahtp._types import Array

NOISE_MODEL_RESIDUAL = 0.15  # below this, fitting the amplitudes first gains nothing


def likeliest_fits(
    stack: Stack,
    starts: Sequence[tuple[FrameView, Array]],
    spend: Spend,
    record: Callable[[Descent], object],
) -> list[Descent]:
    """Descend from all starts together, and again wherever the residuals show other noise."""
    views, signals = zip(*starts, strict=True)
    descents = list(map(Descent, views, signals, stack.A.forward(np.array(signals))))
    for one in descents:
        if one.residual < NOISE_MODEL_RESIDUAL:
            one.evaluate(presumed(one.problem, one.likelihood.aside, one.residual))
    unsettled = descents
    for _ in range(MOST_REVISIONS):
        descend(stack, unsettled, spend, record)
        if not (unsettled := list(filter(_revise, unsettled))):
            break
    return descents


def _revise(one: Descent) -> bool:
    """Update the outliers and the noise model of a descent, and return whether they are new."""
    problem, fit = one.problem, one.regression()
    if fit.residual > NOISE_MODEL_RESIDUAL and is_hopeless(problem, fit):
        return False
    inexact = fit.residual > problem.exact
    correlated = inexact and not one.view.system.is_random and serial_misfit(problem, fit) > 0
    if correlated and not problem.has_negatives:
        return False  # the residuals are not noise, and the amplitudes suffer least from that
    aside = fit.likelihood.aside if correlated else excluded_readings(problem, fit)
    model = revised_likelihood(problem, fit, aside, fit.likelihood is one.view.squares)
    if model is not None:
        one.evaluate(model)
    return model is not None
