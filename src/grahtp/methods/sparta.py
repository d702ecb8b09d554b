"""Sparse truncated amplitude flow (Wang, Zhang, Giannakis, Akcakaya and Chen 2018).

t = 1 where |Az| > b / (1 + truncation), else 0,
z = H_s(z - step A^H (t (Az - b phase(Az))) / m)
"""

from dataclasses import dataclass

from grahtp import _checks
from grahtp._model import Model, hard_threshold
from grahtp._types import Array, phase
from grahtp.methods.base import Method


@dataclass(frozen=True)
class SPARTA(Method):
    """Gradient descent on the amplitudes, without the readings whose phase is unreliable."""

    step: float = 1.0
    truncation: float = 0.7
    start: str = "orthogonality"

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.positive("truncation", self.truncation)

    def update(self, model: Model, z: Array, u: Array) -> Array:
        trusted = abs(u) > model.b / (1 + self.truncation)
        gradient = model.back(trusted * (u - model.b * phase(u)))
        return hard_threshold(z - self.step * gradient, model.s)
