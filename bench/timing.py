"""Time in passes: one pass is `A @ v` through BLAS, timed beside the call that it measures."""

import os
import platform
import re
from pathlib import Path
from time import perf_counter

import numpy as np
import threadpoolctl

import grahtp
from grahtp import problems


def seconds(call, repeats=1):
    times = []
    for _ in range(repeats):
        began = perf_counter()
        call()
        times.append(perf_counter() - began)
    return float(np.median(times))


def peak_megabytes():
    """Of this process, on Linux. Unlike getrusage, it does not count the parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def one_pass(A):
    A = A if A.dtype.kind in "fc" else A.astype(float)
    v = np.ones(A.shape[1], A.dtype)
    with threadpoolctl.threadpool_limits(1):
        return seconds(lambda: A @ v, 3 if A.size < 2**25 else 1)


def readings(A, s, seed, signal="real", snr=None):
    x = problems.sparse_signal(A.shape[1], s, seed, signal)
    y = abs(A[:, x != 0] @ x[x != 0]) ** 2
    return y if snr is None else problems.add_noise(y, snr, seed), x


def solver(method, signal="real", threads=1):
    """A function of (A, y, s) that returns x."""
    if method != "reference":
        return lambda A, y, s: (
            grahtp.solve(A, y, s, method=method, signal=signal, threads=threads).x
        )

    def reference(A, y, s):
        with threadpoolctl.threadpool_limits(threads):
            return grahtp.reference.solve(A, y, s, signal=signal)

    return reference


def whole_call(A, s, method="auto", trials=15, signal="real", snr=None):
    """The medians over seeded signals. Reading A for the pass also empties the caches."""
    solve, times, passes, errors = solver(method, signal), [], [], []
    for seed in range(trials):
        (y, x), unit = readings(A, s, seed, signal, snr), one_pass(A)
        began = perf_counter()
        estimate = solve(A, y, s)
        times.append(perf_counter() - began)
        passes.append(times[-1] / unit)
        errors.append(grahtp.metrics.relative_error(estimate, x))
    return {
        "trials": trials,
        "recovered": float(np.mean(np.less(errors, 1e-6 if snr is None else 0.1))),
        "ms": 1e3 * float(np.median(times)),
        "passes": float(np.median(passes)),
    }


def matrix(m, n, kind="complex"):
    return problems.normal(np.random.default_rng([m, n]), (m, n), kind)


def machine():
    blas = [
        f"{pool['internal_api']} {pool['version']} ({pool.get('architecture')})"
        for pool in threadpoolctl.threadpool_info()
    ]
    return {
        "platform": f"{platform.system()} {platform.machine()}",
        "cores": os.cpu_count(),
        "instruction_set": grahtp.kernels.instruction_set(),
        "numpy": np.__version__,
        "blas": "; ".join(blas),
        "load": os.getloadavg()[0],
    }


def timed(function, *arguments, **options):
    """What one call returns, and its seconds."""
    began = perf_counter()
    return function(*arguments, **options), perf_counter() - began
