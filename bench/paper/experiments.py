"""Each function runs one experiment at the paper's sizes, and returns its table."""

import numpy as np

import grahtp
from bench import tables
from grahtp import problems, sweep

METHODS = list(grahtp.methods.PUBLISHED)
READINGS = range(250, 3001, 250)


def run(name, make, points, methods, trials, options, **more):
    log = tables.LOGS / f"{name}.jsonl"
    return sweep.run(make, points, methods, trials, options=options, log=log, progress=True, **more)


def curves(records, by, length):
    """The median error and time after each iteration. A run that ended keeps its last error."""

    def padded(group, key):
        return [(record[key] + record[key][-1:] * length)[:length] for record in group]

    def medians(group):
        group = [record for record in group if record["errors"]]
        return {key: np.median(padded(group, key), axis=0) for key in ("errors", "times")}

    return [
        {key: row[key] for key in (*by, "trials")} | {"iteration": k + 1, "error": e, "time": t}
        for row in sweep.summarise(records, by, medians)
        for k, (e, t) in enumerate(zip(row["errors"], row["times"], strict=True))
        if k == 0 or t > row["times"][k - 1]
    ]


def traced(name, make, points, methods, trials, length):
    options = {"tol": 1e-15, "max_iter": length, "threads": 1}
    return run(name, make, points, methods, trials, options, trace=True)


def inner_steps(trials):
    methods = {f"L = {steps}": grahtp.GraHTP(inner_steps=steps) for steps in (1, 2, 3, 5)}
    points = sweep.grid(n=[3000], m=[2000], s=[20])
    return curves(
        traced("inner_steps", problems.gaussian, points, methods, trials, 20), ["method"], 20
    )


def convergence(trials):
    points = sweep.grid(n=[3000], m=[2000], s=[20, 30], matrix=["complex", "real"], signal=["real"])
    points += sweep.grid(n=[3000], m=[2500], s=[20], matrix=["complex"], signal=["complex"])
    records = traced("convergence", problems.gaussian, points, METHODS, trials, 60)
    return curves(records, ["matrix", "signal", "s", "method"], 60)


def run_time(trials):
    def time_to_recover(group):
        hits = [
            record["times"][np.argmax(np.less_equal(record["errors"], 1e-6))]
            for record in group
            if record["error"] <= 1e-6
        ]
        return sweep.recovered(group) | {"time": float(np.mean(hits)) if hits else np.nan}

    # The paper allows 60 iterations, in which ThWF never gets there; it is given its own 300.
    points = sweep.grid(n=[2**k for k in range(10, 17)], m=[2120], s=[20])
    options = {"tol": 3e-7, "threads": 1}
    records = run("run_time", problems.gaussian, points, METHODS, trials, options, trace=True)
    return sweep.summarise(records, ["n", "method"], time_to_recover)


def stored_single(**point):
    """Rounding A to single precision halves the time of a sweep; y and the fits stay double."""
    A, _, x = problems.gaussian(**point)
    A = A.astype(np.complex64)
    return problems.Instance(A, abs(A[:, x != 0] @ x[x != 0]) ** 2, x)


def transition(points, methods, trials):
    # One log serves all the transitions, which share some of their points.
    options = {"tol": 2e-7, "max_iter": 100, "threads": 1}
    records = run("transitions", stored_single, points, METHODS, trials, options)
    if "auto" in methods:
        # Its failures spend the whole effort, so it gets a quarter of the trials.
        options = {"tol": 2e-7, "threads": 1}
        records += run("transitions", stored_single, points, ["auto"], -(-trials // 4), options)
    return sweep.summarise(records, ["signal", "s", "m", "method"], sweep.recovered)


def success(trials, methods=(*METHODS, "auto")):
    points = sweep.grid(n=[3000], signal=["real"], s=[30, 50], m=READINGS)
    points += sweep.grid(n=[3000], signal=["complex"], s=[20], m=READINGS)
    return transition(points, methods, trials)


def phase_diagrams(trials):
    points = sweep.grid(n=[3000], signal=["real"], s=range(10, 81, 5), m=READINGS)
    return transition(points, METHODS, trials)


def noise(trials):
    def error(group):
        return {"error": float(np.mean([record["error"] for record in group]))}

    points = sweep.grid(n=[3000], m=[2000], s=[20], snr=range(10, 101, 10))
    records = run("noise", problems.gaussian, points, ["grahtp"], trials, {"threads": 1})
    return sweep.summarise(records, ["snr"], error)


def reconstruction(make, s, trials):
    """Every method gets the same matrix A times the basis, so its time is its own."""

    def in_basis(s, rng):
        A, y, x = make(s=s, rng=rng)
        basis = grahtp.Wavelet(x.shape)
        return problems.Instance(basis.backward(A), y, basis.backward(x.ravel())), basis

    rows, pictures = [], {}
    for trial in range(trials):
        (A, y, coef), basis = in_basis(s, trial)
        pictures.setdefault("truth", basis @ coef)
        for method in METHODS:
            result = grahtp.solve(A, y, s, method=method, signal="real", threads=1, max_iter=60)
            x = grahtp.metrics.align(basis @ result.x, basis @ coef)
            pictures.setdefault(method, x)
            quality = grahtp.metrics.psnr(x, basis @ coef)
            rows.append({"method": method, "psnr": quality, "time": result.history.time[-1]})
    return sweep.summarise(
        rows,
        ["method"],
        lambda group: {
            key: float(np.median(tables.column(group, key))) for key in ("psnr", "time")
        },
    ), pictures


def partial_dft(trials):
    def options(instance, rng):
        return {"x0": problems.nearby(instance.x, 0.8, rng), "max_iter": 10, "tol": 1e-15}

    points = sweep.grid(n=[2000], m=[1500], s=[20, 30])
    records = run(
        "partial_dft", problems.partial_fourier, points, ["grahtp"], trials, options, trace=True
    )
    reached = sweep.summarise(
        records, ["s"], lambda group: {"share": np.mean([r["error"] <= 1e-13 for r in group])}
    )
    return [
        row | {"reached_1e-13": tables.where(reached, s=row["s"])[0]["share"]}
        for row in curves(records, ["s"], 10)
    ]
