"""A local search around a sparse fit, for other signals that fit as well or better."""

import math
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from operator import itemgetter

import numpy as np

from grahtp import _core
from grahtp._fit import local_search, moves
from grahtp._fit.fit import Candidate, Regression, Rival
from grahtp._fit.fitter import Fitter
from grahtp._fit.landscape import ColumnStatistics
from grahtp._fit.symmetries import SAME_IF_EXACT, SAME_MINIMUM, distance, is_invisible
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._types import (
    COHERENT_SQUARED_CORRELATION,
    TINY,
    Array,
    Estimate,
    NotFinite,
    norm,
    power,
)
from grahtp.sensing.cache import most_stored
from grahtp.sensing.protocol import ROUND_OFF

MOST_MOVES = 12  # in a row
# A move that raises the residual by more is not followed up. Where only noise is left, no better
# minimum is to be found, and a rival lies near its start.
MOST_RISE, MOST_RISE_IF_NOISE = 0.6, 0.2
UNLIKELY_NATS, BETTER_NATS, SAME_NATS = 10, 1, 0.01
COMPARED_PER_ENTRY, MOST_COMPARED = 16, 256  # columns
LOOSE, MOST_LOOSE = 0.1, 8  # the relative error from which a direction is profiled; how many are
PROFILE_STEPS = np.sinh(np.linspace(-4.5, 4.5, 19)) / 45  # relative, up to 1
# An exact fit is studied under noise of this size. A column in the span of the Jacobian then scores
# next to nothing, and a direction that the readings leave open has a vast variance.
PROBE_NOISE, ZERO_SCORE, VAST_VARIANCE, STRIDE = 1e-6, 1e-7, 1e7, 0.3

Rivals = tuple[Rival, ...]


def of_noisy(
    fitter: Fitter,
    fit: Regression,
    covariance: Array,
    columns: ColumnStatistics,
    swaps: list[moves.Move] | None = None,
    leaves_noise: bool = False,
) -> tuple[Array, Rivals, Candidate | None]:
    """Return the profiled covariance of a noisy fit, its rivals, and any that fits better.

    `swaps` are the other supports to try, if the caller knows them.
    """
    if not fitter.stores(fit.size):
        return covariance, (), None
    try:
        profiled, slides = _profiled(fitter, fit, covariance)
        if fitter.problem.shows_points:  # symmetries.py names its twins
            return profiled, (), None
        if swaps is None:
            swaps = _swaps(fitter, fit, covariance) if columns.may_be_confused else []
    except (NotFinite, np.linalg.LinAlgError):
        return covariance, (), None
    starts = chain(moves.on_support(fitter.problem, fit, columns.kurtosis), swaps, slides)
    return profiled, *_among(fitter, fit, starts, MOST_RISE_IF_NOISE if leaves_noise else MOST_RISE)


def of_exact(fitter: Fitter, fit: Regression) -> tuple[bool, Rivals]:
    """Return whether a whole family of signals fits exactly, and the twins that were found."""
    problem, is_family, kurtosis = fitter.problem, False, 1.0
    swaps: list[moves.Move] = []
    if problem.shows_points or not (fitter.stores(fit.size) or moves.is_coded(problem)):
        return False, ()
    if not problem.A.traits.diffraction:  # whose independent readings are known
        try:
            is_family, kurtosis, swaps = _probed(fitter, fit)
        except (NotFinite, np.linalg.LinAlgError):  # as when x can trade with the background
            return fitter.has_background, ()
    return is_family, _among(fitter, fit, chain(moves.on_support(problem, fit, kurtosis), swaps))[0]


