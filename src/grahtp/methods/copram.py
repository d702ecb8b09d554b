"""Compressive phase retrieval by alternating minimisation (Jagatap and Hegde 2019).

c = b phase(Az), then CoSaMP on Az = c from the current z:
T = the support of z and the 2s largest entries of A^H (c - Az),  z = H_s(least squares on T)
"""

from dataclasses import dataclass

import numpy as np

from grahtp import _checks
from grahtp._model import Model, hard_threshold, top
from grahtp._types import Array, phase
from grahtp.methods.base import Method


@dataclass(frozen=True)
class CoPRAM(Method):
    """Compressive phase retrieval by alternating minimisation, of Jagatap and Hegde (2019).

    Each iteration estimates the phases of the fields, and solves the resulting linear sparse
    problem by compressive sampling matching pursuit (CoSaMP).

    Parameters
    ----------
    inner_steps
        The largest number of CoSaMP steps in each iteration.
    inner_tol
        From its second step on, CoSaMP stops once the relative change of the estimate is less than
        this.
    start
        The initial estimate, as one of the names that `kernels.start` accepts.
    """

    inner_steps: int = 10
    inner_tol: float = 0.01
    start: str = "spectral"

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("inner_steps", self.inner_steps, 1, 1000)
        _checks.positive("inner_tol", self.inner_tol, zero=True)

    def update(self, model: Model, z: Array, u: Array) -> Array:
        c = model.b * phase(u)
        for repeat in range(int(self.inner_steps)):
            miss = c - (model.field(z) if repeat else u)
            T = np.union1d(top(z, model.s), top(model.back(miss), 2 * model.s))
            previous, z = z, hard_threshold(model.fit(T, c), model.s)
            if repeat and np.linalg.norm(z - previous) < self.inner_tol * np.linalg.norm(z):
                break
        return z
