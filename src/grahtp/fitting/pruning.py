"""Dropping the entries that the data do not support."""

import math

import numpy as np
from scipy.special import chdtri

from grahtp._problem import Problem
from grahtp._types import Array, Estimate, power
from grahtp.fitting.fitter import Fit


def bar(problem: Problem, size: int) -> float:
    """The noise variances that an entry must take off the misfit to be kept.

    Of n columns that hold nothing, 0.05 + size^2 / 2n are expected to pass: next to none for a
    sparse signal, and more for one that fades into the noise, where a high bar loses more than
    it saves.
    """
    n = problem.A.shape[1]
    return float(chdtri(1 if problem.real else 2, min((0.05 + size**2 / (2 * n)) / n, 0.05)))


def price(problem: Problem, fit: Fit) -> float:
    """Misfit and size on one scale, in nats. Lower is better."""
    entries = fit.size * bar(problem, fit.size // 2 + 1) / 2
    return fit.loss.count / 2 * math.log(max(fit.misfit, _rounding(problem, fit))) + entries


def _rounding(problem: Problem, fit: Fit) -> float:
    """The misfit that rounding may leave."""
    spread = fit.whitened[1] * (fit.mu - (fit.background or 0.0))
    return float(problem.rounding**2 * (spread @ spread)) + 1e-300


def prune(problem: Problem, fit: Fit, most: int) -> Estimate:
    """Backward elimination on the linearised fit, down to at most `most` significant entries."""
    support, v = fit.estimate
    if fit.block is None:
        return fit.estimate
    parts, count = fit.unknowns // fit.size, fit.loss.count
    misfit = max(fit.misfit, _rounding(problem, fit))
    C = fit.block.covariance()
    C = C[(slice(fit.unknowns),) * C.ndim]
    apart = C.ndim == 2 and bool((C.diagonal() < 1.5 * fit.block.lone_variances()[: len(C)]).all())
    if problem.nonnegative and v @ abs(v) < 0:
        v = -v
    while len(v) > 1:
        strength = power(v) / radial_variances(C, v) * max(count - parts * len(v), 1) / misfit
        if problem.nonnegative:
            strength[v <= 0] = -1
        weak = max(int(np.sum(~(strength >= bar(problem, len(v))))), len(v) - most)
        if weak <= 0:
            break
        # One of two correlated columns looks weak only while the other is there.
        batch = weak if C.ndim == 1 or apart else 1 if len(v) <= 48 else -(-weak // 2)
        keep = np.ones(len(v), bool)
        keep[np.argsort(strength)[: min(batch, len(v) - 1)]] = False
        theta, kept = v.view(np.float64), np.repeat(keep, parts)
        if C.ndim == 1:
            v, C = v[keep], C[kept]
        else:
            dropped, cross = theta[~kept], C[~kept]
            solved = np.linalg.solve(cross[:, ~kept], np.column_stack([dropped, cross[:, kept]]))
            misfit += abs(dropped @ solved[:, 0])
            v = (theta[kept] - dropped @ solved[:, 1:]).view(v.dtype)
            C = C[kept][:, kept] - cross[:, kept].T @ solved[:, 1:]
        support = support[keep]
    return Estimate(support, v)


def radial_variances(C: Array, v: Array) -> Array:
    """Of the modulus of each entry, which the global phase does not touch."""
    diagonal = C if C.ndim == 1 else C.diagonal()
    if v.dtype.kind != "c":
        return abs(diagonal) + 1e-300
    mixed = 0 if C.ndim == 1 else C.diagonal(1)[::2]
    along = v.real**2 * diagonal[::2] + 2 * v.real * v.imag * mixed + v.imag**2 * diagonal[1::2]
    return abs(along) / (power(v) + 1e-300) + 1e-300