def best_within_limit(fitter: Fitter, larger: Regression, truncated: Regression) -> Regression:
    """Improve a truncated fit by moves, since two alike columns may have stood in for a third."""
    problem, found = fitter.problem, [truncated]
    largest = larger.estimate.keep(_core.top(abs(larger.estimate.values), problem.limit or 1))
    for start in (truncated.estimate, largest):
        with suppress(NotFinite):
            for _ in range(MOST_MOVES):
                fitter.resume(truncated._replace(estimate=start), local_search.MOVE_STEPS)
                found.append(fit := fitter.regression())
                columns, covariance = ColumnStatistics.of(fitter), fitter.pursuit.covariance()
                if (better := of_noisy(fitter, fit, covariance, columns)[2]) is None:
                    break
                start = better.estimate
    return min(found, key=lambda fit: fit.misfit)


def _among(
    fitter: Fitter, fit: Regression, starts: Iterable[moves.Move], rise: float = MOST_RISE
) -> tuple[Rivals, Candidate | None]:
    """Fit each start on its support. One that ends elsewhere but fits as well is a rival."""
    problem, exact, found = fitter.problem, fit.residual <= fitter.problem.exact, []
    apart, starts = (
        max(SAME_IF_EXACT, math.sqrt(fit.residual)) if exact else SAME_MINIMUM,
        [*starts],
    )
    for index, other, residual, nats, change in _refitted(
        fitter, fit, [one for _, one in starts], rise
    ):
        away = distance(problem, fit.estimate, other)
        if away > apart or nats > BETTER_NATS:
            is_twin = away > apart and (exact or is_invisible(fit, change))
            found.append((nats, away, starts[index][0] * is_twin, Candidate(other, residual)))
    if not found:
        return (), None
    rivals: list[Rival] = []
    last = math.nan
    found.sort(key=lambda entry: (not entry[2], entry[2] == "twin", -entry[0]))
    for nats, away, name, end in found:
        # The user is told of twins, so an error is taken from the nearest.
        twins = [distance(problem, twin.estimate, end.estimate) for twin in rivals if twin.name]
        away = min(away, *twins) if twins else away
        if away > apart and (name or not abs(nats - last) < SAME_NATS):
            rivals.append(Rival(end.estimate, away, math.exp(min(nats, UNLIKELY_NATS)), name))
        last = nats
    nats, *_, best = max(found, key=itemgetter(0))
    return tuple(rivals), best if nats > BETTER_NATS else None


def _refitted(
    fitter: Fitter, fit: Regression, starts: list[Estimate], rise: float = MOST_RISE
) -> list[tuple[int, Estimate, float, float, float]]:
    limits = fitter.has_background, fitter.problem.exact, UNLIKELY_NATS, rise
    return local_search.refitted(fitter.pursuit, fit, starts, *limits)


def _swaps(fitter: Fitter, fit: Regression, covariance: Array) -> list[moves.Move]:
    """Return swaps with the columns that resemble those of the fit."""
    fitter.resume(fit)
    resemblances = fitter.pursuit.resemblances()
    others = _core.top(resemblances, min(COMPARED_PER_ENTRY * fit.size, MOST_COMPARED))
    if not len(others := others[resemblances[others] > COHERENT_SQUARED_CORRELATION / 2]):
        return []
    variances = covariance.diagonal().reshape(fit.size, -1).mean(axis=1)
    strengths = power(fit.estimate.values) / (variances * fit.misfit / fit.likelihood.count + TINY)
    return moves.swaps(fitter.problem, fit, others, strengths)


