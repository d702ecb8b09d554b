"""grahtp demo: points behind a scattering medium, or the image experiment of the paper."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from grahtp import metrics, plot, problems
from grahtp._result import Result
from grahtp._solve import solve
from grahtp._types import Array, power
from grahtp.io.writing import replacing
from grahtp.plot._panels import Colours, Coordinates, Panel, image, laid_out
from grahtp.sensing import Wavelet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Outcome = tuple[Result, Callable[[], "Figure"]]  # the result, and a function that draws it

POINTS, SCENE, FRAME = 30, (64, 64), (48, 48)
PHOTONS, STRAY_PHOTONS = 450, 50  # in a pixel, on average
NOISE_ELECTRONS, GAIN, BLACK_LEVEL, CEILING, DEAD_PIXELS = 3, 0.5, 100, 1023, 8


def run(arguments: Namespace) -> int:
    folder = Path(arguments.out)
    folder.mkdir(parents=True, exist_ok=True)
    result, draw = photograph() if arguments.paper else scattering()
    try:
        figure = draw()
    except ImportError as error:
        print(f"No picture: {error}")
    else:
        with replacing(folder / "demo.png") as file:
            figure.savefig(file, format="png", dpi=90)
        print(f"Saved {folder / 'demo.png'}")
    return 0 if result.success else 1


def scattering() -> Outcome:
    """Recover points from one raw camera frame of their speckle, and print the verdict."""
    A, frame, scene = _speckle(np.random.default_rng(0))
    print(
        f"A simulated camera records the speckle of {POINTS} points behind a scattering medium.\n"
        f"Its {frame.size} pixels have shot noise, read noise, a black level and stray light, and\n"
        f"some are saturated or dead. The scene has {scene.size} pixels.\n\n"
        '    result = grahtp.solve(A, frame, signal="real")\n'
    )
    began = perf_counter()
    result = solve(A, frame, signal="real")
    seconds = perf_counter() - began
    estimate = metrics.align(result.x, scene.ravel()).reshape(SCENE)
    error = metrics.relative_error(estimate, scene)
    verdict = "Success" if result.success else "No success"
    errors = f"expected error {result.expected_error:.2%}, true error {error:.2%}"
    print(f"{verdict} after {seconds:.2f} s: {errors}.")
    print(result.message.replace(". ", ".\n"), end="\n\n")
    print(*result.checks, sep="\n", end="\n\n")

    counts = Colours("magma", 0, CEILING, "counts")
    amplitudes = Colours("viridis", 0, scene.max(), "amplitude")
    panels: list[Panel] = [
        partial(image, frame, counts, Coordinates(), "Raw camera frame"),
        partial(image, estimate, amplitudes, Coordinates(), "Recovered scene"),
        partial(image, scene, amplitudes, Coordinates(), "True scene"),
    ]
    return result, partial(laid_out, [panels], f"{verdict}: {errors}")


def _speckle(rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return a transmission matrix, a 10-bit frame, and the spiral of points that made it.

    The scene is scaled so that `abs(A @ scene.ravel())**2` is in the camera's counts.
    """
    angles, scene = np.sqrt(np.linspace(4, 170, POINTS)), np.zeros(SCENE)
    spiral = 2.2 * angles * [np.sin(angles), np.cos(angles)] + SCENE[0] // 2
    scene[tuple(np.rint(spiral).astype(int))] = rng.uniform(1, 3, POINTS)
    scene *= np.sqrt(PHOTONS) / np.linalg.norm(scene)
    A = problems.normal(rng, (FRAME[0] * FRAME[1], scene.size))
    photons = power(A @ scene.ravel() + np.sqrt(STRAY_PHOTONS))
    electrons = rng.normal(rng.poisson(photons), NOISE_ELECTRONS)
    frame = np.minimum(np.rint(GAIN * electrons + BLACK_LEVEL), CEILING).astype(np.uint16)
    frame[rng.choice(frame.size, DEAD_PIXELS, replace=False)] = 0
    return A, frame.reshape(FRAME), np.sqrt(GAIN) * scene


def photograph() -> Outcome:
    """Repeat the paper's image experiment with its own algorithm, on PyWavelets' photograph."""
    A, y, truth = problems.photograph()
    print(f"GraHTP recovers a 64 x 64 photograph from {len(y)} simulated noisy intensities.")
    began = perf_counter()
    result = solve(A, y, 400, method="grahtp", signal="real", basis=Wavelet(truth.shape))
    seconds = perf_counter() - began
    print(f"PSNR {metrics.psnr(result.x, truth):.1f} dB in {seconds:.2f} s. {result.message}")
    return result, partial(plot.comparison, result, truth)
