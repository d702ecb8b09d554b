"""The papers' linear algebra on a support whose columns would not fit in memory.

B is those columns, applied through A. Krylov methods solve the same equations to rounding, in
some dozens of products.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from grahtp._types import Array, Indices, power
from grahtp.sensing.protocol import Sensing, scatter

MINRES_TOL, MINRES_STEPS = 1e-14, 300
Weigh = Callable[[Array], Array]  # a map of fields that is linear over the reals, and symmetric


class Unstored:
    def __init__(self, A: Sensing, S: Indices, sigma: float, real: bool) -> None:
        self.A, self.S, self.sigma, self.real = A, S, sigma, real
        self.kind = np.float64 if real else np.complex128

    def field(self, v: Array) -> Array:
        return self.A.forward(scatter(v, self.S, self.A.shape[1])) / self.sigma

    def back(self, r: Array) -> Array:
        """Return P(B^H r) / m."""
        return self.A.backward(r, self.real)[..., self.S] / (self.A.shape[0] * self.sigma)

    def gram(self, w: Array | float) -> LinearOperator:
        """Return P(B^H diag(w) B) / m as an operator."""
        k = len(self.S)
        return LinearOperator(
            (k, k), lambda v: self.back(w * self.field(v.ravel())), None, None, self.kind
        )

    def solve(self, weigh: Weigh, right: Array, held: Array | None = None) -> Array:
        """Solve back(weigh(B v)) = right for v. A rank-one term fixes the direction `held`."""
        right = np.ascontiguousarray(right, self.kind).view(np.float64)
        size = np.linalg.norm(right)
        if not 0 < size < np.inf:
            return np.zeros(len(self.S), self.kind)

        def product(parts: Array) -> Array:
            image = self.back(weigh(self.field(parts.view(self.kind))))
            image = np.ascontiguousarray(image, self.kind).view(np.float64)
            return image if held is None else image + held * (held @ parts)

        H = LinearOperator((len(right),) * 2, product, dtype=np.float64)
        solution = minres(H, right / size, rtol=MINRES_TOL, maxiter=MINRES_STEPS)[0]
        return size * solution.view(self.kind)

    def gauss_newton_step(self, v: Array, y: Array, w: Array | float = 1.0) -> Array:
        """Return v after one Gauss-Newton step on the intensities, with weights w."""
        u = self.field(v)
        gradient = self.back(w * u * (power(u) - y)) / 2
        turn = None if self.real else (1j * v).view(np.float64)
        return v - self.solve(lambda change: w * u * (u.conj() * change).real, gradient, turn)
