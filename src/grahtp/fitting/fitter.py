"""Damped Gauss-Newton on a support, for any loss."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from grahtp import _core
from grahtp._problem import Problem
from grahtp._types import Array, Estimate, Indices, power
from grahtp.fitting.blocks import Implicit, Stored
from grahtp.fitting.losses import Loss
from grahtp.sensing.cache import ColumnCache
from grahtp.sensing.dense import Dense
from grahtp.sensing.protocol import Sensing

MAX_BLOCK = 2**23  # entries of the columns that are stored for a matrix-free operator


@dataclass
class Fit:
    """Values on a support, for columns of unit mean square."""

    estimate: Estimate
    background: float | None  # None unless it is being fitted
    loss: Loss
    u: Array  # the field
    block: Stored | Implicit | None = None  # linearised at or near the estimate

    @cached_property
    def whitened(self) -> tuple[Array, Array]:
        """The residuals, of equal variance, and their derivatives by mu."""
        return self.loss.linearise(self.mu)

    @cached_property
    def misfit(self) -> float:
        return self.loss.misfit(self.mu, self.whitened[0])

    @cached_property
    def mu(self) -> Array:
        return power(self.u) + (self.background or 0.0)

    @cached_property
    def residual(self) -> float:
        miss = (self.mu - self.loss.y) * self.loss.used
        return float(np.sqrt(miss @ miss / (self.loss.y @ self.loss.y + 1e-300)))

    @property
    def unknowns(self) -> int:
        return self.estimate.values.view(np.float64).size

    @property
    def variance(self) -> float:
        """Of one whitened residual."""
        return self.misfit / max(self.loss.count - self.unknowns, 1)

    @property
    def size(self) -> int:
        return len(self.estimate.support)


def _neighbours_correlate(A: Sensing) -> bool:
    """From a sample. Smooth optics, fine dictionaries and 0/1 masks all show in it."""
    m, n = A.shape
    B = A.select(np.arange(0, m, m // 256)).columns(np.arange(n // 2, n // 2 + 12))
    overlaps = abs(B.conj().T @ B)
    return bool(np.triu(overlaps, 1).max() > 0.35 * overlaps.diagonal().mean())


class Fitter:
    """Fits one problem. Its estimates are for columns scaled to unit mean square."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.A, self.real = problem, problem.A, problem.real
        self.gain, column = problem.A.gains
        seen = column > 1e-24 * column.max()  # a column of rounding errors is a column of zeros
        self.scale = np.where(seen, 1 / np.sqrt(np.maximum(column, 1e-300)), 0)
        large = not self.A.fast and min(self.A.shape) >= 512
        even = large and np.ptp(self.gain) == 0 and column.max() < 2 * column.min()
        self.large_and_even = bool(even and not _neighbours_correlate(self.A))
        self.cache = ColumnCache(self.A, self.scale, self.A.is_complex or not self.real)

    def inward(self, estimate: Estimate) -> Estimate:
        seen = estimate.keep(self.scale[estimate.support] > 0)
        return Estimate(seen.support, seen.values / self.scale[seen.support])

    def outward(self, estimate: Estimate) -> Estimate:
        return Estimate(estimate.support, estimate.values * self.scale[estimate.support])

    def stores(self, size: int) -> bool:
        """Whether a support of this size has its columns stored."""
        return self.A.shape[0] * size <= (MAX_BLOCK if self.A.fast else 8 * MAX_BLOCK)

    def block(self, support: Indices) -> Stored | Implicit:
        if self.stores(len(support)):
            return Stored(self.cache(support), self.real)
        return Implicit(self.A, support, self.scale[support], self.real)

    def refit(
        self, estimate: Estimate, loss: Loss, steps: int, background: float | None = None
    ) -> Fit:
        """At most `steps` steps, each halved until the misfit falls."""
        support, v = estimate
        block = self.block(support)

        def at(v: Array, background: float | None) -> Fit:
            # A field of exactly zero, as a sparse A gives, would have no phase to move along.
            return Fit(Estimate(support, v), background, loss, block.field(v) + 1e-49)

        fit, stale = at(v, background), True
        for _ in range(steps if len(v) else 0):
            (residual, slope), v = fit.whitened, fit.estimate.values
            q = 2 * slope * fit.u
            g = block.pull(q * residual)
            if background is not None:
                g = np.append(g, slope @ residual)
            if stale:
                block.linearise(v, q, None if background is None else slope)
            fit.block = block
            if fit.residual <= self.problem.rounding / 8:
                break
            move = block.solve(g)
            if g @ move < 1e-3 * fit.variance:
                break
            for length in (1, 0.5, 0.25, 0.06, 0.01):
                shifted = None if fit.background is None else fit.background - length * move[-1]
                trial = at(v - length * move[: fit.unknowns].view(v.dtype), shifted)
                if trial.misfit < fit.misfit:
                    break
            else:
                break
            # After a small step the normal matrix is as good as new.
            stale = length < 1 or trial.misfit < 0.95 * fit.misfit
            fit, trial.block = trial, block
        return fit

    def gains_from(self, fit: Fit) -> tuple[Array, Array]:
        """For each column, about how many noise variances it would take off the misfit.

        Also returns the direction of descent.
        """
        residual, slope = fit.whitened
        q = 2 * slope * fit.u
        pull, A = q * residual, self.A
        size = float(abs(pull).max()) or 1.0  # keeps a single-precision A in range
        if self.large_and_even and isinstance(A, Dense):
            rows = _core.top(power(pull), int(0.4 * len(pull)))  # they hold 95% of its energy
            pull, A = pull[rows], A.select(rows)
        descent = A.backward(pull / size, self.real) * (-size * self.scale)
        curvature = power(q) @ self.gain / (2 if q.dtype.kind == "c" else 1)
        return power(descent) / (curvature * fit.variance + 1e-300), descent
