"""The equilibrated problem, used only by the engines that assume a Gaussian matrix.

Rows and columns have equal energy and the readings have mean 1, so the signal has about unit norm.
`estimate` converts back to the scaling of the problem.
"""

import numpy as np

from grahtp import _core
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._types import Array, Estimate, lazy
from grahtp.priors import Space
from grahtp.sensing.equilibration import Equilibration
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.stacks import Stacks, most_copied


class Equilibrated:
    def __init__(
        self, A: Sensing, likelihood: Likelihood, chosen: Array, space: Space, size: int
    ) -> None:
        rows = np.flatnonzero(chosen)
        energy, kept = A.gains[0][rows], A if chosen.all() else A.select(rows)
        self.map = Equilibration(kept, energy, A.column_scales, space.real)
        self.A, (self.m, self.n) = self.map.A, self.map.A.shape
        self.space, self.size = space._replace(n=self.n), size + self.map.shared
        self.copies = self.m * self.n <= most_copied(A.traits)
        y = np.maximum(likelihood.y[rows], 0) / energy
        self.unit = float(y.mean()) or 1.0
        self.y = y / self.unit
        self.likelihood = Likelihood(Noise.AMPLITUDE, self.y)
        if likelihood.level:
            weights = energy * self.unit / likelihood.amplitude_variance(likelihood.y)[rows]
            self.likelihood = Likelihood(Noise.AMPLITUDE, self.y, weights, level=1.0)

    @lazy
    def marginals(self) -> Array:
        """For column j, the mean over i of (y[i] - 1) |A[i, j]|^2, which estimates |x[j]|^2."""
        return self.A.energies(self.y)[0] / self.m - self.y.mean()

    @lazy
    def stacks(self) -> Stacks:
        return Stacks(self.A, self.space.real, self.copies)

    def estimate(self, z: Array, size: int) -> Estimate:
        """Return the `size` largest entries of z, in the scaling of the original problem."""
        support = _core.top(abs(z[: self.n - self.map.shared]), size)
        values = self.map.original(z)[support] * np.sqrt(self.unit)
        estimate = Estimate(support, values.astype(float if self.space.real else complex))
        return estimate.keep(values != 0)
