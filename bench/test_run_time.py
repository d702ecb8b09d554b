"""pytest-benchmark cases: run time against n at m = 2120 and s = 20, on one thread.

Each also records its time in passes (see --benchmark-json), and holds "auto" and Algorithm 1 to
their targets. Pick cases with -k, such as -k "n4096 and not thwf".
"""

import pytest

import grahtp
from bench.speed import METHODS
from bench.timing import matrix, one_pass, readings, solver, whole_call


@pytest.fixture(scope="module", params=range(10, 17), ids=lambda power: f"n{2**power}")
def A(request):
    return matrix(2120, 2**request.param)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("method", METHODS)
def test_run_time(benchmark, A, method):
    y, x = readings(A, 20, seed=1)
    benchmark.group = f"n = {A.shape[1]}"
    rounds = 5 if method in METHODS[:2] else 1
    estimate = benchmark.pedantic(solver(method), (A, y, 20), rounds=rounds)
    if benchmark.stats:
        benchmark.extra_info["passes"] = benchmark.stats.stats.median / one_pass(A)
    assert grahtp.metrics.relative_error(estimate, x) < 1e-6


@pytest.mark.parametrize(
    ("method", "n", "m", "most"),
    [("grahtp", 3000, 2000, 5.5), ("auto", 3000, 2000, 1.2), ("auto", 2**15, 2120, 0.4)],
)
def test_passes(method, n, m, most):
    assert whole_call(matrix(m, n), 20, method)["passes"] <= most
