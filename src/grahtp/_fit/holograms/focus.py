"""The distance at which a specimen is in focus.

Some field fits the readings in any plane, so the misfit alone cannot tell. Particles are in focus
where they are sparsest with one phase, and an extended specimen where its edges are sparsest
(Zhang, Wang, Wu and Ozcan 2017).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from grahtp._fit.holograms.model import Hologram
from grahtp._fit.holograms.sparse import THRESHOLDING_STEP
from grahtp._types import Array, norm, phase, power

FOCUS_RANGE, MOST_FOCUS_PLANES = 0.15, 31  # of the distance, to either side
FOCUS_PRECISION = 0.03  # of the depth of field
FOCUS_ROUNDS, FOCUS_THRESHOLD = 8, 0.5  # the second over the deviation of the amplitudes

Blurriness = Callable[[float], float]  # as a function of the correction to the distance


def best_correction(hologram: Hologram, blurriness: Blurriness) -> float:
    """Return the best local minimum of a scan. An end of the range counts only if there is none."""
    optics = hologram.optics
    depth_of_field = 4 * optics.pixel**2 / optics.wavelength
    reach = max(FOCUS_RANGE * abs(optics.paths).min(), depth_of_field)
    count = min(2 * math.ceil(reach / depth_of_field) + 1, MOST_FOCUS_PLANES)
    corrections, spacing = np.linspace(-reach, reach, count, retstep=True)
    values = np.array(list(map(blurriness, corrections)))
    inner = 1 + np.flatnonzero(values[1:-1] <= np.minimum(values[:-2], values[2:]))
    best = corrections[min(inner, key=values.item, default=values.argmin())]
    bounds, precision = (best - spacing, best + spacing), FOCUS_PRECISION * depth_of_field
    return float(minimize_scalar(blurriness, bounds=bounds, options={"xatol": precision}).x)


def lasso_cost(hologram: Hologram, correction: float) -> float:
    """Return the misfit plus the penalty of a short fit by particles of one phase."""
    hologram.refocus(correction)
    x = ahead = np.zeros(hologram.shape, np.complex64)
    misses = hologram.misses(hologram.fields(x))[0]
    weight = FOCUS_THRESHOLD * norm(misses) * math.sqrt(hologram.column_energy / hologram.count)
    step = np.float32(THRESHOLDING_STEP / hologram.gain)
    threshold = step * np.float32(weight / THRESHOLDING_STEP)
    for count in range(FOCUS_ROUNDS):
        moved = ahead + step * hologram.backward(hologram.misses(hologram.fields(ahead))[1])
        turn = phase(np.sum(moved * np.maximum(abs(moved) - threshold, 0) ** 2))
        x, before = turn * np.maximum((moved * turn.conj()).real - threshold, 0), x
        ahead = x + np.float32(count / (count + 3)) * (x - before)
    misfit = norm(hologram.misses(hologram.fields(x))[0]) ** 2
    return misfit / 2 + float(threshold / step * abs(x).sum(dtype=float))


def edge_spread(hologram: Hologram, specimen: Array, correction: float) -> float:
    """Return the mean step between pixels over its root mean square, for a refocused specimen."""
    hologram.budget.monitor.check()
    refocused = fft.ifft2(fft.fft2(specimen) * hologram.optics.transfer(-correction, np.float32))
    image = refocused[hologram.inside]
    steps = power(np.diff(image, axis=-1)[..., 1:, :]) + power(np.diff(image, axis=-2)[..., 1:])
    return float(np.sqrt(steps / steps.mean()).mean(dtype=float))
