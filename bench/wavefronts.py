"""Focal stacks beside a Gauss-Newton script. Writes docs/results/wavefront*.csv and a figure.

The constants were set on other problems, and on the measured stack. Stacks are simulated by an
FFT, with finite pixels, a power that drifts by 10% and a z that is 2% off. An error is the rms of
terms 4 to 22, in radians. Lengths are in micrometres.
"""

import numpy as np

import grahtp
from bench import figures, tables
from bench.matrices import DATA
from bench.measured import APERTURE, FOCUS, PIXEL, SPACING, WAVELENGTH
from bench.objects import TUNED
from bench.optics_baselines import pupil, zernike_fit
from bench.timing import timed
from grahtp.sensing import FocalStack

FINER = 3  # samples across a pixel
PYOTF = {6: 0.16, 8: 0.26, 11: 0.21, 22: 0.25}  # the sizes of its main terms for the measured stack


def stack(rng, rms=0.5, z=(-1.2, -0.6, 0, 0.6, 1.2), photons=1e5, terms=22, side=64):
    """The frames, their nominal z, and terms 1 to 22."""
    coef, z = rng.standard_normal(terms - 1) / np.sqrt(np.arange(2, terms + 1)), np.array(z)
    coef *= rms / np.linalg.norm(coef[2:])
    frequencies = np.fft.fftfreq(side * FINER, 1 / FINER)
    edge, _, phases, defocus = pupil(frequencies, PIXEL, WAVELENGTH, APERTURE, 1.02 * z, terms)
    fine = abs(np.fft.fft2(edge * np.exp(1j * (np.tensordot(coef, phases, 1) + defocus)))) ** 2
    fine = np.roll(fine, FINER // 2 + side // 2 * FINER, (1, 2))
    frames = fine.reshape(-1, side, FINER, side, FINER).sum(axis=(2, 4))
    frames *= photons * rng.uniform(0.9, 1.1, (len(z), 1, 1)) / frames.sum((1, 2), keepdims=True)
    return rng.poisson(frames + 10) + rng.normal(0, 4, frames.shape), z, np.r_[0, coef[:21]]


def solved(y, z):
    return grahtp.solve(FocalStack(y.shape[1:], PIXEL, WAVELENGTH, APERTURE, z), y, threads=1)


KINDS = {
    "0.5 rad, five planes": {},
    "two planes": {"z": (0, 0.8)},
    "5000 photons a plane": {"photons": 5e3},
    "1.5 rad": {"rms": 1.5},
    "terms up to 37": {"terms": 37},
    "3 rad": {"rms": 3},
}


def simulated(count=30):
    for name, options in KINDS.items():
        runs = []
        for rng in map(np.random.default_rng, range(TUNED, TUNED + count)):
            y, z, coef = stack(rng, **options)
            result, seconds = timed(solved, y, z)
            other, others = timed(zernike_fit, y, z, PIXEL, WAVELENGTH, APERTURE)
            within = np.mean(abs(result.coef - coef)[1:] < 2 * result.stderr[1:])
            errors = [np.linalg.norm(found - coef[3:]) for found in (result.coef[3:], other[2:])]
            runs.append([result.success, within, *errors, seconds, others])
        success, within, own, other, seconds, others = np.transpose(runs)
        yield {
            "case": name,
            "trials": count,
            "success": int(success.sum()),
            "false_success": int(np.sum(success * (own > 0.3))),
            "within_two_bars": float(within.mean()),
            "error": float(np.median(own)),
            "baseline_error": float(np.median(other)),
            "seconds": float(np.median(seconds)),
            "baseline_seconds": float(np.median(others)),
        }


def measured():
    """The stack of a bead from David Hoffman's pyotf, in raw counts."""
    y = grahtp.io.load(DATA / "psf" / "bead_stack.tif")
    z = SPACING * (np.arange(len(y)) - FOCUS)
    whole, seconds = timed(solved, y, z)
    even, odd = (solved(y[first::2], z[first::2]) for first in (0, 1))
    bars = abs(even.coef - odd.coef)[1:] / np.hypot(even.stderr, odd.stderr)[1:]
    yield {
        "successes": sum(result.success for result in (whole, even, odd)),
        **{f"Z{j}": float(abs(whole.coef[j - 1])) for j in PYOTF},
        "most_from_pyotf": max(abs(abs(whole.coef[j - 1]) - size) for j, size in PYOTF.items()),
        "within_three_bars": float(np.mean(bars < 3)),
        "most_bars": float(bars.max()),
        "seconds": seconds,
    }


def draw():
    y, z, coef = stack(np.random.default_rng(TUNED), photons=1e4)
    figure = grahtp.plot.answer(solved(y, z), FocalStack(64, PIXEL, WAVELENGTH, APERTURE, z))
    figure.axes[1].plot(range(4, 23), coef[3:], ".", color="tab:orange", label="truth", zorder=3)
    figure.axes[1].legend()
    figures.save(figure, "wavefront", legend=False)


if __name__ == "__main__":
    tables.main(wavefronts=simulated, **({"wavefront_bead": measured} if DATA.exists() else {}))
    draw()
