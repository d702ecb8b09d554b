"""Growing a support from a seed. It assumes nothing of A, so it is the rung for odd matrices."""

from collections.abc import Iterable, Iterator

import numpy as np

from grahtp import _core
from grahtp._model import top
from grahtp._types import Array, Estimate, phase, power
from grahtp.auto.search import Search


def grow(search: Search, z: Array, sizes: Iterable[int]) -> Array:
    """For each size: add columns by the amplitudes' gradient, fit, keep that many, fit again."""
    model = search.balance.model
    S = np.flatnonzero(z)
    v, least, idle = z[S], np.inf, 0
    for size in sizes:
        B = model.columns(S)
        v = _core.newton_steps(B, model.b, v, 2, True)
        u = _core.block_field(B, v) + 1e-49
        miss = u - model.b * phase(u)
        misfit = float(power(miss).mean())
        idle += size <= len(S) and misfit > 0.97 * least
        if misfit < 1e-6 or idle >= 2:
            break
        least = min(least, misfit)
        score = abs(model.back(miss))
        score[S] = 0
        new = _core.top(score, min(max(size - len(S) + 1, size // 2, 2), model.n - len(S)))
        S = np.r_[S, new]
        v = _core.newton_steps(model.columns(S), model.b, np.r_[v, np.zeros(len(new))], 3, True)
        keep = top(v, size)
        S, v = S[keep], v[keep]
        search.effort.spend(search.effort.product * 3 + 8 * model.m * len(S) ** 2, calls=25)
    return model.vector(S, v)


def greedy(search: Search, seeds: Array) -> Iterator[Estimate]:
    """Grows every seed, and offers the one that fits best; or at once, one that fits well."""
    model = search.balance.model
    if not search.fitter.stores(2 * model.s):
        return
    goal = model.s + max(1, model.s // 4)
    ramp = np.unique(np.geomspace(2, goal, 8).round().astype(int)).tolist()
    best, least = None, np.inf
    for seed in seeds:
        z = model.vector(np.flatnonzero(seed), seed[seed != 0])
        sizes = [size for size in ramp if size > np.count_nonzero(seed)] + [goal] * 8
        z = grow(search, z, sizes)
        misfit = np.mean((abs(model.field(z)) - model.b) ** 2) / model.b.var()
        if misfit < 0.02:
            yield search.balance.estimate(z, goal)
        elif misfit < least:
            best, least = z, misfit
    if best is not None:
        yield search.balance.estimate(best, goal)
