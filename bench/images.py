"""Photographs, beside amplitude flow with total variation; and how time and memory grow.

Writes images.csv, image_sizes.csv and the figure of docs/priors.md. The baseline gets the best of
its weights for each photograph, by the true error. Its time without a denoiser bounds what
compiling that could gain.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import threadpoolctl

import grahtp
from bench import baselines, figures, photographs, tables
from bench.matrices import QPSK
from bench.timing import peak_megabytes, seconds
from grahtp._parallel import cores
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction
from grahtp.sensing.convert import as_sensing

FRESH = 27182  # nothing was tuned on the problems of this seed
PHOTONS = 1000
CASES = {"Gaussian, m = n / 2": (32, 0), "one mask": (128, 1), "four masks": (128, 4)}
WEIGHTS = 1e-4, 2.5e-4, 5e-4, 1e-3, 2e-3, 4e-3  # the baseline gets the best for each problem


def posed(name, side, masks):
    """A, the counts, the photons for each unit of intensity, and the photograph."""
    rng, x = np.random.default_rng([FRESH, side, masks]), photographs.shrunk(name, side)
    if masks:
        A = CodedDiffraction(rng.choice(QPSK, (masks, side, side)))
    else:
        A = normal(rng, (x.size // 2, x.size))
    y = abs(A @ x.ravel()) ** 2
    return A, rng.poisson(PHOTONS / y.mean() * y), PHOTONS / y.mean(), x


def ours(A, counts, flux, shape):
    prior = grahtp.priors.Image(shape)
    return grahtp.solve(A, counts, prior=prior, signal="nonnegative", threads=1).x / np.sqrt(flux)


def psnr(estimate, x):
    """Against a peak of 1."""
    return float(-10 * np.log10(np.mean((estimate - x) ** 2)))


def comparison():
    """The aim is to be at least three times as fast as the baseline."""
    figure, axes = figures.panels(3, 3, (2.6, 2.75))
    for (case, (side, masks)), name in product(CASES.items(), photographs.NAMES):
        A, counts, flux, x = posed(name, side, masks)
        norm = len(counts) if masks else np.linalg.norm(A, 2) ** 2
        flow = partial(baselines.amplitude_flow, as_sensing(A), norm, counts / flux, x.shape)
        solve = partial(ours, A, counts, flux, x.shape)
        with threadpoolctl.threadpool_limits(1), cores.using(1):
            tried = {weight: flow(weight) for weight in WEIGHTS}
            weight = max(tried, key=lambda weight: psnr(tried[weight], x))  # noqa: B023
            bare = partial(flow, weight, denoise=lambda image, *_: image)
            calls = solve, partial(flow, weight), bare
            own, other, products = np.median([list(map(seconds, calls)) for _ in range(3)], axis=0)
        estimate = solve()
        if name == "camera":
            row = axes[list(CASES).index(case)]
            shown = {case: x, "image prior": estimate, "amplitude flow": tried[weight]}
            for ax, (title, image) in zip(row, shown.items(), strict=True):
                ax.imshow(image, cmap="gray", vmin=0, vmax=1)
                title += "" if image is x else f", {psnr(image, x):.1f} dB"
                ax.set(title=title, xticks=[], yticks=[])
        yield {
            "case": case,
            "photograph": name,
            "psnr": psnr(estimate, x),
            "seconds": own,
            "baseline_psnr": psnr(tried[weight], x),
            "baseline_seconds": other,
            "baseline_weight": weight,
            "baseline_seconds_without_denoiser": products,
            "times_as_fast": other / own,
        }
    figures.save(figure, "images", legend=False)


def one_size(side):
    A, counts, flux, x = posed("camera", side, 1)
    solve = partial(ours, A, counts, flux, x.shape)
    quality, time = psnr(solve(), x), seconds(solve, 5)
    unit = 1e9 * time / (x.size * np.log2(x.size))
    row = {"side": side, "psnr": quality, "seconds": time, "ns_per_n_log_n": unit}
    return row | {"peak_MB": peak_megabytes()}


def sizes():
    for side in (64, 128, 256, 512):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(one_size, side).result()


if __name__ == "__main__":
    tables.main(images=comparison, image_sizes=sizes)
