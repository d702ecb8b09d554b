"""Another solver from the kernels: subspace pursuit, which needs no step size."""

import numpy as np

import grahtp
from grahtp import kernels


def subspace_pursuit(A, y, s, rounds=10):
    z = kernels.modified_spectral_start(A, y, s, signal="real")
    for _ in range(rounds):
        candidates = kernels.hard_threshold(kernels.gradient(A, y, z), s)
        wide = np.flatnonzero((z != 0) | (candidates != 0))
        z = kernels.hard_threshold(kernels.gauss_newton_step(A, y, z, wide, steps=2), s)
        z = kernels.gauss_newton_step(A, y, z, steps=2)
    return z


A, y, x = grahtp.problems.gaussian(n=1000, m=800, s=10)
error = grahtp.metrics.relative_error(subspace_pursuit(A, y, 10), x)
print(f"relative error {error:.0e}")
assert error < 1e-12
