"""A field of point sources from one noisy diffraction pattern with a beam stop and a panel gap."""

import numpy as np

import grahtp

rng = np.random.default_rng(0)
field = np.zeros((48, 48))
field.flat[rng.choice(field.size, 25, replace=False)] = rng.uniform(0.5, 1.5, 25)

A = grahtp.sensing.Fourier(field.shape, (96, 96), centered=True)
seen = np.hypot(*np.ogrid[-48:48, -48:48]) > 7
seen[:, 66:69] = False
counts = rng.poisson(abs(A @ field) ** 2).reshape(96, 96) * seen

result = grahtp.solve(A, counts, 25, signal="nonnegative", weights=seen, noise="poisson")

estimate = grahtp.metrics.align(result.x, field, ambiguity="fourier")
error = grahtp.metrics.relative_error(estimate, field)
print(f"{result}\nrelative error {error:.1%}")
assert result.success and error < 0.05

figure = grahtp.plot.figure(3)
grahtp.plot.signal(np.sqrt(counts), figure.axes[0], "Photon counts (square root)")
grahtp.plot.signal(field, figure.axes[1], "Truth")
grahtp.plot.signal(estimate, figure.axes[2], f"Estimate, error {error:.1%}")
figure.savefig("point_sources.png", dpi=90)
