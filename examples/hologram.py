"""Particles at three depths from one simulated hologram, whose distance is only roughly known."""

import numpy as np
from scipy.ndimage import binary_dilation

import grahtp
from grahtp.sensing import Propagation

SIDE, PIXEL, WAVELENGTH, DEPTHS = 128, 1.55, 0.355, [0, 250, 500]  # lengths in micrometres

rng = np.random.default_rng(0)
centres = np.pad(rng.random((3, 108, 108)) < 4e-4, ((0, 0), (10, 10), (10, 10)))
x = -0.8 * np.array([binary_dilation(plane, iterations=3) for plane in centres])
true = Propagation(SIDE, PIXEL, WAVELENGTH, 400, depths=DEPTHS)
counts = rng.poisson(1000 * abs(1 + true @ x) ** 2).reshape(SIDE, SIDE)

A = Propagation(SIDE, PIXEL, WAVELENGTH, 380, depths=DEPTHS)
result = grahtp.solve(A, counts, fit=("reference", "distance"))

scattered = result.x / result.fitted["reference"]
error = np.linalg.norm(scattered - x) / np.linalg.norm(x)
print(f"{result.message}\nrelative error {error:.1%}")
assert result.success and error < 0.1

grahtp.plot.answer(result, A, unit="µm").savefig("hologram.png", dpi=90)
