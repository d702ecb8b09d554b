"""In-line holograms beside the usual scripts. Writes docs/results/hologram*.csv and a figure.

The constants were set on other problems, and on the measured beads. Holograms are simulated
without grahtp, on a wider grid unless they are called periodic. Lengths are in micrometres.
"""

import subprocess
import sys

import numpy as np
from scipy import fft, ndimage

import grahtp
from bench import figures, tables
from bench.matrices import DATA
from bench.objects import TUNED
from bench.optics_baselines import kernels, multi_height, particles
from bench.timing import peak_megabytes, timed
from grahtp.sensing import Propagation

PIXEL, WAVELENGTH, SEEDS = 1.55, 0.515 / 1.45, range(TUNED, TUNED + 10)
BEADS_DISTANCE, BEADS = 2347, [(275, 353), (404, 343), (53, 20), (61, 55), (481, 190)]


def read(intensity, rng, photons):
    return rng.poisson(photons * intensity) + rng.normal(0, 3, intensity.shape)


def discs(rng, side=256, count=30, radii=(2, 5), planes=1, phase=False):
    """The scattered field of discs that absorb half to all of the amplitude, or shift its phase."""
    x, (rows, columns) = np.zeros((planes, side, side), complex), np.indices((side, side))
    for row, column in rng.uniform(8, side - 8, (count, 2)):
        value = np.expm1(1j * rng.uniform(0.5, 1.5)) if phase else -rng.uniform(0.5, 1)
        x[rng.integers(planes), np.hypot(rows - row, columns - column) < rng.uniform(*radii)] = (
            value
        )
    return x


def hologram(x, distances, rng, photons=1000, periodic=False):
    side = x.shape[-1]
    grid = side if periodic else 3 * side
    spectrum = kernels(grid, PIXEL, WAVELENGTH, distances) * fft.fft2(x, (grid, grid))
    return read(abs(1 + fft.ifft2(spectrum.sum(axis=0))[:side, :side]) ** 2, rng, photons)


def specimen(rng, distances, side=256, grain=4, radians=0.15, periodic=False, photons=1000):
    """The frames of a smooth phase object under a power that drifts by 10%, and its phase."""
    grid = side if periodic else 2 * side
    phase = ndimage.gaussian_filter(rng.standard_normal((grid, grid)), grain, mode="wrap")
    phase *= radians / phase.std()
    fields = fft.ifft2(kernels(grid, PIXEL, WAVELENGTH, distances) * fft.fft2(np.exp(1j * phase)))
    drift = rng.uniform(0.9, 1.1, (len(distances), 1, 1))
    return read(drift * abs(fields[:, :side, :side]) ** 2, rng, photons), phase[:side, :side]


def error(found, x):
    return float(np.linalg.norm(found.ravel() - x.ravel()) / np.linalg.norm(x))


def phase_error(transmission, phase):
    found = np.angle(transmission / transmission.mean())
    return error(found - found.mean(), phase - phase.mean())


def summary(name, runs):
    names = "error", "expected_error", "seconds", "baseline_error", "baseline_seconds"
    success, *columns = np.transpose(runs)
    medians = dict(zip(names, np.median(columns, axis=1).tolist(), strict=True))
    better = int(np.sum(columns[0] <= columns[3]))
    return {
        "case": name,
        "trials": len(runs),
        "success": int(success.sum()),
        "closer": better,
    } | medians


PARTICLES = {
    "30 discs": ({}, {}),
    "30 discs, periodic": ({}, {"periodic": True}),
    "30 discs, 100 photons": ({}, {"photons": 100}),
    "200 discs": ({"count": 200}, {}),
    "30 clear discs": ({"phase": True}, {}),
    "30 discs at five depths": ({"planes": 5}, {}),
}


def sparse():
    for name, (objects, camera) in PARTICLES.items():
        runs, depths = [], 200 * np.arange(objects.get("planes", 1))
        for rng in map(np.random.default_rng, SEEDS):
            y = hologram(x := discs(rng, **objects), 1000 + depths, rng, **camera)
            A = Propagation(y.shape, PIXEL, WAVELENGTH, 1000, depths=depths)
            result, seconds = timed(grahtp.solve, A, y, fit="reference", threads=1)
            other, others = timed(particles, y, kernels(256, PIXEL, WAVELENGTH, 1000 + depths))
            own = error(result.x / result.fitted["reference"], x)
            runs.append(
                [result.success, own, result.expected_error, seconds, error(-other, x), others]
            )
        yield summary(name, runs)


