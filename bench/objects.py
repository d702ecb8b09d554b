"""Extended objects from one Fourier pattern. Writes docs/results/objects*.csv and ring.csv.

The constants of the search were set on seeds below TUNED, on these pictures and on the ring.
Found means an error of at most 0.2; for the ring, that nine tenths of the answer lie in an even
ring. The baseline is shrink-wrap around 2000 rounds of hybrid input-output, and for a photograph it
takes the best fit of four thresholds.
"""

import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy import fft, ndimage

import grahtp
from bench import tables
from bench.photographs import NAMES, shrunk
from grahtp import metrics, problems

TUNED = 3000
FOUND = 0.2  # the relative error


def photograph(rng, name=None, width=52, box=128):
    return problems.outlined(shrunk(name or str(rng.choice(NAMES)), 256), width, box, rng)


def small(rng):
    return photograph(rng, width=28, box=64)


def texture(rng, dimensions, grain=2.5):
    """Smooth, from 0 to 1."""
    field = ndimage.gaussian_filter(rng.standard_normal((32,) * dimensions), grain)
    return (field - field.min()) / np.ptp(field)


def particle(rng, width=14, box=24):
    return problems.outlined(0.3 + texture(rng, 3), width, box, rng)


def measured(x, rng, photons=1e8, beam_stop=3, signal="nonnegative", **options):
    A, y, x = problems.diffraction(x, photons=photons, beam_stop=beam_stop, rng=rng)
    return A, y, x, {"prior": "compact", "signal": signal, **options}


def with_gaps(rng):
    A, y, x, options = measured(small(rng), rng)
    y[70:73] = y[:, 40:43] = np.ma.masked
    return A, y, x, options


def with_background(rng):
    A, y, x, options = measured(small(rng), rng, 1e7, fit_background=True)
    return A, y + rng.poisson(20, y.shape), x, options


def known_background(rng):
    A, y, x, options = measured(small(rng), rng, background=500)
    return A, y + rng.poisson(500, y.shape), x, options


def off_centre(rng):
    x = small(rng)
    turns = np.tensordot(rng.uniform(-2, 2, 2), np.indices(x.shape), 1) / (2 * len(x))
    A, y, tilted, options = measured(x * np.exp(2j * np.pi * turns), rng)
    return A, y, abs(tilted), options


def partly_coherent(rng):
    A, y, x, options = measured(small(rng), rng, beam_stop=0)
    blurred = np.rint(ndimage.gaussian_filter(y.data * 1.0, 0.5, mode="wrap"))
    return A, np.ma.masked_array(blurred, measured(x, rng)[1].mask), x, options


def several(rng):
    x = np.zeros((64, 64))
    for top, left in rng.integers(0, 26, (3, 2)):
        x[top : top + 20, left : left + 20] += photograph(rng, width=12, box=20)
    return measured(x, rng)


def loosely_supported(x):
    return ndimage.binary_dilation(x != 0, iterations=3)


def signed(rng):
    x = small(rng)
    x = (x - 0.6 * x[x != 0].mean()) * (x != 0)
    return measured(x, rng, signal="real", support=loosely_supported(x))


def phase_object(rng, radians):
    phases = ndimage.zoom(texture(rng, 2), 2)
    return measured(small(rng) * np.exp(1j * radians * phases), rng, signal="complex")


KINDS = {
    "64 x 64 box, 10^8 photons": lambda rng: measured(small(rng), rng),
    "10^5 photons": lambda rng: measured(small(rng), rng, 1e5),
    "no noise": lambda rng: measured(small(rng), rng, None),
    "no signal given": lambda rng: measured(small(rng), rng, signal=None),
    "gaps between panels": with_gaps,
    "a known background": known_background,
    "a fitted background": with_background,
    "centre up to 2 pixels off": off_centre,
    "partial coherence": partly_coherent,
    "three objects": several,
    "both signs, loose support": signed,
    "complex, phases over 1 rad": lambda rng: phase_object(rng, 1),
    "complex, phases over 4 rad": lambda rng: phase_object(rng, 4),
    "3-D, 24^3 box": lambda rng: measured(particle(rng), rng, beam_stop=2),
}


def trial(A, y, x, options, **more):
    began = perf_counter()
    result = grahtp.solve(A, y, threads=1, **options, **more)
    return result, metrics.relative_error(result.x, x, "subpixel"), perf_counter() - began


def summary(trials):
    results, errors, times = zip(*trials, strict=True)
    success, errors = np.array([result.success for result in results]), np.array(errors)
    ratios = errors[success] / [result.expected_error for result in results if result.success]
    return {
        "trials": len(errors),
        "found": int(np.sum(errors <= FOUND)),
        "success": int(success.sum()),
        "false_success": int(np.sum(success & (errors > 0.3))),
        "error": float(np.median(errors)),
        "error_over_expected": float(np.median(ratios)) if success.any() else np.nan,
        "seconds": float(np.median(times)),
    }


def kinds(first=TUNED, count=10):
    for name, make in KINDS.items():
        rngs = map(np.random.default_rng, range(first, first + count))
        yield {"case": name, **summary([trial(*make(rng)) for rng in rngs])}


