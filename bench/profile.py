"""Where the time goes."""

from time import perf_counter

import numpy as np
import threadpoolctl

import grahtp
from bench.timing import matrix, one_pass, readings, seconds
from grahtp import _core


def stages():
    return _screening() + _gamp()


def _screening():
    """The stages of a solve from its own history, and its kernels alone with cold caches."""
    A, rng, found = matrix(2000, 3000), np.random.default_rng(0), {}

    def note(stage, time):
        found.setdefault(stage, []).append(time)

    def cold(stage, call):
        one_pass(A)
        note(stage, seconds(call))

    for seed in range(21):
        y = readings(A, 20, seed)[0]
        note("one pass, for scale", one_pass(A))
        began = perf_counter()
        times = grahtp.solve(A, y, 20, signal="real", threads=1).history.time
        note("whole solve", perf_counter() - began)
        note("checks and start", times[0])
        note("first round", times[1] - times[0])
        note("later rounds", times[-1] - times[1])
        note("result", found["whole solve"][-1] - times[-1])
        rows, S = _core.top(y, 160), np.sort(rng.choice(3000, 40, replace=False))
        cold("kernel: marginals of 160 rows", lambda r=rows: _core.column_energies(A, r, y[r], 1))  # noqa: B023
        cold(
            "kernel: gradient of 90 rows",
            lambda r=rows[:90]: _core.adjoint_product(A, r, A[r, 0], True, 1),
        )
        cold("kernel: gather 20 columns", lambda S=S: _core.gather_columns(A, None, S[:20]))
        B = np.asfortranarray(A[:1000, S])
        with threadpoolctl.threadpool_limits(1):
            note(
                "kernel: normal matrix, 1000 x 40",
                seconds(lambda B=B: _core.gram(B, B[:, 0], True, True), 3),
            )
    return [{"stage": stage, "ms": 1e3 * float(np.median(times))} for stage, times in found.items()]


def _gamp(runs=24, m=400, n=3000):
    """One round of message passing."""
    rng = np.random.default_rng(0)
    columns, mean = rng.standard_normal((n, 2 * m), "f"), rng.standard_normal((runs, n), "f") / 50
    fields, ones, amplitude = mean @ columns, np.ones(runs, "f"), rng.random(m, "f")
    calls = {
        "two matrix products": lambda: (mean @ columns, fields @ columns.T),
        "posterior of the fields": lambda: _core.field_scores(fields, ones, amplitude, amplitude),
        "posterior of x": lambda: _core.spike_and_slab(mean, ones / 200, 30, True, False),
    }
    with threadpoolctl.threadpool_limits(1):
        return [{"stage": f"GAMP: {k}", "ms": 1e3 * seconds(c, 21)} for k, c in calls.items()]
