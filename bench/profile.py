"""Where the time goes."""

from time import perf_counter

import numpy as np
import threadpoolctl
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

import grahtp
from bench.timing import matrix, one_pass, readings, seconds
from grahtp import _core, problems


def stages():
    return _screening() + _batched() + _gamp()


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


def _batched(frames=128):
    """The alternative to threads in solve_many: each gradient by one product for all frames."""
    A = matrix(2000, 3000)
    stacked = np.vstack([A.real, A.imag]).astype(np.float32)
    residuals = np.ones((frames, len(stacked)), np.float32)
    with threadpoolctl.threadpool_limits(1):
        time = seconds(lambda: residuals @ stacked, 5) / frames
    return [{"stage": "one gradient by a product for 128 frames, a frame", "ms": 1e3 * time}]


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


def cholesky_or_cg():
    """A Gauss-Newton fit of the photograph's 400 values, from 10% away to a step below 1e-6."""
    A, y, image = problems.photograph()
    basis = grahtp.Wavelet(image.shape)
    coef = grahtp.kernels.hard_threshold(basis.backward(image.ravel()), 400)
    B = np.asfortranarray(basis.backward(A)[:, coef != 0])

    def fit(prepare):
        v, move, steps, solve = problems.nearby(coef[coef != 0], 0.1), None, 0, None
        while move is None or np.linalg.norm(move) > 1e-6:
            u = _core.block_field(B, v)
            solve = prepare(2 * u, solve, move)
            move = solve(_core.block_backward(B, 2 * u * (abs(u) ** 2 - y), True))
            v, steps = v - move, steps + 1
        return steps

    def cholesky(rough, reuse):
        def prepare(q, old, move):
            if reuse and old and np.linalg.norm(move) < 0.02:
                return old
            factor = linalg.cho_factor(_core.gram(B, q, True, rough))
            return lambda g: linalg.cho_solve(factor, g)

        return prepare

    def conjugate_gradients(q, old, move):
        def normal(d):
            return _core.block_backward(B, q * (q.conj() * _core.block_field(B, d)).real, True)

        # Solving for the change of v is the warm start: each solve begins at the current values.
        return lambda g: cg(LinearOperator((400, 400), normal, dtype=float), g, rtol=1e-2)[0]

    ways = {
        "Cholesky, double": cholesky(False, False),
        "Cholesky, single, reused": cholesky(True, True),
        "conjugate gradients": conjugate_gradients,
    }
    with threadpoolctl.threadpool_limits(1):
        return [
            {"solver": name, "steps": fit(way), "ms": 1e3 * seconds(lambda w=way: fit(w), 5)}
            for name, way in ways.items()
        ]
