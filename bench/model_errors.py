"""What do errors of the model that no term explains do to the verdict and to the error bars?

Writes model_errors.csv in docs/results.
"""

import zlib
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import ndimage

import grahtp
from bench import tables
from bench.terms import FRESH
from grahtp.problems import normal, sparse_signal
from grahtp.sensing import CodedDiffraction


def signal(rng, n, prior):
    if prior == "dense":
        return normal(rng, (n,)) / n**0.5, {"prior": "dense"}
    x = sparse_signal(n, 5, rng, "complex")
    return x / np.linalg.norm(x), {"s": 5}


def smooth_noise(rng, shape, width):
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return noise / noise.std()


def modulator(spoil):
    """Random phase patterns, and 1000 photons in the mean reading."""

    def make(rng, prior):
        phases = 2 * np.pi * rng.random((512, 64))
        x, options = signal(rng, 64, prior)
        x = x * 1000**0.5
        return np.exp(1j * phases), rng.poisson(spoil(rng, phases, x)), x, options

    return make


def stroke(factor):
    return modulator(lambda rng, phases, x: abs(np.exp(1j * factor * phases) @ x) ** 2)


def slip(share):
    def spoil(rng, phases, x):
        y, first = abs(np.exp(1j * phases) @ x) ** 2, round((1 - share) * len(phases))
        return np.r_[y[:first], np.roll(y, 1)[first:]]

    return modulator(spoil)


def flicker(rng, phases, x):
    return abs(np.exp(1j * phases) @ x) ** 2 * np.exp(0.1 * smooth_noise(rng, len(phases), 5))


def fluorescence(rng, phases, x):
    """The entries shine on their own, in proportion to the speckle that lights them."""
    speckle = np.exp(1j * phases) @ normal(rng, (64, 64)) / 8
    return abs(speckle) ** 2 @ abs(x) ** 2


def scan(rng, prior):
    """Neighbouring rows of A are alike, and so are the errors of neighbouring readings."""
    A = ndimage.gaussian_filter1d(normal(rng, (2048, 32)), 3, axis=0, mode="wrap")
    x, options = signal(rng, 32, prior)
    y = abs(A @ x) ** 2
    return A, y + 0.05 * y.mean() * smooth_noise(rng, len(y), 5), x, options


def focal_stack(rng, prior):
    """Five frames through focus, on a camera whose gain varies smoothly by 5%."""
    u, v = np.meshgrid(*[np.arange(-16, 16) / 7] * 2)
    inside, radius = u**2 + v**2 <= 1, u**2 + v**2
    A = CodedDiffraction(np.exp(1j * np.multiply.outer(np.arange(-6, 7, 3), radius)), centered=True)
    x = 8 * inside * np.exp(0.5j * smooth_noise(rng, u.shape, 3))
    gain = 1 + 0.05 * smooth_noise(rng, A.pattern_shape, (0, 2, 2))
    y = rng.poisson(gain * abs(A @ x).reshape(gain.shape) ** 2)
    return A, y, x, {"prior": prior, "support": inside}


KINDS = {
    "phase stroke 5% off": stroke(1.05),
    "phase stroke 20% over": stroke(1.2),
    "phase stroke 20% under": stroke(0.8),
    "last 5% slip by one": slip(0.05),
    "last 30% slip by one": slip(0.3),
    "last 50% slip by one": slip(0.5),
    "all slip by one": slip(1),
    "fluorescence": modulator(fluorescence),
    "flicker": modulator(flicker),
    "correlated rows and noise": scan,
    "uneven gain in a focal stack": focal_stack,
}


def trial(kind, prior, number, seed=FRESH):
    rng = np.random.default_rng([seed, zlib.crc32(f"{kind} {prior}".encode()), number])
    A, y, x, options = KINDS[kind](rng, prior)
    result = grahtp.solve(A, y, threads=1, **options)
    miss = (grahtp.metrics.align(result.x, x) - x).ravel()
    scores = abs(miss[result.support]) / result.stderr[result.support]
    return result, np.linalg.norm(miss) / np.linalg.norm(x), scores


def rows(trials=40, seed=FRESH):
    cases = [(kind, prior) for kind in KINDS for prior in ("sparse", "dense")]
    with ProcessPoolExecutor(2) as pool:
        for kind, prior in (case for case in cases if case != (list(KINDS)[-1], "sparse")):
            jobs = zip(*[(kind, prior, number, seed) for number in range(trials)], strict=True)
            solved = list(pool.map(trial, *jobs))
            claimed = [one for one in solved if one[0].success]
            scores = np.concatenate([[], *(scores for *_, scores in claimed)])
            ratios = [error / result.expected_error for result, error, _ in claimed]
            yield {
                "kind": kind,
                "prior": prior,
                "trials": trials,
                "error": float(np.median([error for _, error, _ in solved])),
                "successes": len(claimed),
                "error_over_0.3": sum(bool(error > 0.3) for _, error, _ in claimed),
                "error_over_3_expected": sum(bool(ratio > 3) for ratio in ratios),
                "over_expected": float(np.median(ratios or np.nan)),
                "beyond_3_stderr": float(np.mean(scores > 3)) if claimed else np.nan,
                "false_advice": sum("seems" in result.message for result, *_ in solved),
            }


if __name__ == "__main__":
    tables.main(model_errors=rows)
