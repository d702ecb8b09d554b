"""Whether large solves keep their limits: python -m bench.limits [words of a case's name]

Each case runs in a process of its own, for some seconds. A timer's signal, which Python handles
just as it does Ctrl-C, shows the longest wait for one. The exit status is 1 if a wait or an overrun
of `max_time` is above a second.
"""

import json
import resource
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import grahtp
from grahtp import problems
from grahtp.methods import PUBLISHED
from grahtp.sensing import CodedDiffraction, Fourier

LIMITS = 0.5, 2.0, 7.0  # seconds of max_time
Case = tuple[Any, np.ndarray, dict[str, Any]]
rng = np.random.default_rng(5)


def matrix(m: int, n: int, kind: str = "complex") -> np.ndarray:
    parts = rng.standard_normal((m, n * (1 + (kind == "complex"))))
    return parts.view(complex) if kind == "complex" else parts


def posed(A: Any, nonzeros: int, noise: float = 0.0, **options: Any) -> Case:
    y = abs(A @ problems.sparse_signal(A.shape[1], nonzeros, rng, "complex")) ** 2
    return A, y * (1 + noise * rng.standard_normal(len(y))), options


def hopeless(A: Any, **options: Any) -> Case:
    return A, rng.exponential(size=A.shape[0]), options


def operator(m: int, n: int) -> LinearOperator:
    M = matrix(m, n)
    return LinearOperator(M.shape, M.__matmul__, lambda r: (r.conj() @ M).conj(), dtype=complex)


def masks(side: int) -> CodedDiffraction:
    return CodedDiffraction(np.exp(2j * np.pi * rng.random((4, side, side))))


def pattern(side: int, axes: int, **options: Any) -> Case:
    A = Fourier((side // 2,) * axes, (side,) * axes)
    return A, abs(A @ (rng.random(A.shape[1]) > 0.5)) ** 2, {"signal": "real", **options}


CASES: dict[str, Callable[[], Case]] = {
    "operator": lambda: posed(operator(2000, 8000), 20, s=20),
    "operator, grahtp": lambda: posed(operator(2000, 8000), 20, s=20, method="grahtp"),
    "operator, dense": lambda: posed(operator(8000, 2000), 2000, prior="dense"),
    "operator with matmat": lambda: hopeless(aslinearoperator(matrix(4000, 8000))),
    "masks": lambda: posed(masks(256), 500, 0.1, s=500),
    "masks, no s": lambda: posed(masks(256), 5000, 0.1),
    "masks, image": lambda: hopeless(masks(512), prior="image", signal="real"),
    "array, 1500 nonzeros": lambda: posed(matrix(12000, 4000), 1500, 0.1, s=1500),
    "array, 600 nonzeros": lambda: posed(matrix(12000, 4000), 600, 0.1, s=600),
    "array, no s": lambda: posed(matrix(12000, 4000), 800, 0.1),
    "array, hopeless": lambda: hopeless(matrix(4000, 16000)),
    "array, dense": lambda: posed(matrix(16000, 1024), 1024, 0.1, prior="dense"),
    "array, background": lambda: hopeless(matrix(4000, 8000), s=100, fit_background=True),
    "array, basis": lambda: hopeless(matrix(4000, 6000), basis=matrix(6000, 6000), s=20),
    "array, wavelets": lambda: hopeless(matrix(3000, 8192), basis=grahtp.Wavelet(8192), s=900),
    "integers": lambda: hopeless(rng.integers(2, size=(8000, 20000), dtype=np.int16), s=20),
    "signs": lambda: hopeless(2 * rng.integers(2, size=(8000, 40000), dtype=np.int8) - 1, s=20),
    "sparse": lambda: hopeless(
        sparse.random_array((40000, 40000), density=0.005, random_state=rng), s=200
    ),
    "points": lambda: pattern(1024, 2, s=300),
    "object": lambda: pattern(1024, 2, prior="compact"),
    "volume": lambda: pattern(128, 3, prior="compact"),
    "crystal": lambda: hopeless(Fourier((512, 512)), s=8000, signal="nonnegative"),
}
for name in PUBLISHED:
    CASES[f"masks, {name}"] = lambda name=name: posed(masks(256), 500, 0.1, s=500, method=name)
    CASES[f"array, {name}"] = lambda name=name: posed(matrix(8000, 4000), 1200, s=1200, method=name)


def measure(name: str) -> dict[str, Any]:
    A, y, options = CASES[name]()
    before, wait, where, overrun = _peak(), 0.0, "", 0.0

    def tick(_: int, frame: Any) -> None:
        nonlocal last, wait, where
        if (now := perf_counter()) > last + wait:
            wait = now - last
            where = " < ".join(
                f"{f.name}:{f.lineno}" for f in traceback.extract_stack(frame)[:-5:-1]
            )
        last = now

    signal.signal(signal.SIGALRM, tick)
    for limit in LIMITS:
        began = last = perf_counter()
        signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
        grahtp.solve(A, y, max_time=limit, **options)
        signal.setitimer(signal.ITIMER_REAL, 0)
        overrun = max(overrun, perf_counter() - began - limit)
    return {"overrun": overrun, "wait": wait, "megabytes": _peak() - before, "where": where}


def _peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def main(words: list[str]) -> int:
    worst = 0.0
    for name in (name for name in CASES if not words or any(word in name for word in words)):
        script = (
            "import bench.limits as b, json, os, sys;"
            "print(json.dumps(b.measure(sys.argv[1])), flush=True); os._exit(0)"
        )
        row = json.loads(subprocess.check_output([sys.executable, "-c", script, name]))
        worst = max(worst, row["overrun"], row["wait"])
        line = "{overrun:5.2f} s over, {wait:5.2f} s to answer, {megabytes:5} MB  {where}"
        print(f"{name:22}", line.format(**row), flush=True)
    return int(worst > 1)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
