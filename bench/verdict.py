"""Is `success` honest, are the error bars right, and how near the best possible is a noisy fit?

Writes verdict.csv, verdict_kinds.csv, error_bars.csv and oracle.csv in docs/results.
"""

import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from unittest import mock

import numpy as np

import grahtp
from bench import dense_kinds, kinds, objects, tables
from grahtp import kernels, problems, sweep
from grahtp._problem import budget

FRESH = 24680  # no limit was set on the problems of this seed
CALIBRATED = ("30 dB", "10 dB", "1000 photons", "3 photons")
SPARSE_EFFORT = 2e10  # operations: about half a second, which makes wrong answers cheap
TRIALS = {"sparse": 80, "published": 30, "dense": 80, "image": 40, "object": 6, "crystal": 12}


def extended(make):
    return lambda rng: kinds.Trial(*make(rng), exact=False, ambiguity="subpixel")


def crystal(atoms, photons):
    def make(rng):
        options = {"s": 8 * atoms, "signal": "nonnegative"}
        return *problems.crystal(atoms, (96, 96), photons=photons, rng=rng), options

    return extended(make)


SPARSE, DENSE = kinds.TUNED | kinds.HELD_OUT, dense_kinds.TUNED | dense_kinds.HELD_OUT
HELD_OUT = kinds.HELD_OUT | dense_kinds.HELD_OUT
KINDS = {
    "sparse": SPARSE,
    "published": SPARSE,
    "dense": {kind: make for kind, make in DENSE.items() if kind.startswith("dense")},
    "image": {kind: make for kind, make in DENSE.items() if kind.startswith("image")},
    "object": {kind: extended(make) for kind, make in objects.KINDS.items()},
    "crystal": {f"{n} atoms, {p} photons": crystal(n, p) for n in (15, 100) for p in (3, 300)},
}


def trial(group, kind, number):
    """One solve, and what it was worth."""
    rng = np.random.default_rng([FRESH, zlib.crc32(kind.encode()), number])
    A, y, x, options, exact, ambiguity = KINDS[group][kind](rng)
    if group == "published":
        options["method"] = str(rng.choice(list(grahtp.methods.PUBLISHED)))
    elif group == "sparse" and rng.random() < 0.3 and kind != "too small an s":
        options["s"] = None
    with mock.patch.object(budget, "EFFORT", SPARSE_EFFORT if kind in SPARSE else budget.EFFORT):
        result = grahtp.solve(A, y, threads=1, **options)
    error = grahtp.metrics.relative_error(result.x.reshape(x.shape), x, ambiguity)
    # Every object and crystal has these two ambiguities, and its error is taken up to them.
    named = set(result.ambiguities) - ({"shift", "reversal"} if ambiguity == "subpixel" else set())
    right, claimed = error <= (1e-6 if exact else 0.2), result.success and not named
    return {
        "group": group,
        "kind": kind,
        "held_out": kind in HELD_OUT,
        "unambiguous_successes": claimed,
        "error_over_0.2": claimed and error > 0.2,
        "error_over_0.3": claimed and error > 0.3,
        "error_over_3_expected": claimed and error > max(3 * result.expected_error, 1e-6),
        "right": right,
        "right_but_failure": right and not result.success,
    }


@cache
def trials():
    jobs = [(g, kind, k) for g, names in KINDS.items() for kind in names for k in range(TRIALS[g])]
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(trial, *zip(*jobs, strict=True), chunksize=4))


def counts(records):
    return {key: sum(bool(record[key]) for record in records) for key in list(records[0])[3:]}


def error_bars(count=200):
    """The root mean square of error / stderr on the support, and the median error / expected."""
    rows = []
    for noise, signal, told in product(CALIBRATED, ("real", "complex"), (True, False)):
        scores, ratios = [], []
        for number in range(count):
            rng = np.random.default_rng([FRESH, number])
            (m, n), s = kinds.size(rng), int(rng.integers(3, 13))
            A, y, x = problems.gaussian(n, m + 40 * s, s, signal=signal, rng=rng)
            y, x = kinds.spoil(noise, y, x, rng)
            result = grahtp.solve(A, y, s if told else None, signal=signal, threads=1)
            if result.success:
                miss = grahtp.metrics.align(result.x, x) - x
                scores += [*abs(miss[result.support]) / result.stderr[result.support]]
                ratios.append(np.linalg.norm(miss) / np.linalg.norm(x) / result.expected_error)
        row = {"noise": noise, "signal": signal, "s_given": told, "successes": len(ratios)}
        rms = float(np.sqrt(np.mean(np.square(scores))))
        rows.append(row | {"over_stderr": rms, "over_expected": float(np.median(ratios))})
    return rows


def oracle(trials=30):
    """Median errors beside that of Gauss-Newton told the true support and started at the truth."""
    rows = []
    for snr in (10, 15, 20):
        errors = []
        for seed in range(trials):
            A, y, x = problems.gaussian(3000, 2000, 20, snr=snr, rng=[snr, seed])
            estimates = [kernels.gauss_newton_step(A, y, x, steps=10)]
            estimates += [
                grahtp.solve(A, y, 20, signal="real", method=m).x for m in ("auto", "grahtp")
            ]
            errors.append([grahtp.metrics.relative_error(z, x) for z in estimates])
        told, auto, paper = np.median(errors, axis=0)
        rows.append(
            {
                "snr": snr,
                "trials": trials,
                "told": told,
                "auto": auto / told,
                "grahtp": paper / told,
            }
        )
    return rows


if __name__ == "__main__":
    tables.main(
        oracle=oracle,
        error_bars=error_bars,
        verdict=lambda: sweep.summarise(trials(), ["group", "held_out"], counts),
        verdict_kinds=lambda: sweep.summarise(trials(), ["group", "kind", "held_out"], counts),
    )
