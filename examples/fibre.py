"""Which few modes were launched into a multimode fibre? Find out from its speckle alone.

    python fibre.py [matrix.npy]

Give a measured transmission matrix (pixels x modes), or let the script make up one with uneven
rows and correlated columns. The photon counts are simulated either way.
"""

import sys

import numpy as np

import grahtp

rng = np.random.default_rng(0)
if len(sys.argv) > 1:
    T = grahtp.io.load(sys.argv[1])
else:
    T = grahtp.problems.normal(rng, (420, 110))
    T = 1e-4 * rng.uniform(0.3, 1, (420, 1)) * (T + 0.6 * np.roll(T, 1, axis=1))

launched = grahtp.problems.sparse_signal(T.shape[1], 5, rng, "complex", equal=True)
launched *= np.sqrt(500 / np.mean(abs(T @ launched) ** 2))  # 500 photons a pixel
counts = rng.poisson(abs(T @ launched) ** 2)
counts[17] = 65535  # a hot pixel that nobody has marked

result = grahtp.solve(T, counts)  # the number of modes and the kind of noise come from the data

error = grahtp.metrics.relative_error(result.x, launched)
print(result.message)
print(f"launched {np.flatnonzero(launched)}, found {result.support}, error {error:.1%}")
assert result.success and error < 0.05
