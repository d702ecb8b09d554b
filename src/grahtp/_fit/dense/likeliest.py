"""The likeliest dense signal near each of several starts, with its noise model and outliers."""

from collections.abc import Callable, Sequence
from copy import copy

import numpy as np

from grahtp._fit.dense import modes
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
    x = np.array(signals)[:, None]
    descents = list(map(Descent, views, x, stack.A.forward(x)))
    for one in descents:
        if one.residual < NOISE_MODEL_RESIDUAL:
            one.evaluate(presumed(one.problem, one.likelihood.aside, one.residual))
    _settle(stack, descents, spend, record)
    descents = _exact_if_near(stack, descents, spend, record)
    if views[0].problem.setup.terms.has_only_modes:
        return _with_further_modes(stack, descents, spend, record)
    return descents


def _exact_if_near(
    stack: Stack, descents: list[Descent], spend: Spend, record: Callable[[Descent], object]
) -> list[Descent]:
    """Descend once more in the loss of the intensities, and keep the fits that become exact.

    With few readings, the loss of the amplitudes has minima beside the answer, where a dark reading
    has the wrong phase. The loss of the intensities lets that reading's field pass through zero.
    """
    again = {one: copy(one) for one in descents if _may_be_nearly_exact(one)}
    for one in again.values():
        one.evaluate(one.problem.squares.without(one.likelihood.aside))
    descend(stack, list(again.values()), spend, record)
    exact = {one: new for one, new in again.items() if new.residual <= new.problem.exact}
    return [exact.get(one, one) for one in descents]


def _may_be_nearly_exact(one: Descent) -> bool:
    problem = one.problem
    shows_noise = problem.has_negatives or problem.photon or problem.stated is not None
    is_near = max(problem.exact, problem.tol) < one.residual < NOISE_MODEL_RESIDUAL
    return is_near and not (shows_noise or problem.is_ample())


def _with_further_modes(
    stack: Stack, descents: list[Descent], spend: Spend, record: Callable[[Descent], object]
) -> list[Descent]:
    """Add one mode at a time. One that was not asked for stays only where it is significant."""
    terms = descents[0].problem.setup.terms
    for count in range(1, terms.stacked_modes):
        is_asked = count < terms.modes
        fewer = [one for one in descents if is_asked or modes.may_have_another(one)]
        larger = modes.with_another(stack, fewer, spend)
        _settle(stack, larger, spend, record)
        pairs = zip(fewer, map(modes.in_order, larger), strict=True)
        kept = {one: new for one, new in pairs if is_asked or modes.is_better(one, new)}
        descents = [kept.get(one, one) for one in descents]
    return descents


def _settle(
    stack: Stack, unsettled: list[Descent], spend: Spend, record: Callable[[Descent], object]
) -> None:
    for _ in range(MOST_REVISIONS):
        descend(stack, unsettled, spend, record)
        if not (unsettled := list(filter(_revise, unsettled))):
            break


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