def extended():
    for count, periodic in (3, False), (4, False), (4, True):
        runs, distances = [], np.array([300, 450, 700, 1000])[-count:]
        for rng in map(np.random.default_rng, SEEDS):
            y, phase = specimen(rng, distances, periodic=periodic)
            A = Propagation(y.shape[1:], PIXEL, WAVELENGTH, distances)
            result, seconds = timed(grahtp.solve, A, y, prior="dense", fit="reference", threads=1)
            other, others = timed(multi_height, y, kernels(256, PIXEL, WAVELENGTH, distances))
            own = phase_error(result.x + result.fitted["reference"], phase)
            runs.append(
                [
                    result.success,
                    own,
                    result.expected_error,
                    seconds,
                    phase_error(other, phase),
                    others,
                ]
            )
        yield summary(f"{count} heights" + ", periodic" * periodic, runs)


def large_discs(transmission):
    """The number of the five beads at which the transmission is low over a radius of 12 pixels."""
    rows, columns = np.indices(transmission.shape)
    near = (np.hypot(rows - row, columns - column) < 12 for row, column in BEADS)
    return sum(bool(np.mean(abs(transmission[mask]) < 0.6) > 0.8) for mask in near)


def beads():
    """Viktor-Adam Koropecký's measured hologram."""
    y = grahtp.io.load(DATA / "hologram" / "beads.png")
    for guess, fit in (BEADS_DISTANCE, ["reference"]), (2200, ["reference", "distance"]):
        A = Propagation(y.shape, PIXEL, WAVELENGTH, guess)
        result, seconds = timed(grahtp.solve, A, y, fit=fit, threads=1)
        yield {
            "guess": guess,
            "distance": guess + result.fitted.get("distance", 0.0),
            "success": result.success,
            "discs": large_discs(1 + result.x / result.fitted["reference"]),
            "expected_error": result.expected_error,
            "seconds": seconds,
            "baseline_seconds": timed(particles, y, kernels(512, PIXEL, WAVELENGTH, [guess]))[1],
        }


def one_size(side):
    rng, x = np.random.default_rng(TUNED), np.zeros((side, side), bool)
    x.flat[rng.choice(x.size, 30 * x.size // 256**2)] = True
    x = np.float32(-0.8) * ndimage.binary_dilation(x, iterations=3)
    y = read(abs(1 + Propagation(side, PIXEL, WAVELENGTH, 1000).forward(x.ravel())) ** 2, rng, 1000)
    A = Propagation(side, PIXEL, WAVELENGTH, 1000)
    result, seconds = timed(grahtp.solve, A, y, fit="reference", threads=1)
    peak = peak_megabytes()
    print(len(result.support), error(result.x / result.fitted["reference"], x), seconds, peak)


def sizes():
    """Each size has a process of its own, whose peak memory includes the simulation."""
    for side in 256, 512, 1024, 2048:
        command = [sys.executable, "-c", f"from bench.holograms import one_size; one_size({side})"]
        nonzeros, found, seconds, peak = map(float, subprocess.check_output(command).split())
        per_unit = 1e9 * seconds / (side**2 * np.log2(side**2))
        measured = {"error": found, "seconds": seconds, "ns_per_n_log_n": per_unit, "peak_mb": peak}
        yield {"side": side, "nonzeros": int(nonzeros)} | measured


def draw():
    rng = np.random.default_rng(TUNED)
    y, A = hologram(discs(rng), [1000], rng), Propagation(256, PIXEL, WAVELENGTH, 1000)
    result = grahtp.solve(A, y, fit="reference")
    images = {
        "Simulated hologram": y,
        "Propagated back, with its twin": abs(1 + A.H @ (np.sqrt(y / np.median(y)) - 1).ravel()),
        "Recovered transmission": abs(1 + result.x / result.fitted["reference"]),
    }
    figure, axes = figures.panels(1, 3, (3.4, 3.4))
    for ax, (title, image) in zip(axes[0], images.items(), strict=True):
        ax.imshow(image.reshape(y.shape), cmap="gray", extent=(0, 256 * PIXEL, 256 * PIXEL, 0))
        ax.set(title=title, xlabel="µm")
    figures.save(figure, "hologram", legend=False)


if __name__ == "__main__":
    measured = {"hologram_beads": beads} if DATA.exists() else {}
    tables.main(holograms=sparse, hologram_heights=extended, hologram_sizes=sizes, **measured)
    draw()