def plain_shrink_wrap(amplitude, known, support, rng, threshold, rounds=2000):
    """The baseline: hybrid input-output in single precision."""
    half = np.s_[:, : known.shape[1] // 2 + 1]
    amplitude, known = amplitude[half].astype(np.float32), known[half]
    x = (rng.random(support.shape) * support).astype(np.float32)
    for turn in range(rounds):
        spectrum = fft.rfft2(x)
        fitted = np.where(known, amplitude * spectrum / (abs(spectrum) + 1e-9), spectrum)
        p = fft.irfft2(fitted, x.shape)
        x = np.where(support & (p > 0), p, 0 if turn > rounds - 50 else x - np.float32(0.9) * p)
        if turn % 20 == 19 and turn < rounds - 100:
            blur = max(0.7, 3 * 0.97 ** (turn // 20))
            density = ndimage.gaussian_filter(abs(p), blur, mode="wrap")
            support = density > threshold * density.max()
    return x


def baseline(y, box, seed, thresholds=(0.15,)):
    """Of a masked pattern with zero frequency in its corner: the best fit, and the seconds."""
    support, rng, began = np.zeros(y.shape, bool), np.random.default_rng(seed), perf_counter()
    support[:box, :box] = True
    amplitude, known = np.sqrt(y.filled(0)), ~y.mask
    runs = [plain_shrink_wrap(amplitude, known, support, rng, level) for level in thresholds]
    time = perf_counter() - began
    return min(runs, key=lambda x: np.linalg.norm((abs(fft.fft2(x)) - amplitude)[known])), time


def photographs(count=10):
    for name in NAMES:
        ours, errors, times = [], [], []
        for seed in range(TUNED, TUNED + count):
            rng = np.random.default_rng(seed)
            A, y, x, options = measured(photograph(rng, name), rng)
            ours.append(trial(A, y, x, options))
            corner = np.ma.masked_array(fft.ifftshift(y.data), fft.ifftshift(y.mask))
            z, time = baseline(corner, len(x), seed, (0.05, 0.1, 0.15, 0.2))
            errors.append(metrics.relative_error(z, np.pad(x, (0, len(x))), "subpixel"))
            times.append(time)
        yield {
            "case": name,
            **summary(ours),
            "worst_error": max(error for _, error, _ in ours),
            "baseline_found": int(np.sum(np.less_equal(errors, FOUND))),
            "baseline_error": float(np.median(errors)),
            "baseline_seconds": float(np.median(times)),
        }


def measured_ring():
    """From Hawk's examples (Filipe Maia and others). Some rows are empty, yet marked valid."""
    path = Path(os.environ["GRAHTP_TEST_DATA"], "ring", "ring.h5")
    amplitudes, valid = (np.squeeze(grahtp.io.load(f"{path}:{name}")) for name in ("real", "mask"))
    y = np.ma.masked_array(amplitudes.astype(float) ** 2, valid == 0)
    y[42:49] = np.ma.masked
    return y


def is_ring(x):
    """Whether nine tenths of it lie 5 to 11 pixels from a centre, and all round it."""
    x = np.pad(abs(x), (0, 24 * (len(x) < 64)))
    places = np.indices(x.shape) - len(x) // 2
    radius, angle = np.hypot(*places), np.arctan2(*places)
    band = (radius > 5) & (radius < 11.5)
    x = abs(metrics.align(x, band, "fourier"))
    sectors = np.histogram(angle[band], 8, weights=x[band])[0] / x.sum()
    return bool(sectors.sum() > 0.9 and sectors.min() > 0.06)


def ring(first=TUNED, count=30):
    y, A, runs = measured_ring(), grahtp.sensing.Fourier((40, 40), (98, 98)), []
    for seed in range(first, first + count):
        began = perf_counter()
        result = grahtp.solve(A, y, prior="compact", signal="nonnegative", threads=1, rng=seed)
        time, (z, other_time) = perf_counter() - began, baseline(y, 40, seed)
        runs.append((is_ring(result.x), result.success, is_ring(z), time, other_time))
    found, success, others, times, other_times = np.array(runs).T
    yield {
        "trials": count,
        "found": int(found.sum()),
        "success": int(success.sum()),
        "seconds": float(np.median(times)),
        "slowest": float(times.max()),
        "baseline_found": int(others.sum()),
        "baseline_seconds": float(np.median(other_times)),
    }


def volumes(count=3):
    """Each in a process of its own, for the sake of the peak memory."""
    script = (
        "from bench.objects import *; from bench.timing import peak_megabytes;"
        "rng = np.random.default_rng(int(sys.argv[1]));"
        "result, error, time = trial(*measured(particle(rng, 48, 64), rng, 1e9, 2));"
        "print(int(result.success), error, time, peak_megabytes())"
    )
    for seed in range(TUNED, TUNED + count):
        figures = subprocess.check_output([sys.executable, "-c", script, str(seed)]).split()
        yield dict(
            zip(("success", "error", "seconds", "peak_MB"), map(float, figures), strict=True)
        )


if __name__ == "__main__":
    makers = {"objects": kinds, "objects_photographs": photographs, "objects_volume": volumes}
    tables.main(**makers, **({"ring": ring} if "GRAHTP_TEST_DATA" in os.environ else {}))
