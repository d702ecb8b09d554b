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
    """Sparse truncated amplitude flow, of Wang, Zhang, Giannakis, Akçakaya and Chen (2018).

    Each iteration takes a gradient step on the squared error of the amplitudes, and keeps the s
    largest entries. The gradient leaves out the readings whose estimated phase is unreliable.

    Parameters
    ----------
    step
        The size of the gradient step.
    truncation
        A reading is used only if its estimated amplitude exceeds the measured amplitude divided by
        `1 + truncation`.
    start
        The initial estimate, as one of the names that `kernels.start` accepts.
    """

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
