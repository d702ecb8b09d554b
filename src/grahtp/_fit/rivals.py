"""Is a fit identifiable? This looks for other signals near it that fit as well, or better."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from grahtp import _core
from grahtp._fit import moves, uniqueness
from grahtp._fit.fit import Candidate, ColumnStatistics, Fit, Rival
from grahtp._fit.fitter import Fitter
from grahtp._fit.symmetries import SAME, distance
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._types import COHERENT, TINY, Array, Estimate, NotFinite, norm, power
from grahtp.sensing.protocol import ROUND_OFF

STEPS = 8  # of Gauss-Newton after a move
MOST_MOVES = 12  # in a row
FAR = 0.6  # a move that raises the residual by more is not followed up
UNLIKELY, BETTER = 10, 1  # nats
SAME_INTENSITY = 0.1  # a chi-squared
SAME_MINIMUM = 0.02  # a relative distance
COMPARED_PER_ENTRY, MOST_COMPARED = 16, 256  # columns
LOOSE, MOST_LOOSE = 0.1, 8  # the relative error from which a direction is profiled; how many are
LADDER = np.sinh(np.linspace(-4.5, 4.5, 19)) / 45  # relative steps, up to 1
# An exact fit is studied under noise of this size. A column in the span of the Jacobian then scores
# next to nothing, and a direction that the readings leave open has a vast variance.
PROBE, NOTHING, VAST, STRIDE = 1e-6, 1e-7, 1e7, 0.3


def looks_unique(problem: Problem, estimate: Estimate) -> bool:
    arrays, full = problem.A.traits.in_memory, len(estimate.support) == problem.limit
    if arrays is None:
        return False
    # Behind one modulus, one or two entries have twins, and more have them only by echoes.
    flat = len(estimate.support) > 2 and uniqueness.has_one_modulus(arrays.array)
    if flat and problem.diagnostics.has_shift_structure:
        return False
    return uniqueness.looks_unique(arrays, *estimate, problem.real, full, flat)


def examined(fitter: Fitter, fit: Fit, in_doubt: bool = True) -> tuple[Fit, Candidate | None]:
    """The fit with its rivals, and the best of them if that is better. Only one that is
    `in_doubt` may be a false minimum, and is worth the jumps that begin far uphill."""
    problem = fitter.problem
    if not fitter.stores(fit.size) or (problem.shows_points and fit.covariance is None):
        return fit, None
    try:
        if problem.shows_points:  # its twins are the business of symmetries.py
            return fit._replace(covariance=_profiled(fitter, fit)[0]), None
        fit, jumps = (_exact if fit.residual <= problem.exact else _noisy)(fitter, fit)
    except (NotFinite, np.linalg.LinAlgError):
        return fit, None
    return among(fitter, fit, chain(moves.on_support(problem, fit, in_doubt), jumps))


def best_within_limit(fitter: Fitter, held: Fit) -> Fit:
    """Improves a fit that was cut down, by moves. Two columns may have stood in for a third."""
    assert held.relaxed is not None
    unpruned, free = held.relaxed.estimate, fitter.problem.setup.fit_background
    largest = unpruned.keep(_core.top(abs(unpruned.values), fitter.problem.limit or held.size))
    found = []
    for start in (held.estimate, largest):
        with suppress(NotFinite):
            for _ in range(MOST_MOVES):
                fitter.start(start, held.likelihood, STEPS, held.background, free)
                found.append(fitter.fit(finished=True))
                if (better := examined(fitter, found[-1])[1]) is None:
                    break
                start = better.estimate
    return min(found, key=lambda fit: fit.misfit, default=held)._replace(relaxed=held.relaxed)


def among(fitter: Fitter, fit: Fit, starts: Iterable[moves.Move]) -> tuple[Fit, Candidate | None]:
    """Fits each start on its support. One that ends elsewhere, about as likely, is a rival."""
    problem, exact, found = fitter.problem, fit.residual <= fitter.problem.exact, []
    apart = max(SAME, math.sqrt(fit.residual)) if exact else SAME_MINIMUM
    for name, start in starts:
        other = _refit(fitter, fit, start)
        if other and (nats := log_odds(problem, fit, other)) > -UNLIKELY:
            away = distance(problem, fit.estimate, other.estimate)
            if away > apart or nats > BETTER:
                same = away > apart and (exact or _differs_by(fit, other) < SAME_INTENSITY)
                found.append((nats, away, name if same else "", other))
    if not found:
        return fit, None
    rivals, last = list(fit.rivals), math.nan
    for nats, away, name, other in sorted(
        found, key=lambda entry: (not entry[2], entry[2] == "twin", -entry[0])
    ):
        # The user is told of twins, so an error is taken from the nearest.
        twins = (
            distance(problem, rival.estimate, other.estimate) for rival in rivals if rival.name
        )
        away = min([away, *twins])
        if away > apart and (name or not abs(nats - last) < SAME_INTENSITY / 10):
            rivals.append(Rival(other.estimate, away, math.exp(min(nats, UNLIKELY)), name))
        last = nats
    nats, *_, best = max(found, key=lambda entry: entry[0])
    better = Candidate(best.estimate, best.residual) if nats > BETTER else None
    return fit._replace(rivals=tuple(rivals)) if rivals else fit, better


def log_odds(problem: Problem, fit: Fit, other: Fit) -> float:
    """Of the other against the fit, by the information criterion of the pursuit."""
    if fit.residual <= problem.exact:
        return 0.0 if other.residual <= problem.exact and other.size <= fit.size else -math.inf
    misfit, extra, spare = other.misfit, 0.0, fit.spare(problem.space)
    if other.likelihood is not fit.likelihood:
        misfit = fit.likelihood.linearise(other.intensity, other.background)[0]
    if other.size != fit.size:
        costs = problem.prior.thresholds(problem.space, max(fit.size, other.size))
        extra = costs[: other.size].sum() - costs[: fit.size].sum()
    return -(spare * math.log((misfit + TINY) / (fit.misfit + TINY)) + extra) / 2


def _differs_by(fit: Fit, other: Fit) -> float:
    """The chi-squared between the light of two fits."""
    change = fit.likelihood.linearise(fit.intensity, fit.background)[1]
    change -= fit.likelihood.linearise(other.intensity, other.background)[1]
    return float(change @ change * fit.likelihood.count / (fit.misfit + TINY))


def _refit(fitter: Fitter, fit: Fit, start: Estimate) -> Fit | None:
    problem = fitter.problem
    fitter.start(start, fit.likelihood, 0, fit.background, problem.setup.fit_background)
    if not fitter.pursuit.residual < fit.residual + FAR:
        return None
    try:
        # Of a noisy fit, only what may come within UNLIKELY nats is of interest.
        rivalling = fit.misfit * math.exp(min(4 * UNLIKELY / fit.spare(problem.space), 20))
        alike = fit.residual > problem.exact and len(start.support) == fit.size
        if not fitter.pursuit.converge(STEPS, rivalling if alike else math.inf):
            return None
        if len(start.support) > max(problem.limit or problem.space.n, fit.size):
            fitter.pursuit.trim(max(problem.limit or 0, fit.size))
    except NotFinite:
        return None
    other = fitter.fit()
    if not other.size:
        return None
    signed = problem.space.nonnegative and np.ptp(np.sign(other.estimate.values)) > 1
    return None if signed else other


def _noisy(fitter: Fitter, fit: Fit) -> tuple[Fit, Iterator[moves.Move]]:
    """Swaps with the columns that resemble those of the fit."""
    problem = fitter.problem
    if fit.covariance is None:
        return fit, iter(())
    fitter.start(fit.estimate, fit.likelihood, 0, fit.background)
    resemblances = fitter.pursuit.resemblances()
    others = _core.top(resemblances, min(COMPARED_PER_ENTRY * fit.size, MOST_COMPARED))
    others = others[resemblances[others] > COHERENT / 2]
    covariance, slides = _profiled(fitter, fit)
    profiled = fit._replace(covariance=covariance) if slides else fit
    if not len(others):
        return profiled, iter(slides)
    variances = fit.covariance.diagonal().reshape(fit.size, -1).sum(axis=1) / problem.space.parts
    strengths = power(fit.estimate.values) / (variances * fit.misfit / fit.likelihood.count + TINY)
    return profiled, chain(moves.swaps(problem, fit, others, strengths), slides)


def _profiled(fitter: Fitter, fit: Fit) -> tuple[Array, list[moves.Move]]:
    """Where the Jacobian is nearly singular, the misfit may still rise with the fourth power.

    So the variance along such a direction is taken from the misfit itself. If the fit can slide
    along a curve instead, the moves that come second will find rivals.
    """
    assert fit.covariance is not None
    (support, values), level = fit.estimate, fit.misfit / fit.likelihood.count + TINY
    covariance, slides, size = fit.covariance, [], norm(values)
    if level * covariance.trace() < (LOOSE * size) ** 2:
        return covariance, []
    turn = (1j * values / size).view(np.float64) if values.dtype.kind == "c" else 0 * values
    aligned = np.eye(len(turn)) - np.outer(turn, turn)
    covariance = aligned @ covariance @ aligned
    variances, directions = np.linalg.eigh(covariance)
    for variance, direction in list(zip(variances, directions.T.copy(), strict=True))[-MOST_LOOSE:]:
        if level * variance < (LOOSE * size) ** 2:
            continue
        line, misfits = size * direction.view(values.dtype), []
        for step in LADDER:
            fitter.start(Estimate(support, values + step * line), fit.likelihood, 0, fit.background)
            misfits.append(fitter.pursuit.misfit)
        weights = np.gradient(LADDER) * np.exp((min(misfits) - np.array(misfits)) / (2 * level))
        found = size**2 * np.average(LADDER**2, weights=weights) / level
        covariance -= max(variance - found, 0) * np.outer(direction, direction)
        slides += [("twin", Estimate(support, values + step * line)) for step in (-STRIDE, STRIDE)]
    return covariance, slides


def _exact(fitter: Fitter, fit: Fit) -> tuple[Fit, Iterator[moves.Move]]:
    """Swaps with the columns in the span of the Jacobian. If most are, any readings would fit."""
    problem = fitter.problem
    if problem.A.traits.diffraction:  # its independent readings are known
        return fit, iter(())
    _probe(fitter, fit)
    fit = fit._replace(column_statistics=ColumnStatistics(*fitter.pursuit.column_statistics()))
    scores, covariance = fitter.pursuit.column_scores(), fitter.pursuit.covariance()
    scores[fit.estimate.support] = scores[problem.A.column_scales == 0] = np.inf
    others = np.flatnonzero(scores < NOTHING)
    many = len(others) > max(2, np.isfinite(scores).sum() / 2)
    others = others[np.argsort(scores[others])[: moves.MOST_SWAPS]]
    strengths = np.full(fit.size, 1 / PROBE**2)
    swaps = moves.swaps(problem, fit, others, strengths) if len(others) else []
    if many and swaps:  # the atoms of a dictionary may differ, and yet make the same x
        many = distance(problem, fit.estimate, swaps[0][1]) > SAME
    many = many or int(np.sum(fit.intensity > ROUND_OFF)) <= problem.space.unknowns(fit.size)
    return fit._replace(one_of_many=many or _slides(fitter, fit, covariance)), iter(swaps)


def _probe(fitter: Fitter, fit: Fit) -> None:
    problem = fitter.problem
    energy = problem.diagnostics.row_energies
    noise = PROBE * np.sqrt(energy) * np.random.default_rng(0).standard_normal(len(energy))
    y = (np.sqrt(fit.intensity) + noise) ** 2
    likelihood = Likelihood(Noise.AMPLITUDE, y, 1 / energy).without(fit.likelihood.aside)
    fitter.start(fit.estimate, likelihood, STEPS)


def _slides(fitter: Fitter, fit: Fit, covariance: Array) -> bool:
    """Whether the fit stays exact far along a direction in which its Jacobian is singular."""
    problem, (support, values) = fitter.problem, fit.estimate
    scales = np.repeat(problem.A.column_scales[support], problem.space.parts)
    variances = covariance.diagonal() / scales**2
    if variances.max() * len(problem.y) < VAST:
        return False
    direction = covariance[variances.argmax()].view(values.dtype)
    stride = STRIDE * np.linalg.norm(values[power(direction) > power(direction).max() / 100])
    start = Estimate(support, values + stride / np.linalg.norm(direction) * direction)
    other = _refit(fitter, fit, start)
    if other is None or other.residual > problem.exact:
        return False
    return distance(problem, fit.estimate, other.estimate) > stride / np.linalg.norm(values) / 10
