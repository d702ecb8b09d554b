"""Spectral starts on the evened problem, with weights that bright readings cannot dominate."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from grahtp import _core
from grahtp._model import Model, top
from grahtp._types import Array, Estimate
from grahtp.auto.greedy import grow
from grahtp.auto.search import Search


def weights(model: Model, softness: float) -> Array:
    return (model.y - 1) / (model.y + softness)


def spectral(search: Search) -> Iterator[Estimate]:
    """GraHTP from the leading direction on the largest marginals, then on all columns."""
    model, balance = search.balance.model, search.balance
    if search.fitter.stores(2 * model.s) and np.ptp(model.marginals) > 1e-6:
        # A large s is reached by doubling, which is cheaper and surer.
        s = min(model.s, 64)
        z = model.lead(_core.top(model.marginals, s), weights(model, 0.5))
        yield balance.estimate(grow(search, z, [s] * 8), s)
    if model.m >= 1.5 * model.n and model.n > 2:
        z = whole_start(search)
        yield balance.estimate(z, min(model.s, 256))
        if search.fitter.stores(2 * model.s):
            z = model.vector(top(z, model.s), z[top(z, model.s)])
            yield balance.estimate(grow(search, z, [model.s] * 8), model.s)


def whole_start(search: Search) -> Array:
    """The leading eigenvector of A^H diag(w) A, by Lanczos. It needs no seed and no marginals."""
    model = search.balance.model
    w, dtype = weights(model, 0.3), np.dtype(np.float64 if model.real else np.complex128)

    def apply(parts: Array) -> Array:
        search.effort.spend(search.effort.product)
        z = np.ascontiguousarray(parts.ravel()).view(dtype)
        return np.ascontiguousarray(model.back(w * model.A.forward(z))).view(np.float64)

    first = search.rng.standard_normal(model.n * dtype.itemsize // 8)
    Y = LinearOperator((len(first), len(first)), apply, dtype=np.float64)
    try:
        vector = eigsh(Y, 1, which="LA", v0=first, tol=0.02, maxiter=8)[1][:, 0]
    except ArpackError:
        vector = first
    return np.ascontiguousarray(vector / np.linalg.norm(vector)).view(dtype)
