"""Hard thresholding with a Newton step (Cai, Long, Wen and Ying 2024).

S = the s largest entries of z - step A^H (Az - b phase(Az)) / m,
z = one full Newton step on the intensity loss, over S:  H z = (2 / m) J^T |Az|^2,
with J = Re(conj(Az) A_S) and H = (2 J^T J + Re(A_S^H diag(|Az|^2 - y) A_S)) / m
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from grahtp import _core
from grahtp._model import Model, solve_symmetric, top
from grahtp._parallel.interrupts import run_interruptibly
from grahtp._types import Array, phase, power
from grahtp.methods.base import Method

TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


@dataclass(frozen=True)
class HTNewton(Method):
    """Hard thresholding with a Newton step, the method of Cai, Long, Wen and Ying (2024).

    Each iteration chooses s entries by a gradient step on the squared error of the amplitudes. It
    updates their values by one Newton step on the squared error of the intensities.

    Parameters
    ----------
    step
        The size of the gradient step.
    start
        The initial estimate, as one of the names that `kernels.start` accepts.
    """

    step: float = 0.95
    start: str = "spectral"

    fits: ClassVar[str] = "intensity"

    @property
    def name(self) -> str:
        return "ht-newton"

    def update(self, model: Model, z: Array, u: Array) -> Array:
        S = top(z - self.step * model.back(u - model.b * phase(u)), model.s)
        intensity = power(u)
        excess, turn = intensity - model.y, None if model.real else (1j * z[S]).view(np.float64)
        if applied := model.unstored(S):

            def weigh(change: Array) -> Array:
                return 2 * u * (u.conj() * change).real + excess * change

            return model.vector(S, applied.solve(weigh, 2 * applied.back(u * intensity), turn))
        B, curvature = model.columns(S), model.gram(S, excess)
        right = 2 / model.m * _core.block_backward(B, u * intensity, model.real)
        if turn is not None:
            # Each complex unknown is two real ones, and the global phase is held fixed.
            curvature = np.kron(curvature.real, np.eye(2)) + np.kron(curvature.imag, TIMES_I)
            curvature += np.outer(turn, turn)
        squares = run_interruptibly(curvature.size * model.m, _core.gram, B, u, model.real, False)
        H = 2 / model.m * squares + curvature
        return model.vector(S, solve_symmetric(H, right.view(np.float64)).view(z.dtype))
