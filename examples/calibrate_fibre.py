"""From a camera's files to a focus and an image through a multimode fibre.

    python calibrate_fibre.py [PATTERNS FRAMES SCENE]

Without files it simulates some. It writes matrix.h5, focus.npy, maps.png and scene.png.
"""

import sys
import tempfile

import numpy as np
import tifffile

import grahtp


def main(patterns, frames, scene):
    calibration = grahtp.calibrate(patterns, frames, output="matrix.h5")
    print(calibration.message)
    grahtp.plot.maps(calibration).savefig("maps.png")
    np.save("focus.npy", calibration.focus(calibration.expected_error.argmin()))

    frame = grahtp.io.load(scene)
    result = grahtp.solve(calibration, frame)
    print(result.message)
    grahtp.plot.summary(result, calibration, frame).savefig("scene.png")
    return result


def simulated(folder):
    """Write the raw frames of a fibre with a round core, under a laser that drifts."""
    rng = np.random.default_rng(0)
    core = np.exp(-((np.hypot(*np.mgrid[-15:15, -15:15]) / 11) ** 6)).reshape(-1, 1)
    T = 4 * core * grahtp.problems.normal(rng, (900, 65))  # the last column is stray light
    shown = np.exp(2j * np.pi * rng.random((385, 64)))
    shown[-1] = 4 * np.isin(np.arange(64), [9, 14, 42, 51, 52, 45]) * shown[-1]
    power = (1 + 0.1 * np.sin(np.arange(385) / 60)) * rng.normal(1, 0.03, 385)
    light = power[:, None] * abs(shown @ T[:, :64].T + 3 * T[:, 64]) ** 2
    counts = rng.normal(100 + 0.4 * rng.poisson(light)).astype(np.uint16).reshape(-1, 30, 30)
    files = [f"{folder}/{name}" for name in ("patterns.npy", "frames.tif", "scene.tif")]
    np.save(files[0], shown[:-1].reshape(-1, 8, 8))
    tifffile.imwrite(files[1], counts[:-1])
    tifffile.imwrite(files[2], counts[-1])
    return files


if sys.argv[1:]:
    main(*sys.argv[1:])
else:
    with tempfile.TemporaryDirectory() as folder:
        assert main(*simulated(folder)).support.tolist() == [9, 14, 42, 45, 51, 52]
