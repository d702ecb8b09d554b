"""Strained crystals beside hybrid input-output. Writes docs/results/strained.csv and a figure.

The constants were set on other problems. A crystal is a random polyhedron about a third of the
grid across, and its pattern has 10^8 photons. Found means an error under 0.2.
"""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import grahtp
from bench import figures, tables
from bench.objects import FOUND, TUNED
from bench.optics_baselines import hybrid_input_output
from bench.timing import timed
from grahtp.sensing import Fourier

STRAINS = "smooth", "quadratic", "screw"


def crystal(rng, strain, side, radians=6, photons=1e8):
    """The centred pattern, and the crystal in the middle of its grid."""
    places = (np.indices((side,) * 3).reshape(3, -1).T - side / 2 + 0.5) / (0.17 * side)
    places = places @ Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    normals = np.r_[np.eye(3), -np.eye(3), rng.standard_normal((8, 3))]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    inside = (places @ normals.T < rng.uniform(0.8, 1.15, len(normals))).all(axis=1)
    if strain == "screw":
        phase = np.arctan2(*(places[:, :2] - 0.2 * rng.standard_normal(2)).T)
    else:
        phase = np.einsum("ij,jk,ik->i", places, rng.standard_normal((3, 3)), places)
        if strain == "smooth":
            phase = ndimage.gaussian_filter(rng.standard_normal((side,) * 3), side / 12).ravel()
        phase *= radians / np.ptp(phase[inside])
    x = (inside * np.exp(1j * phase)).reshape((side,) * 3)
    pattern = np.fft.fftshift(abs(np.fft.fftn(x)) ** 2)
    return rng.poisson(pattern * photons / pattern.sum()), x


def solved(y):
    A = Fourier([side // 2 for side in y.shape], y.shape, centered=True)
    return grahtp.solve(A, y, prior="compact", threads=1)


def padded(found, x):
    """An answer on the whole grid, with the norm of the crystal."""
    found = np.pad(found, (0, len(x) - len(found)))
    return found * np.linalg.norm(x) / np.linalg.norm(found)


def error(found, x):
    return grahtp.metrics.relative_error(padded(found, x), x, "subpixel")


def rows(count=10):
    for side in 48, 64:
        for strain in STRAINS:
            runs = []
            for rng in map(np.random.default_rng, range(TUNED, TUNED + count)):
                y, x = crystal(rng, strain, side)
                result, seconds = timed(solved, y)
                other, others = timed(hybrid_input_output, y, rng)
                runs.append([result.success, error(result.x, x), seconds, error(other, x), others])
            success, errors, seconds, other, others = np.transpose(runs)
            yield {
                "grid": side,
                "strain": strain,
                "trials": count,
                "found": int(np.sum(errors < FOUND)),
                "success": int(success.sum()),
                "error": float(np.median(errors)),
                "seconds": float(np.median(seconds)),
                "slowest": float(seconds.max()),
                "baseline_found": int(np.sum(other < FOUND)),
                "baseline_error": float(np.median(other)),
                "baseline_seconds": float(np.median(others)),
            }


def draw():
    y, _ = crystal(np.random.default_rng(TUNED), "screw", 48)
    figures.save(grahtp.plot.answer(solved(y)), "bragg", legend=False)


if __name__ == "__main__":
    tables.main(strained=rows)
    draw()
