"""Fourier and coded diffraction with no start. Writes docs/results/fourier*.csv.

Points have sizes of 3 to 4 with random signs, and are padded twofold. Coded signals are complex
Gaussian, behind QPSK masks. The baseline is RRR with 32 starts and up to 5000 rounds.
"""

from functools import partial

import numpy as np
from scipy import fft

from bench import tables
from bench.seeds import fresh
from bench.timing import seconds
from grahtp import kernels, problems, sweep

# name: (problem, s, trials, shape of one transform)
CASES = {
    "Fourier, n = 64": (partial(problems.fourier, 64), 16, 40, 128),
    "Fourier, n = 64, denser": (partial(problems.fourier, 64), 20, 40, 128),
    "Fourier, n = 512": (partial(problems.fourier, 512), 30, 40, 1024),
    "Fourier, 32 x 32": (partial(problems.fourier, (32, 32)), 40, 40, (64, 64)),
    "two masks, 16 x 16": (
        partial(problems.coded_diffraction, (16, 16), 2),
        16,
        40,
        (16, 16),
    ),
    "four masks, 256 x 256": (
        partial(problems.coded_diffraction, (256, 256), 4),
        500,
        10,
        (256, 256),
    ),
}
LIMITS = {
    "n = 64": (64, (28, 32, 36)),
    "n = 512": (512, (60, 75, 90)),
    "32 x 32": ((32, 32), (130, 160, 190, 220)),
}


def one_fft(shape):
    """In double precision, within a batch, so that Python's overhead does not count."""
    batch = np.ones((max(1, 2**14 // np.prod(shape)), *np.atleast_1d(shape)), complex)
    return seconds(lambda: fft.fftn(batch, axes=range(1, batch.ndim)), 51) / len(batch)


def attempt(name, make, s, trials, method="auto"):
    options = {"options": {"threads": 1}, "log": tables.LOGS / "fourier.jsonl"}
    ambiguity = "phase" if "masks" in name else "fourier"
    records = sweep.run(
        fresh(make), [{"s": s}], {name: method}, trials, ambiguity=ambiguity, **options
    )
    time = float(np.median(tables.column(records, "time")))
    return {"case": name, "s": s, "trials": trials, **sweep.recovered(records), "seconds": time}


def plain_rrr(A, y, s, runs=32, rounds=5000):
    """The baseline: relaxed reflect-reflect in plain NumPy, in 1-D, and then the exact fit."""
    (m, n), amplitude = A.shape, np.sqrt(y[: len(y) // 2 + 1])
    V = np.random.default_rng(0).standard_normal((runs, m)) * np.sqrt(y.mean() / m)
    for _ in range(rounds):
        kept, P = np.argpartition(abs(V[:, :n]), -s, axis=1)[:, -s:], np.zeros_like(V)
        np.put_along_axis(P, kept, np.take_along_axis(V, kept, axis=1), axis=1)
        spectrum = fft.rfft(2 * P - V)
        step = fft.irfft(amplitude * spectrum / (abs(spectrum) + 1e-300), m) - P
        gap = np.linalg.norm(step, axis=1) / np.sqrt(y.mean())
        if gap.min() < 1e-3:
            break
        V += 0.5 * step
    return kernels.gauss_newton_step(A, y, P[gap.argmin(), :n], steps=4)


def main():
    rows = []
    for name, (make, s, trials, shape) in CASES.items():
        found = [attempt(name, make, s, trials)]
        if "n =" in name:
            found.append(attempt(f"{name}, plain NumPy", make, s, trials, plain_rrr))
        rows += [row | {"ffts": row["seconds"] / one_fft(shape)} for row in found]
        print(*rows[-len(found) :], sep="\n", flush=True)
    tables.write("fourier", rows)
    limits = [
        attempt(name, partial(problems.fourier, shape), s, 6)
        for name, (shape, sizes) in LIMITS.items()
        for s in sizes
    ]
    print(*limits, sep="\n")
    tables.write("fourier_limits", limits)


if __name__ == "__main__":
    main()
