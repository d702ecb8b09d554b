"""Large operators: what the search finds, and how many products and how much memory it takes."""

import tracemalloc

import numpy as np
import pytest
from helpers import finds, holds, on, problem_of, recovered
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from grahtp import problems, solve
from grahtp._engines import growth
from grahtp.metrics import relative_error
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction
from grahtp.sensing.convert import as_sensing

QPSK = [1, 1j, -1, -1j]


@pytest.fixture
def transforms(monkeypatch):
    calls = []
    for name in ("forward", "backward"):
        method = getattr(CodedDiffraction, name)
        monkeypatch.setattr(
            CodedDiffraction, name, lambda *a, method=method: calls.append(1) or method(*a)
        )
    return calls


@pytest.mark.parametrize("shape, s", [(2**16, 20), ((250, 260), 20), (2**16, 70)])
def test_points_behind_two_large_masks_take_few_transforms(transforms, shape, s):
    A, y, x = problems.coded_diffraction(shape, 2, s, rng=3)
    tracemalloc.start()
    result = solve(A, y, s)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and relative_error(result.x, x) < 1e-12
    assert len(transforms) < 15 and peak < 30 * y.nbytes


def test_masks_of_signs_give_one_bit_for_each_point(rng):
    A, x = (
        CodedDiffraction(rng.choice([-1.0, 1.0], (3, 2**15))),
        problems.sparse_signal(2**15, 25, 1),
    )
    assert recovered((A, abs(A @ x) ** 2, x))


def test_a_sample_of_noisy_readings_is_only_a_start(rng):
    A, y, x = problems.coded_diffraction(2**15, 2, 12, rng=rng)
    y[5], weights = np.nan, rng.uniform(1, 2, len(y))
    weights[5] = 0
    result = solve(A, y + 0.1 * rng.standard_normal(len(y)), 12, weights=weights)
    # A fit to the sample alone would err four times as much.
    assert result.success and relative_error(result.x, x) < 2.5e-3


def test_three_points_behind_large_masks_have_twins():
    A, y, _ = problems.coded_diffraction(2**15, 2, 3, rng=0)
    assert "shift" in solve(A, y, 3).ambiguities


@pytest.mark.parametrize("centered", [False, True])
def test_the_columns_of_some_rows(rng, centered):
    A = CodedDiffraction(normal(rng, (3, 7, 10)), centered=centered)
    rows, support = rng.permutation(210)[:40], np.array([69, 0, 33])
    assert_allclose(A.select(rows).columns(support), (A @ np.eye(70))[rows][:, support], atol=1e-13)


@pytest.mark.parametrize(
    "make, signal",
    [
        (lambda rng: aslinearoperator(normal(rng, (200, 256))), "complex"),
        (lambda rng: aslinearoperator(rng.choice(QPSK, (200, 256))), "complex"),
        (lambda rng: aslinearoperator(rng.choice([-1.0, 1.0], (200, 256))), "real"),
        (lambda rng: aslinearoperator(rng.choice([0.0, 1.0], (200, 256))), "real"),
        (lambda rng: sparse.csr_array(normal(rng, (200, 256))), "real"),
    ],
)
def test_the_growth_reads_any_operator(rng, make, signal):
    A, y, x = on(make(rng), 6, rng, signal)
    assert finds(growth, problem_of(A, y, 6, signal=signal), x, 3)


def test_the_growth_allows_for_a_background(rng):
    A, y, x = on(rng.choice(QPSK, (300, 256)), 6, rng)
    assert finds(growth, problem_of(A, y + 1, 6, fit_background=True), x, 3)


def counted(matrix, calls):
    def through(matrix):
        return lambda x: calls.append(1) or matrix @ x

    return LinearOperator(matrix.shape, through(matrix), through(matrix.conj().T), dtype=complex)


def test_a_large_operator_is_not_walked_for_its_gains_or_marginals(rng):
    (matrix, y, x), calls = on(normal(rng, (900, 1200)), 8, rng), []
    assert relative_error(solve(counted(matrix, calls), y, 8).x, x) < 1e-12
    assert len(calls) < 500


def test_a_fast_transform_of_the_user_is_not_asked_for_marginals(rng, transforms):
    A, y, x = problems.coded_diffraction(2**13 + 8, 4, 10, rng=rng)
    own = LinearOperator(A.shape, A.forward, A.backward, dtype=complex)
    assert recovered((own, y, x)) and len(transforms) < 250


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("gains", ["one zero", "spread"])
def test_probes_notice_unequal_gains(rng, axis, gains):
    matrix = normal(rng, (600, 600))
    scales = rng.uniform(0.5, 1.5, 600) if gains == "spread" else 1.0 * (np.arange(600) != 77)
    assert as_sensing(aslinearoperator(matrix)).looks_even() == pytest.approx(1, rel=0.1)
    assert as_sensing(aslinearoperator(matrix * np.expand_dims(scales, axis))).looks_even() is None


def test_the_brightest_rows_show_the_marginals(rng):
    matrix, y, _ = on(normal(rng, (1000, 700)), 3, rng, equal=True)
    exact = (y - y.mean()) @ abs(matrix) ** 2
    rough = as_sensing(aslinearoperator(matrix)).marginals(y - y.mean())
    assert np.corrcoef(exact, rough)[0, 1] > 0.8
    assert set(np.argsort(rough)[-3:]) == set(np.argsort(exact)[-3:])


@pytest.mark.slow
def test_a_million_pixels():
    assert holds(lambda rng: recovered(problems.coded_diffraction(10**6, 2, 20, rng=rng)), 0.99, 4)
