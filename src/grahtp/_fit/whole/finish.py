"""From estimates of whole signals to finished fits: what ../finish.py does for a sparse one."""

from collections.abc import Callable, Sequence

import numpy as np

from grahtp._fit.evidence import evidence
from grahtp._fit.finish import BETTER_MODEL, HOPELESS, MOST_TURNS
from grahtp._fit.fit import Fit
from grahtp._fit.noise import excluded_readings, likeliest, presumed
from grahtp._fit.whole.criteria import roughness
from grahtp._fit.whole.descent import Descent, Spend, descend
from grahtp._fit.whole.variances import variances
from grahtp._problem.stack import FrameView, Stack
from grahtp._types import Array

NEAR = 0.15  # the residual below which the amplitudes' stage gains nothing


def finished(
    stack: Stack,
    starts: Sequence[tuple[FrameView, Array]],
    spend: Spend,
    record: Callable[[Descent], object],
    only_exact: bool = False,
) -> list[Fit]:
    """The likeliest fit near each start. With `only_exact`, no other is seen through."""
    views, signals = zip(*starts, strict=True)
    descents = list(map(Descent, views, signals, stack.A.forward(np.array(signals))))
    for one in descents:
        if one.residual < NEAR and (model := presumed(one.problem, one.likelihood.aside)):
            one.evaluate(model)
    unsettled = descents
    for _ in range(MOST_TURNS):
        descend(stack, unsettled, spend, record)
        if not (unsettled := list(filter(_changes_model, unsettled))):
            break
    fits = {one: one.fit() for one in descents}
    noisy = [one for one in descents if _needs_error_bars(one, fits[one], only_exact)]
    for one, (covariance, variance) in zip(noisy, variances(stack, noisy, spend), strict=True):
        whole = fits[one].whole
        assert whole is not None
        fits[one] = fits[one]._replace(
            covariance=covariance, whole=whole._replace(variance=variance)
        )
    return list(fits.values())


def _changes_model(one: Descent) -> bool:
    """Sets outliers aside and takes the noise that the residuals show, if that is worth a refit."""
    problem, fit = one.problem, one.fit()
    if fit.residual > NEAR and evidence(problem, fit) < HOPELESS * len(problem.y):
        return False
    rough = fit.residual > problem.exact and roughness(problem, fit) > 0
    if rough and not problem.has_negatives:
        return False  # what is left is no noise, and the amplitudes suffer least from that
    aside = fit.likelihood.aside if rough else excluded_readings(problem, fit)
    same_readings = np.array_equal(aside, fit.likelihood.aside)
    if same_readings and fit.residual <= problem.exact and problem.stated is None:
        return False
    model, cost = likeliest(problem, fit, aside)
    if model is fit.likelihood:
        return False
    current = fit.likelihood.negative_log_likelihood(fit.intensity, fit.background)
    known = model.level != fit.likelihood.level or fit.likelihood is one.view.squares
    if same_readings and not known and cost > current - BETTER_MODEL:
        return False
    one.evaluate(model)
    return True


def _needs_error_bars(one: Descent, fit: Fit, only_exact: bool) -> bool:
    if fit.residual <= one.problem.exact:
        return one.problem.stated is not None
    return not only_exact and evidence(one.problem, fit) > 0
