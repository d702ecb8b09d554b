"""Do independent answers from measured data agree within their error bars?

Writes measured*.csv in docs/results. It needs the third-party data in GRAHTP_TEST_DATA.
"""

import numpy as np

import grahtp
from bench import tables
from bench.matrices import DATA
from grahtp.sensing import CodedDiffraction, Fourier

PIXEL, WAVELENGTH, APERTURE, SPACING, FOCUS = 0.13, 0.52, 0.85, 0.3, 12  # of the bead's stack


def bead(planes, side=64, **options):
    """The pupil of a microscope, from these planes of a bead's stack in raw counts."""
    margin = slice((128 - side) // 2, (128 + side) // 2)
    y = grahtp.io.load(DATA / "psf" / "bead_stack.tif")[planes, margin, margin]
    frequency = np.fft.fftshift(np.fft.fftfreq(side, PIXEL / WAVELENGTH))
    sines = np.hypot(frequency, frequency[:, None])
    depths = 2 * np.pi / WAVELENGTH * SPACING * (np.array(planes) - FOCUS)
    masks = np.exp(1j * np.multiply.outer(depths, np.sqrt(1 - np.minimum(sines, APERTURE) ** 2)))
    A = CodedDiffraction(masks, centered=True)
    return grahtp.solve(A, y, prior="dense", support=sines <= APERTURE, **options)


def nanocrystal(**options):
    with np.load(DATA / "bragg" / "peak.npz") as peak:
        A = Fourier((32, 32, 32), peak["counts"].shape, centered=True)
        return grahtp.solve(A, peak["counts"], weights=peak["valid"], prior="compact", **options)


PAIRS = {
    "bead, even and odd planes": (lambda k: bead(range(6 + k, 19, 2)), "phase"),
    "bead, two seeds": (lambda k: bead(range(6, 19), rng=k), "phase"),
    "nanocrystal, two seeds": (lambda k: nanocrystal(rng=k), "subpixel"),
}


def rows():
    for name, (solved, ambiguity) in PAIRS.items():
        pair = [solved(k) for k in range(2)]
        first, second = (result.x / np.linalg.norm(result.x) for result in pair)
        yield {
            "data": name,
            "statuses": " ".join(result.status.name for result in pair),
            "successes": sum(result.success for result in pair),
            "fitted": " ".join(pair[0].fitted),
            "distance": grahtp.metrics.relative_error(first, second, ambiguity),
            "expected_distance": float(np.hypot(*(result.expected_error for result in pair))),
        }


def verdicts(seeds=range(100, 110)):
    """The peak's expected error is near the bound for success, so its verdict varies."""
    for seed in seeds:
        result = nanocrystal(rng=seed)
        yield {
            "seed": seed,
            "success": result.success,
            "failed": " ".join(check.name for check in result.checks if not check.passed),
            "expected_error": result.expected_error,
        }


if __name__ == "__main__":
    tables.main(measured=rows, measured_peak=verdicts)
