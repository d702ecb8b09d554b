"""How often "auto" recovers the signal, from seeded problems. Writes docs/results/recovery.csv."""

from functools import partial

import numpy as np

import grahtp
from bench import matrices, tables
from bench.seeds import fresh
from grahtp import problems, sweep


def on(matrix, signal):
    def make(s, rng):
        A = matrix(rng)
        x = problems.sparse_signal(A.shape[1], s, rng, signal)
        return problems.Instance(A, abs(A @ x) ** 2, x)

    return make


def gaussian(m, **kind):
    return partial(problems.gaussian, 3000, m, **kind)


def unknown_s(A, y, s):
    return grahtp.solve(A, y, signal="real", threads=1).x


# name: (problem, s, trials)
FEW_READINGS = {
    "complex A, real x, m = 400": (gaussian(400), 30, 40),
    "complex A, real x, m = 300": (gaussian(300), 30, 40),
    "complex A, real x, m = 750": (gaussian(750), 50, 40),
    "complex A, complex x, m = 500": (gaussian(500, signal="complex"), 20, 40),
    "real A, real x, m = 500": (gaussian(500, matrix="real"), 30, 40),
    "complex A, real x, m = 250": (gaussian(250), 30, 30),
    "complex A, real x of equal sizes, m = 500": (gaussian(500, equal=True), 20, 30),
}
REAL_MATRICES = {
    "measured fibre": (on(matrices.fibre, "complex"), 3, 40),
    "measured fibre, denser": (on(matrices.fibre, "complex"), 8, 40),
    "60 GHz codebook": (on(matrices.codebook, "complex"), 4, 40),
    "QPSK": (on(matrices.qpsk, "complex"), 10, 40),
    "signs": (on(matrices.signs, "real"), 10, 40),
    "two coded patterns": (on(matrices.coded, "complex"), 16, 40),
    "column gains": (on(matrices.column_gains, "complex"), 10, 40),
    "row gains": (on(matrices.row_gains, "complex"), 10, 40),
    "0/1 masks": (on(matrices.binary, "real"), 5, 40),
    "correlated columns": (on(matrices.correlated, "complex"), 10, 40),
    "sparse matrix": (on(matrices.thin, "complex"), 10, 40),
    "LinearOperator": (on(matrices.operator, "complex"), 10, 40),
}
UNKNOWN_SPARSITY = {
    f"s=None, m = {25 * s + 100}": (partial(problems.gaussian, 2000, 25 * s + 100), s, 20)
    for s in (3, 10, 20, 30)
}


def measure(cases, method="auto", **settings):
    rows = []
    for name, (make, s, trials) in cases.items():
        if name.startswith(("measured", "60 GHz")) and not matrices.DATA.exists():
            continue
        log = tables.LOGS / "recovery.jsonl"
        records = sweep.run(
            fresh(make),
            [{"s": s}],
            {name: method},
            trials,
            options={"threads": 1},
            log=log,
            **settings,
        )
        seconds = float(np.median(tables.column(records, "time")))
        row = {"case": name, "s": s, "trials": trials, **sweep.recovered(records)}
        rows.append(row | {"median_seconds": seconds})
        print(rows[-1], flush=True)
    return rows


def main():
    rows = measure(REAL_MATRICES) + measure(UNKNOWN_SPARSITY, unknown_s) + measure(FEW_READINGS)
    tables.write("recovery", rows)


if __name__ == "__main__":
    main()
