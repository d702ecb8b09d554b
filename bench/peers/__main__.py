"""Writes peers.csv in docs/results. A pattern on the command line runs only some cases.

All solvers share one process on one core, and take each problem in turn. An error is relative,
at equal norms and up to the symmetries. The measured peak has no known answer, so its figure is the
misfit of the amplitudes.
"""

import os
import re
import sys
import zlib
from time import perf_counter

import numpy as np
import threadpoolctl

import grahtp
from bench import instruments, objects, tables
from bench.gate.cases import Trial, dense, gaussian, large, on
from bench.headline import FRESH
from bench.kinds import spoil
from bench.matrices import DATA
from bench.peers import pupils
from bench.peers.solvers import cohere, flow, ours, projections
from grahtp import problems
from grahtp.methods import PUBLISHED
from grahtp.sensing import CodedDiffraction, Fourier


def coded(rng):
    """Six octanary masks, as solvephase recommends."""
    shape = 6, 128, 128
    masks = 1j ** rng.integers(4, size=shape) * rng.choice([0.5**0.5, 3**0.5], shape, p=[0.8, 0.2])
    A, x = CodedDiffraction(masks), problems.normal(rng, shape[1:])
    return Trial(A, *spoil("500 photons", abs(A @ x) ** 2, x, rng), {"prior": "dense"})


def specimen(outlined):
    def make(rng):
        A, y, x, options = objects.measured(objects.small(rng), rng, beam_stop=0)
        options |= {"support": x != 0} if outlined else {}
        return Trial(A, y, x, options, ambiguity="subpixel")

    return make


def nanocrystal(rng):
    """Its strain turns the phase by up to a radian."""
    x = objects.particle(rng, 20, 32) * np.exp(1j * objects.texture(rng, 3, 5))
    return Trial(*objects.measured(x, rng, 1e8, 0, "complex"), ambiguity="subpixel")


def peak(rng):
    with np.load(DATA / "bragg" / "peak.npz") as file:
        y = np.ma.masked_array(file["counts"], ~file["valid"].astype(bool))
    return Trial(
        Fourier((32,) * 3, y.shape, centered=True), y, None, {"prior": "compact", "rng": rng}
    )


OURS, C = {"auto": ours()}, "complex"
SPARSE = OURS | {name: ours(name) for name in PUBLISHED}
FLOWS = OURS | {"solvephase": flow("raf"), "solvephase, L-BFGS": flow("lbfgs")}
PROJECTIONS = OURS | {"solvephase": projections(1), "solvephase, 16 starts": projections(16)}
BRAGG = OURS | {"cohere": cohere(0.1), "cohere, threshold 0.2": cohere(0.2)}
# name: (problem, solvers, trials, the error up to which an answer is right)
CASES = {
    "sparse, exact": (on(large, 20), SPARSE, 20, 1e-6),
    "sparse, complex x, 30 dB": (on(large, 20, C, "30 dB"), SPARSE, 10, 0.1),
    "sparse, phase shifters": (on(instruments.phases(4), 20, C), SPARSE, 5, 1e-6),
    "dense, exact": (dense(gaussian(1536, 256), prior="dense"), FLOWS, 10, 1e-5),
    "dense, 30 dB": (dense(gaussian(1536, 256), "30 dB", prior="dense"), FLOWS, 10, 0.1),
    "six masks, 500 photons": (coded, FLOWS, 5, 0.1),
    "object, support known": (specimen(True), PROJECTIONS, 8, 0.1),
    "object, support unknown": (specimen(False), PROJECTIONS, 8, 0.1),
    "nanocrystal": (nanocrystal, BRAGG, 4, 0.3),
} | ({"measured Bragg peak": (peak, BRAGG, 3, 0.15)} if DATA.exists() else {})


def error(trial, x):
    x = np.asarray(x)
    if trial.x is None:
        found, used = np.fft.fftshift(abs(np.fft.fftn(x, trial.y.shape, range(3)))), ~trial.y.mask
        pair = found[used], np.sqrt(trial.y.data[used].astype(float))
    else:  # a peer returns the whole padded grid
        pair = x, np.pad(trial.x, [(0, a - b) for a, b in zip(x.shape, trial.x.shape, strict=True)])
    first, second = (z / (np.linalg.norm(z) or 1) for z in pair)
    return grahtp.metrics.relative_error(first, second, trial.ambiguity)


def rows(name):
    make, solvers, trials, bound = CASES[name]
    outcomes = {solver: [] for solver in solvers}
    for number in range(trials):
        trial = make(np.random.default_rng([FRESH, zlib.crc32(name.encode()), number]))
        for solver, solve in solvers.items():
            began = perf_counter()
            x = solve(trial._replace(x=None))
            outcomes[solver].append((perf_counter() - began, error(trial, x)))
    for solver, (seconds, errors) in (
        (key, np.transpose(value)) for key, value in outcomes.items()
    ):
        yield {
            "case": name,
            "solver": solver,
            "trials": trials,
            "right": int(np.sum(errors <= bound)),
            "median_error": float(np.median(errors)),
            "median_ms": 1e3 * float(np.median(seconds)),
        }


def main(pattern=""):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ["SOLVEPHASE_FFT_WORKERS"] = "1"
    threadpoolctl.threadpool_limits(1)
    found = []
    for name in filter(re.compile(pattern).search, CASES):
        for row in rows(name):
            print(row, flush=True)
            found.append(row)
    if not pattern:
        tables.write("peers", found)
    if re.search(pattern, "pupils"):
        pupils.main()


if __name__ == "__main__":
    main(*sys.argv[1:])
