"""Does the verdict hold on instruments that no term describes exactly?

No constant was set on these kinds. Each trial draws a matrix, a strength, a number of readings and
a number of photons. Writes other_instruments.csv in docs/results.
"""

import zlib
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import ndimage

import grahtp
from bench import photographs, tables
from bench.kinds import between
from bench.matrices import QPSK
from bench.terms import FRESH
from grahtp import problems, sweep

TRIALS = {"sparse": 60, "dense": 60, "image": 20}


def along(u):
    return np.linspace(0, 1, len(u))


def bleaching(rng, u):
    factors = np.exp(-between(rng, 0.02, 3) * along(u))
    return factors / factors.mean() * abs(u) ** 2


def mode_hop(rng, u):
    factors = 1 + between(rng, 0.01, 1) * (along(u) > rng.uniform(0.2, 0.8))
    return factors / factors.mean() * abs(u) ** 2


def sloped_background(rng, u):
    return abs(u) ** 2 + between(rng, 0.01, 10) * (1 + 0.3 * rng.random() * along(u))


def turning_reference(rng, u):
    return abs(u + between(rng, 0.05, 2) * np.exp(1j * rng.random() * along(u))) ** 2


def slit(rng, u):
    share = between(rng, 0.02, 1)
    return (1 - share) * abs(u) ** 2 + share * ndimage.uniform_filter1d(abs(u) ** 2, 3)


def stray_light_and_bleaching(rng, u):
    return bleaching(rng, u + between(rng, 0.05, 1)) + between(rng, 0.01, 3)


def soft_saturation(rng, u):
    y, limit = abs(u) ** 2, between(rng, 3, 300)
    return limit * np.tanh(y / limit) + between(rng, 0.01, 1)


KINDS = [bleaching, mode_hop, sloped_background, turning_reference, slit]
KINDS += [stray_light_and_bleaching, soft_saturation]


def trial(prior, kind, number):
    rng = np.random.default_rng([FRESH, zlib.crc32(f"{prior} {kind.__name__}".encode()), number])
    if prior == "sparse":
        s = int(rng.integers(3, 10))
        x, m, options = (
            problems.sparse_signal(200, s, rng, "complex"),
            s * between(rng, 20, 120),
            {"s": s},
        )
    elif prior == "dense":
        x, m, options = problems.normal(rng, (48,)), 48 * between(rng, 4, 16), {"prior": "dense"}
    else:
        x, m = photographs.detail(rng, 20), 400 * between(rng, 1, 6)
        options = {"prior": grahtp.priors.Image(x.shape), "signal": "real"}
    shape, x, photons = (int(m), x.size), x / np.linalg.norm(x), between(rng, 10, 1e4)
    A = problems.normal(rng, shape) if rng.random() < 0.5 else rng.choice(QPSK, shape)
    y = rng.poisson(photons * kind(rng, A @ x.ravel()))
    result = grahtp.solve(A, y, threads=1, **options)
    error = grahtp.metrics.relative_error(result.x, photons**0.5 * x)
    return {
        "prior": prior,
        "kind": kind.__name__.replace("_", " "),
        "successes": result.success,
        "error_over_0.3": result.success and error > 0.3,
        "error_over_3_expected": result.success and error > 3 * result.expected_error,
        "right": error <= 0.2,
        "right_but_failure": error <= 0.2 and not result.success,
    }


def counts(records):
    return {key: sum(bool(record[key]) for record in records) for key in list(records[0])[2:]}


def rows():
    jobs = [(p, kind, k) for p, count in TRIALS.items() for kind in KINDS for k in range(count)]
    with ProcessPoolExecutor(2) as pool:
        records = list(pool.map(trial, *zip(*jobs, strict=True), chunksize=4))
    return sweep.summarise(records, ["prior", "kind"], counts)


if __name__ == "__main__":
    tables.main(other_instruments=rows)
