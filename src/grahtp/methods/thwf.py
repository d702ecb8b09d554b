"""Thresholded Wirtinger flow (Cai, Li and Ma 2016).

r = (|Az|^2 - y) Az,  tau = sqrt(beta log(mn)) |r| / m,
z = z - (step / nu) A^H r / m, soft-thresholded by (step / nu) tau
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from grahtp import _checks
from grahtp._model import Model
from grahtp._types import Array, phase, power
from grahtp.methods.base import Method


@dataclass(frozen=True)
class ThWF(Method):
    """Thresholded Wirtinger flow, the method of Cai, Li and Ma (2016).

    Each iteration takes a gradient step on the squared error of the intensities, and applies a soft
    threshold. The iterations do not use s, so the result may have more than s nonzeros.

    Parameters
    ----------
    step
        The size of the gradient step, which is divided by the mean intensity.
    beta
        The strength of the threshold, which is proportional to `sqrt(beta * log(m * n))`.
    start
        The initial estimate, as one of the names that `kernels.start` accepts.
    """

    step: float = 0.23
    beta: float = 0.3
    start: str = "spectral"

    fits: ClassVar[str] = "intensity"
    default_max_iter: ClassVar[int] = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.positive("beta", self.beta, zero=True)

    def update(self, model: Model, z: Array, u: Array) -> Array:
        r = (power(u) - model.y) * u
        tau = np.sqrt(self.beta * np.log(model.m * model.n)) * np.linalg.norm(r) / model.m
        v = z - self.step / model.nu * model.back(r)
        return phase(v) * np.maximum(abs(v) - self.step / model.nu * tau, 0)
