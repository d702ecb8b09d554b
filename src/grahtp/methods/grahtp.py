"""Gradient hard thresholding pursuit: Algorithm 1 of Dai, Lu and You.

f(z) = sum((|Az|^2 - y)^2) / 4m
u    = H_s(z - step / mean(y) * grad f(z))
z    = `inner_steps` Gauss-Newton steps on f from u, over the support of u
"""

from dataclasses import dataclass
from itertools import cycle
from typing import ClassVar

import numpy as np

from grahtp import _checks
from grahtp._model import Model, newton_steps, top
from grahtp._types import Array, power
from grahtp.methods.base import Method, Update
from grahtp.sensing.protocol import scatter


@dataclass(frozen=True)
class GraHTP(Method):
    """Gradient hard thresholding pursuit, the method of Dai, Lu and You.

    Each iteration takes a gradient step on the squared error of the intensities, keeps the s
    largest entries, and refines their values by Gauss-Newton steps.

    Parameters
    ----------
    step
        The size of the gradient step, which is divided by the mean intensity.
    inner_steps
        The number of Gauss-Newton steps in each iteration.
    start
        The initial estimate, as one of the names that `kernels.start` accepts.
    batches
        The number of batches for the resampled variant that the paper's theory analyses. Row i
        belongs to batch `i % batches`. Each gradient step and each Gauss-Newton step uses the next
        batch, in a cycle, while the initial estimate uses all rows. By default, every step uses all
        rows.
    """

    step: float = 0.35
    inner_steps: int = 3
    start: str = "spectral"
    batches: int | None = None

    fits: ClassVar[str] = "intensity"
    default_tol: ClassVar[float] = 0.0  # it converges quadratically, so go on to rounding

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("inner_steps", self.inner_steps, 1, 1000)
        if self.batches is not None:
            _checks.integer("batches", self.batches, 1)

    def update(self, model: Model, z: Array, u: Array) -> Array:
        gradient = model.back((power(u) - model.y) * u)
        descended = z - self.step / model.nu * gradient
        return model.gauss_newton(top(descended, model.s), descended, int(self.inner_steps))

    def updater(self, model: Model) -> Update:
        if self.batches is None:
            return super().updater(model)
        count = int(self.batches)
        if model.m // count <= model.problem.space.unknowns(model.s):
            raise ValueError(
                f"batches={count} leaves {model.m // count} readings in a batch, too few for "
                f"s={model.s}"
            )
        batches = cycle(np.arange(first, model.m, count) for first in range(count))

        def resampled_update(z: Array, u: Array) -> Array:
            rows = next(batches)
            r = (power(u[rows]) - model.y[rows]) * u[rows]
            gradient = model.A.select(rows).backward(r, model.real) / (len(rows) * model.sigma)
            descended = z - self.step / model.nu * gradient
            S = top(descended, model.s)
            values = descended[S]
            for _ in range(int(self.inner_steps)):
                rows = next(batches)
                if B := model.unstored(S):
                    values = B.gauss_newton_step(
                        values, model.y, scatter(np.ones(len(rows)), rows, model.m)
                    )
                else:
                    block = np.asfortranarray(model.columns(S)[rows])
                    values = newton_steps(block, model.y[rows], values, 1)
            return model.vector(S, values)

        return resampled_update
