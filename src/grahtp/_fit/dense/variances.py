"""The variances of a maximum-likelihood fit whose normal matrix is never formed.

For a random matrix they have a closed form. For any other, noise is drawn, and the linear fit to it
is a sample of the error. Either way it is split among entries as in least squares with A itself.
"""

import math
from functools import lru_cache

import numpy as np

from grahtp._fit import noise_sums
from grahtp._fit.dense.descent import Descent, Spend, linear_fits
from grahtp._fit.fit import Errors, Regression
from grahtp._problem.problem import Problem
from grahtp._problem.stack import Stack
from grahtp._types import TINY, Array, norm, power

# The draws need this many degrees of freedom in all, which leaves an error bar 4% uncertain.
DRAW_DEGREES, MOST_DRAWS = 256, 16
# Tolerances for fitting a draw. A random matrix has no small singular values that converge late.
DRAW_TOLERANCE_IF_RANDOM, DRAW_TOLERANCE = 1e-3, 2e-5
# For real and for complex fields. With these, the root mean square of the true error over the
# expected one is near 1 down to the fewest readings that can be solved.
SECOND_ORDER_FACTORS = 32, 8


def errors_of(stack: Stack, descents: list[Descent], spend: Spend) -> list[Errors]:
    """Return the errors of each fit, for noise of variance 1."""
    errors: dict[Descent, Errors] = {}
    for count in {len(one.x) for one in descents}:
        alike = [one for one in descents if len(one.x) == count]
        errors.update(zip(alike, _errors_of_group(stack, alike, spend), strict=True))
    return [errors[one] for one in descents]


def second_order_error(problem: Problem, fit: Regression, variance: float) -> float:
    """Return the squared relative error of a dense fit beyond its relative Fisher `variance`.

    The error of x changes the phases of the fields, which the linear theory takes as known. That
    acts as further noise, which a fit with few spare readings both amplifies and hides.
    """
    factor = SECOND_ORDER_FACTORS[problem.complex_fields]
    return min(factor * variance**2 * fit.unknowns / fit.spare, 1.0)


def _errors_of_group(stack: Stack, descents: list[Descent], spend: Spend) -> list[Errors]:
    """Return the errors of fits that all have the same number of modes."""
    system, problem = stack.system, descents[0].problem
    profile = system.variances * system.column**2
    circular = problem.real or system.is_complex  # a real A favours the phase of x's larger part
    is_plain = problem.setup.basis is None and len(descents[0].x) == 1
    if system.is_random and system.is_tight and circular and is_plain:
        entries = [profile * _inflation(one) for one in descents]
        energies = [norm(one.x) ** 2 + TINY for one in descents]
        return [
            Errors(own, own.sum() / energy) for own, energy in zip(entries, energies, strict=True)
        ]
    softness = system.counts / system.values
    directions = problem.space.parts * softness.sum() ** 2 / (softness / system.values).sum()
    draws = min(math.ceil(DRAW_DEGREES / directions * (1 if system.is_random else 4)), MOST_DRAWS)
    pairs = [(one, signs) for one in descents for signs in random_signs(draws, system.m)]
    noise = [one.view.own(signs) * (one.slope != 0) for one, signs in pairs]
    close = DRAW_TOLERANCE_IF_RANDOM if system.is_random else DRAW_TOLERANCE
    errors, _ = linear_fits(stack, [one for one, _ in pairs], noise, close, spend)
    sampled = map(_of_draws, descents, errors.reshape(len(descents), draws, *errors.shape[1:]))
    return [Errors(profile * (total / profile.sum()), relative) for total, relative in sampled]


def _inflation(one: Descent) -> float:
    """Return the variance relative to least squares on fields of known phase, with unit noise in
    each real or imaginary part.

    Readings of information w have the leverages w t / (1 + w t), which must add up to the number of
    unknowns. The root t stands for the inverse of the normal matrix (Marchenko and Pastur).
    """
    system, space = one.view.system, one.problem.space
    information = (2 * one.slope) ** 2 * one.intensity * one.view.own(system.energies)
    unknowns = max(space.unknowns(system.rank), 1)
    t = noise_sums.leverage_scale(information, unknowns, max(one.likelihood.count - unknowns, 1))
    rows = (1 + system.is_complex) * system.m
    return float(space.parts * (rows - unknowns) * t / unknowns)


def _of_draws(one: Descent, errors: Array) -> tuple[float, float]:
    """Return the mean energy of the first mode's drawn errors, and the relative energy of those of
    all modes in the signal."""
    x, problem = one.x, one.problem
    if not problem.real:  # remove the component along each mode's phase
        turns = np.sum(errors * x.conj(), axis=2).imag / (power(x).sum(axis=1) + TINY)
        errors = errors - 1j * turns[..., None] * x
    total = norm(errors[:, 0]) ** 2 / len(errors)
    if problem.setup.basis is None:
        return total, norm(errors) ** 2 / len(errors) / (norm(x) ** 2 + TINY)
    own, *drawn = (
        sum(power(problem.signal(one.estimate()._replace(values=v))).sum() for v in modes)
        for modes in (x, *errors)
    )
    return total, float(np.mean(drawn) / (own + TINY))


@lru_cache(2)
def random_signs(draws: int, m: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (draws, m))
