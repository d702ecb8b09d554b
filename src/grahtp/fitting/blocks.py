"""The linear algebra of a Gauss-Newton step: on stored columns, or through the operator.

The unknowns are real: the parts of the values, then the background if there is one. The Jacobian
is Re(conj(q) A_S), beside the column `slope` for the background.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from grahtp import _core
from grahtp._types import Array, Indices, power
from grahtp.sensing.protocol import Sensing, scatter

ROUGH_FROM = 128  # unknowns; from here the normal matrix is summed in single precision


class Stored:
    """Cholesky on the normal matrix. The columns have unit mean square."""

    def __init__(self, columns: Array, real: bool) -> None:
        self.columns, self.real = columns, real

    def field(self, v: Array) -> Array:
        return _core.block_field(self.columns, v)

    def pull(self, r: Array) -> Array:
        return _core.block_backward(self.columns, r, self.real).view(np.float64)

    def linearise(self, v: Array, q: Array, slope: Array | None) -> None:
        rough, size = v.view(np.float64).size >= ROUGH_FROM, float(abs(q).max()) or 1.0
        H = _core.gram(self.columns, q / size, self.real, rough) * size**2
        if slope is not None:
            border = np.append(self.pull(q * slope), slope @ slope)
            H = np.vstack([np.c_[H, border[:-1]], border])
        diagonal = H.diagonal()
        self.scale = 1 / np.sqrt(diagonal + 1e-30 * diagonal[: len(v)].max() + 1e-300)
        H *= self.scale
        H *= self.scale[:, None]
        if not self.real:
            turn = np.zeros(len(H))
            turn[: 2 * len(v)] = (1j * v).view(np.float64)
            turn /= self.scale
            H += np.outer(turn, turn / (turn @ turn + 1e-300))
        for ridge in (1e-6 if rough else 1e-13, 1e-4, 1.0):
            H.flat[:: len(H) + 1] += ridge
            self.factor, failed = lapack.dpotrf(H, lower=True)
            if not failed:
                return
        raise FloatingPointError("the normal matrix is not finite")

    def solve(self, g: Array) -> Array:
        return self.scale * lapack.dpotrs(self.factor, self.scale * g, lower=True)[0]

    def lone_variances(self) -> Array:
        """What the diagonal of the covariance would be if the columns did not correlate."""
        return self.scale**2

    def covariance(self) -> Array:
        """The inverse of the normal matrix."""
        lower = lapack.dpotri(self.factor, lower=True)[0]
        return (lower + np.tril(lower, -1).T) * self.scale * self.scale[:, None]


class Implicit:
    """Conjugate gradients through A itself, for a support whose columns would not fit."""

    def __init__(self, A: Sensing, support: Indices, scale: Array, real: bool) -> None:
        self.A, self.support, self.scale, self.real = A, support, scale, real

    def field(self, v: Array) -> Array:
        return self.A.forward(scatter(v * self.scale, self.support, self.A.shape[1]))

    def pull(self, r: Array) -> Array:
        return (self.A.backward(r, self.real)[self.support] * self.scale).view(np.float64)

    def linearise(self, v: Array, q: Array, slope: Array | None) -> None:
        self.v, self.q, self.slope = v, q, slope
        mean = power(q) @ self.A.gains[0] / (2 if q.dtype.kind == "c" else 1)
        self.diagonal = np.full(v.view(np.float64).size, mean + 1e-300)
        if slope is not None:
            self.diagonal = np.append(self.diagonal, slope @ slope)

    def solve(self, g: Array) -> Array:
        # Started from zero it never moves along the global phase, so that needs no care.
        root, shape = np.sqrt(self.diagonal), (len(g), len(g))
        H = LinearOperator(shape, lambda d: self._normal(d / root) / root, dtype=float)
        return cg(H, g / root, rtol=1e-3, maxiter=40)[0] / root

    def lone_variances(self) -> Array:
        return 1 / self.diagonal

    covariance = lone_variances  # the diagonal alone has to do

    def _normal(self, d: Array) -> Array:
        change = (self.q.conj() * self.field(d[: self.v.view(float).size].view(self.v.dtype))).real
        if self.slope is None:
            return self.pull(self.q * change)
        change += self.slope * d[-1]
        return np.append(self.pull(self.q * change), self.slope @ change)