def _profiled(fitter: Fitter, fit: Regression, covariance: Array) -> tuple[Array, list[moves.Move]]:
    """Return the covariance with its loose directions profiled, and moves along those.

    Where the Jacobian is nearly singular, the misfit may still rise with the fourth power, so the
    variance is taken from the misfit itself. If the fit can slide along a curve instead, the moves
    will find rivals.
    """
    (support, values), level = fit.estimate, fit.misfit / fit.likelihood.count + TINY
    slides, size = [], norm(values)
    if level * covariance.trace() < (LOOSE * size) ** 2:
        return covariance, []
    turn = (1j * values / size).view(np.float64) if values.dtype.kind == "c" else 0 * values
    aligned = np.eye(len(turn)) - np.outer(turn, turn)
    profiled = aligned @ covariance @ aligned
    variances, directions = np.linalg.eigh(profiled)
    for variance, direction in list(zip(variances, directions.T.copy(), strict=True))[-MOST_LOOSE:]:
        if level * variance < (LOOSE * size) ** 2:
            continue
        line, misfits = size * direction.view(values.dtype), []
        for step in PROFILE_STEPS:
            fitter.start(Estimate(support, values + step * line), fit.likelihood, 0, fit.background)
            misfits.append(fitter.pursuit.misfit)
        densities = np.exp((min(misfits) - np.array(misfits)) / (2 * level))
        weights = np.gradient(PROFILE_STEPS) * densities
        found = size**2 * np.average(PROFILE_STEPS**2, weights=weights) / level
        profiled -= max(variance - found, 0) * np.outer(direction, direction)
        slides += [("twin", Estimate(support, values + step * line)) for step in (-STRIDE, STRIDE)]
    return profiled if slides else covariance, slides


def _probed(fitter: Fitter, fit: Regression) -> tuple[bool, float, list[moves.Move]]:
    """Study an exact fit under faint noise.

    Return whether it is one of a family, the kurtosis of its columns, and swaps with the columns
    in the span of its Jacobian. If most columns are in that span, any readings would fit.
    """
    problem, pursuit = fitter.problem, fitter.pursuit
    energy = problem.diagnostics.row_energies
    noise = PROBE_NOISE * np.sqrt(energy) * np.random.default_rng(0).standard_normal(len(energy))
    likelihood = Likelihood(Noise.AMPLITUDE, (np.sqrt(fit.intensity) + noise) ** 2, 1 / energy)
    fitter.start(
        fit.estimate,
        likelihood.without(fit.likelihood.aside),
        local_search.MOVE_STEPS,
        0.0,
        fitter.has_background,
    )
    kurtosis = pursuit.column_statistics()[2]
    scores, covariance = pursuit.column_scores(), pursuit.covariance()
    scores[fit.estimate.support] = scores[problem.A.column_scales == 0] = np.inf
    others = np.flatnonzero(scores < ZERO_SCORE)
    many = len(others) > max(2, np.isfinite(scores).sum() / 2)
    # Of many columns some score 0 by chance, so their number is held to what can be stored.
    most = min(moves.MOST_SWAPS, most_stored(problem.A) - fit.size + 1)
    others = others[np.argsort(scores[others])[:most]]
    strengths = np.full(fit.size, 1 / PROBE_NOISE**2)
    swaps = moves.swaps(problem, fit, others, strengths) if len(others) else []
    if many and swaps:  # the atoms of a dictionary may differ, and yet make the same x
        many = distance(problem, fit.estimate, swaps[0][1]) > SAME_IF_EXACT
    many = many or int(np.sum(fit.intensity > ROUND_OFF)) <= fit.unknowns
    return many or _slides(fitter, fit, covariance), kurtosis, swaps


def _slides(fitter: Fitter, fit: Regression, covariance: Array) -> bool:
    """Return whether the fit stays exact far along a direction where its Jacobian is singular."""
    problem, (support, values) = fitter.problem, fit.estimate
    scales = np.repeat(problem.A.column_scales[support], problem.space.parts)
    variances = covariance.diagonal() / scales**2
    if variances.max() * len(problem.y) < VAST_VARIANCE:
        return False
    direction = covariance[variances.argmax()].view(values.dtype)
    stride = STRIDE * norm(values[abs(direction) > LOOSE * abs(direction).max()])
    start = Estimate(support, values + stride / norm(direction) * direction)
    ends = (distance(problem, fit.estimate, end[1]) for end in _refitted(fitter, fit, [start]))
    return any(away > LOOSE * stride / norm(values) for away in ends)
