"""Is `success` honest, are the error bars right, and how near the best possible is a noisy fit?

Writes verdict.csv, verdict_whole.csv, error_bars.csv and oracle.csv in docs/results.
A twin is a wrong answer that gives the light of the true signal.
"""

import zlib
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from time import perf_counter

import numpy as np

import grahtp
from bench import kinds, tables, dense_kinds
from grahtp import kernels, problems, sweep

SPARSE, WHOLE = kinds.TUNED | kinds.HELD_OUT, dense_kinds.TUNED | dense_kinds.HELD_OUT
KINDS = SPARSE | WHOLE
FRESH = 24680  # no threshold was set on the problems of this seed
CALIBRATED = ("30 dB", "10 dB", "1000 photons", "3 photons")
SECONDS = 0.5  # for a sparse solve, which makes wrong answers cheap


def trial(kind, seed, number):
    """One solve, and what it was worth."""
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode()), number])
    A, y, x, options, exact, ambiguity = KINDS[kind](rng)
    if kind in SPARSE and number % 3 == 2:
        options["method"] = str(rng.choice(list(grahtp.methods.PUBLISHED)))
    elif kind in SPARSE and rng.random() < 0.3 and kind != "too small an s":
        options["s"] = None
    began = perf_counter()
    result = grahtp.solve(A, y, max_time=SECONDS if kind in SPARSE else None, threads=1, **options)
    seconds = perf_counter() - began
    error = grahtp.metrics.relative_error(result.x.reshape(x.shape), x, ambiguity)
    # Between the two bounds a noisy answer is neither plainly right nor plainly wrong.
    right, wrong = (1e-6, 1e-6) if exact else (0.2, 0.4)
    answer = "right" if error <= right else "wrong" if error > wrong else "between"
    if answer == "wrong" and is_twin(A, result, x):
        answer = "twin"
    return {
        "kind": kind,
        "number": number,
        "method": options.get("method", "auto"),
        "exact": exact,
        "answer": answer,
        "error": error,
        "seconds": seconds,
        "result": result,
    }


def is_twin(A, result, x):
    """Whether the answer is a second signal that gives the light of the first, up to its noise."""
    found, true = (abs(A @ signal.ravel()) ** 2 for signal in (result.x, x))
    close = max(1e-6, min(result.residual / 2, 0.2))
    return np.linalg.norm(found - true) < close * np.linalg.norm(true)


def trials(names, seed, count):
    with ProcessPoolExecutor(2) as pool:
        jobs = product(names, [seed], range(count))
        return list(pool.map(trial, *zip(*jobs, strict=True), chunksize=4))


def counts(group):
    def of(answer):
        return [record["result"] for record in group if record["answer"] == answer]

    exact = [record["result"] for record in group if record["exact"]]
    return {
        "right": len(of("right")),
        "called_failure": sum(not result.success for result in of("right")),
        "wrong": len(of("wrong")),
        "called_success": sum(result.success for result in of("wrong")),
        "between": len(of("between")),
        "twins": len(of("twin")),
        "twins_named": sum(r.success and bool(r.ambiguities) for r in of("twin")),
        "twins_refused": sum(not result.success for result in of("twin")),
        "inexact_success": sum(result.success and result.residual > 1e-6 for result in exact),
    }


def honesty(count=120):
    records = trials(SPARSE, FRESH, count)
    published = [record for record in records if record["method"] != "auto"]
    return tally(records, kinds.HELD_OUT, {"all by published methods": published})


def honesty_of_whole_signals(count=60):
    records = trials(WHOLE, FRESH, count)
    priors = dense_kinds.READINGS
    groups = {f"all {p}": [r for r in records if r["kind"].startswith(p)] for p in priors}
    return tally(records, dense_kinds.HELD_OUT, groups)


def tally(records, held_out, groups):
    unseen = [record for record in records if record["kind"] in held_out]
    totals = {"all held-out kinds": unseen, **groups, "all": records}
    rows = sweep.summarise(records, ["kind"], counts)
    rows += [{"kind": name, "trials": len(some), **counts(some)} for name, some in totals.items()]
    return [{**row, "held_out": row["kind"] in held_out} for row in rows]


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
        verdict=honesty,
        verdict_whole=honesty_of_whole_signals,
    )
