"""Calibrate a multimode fibre with a camera alone, and then see a sparse object through it.

    python calibrate_fibre.py [matrix.npy]

Give a measured transmission matrix (pixels x modes), or let the script make one up. It plays the
fibre: the frames are simulated from it, and the solver never sees it.
"""

import sys

import numpy as np

import grahtp
from grahtp.metrics import relative_error

rng = np.random.default_rng(0)
if len(sys.argv) > 1:
    T = grahtp.io.load(sys.argv[1])
else:
    T = grahtp.problems.normal(rng, (420, 110))
    T = rng.uniform(0.3, 1, (420, 1)) * (T + 0.6 * np.roll(T, 1, axis=1))
modes = T.shape[1]
T = T * np.sqrt(1000 / modes / np.mean(abs(T) ** 2))  # 1000 photons a pixel

# Each pixel's readings, over all the patterns, are one phase retrieval for its row of T.
patterns = np.exp(2j * np.pi * rng.random((5 * modes, modes)))
frames = rng.poisson(abs(patterns @ T.T) ** 2)
rows = grahtp.solve_many(patterns, frames.T, prior="dense")
calibrated, good = np.array([row.x for row in rows]), np.array([row.success for row in rows])
errors = [relative_error(row, true) for row, true in zip(calibrated, T, strict=True)]
print(f"{good.sum()} of {len(T)} rows calibrated, with a median error of {np.median(errors):.1%}")

# Each row has an unknown phase of its own, which a camera does not see.
scene = grahtp.problems.sparse_signal(modes, 5, rng, "complex", equal=True) * np.sqrt(modes)
result = grahtp.solve(calibrated, rng.poisson(abs(T @ scene) ** 2), weights=good)
error = relative_error(result.x, scene)
print(result.message)
print(f"lit {np.flatnonzero(scene)}, found {result.support}, error {error:.1%}")
assert good.mean() > 0.99 and result.success and error < 0.05
