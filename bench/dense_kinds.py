"""The verdict's kinds of matrix and of faulty data, for dense signals and for images.

As in kinds.py, the thresholds were set on TUNED, and HELD_OUT is only for the last run.
"""

from functools import partial

import numpy as np
from scipy import linalg

import grahtp
from bench import kinds, photographs
from bench.kinds import NOISES, Trial, between, either, spoil
from bench.matrices import QPSK
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier

READINGS = {"dense": (0.95, 8), "image": (0.08, 4)}  # for each real unknown
SIDES = {"dense": (3, 12), "image": (12, 25)}


def signal(prior, rng, side, real):
    if prior == "dense":
        return normal(rng, (side, side), "real" if real else "complex")
    x = photographs.detail(rng, side)
    return x if real else x * np.exp(1j * rng.uniform(0, 6) * photographs.detail(rng, side))


def posed(prior, make, rng, real=None, exact=kinds.EXACT_SHARE, ambiguity=None):
    real = rng.random() < 0.5 if real is None else real
    side = int(rng.integers(*SIDES[prior]))
    A = make(rng, max(12, round((2 - real) * side**2 * between(rng, *READINGS[prior]))), side**2)
    x = signal(prior, rng, side, real)
    x /= np.linalg.norm(x)
    noise = None if rng.random() < exact else str(rng.choice(NOISES))
    y, x = spoil(noise, abs(A @ x.ravel()) ** 2, x, rng)
    chosen = grahtp.priors.Image(x.shape) if prior == "image" else "dense"
    options = {"prior": chosen, "signal": "real" if real else "complex"}
    ambiguity = ambiguity or ("phase" if np.iscomplexobj(A) else "conjugate")
    return Trial(A, y, x, options, noise is None and prior == "dense", ambiguity)


def faulty(prior, spoiler, rng):
    clean = posed(prior, lambda rng, m, n: normal(rng, (m, n)), rng, exact=1)
    return clean._replace(y=spoiler(rng, clean.A, clean.x.ravel()), exact=False)


def taken_for_real(prior, rng):
    trial = posed(prior, kinds.alphabet(0.0, 1.0) if rng.random() < 0.5 else either, rng, False)
    return trial._replace(options=trial.options | {"signal": "real"})


def square(n):
    return (round(n**0.5),) * 2


def masks(letters):
    return lambda rng, m, n: CodedDiffraction(rng.choice(letters, (-(-m // n), *square(n))))


def defocus(rng, m, n):
    radius = np.hypot(*np.meshgrid(*(np.linspace(-1, 1, side) for side in square(n))))
    depths = np.linspace(-1, 1, 1 + m // n)[:, None, None] * rng.uniform(0.1, 0.6) * n**0.5
    return CodedDiffraction(np.exp(1j * depths * radius**2))


def padded(rng, m, n):
    return Fourier(square(n), [2 * side for side in square(n)])


def two_blocks(rng, m, n):
    """Two polarisations that never interfere."""
    return linalg.block_diag(normal(rng, (m // 2, n // 2)), normal(rng, (m - m // 2, n - n // 2)))


def few_complex(rng, m, n):
    return np.vstack([rng.choice([0.0, 1.0], (m - 4, n)), rng.choice(QPSK, (4, n))])


def low_rank(rng, m, n):
    rank = round(n * rng.uniform(0.3, 0.95))
    return normal(rng, (m, rank)) @ normal(rng, (rank, n))


def thin(rng, m, n):
    return either(rng, m, n) * (rng.random((m, n)) < between(rng, 0.05, 0.4))


MATRICES = {
    "Gaussian": either,
    "QPSK": kinds.alphabet(*QPSK),
    "signs": kinds.alphabet(-1.0, 1.0),
    "0/1": kinds.alphabet(0.0, 1.0),
    "0/1 and a few complex": few_complex,
    "row gains": lambda rng, m, n: either(rng, m, n) * 10 ** rng.uniform(-1, 1, (m, 1)),
    "column gains": lambda rng, m, n: either(rng, m, n) * 10 ** rng.uniform(-1, 1, n),
    "correlated columns": kinds.correlated,
    "sparse": thin,
    "low rank": low_rank,
    "repeated rows": lambda rng, m, n: np.tile(normal(rng, (m // 2, n)), (2, 1)),
    "two blocks": two_blocks,
    "banded": kinds.banded,
    "convolution": kinds.convolution,
    "coded diffraction": masks(QPSK),
    "amplitude masks": masks([0.0, 1.0]),
    "defocus": defocus,
}
FAULTS = {
    "background": lambda rng, A, x: kinds.light(rng, A, x) + between(rng, 0.02, 3),
    "amplitudes": lambda rng, A, x: abs(kinds.light(rng, A, x)) ** 0.5,
    "clipped": kinds.clipped,
    "hot pixels": kinds.hot_pixels,
    "heavy-tailed noise": kinds.heavy_tails,
    "miscalibrated A": kinds.miscalibrated,
    "camera noise": kinds.camera,
    "drifting gain": kinds.drift,
    "readings out of order": kinds.out_of_order,
    "eight bits": kinds.eight_bits,
    "dropouts": kinds.dropouts,
    "partly incoherent": kinds.incoherent,
    "afterglow": kinds.afterglow,
}
OTHER_MATRICES = {
    "0, 1 and -1": kinds.alphabet(0.0, 0.0, 1.0, -1.0),
    "unitary": kinds.unitary,
    "blurred speckle": kinds.blurred_speckle,
    "chirps": kinds.chirps,
    "near field": kinds.near_field,
    "masks of signs": masks([-1.0, 1.0]),
}
OTHER_FAULTS = {
    "flat field": kinds.flat_field,
    "crosstalk": kinds.crosstalk,
    "gamma": kinds.gamma,
}


def for_both_priors(matrices, faults):
    makers = {}
    for prior in READINGS:
        makers |= {f"{prior}, {k}": partial(posed, prior, make) for k, make in matrices.items()}
        makers |= {f"{prior}, {k}": partial(faulty, prior, spoil) for k, spoil in faults.items()}
    return makers


TUNED = for_both_priors(MATRICES, FAULTS)
for prior in READINGS:
    TUNED[f"{prior}, Fourier"] = partial(posed, prior, padded, ambiguity="fourier")
    TUNED[f"{prior}, complex taken for real"] = partial(taken_for_real, prior)
HELD_OUT = for_both_priors(OTHER_MATRICES, OTHER_FAULTS)
