"""Hard thresholding pursuit (Cai, Li, Lu and You 2022).

c = b phase(Az),  S = the s largest entries of z - step A^H (Az - c) / m,
z = the least-squares solution of Az = c on S
"""

from dataclasses import dataclass

from grahtp._model import Model, top
from grahtp._types import Array, phase
from grahtp.methods.base import Method


@dataclass(frozen=True)
class HTP(Method):
    """Hard thresholding pursuit, the method of Cai, Li, Lu and You (2022).

    Each iteration takes a gradient step on the squared error of the amplitudes, and keeps the s
    largest entries. It fits their values by least squares, with the phases of the fields held
    fixed.

    Parameters
    ----------
    step
        The size of the gradient step.
    start
        The initial estimate, as one of the names that `kernels.start` accepts.
    """

    step: float = 0.95
    start: str = "spectral"

    def update(self, model: Model, z: Array, u: Array) -> Array:
        c = model.b * phase(u)
        return model.fit(top(z - self.step * model.back(u - c), model.s), c)
