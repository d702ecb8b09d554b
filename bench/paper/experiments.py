"""Each function runs one experiment at the paper's sizes, and returns its table."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

import numpy as np

import grahtp
from bench import tables
from bench.paper.problems import SIGNALS, OneMatrix, in_wavelets, truth
from grahtp import problems, sweep

METHODS = list(grahtp.methods.PUBLISHED)
READINGS, SPARSITIES = range(250, 3001, 250), range(10, 81, 5)
PATIENCE = 20  # the table `stalls` says what it saves and what it loses
SECONDS = 2  # for "auto", which never stalls; about what 100 iterations of CoPRAM take


def run(name, make, points, methods, trials, options, timed=False, **more):
    """A timed experiment has the machine to itself. The others take every core."""
    more |= {"log": tables.LOGS / f"{name}.jsonl", "progress": True, "options": options}
    with nullcontext() if timed else ProcessPoolExecutor() as executor:
        return sweep.run(make, points, methods, trials, executor=executor, **more)


def curves(records, by, length):
    """The median error and time after each iteration. A run that ended keeps its last error."""

    def padded(group, key):
        return [(record[key] + record[key][-1:] * length)[:length] for record in group]

    def medians(group):
        moved = [record for record in group if record["errors"]]
        found = {key: np.median(padded(moved, key), axis=0) for key in ("errors", "times")}
        return sweep.recovered(group) | found

    return [
        {key: row[key] for key in (*by, "trials", "recovered")}
        | {"iteration": k + 1, "error": error, "time": time}
        for row in sweep.summarise(records, by, medians)
        for k, (error, time) in enumerate(zip(row["errors"], row["times"], strict=True))
        if k == 0 or time > row["times"][k - 1]
    ]


def time_to_reach(error, record):
    return record["times"][np.argmax(np.less_equal(record["errors"], error))]


def traced(name, points, methods, trials, length):
    options = {"tol": 1e-15, "max_iter": length, "threads": 1}
    make = OneMatrix(2500 * 3000)
    return run(name, make, points, methods, trials, options, timed=True, trace=True)


def inner_steps(trials=100):
    methods = {f"L = {steps}": grahtp.GraHTP(inner_steps=steps) for steps in (1, 2, 3, 5)}
    points = sweep.grid(n=[3000], m=[2000], s=[20])
    return curves(traced("inner_steps", points, methods, trials, 20), ["method"], 20)


def convergence(trials=100):
    points = sweep.grid(n=[3000], m=[2000], s=[20, 30], matrix=["complex", "real"], signal=["real"])
    points += sweep.grid(n=[3000], m=[2500], s=[20], matrix=["complex"], signal=["complex"])
    records = traced("convergence", points, METHODS, trials, 60)
    return curves(records, ["matrix", "signal", "s", "method"], 60)


def run_time(trials=20):
    def time_to_recover(group):
        hits = [time_to_reach(1e-6, record) for record in group if record["error"] <= 1e-6]
        return sweep.recovered(group) | {"time": float(np.mean(hits)) if hits else np.nan}

    # The paper allows 60 iterations, in which ThWF never gets there; it is given its own 300.
    points = sweep.grid(n=[2**k for k in range(10, 17)], m=[2120], s=[20])
    make, options = OneMatrix(2120 * 2**16, single=True), {"tol": 3e-7, "threads": 1}
    more = {"timed": True, "trace": True, "patience": PATIENCE}
    records = run("run_time", make, points, METHODS, trials, options, **more)
    return sweep.summarise(records, ["n", "method"], time_to_recover)


def transition(points, methods, trials, name="transitions", **more):
    """The transitions share some of their points, and so one log."""
    options = {"tol": 2e-7} | ({"max_time": SECONDS} if methods == ["auto"] else {"max_iter": 100})
    make = OneMatrix(3000 * 3000, single=True)
    return run(name, make, points, methods, trials, options, **{"patience": PATIENCE} | more)


def success(trials=100):
    points = sweep.grid(n=[3000], signal=["real"], s=[30, 50], m=READINGS)
    points += sweep.grid(n=[3000], signal=["complex"], s=[20], m=READINGS)
    rule = sweep.Within(0.1, rises_with="m")
    published = transition(points, METHODS, trials, until=rule)
    points += sweep.grid(n=[3000], signal=["real"], s=[30], m=[300, 350])
    points.sort(key=lambda point: point["m"])
    return rule.rates(published + transition(points, ["auto"], trials, until=rule))


def phase_diagrams(trials=100):
    points = sweep.grid(n=[3000], signal=["real"], s=SPARSITIES, m=READINGS)
    rule = sweep.Within(0.25, rises_with="m", falls_with="s")
    return rule.rates(transition(points, METHODS, trials, until=rule))


def stalls(trials=10):
    """The same problems with and without `patience`, in the middle of the transitions."""
    points = [{"n": 3000, "signal": "real", "s": s, "m": 25 * s} for s in (20, 30, 40, 50)]
    rows = []
    for patience in (None, PATIENCE):
        records = transition(points, METHODS, trials, f"stalls_{patience}", patience=patience)
        found = {"iterations": sum(tables.column(records, "nit"))} | sweep.recovered(records)
        rows.append({"patience": patience or 0, "trials": len(records), **found})
    return rows


def noise(trials=100):
    def error(group):
        errors = tables.column(group, "error")
        return {"error": float(np.mean(errors)), "median": float(np.median(errors))}

    points = sweep.grid(n=[3000], m=[2000], s=[20], snr=range(10, 101, 10))
    records = run("noise", OneMatrix(2000 * 3000), points, ["grahtp"], trials, {})
    return sweep.summarise(records, ["snr"], error)


def reconstruction(name, trials, timed):
    x = truth(name)

    def spread(key, values):
        return dict(
            zip((key, f"{key}_min", f"{key}_max"), np.quantile(values, [0.5, 0, 1]), strict=True)
        )

    def quality(group):
        errors = np.array(tables.column(group, "error"))  # the basis is orthogonal, and |x| = 1
        row = spread("psnr", 20 * np.log10(abs(x).max() * np.sqrt(x.size) / errors))
        if timed:  # until the last 0.1 dB, so that no method is charged for how it stops
            row |= spread("time", [time_to_reach(10**0.005 * r["error"], r) for r in group])
        return row

    points, options = [{"name": name, "s": SIGNALS[name][1]}], {"max_iter": 60, "threads": 1}
    more = {"timed": timed, "trace": timed, "patience": PATIENCE}
    records = run(name, in_wavelets, points, METHODS, trials, options, **more)
    return sweep.summarise(records, ["method"], quality)


def ecg(trials=10):
    return reconstruction("ecg", trials, timed=True)


def photograph(trials=10):
    return reconstruction("photograph", trials, timed=False)


def pictures(name):
    """One more trial, to look at."""
    x, s = truth(name), SIGNALS[name][1]
    basis, (A, y, _) = grahtp.Wavelet(x.shape), in_wavelets(name, s, 0)
    found = {"truth": x}
    for method in METHODS:
        coef = grahtp.solve(A, y, s, method=method, signal="real", max_iter=60).x
        found[method] = grahtp.metrics.align((basis @ coef).reshape(x.shape), x)
    return found


def near_the_truth(instance, rng):
    return {"x0": problems.nearby(instance.x, 0.8, rng), "max_iter": 10, "tol": 1e-15}


def partial_dft(trials=100):
    points, make = sweep.grid(n=[2000], m=[1500], s=[20, 30]), problems.partial_fourier
    records = run("partial_dft", make, points, ["grahtp"], trials, near_the_truth, trace=True)
    return [{k: v for k, v in row.items() if k != "time"} for row in curves(records, ["s"], 10)]
