"""The compiled fit in plain NumPy: the noise models, Gauss-Newton and the pursuit.

It leaves out what only saves time there: reused factors, rough gradients and updated covariances.
"""

import numpy as np

from grahtp._problem.noise_model import Noise


def misfit_and_residual(model, light):
    """`light` includes the background. The residual's derivative by the light comes third."""
    w = np.ones(len(light)) if model.weights is None else model.weights
    t, y = light + model.offset, model.y + model.offset
    if model.kind is Noise.POISSON and (f := model.fading):  # negative binomial
        logarithms = y * np.log(np.maximum(y, 1e-100) / t), np.log((1 + f * y) / (1 + f * t))
        slope = np.sqrt(w / (t + f * t * t))
        return 2 * w @ (logarithms[0] - (y + 1 / f) * logarithms[1]), slope * (t - y), slope
    if model.kind is Noise.POISSON:
        deviance = 2 * (t - y - y * np.log(t / np.maximum(y, 1e-100)))
        return w @ deviance, np.sqrt(w / t) * (t - y), np.sqrt(w / t)
    scale, slope = {
        Noise.INTENSITY: (lambda v: v, np.ones_like),
        Noise.AMPLITUDE: (lambda v: np.maximum(v, 0) ** 0.5, lambda v: 0.5 / v**0.5),
        Noise.SIGNED_AMPLITUDE: (
            lambda v: np.sign(v) * abs(v) ** 0.5,
            lambda v: 0.5 / abs(v) ** 0.5,
        ),
        Noise.DECIBEL: (np.log, lambda v: 1 / v),
    }[model.kind]
    residual = np.sqrt(w) * (scale(t) - scale(y))
    return residual @ residual, residual, np.sqrt(w) * slope(t)


def linearised(model, B, v, background=0.0):
    """The misfit, the residuals, and their Jacobian: the real unknowns, then the background."""
    u = B @ v
    misfit, residual, slope = misfit_and_residual(model, abs(u) ** 2 + background)
    C = (2 * slope * u.conj())[:, None] * B
    J = np.stack([C.real, -C.imag], -1).reshape(len(u), -1) if np.iscomplexobj(v) else C.real
    return misfit, residual, np.c_[J, slope]


def newton(model, B, v, steps, background=0.0, free_background=False):
    for _ in range(steps):
        misfit, residual, J = linearised(model, B, v, background)
        J[:, -1] *= free_background
        move = np.linalg.lstsq(J, residual, rcond=1e-10)[0]
        for length in 0.5 ** np.arange(8):
            trial = v - length * move[:-1].view(v.dtype), background - length * move[-1]
            if linearised(model, B, *trial)[0] < misfit:
                v, background = trial
                break
    return v, background


def covariance(model, B, v):
    misfit, _, J = linearised(model, B, v)
    return np.linalg.pinv(J[:, :-1].T @ J[:, :-1], 1e-10) * misfit / (len(J) - J.shape[1] + 1)


def strengths(v, C):
    """|v|^2 over the variance of |v|."""
    along = (v / abs(v)).view(float)[:, None] * np.repeat(np.eye(len(v)), len(C) // len(v), axis=0)
    return abs(v) ** 2 / np.diag(along.T @ C @ along)


def scores(model, A, S, v):
    """The fall in the misfit, in noise variances, that each other column of an even A promises."""
    u = A[:, S] @ v
    misfit, residual, slope = misfit_and_residual(model, abs(u) ** 2)
    q = 2 * slope * u
    gradient = A.conj().T @ (q * residual)
    gradient = gradient if np.iscomplexobj(v) else gradient.real
    curvature = np.mean(abs(A) ** 2, axis=0) * np.sum(abs(q) ** 2) / (1 + np.iscomplexobj(u))
    gradient[S] = 0
    return abs(gradient) ** 2 / curvature * (len(u) - v.view(float).size) / misfit


def pruned(model, A, S, v, thresholds):
    """Fits, and drops the weakest entry until all are significant."""
    while True:
        v = newton(model, A[:, S], v, 12)[0]
        strength = strengths(v, covariance(model, A[:, S], v))
        if len(S) == 1 or strength.min() >= thresholds[len(S)]:
            return S, v
        S, v = np.delete(S, strength.argmin()), np.delete(v, strength.argmin())


def pursuit(model, A, S, v, thresholds, tries):
    def criterion(S, v):
        return len(A) * np.log(linearised(model, A[:, S], v)[0]) + thresholds[: len(S)].sum()

    S, v = pruned(model, A, S, v, thresholds)
    while True:
        new = np.argsort(-scores(model, A, S, v))[:tries]
        grown = pruned(model, A, np.r_[S, new], np.r_[v, np.zeros(tries)], thresholds)
        if criterion(*grown) >= criterion(S, v) - 1e-6:
            return S, v
        S, v = grown


def is_locally_unique(A, S, v):
    """Whether the Jacobian has full rank, and each other live column would raise that rank."""

    def rank(columns):
        C = (A[:, S] @ v).conj()[:, None] * A[:, columns]
        J = np.c_[C.real, C.imag] if np.iscomplexobj(v) else C.real
        return np.linalg.matrix_rank(J, 1e-6 * np.linalg.norm(J, 2))

    others = np.setdiff1d(np.flatnonzero(A.any(axis=0)), S)
    unknowns = len(v.view(float)) - np.iscomplexobj(v)
    return rank(S) == unknowns and all(rank([*S, j]) > unknowns for j in others)
