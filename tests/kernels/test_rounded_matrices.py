"""Matrices in bytes and in bits, and what `prepare` keeps. The kernels are held against NumPy."""

import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import count, on, recovered
from scipy import linalg, special

import grahtp
from grahtp import _core, problems, solve
from grahtp._fit import uniqueness
from grahtp.metrics import relative_error
from grahtp.problems import normal
from grahtp.sensing.cache import ColumnCache
from grahtp.sensing.convert import as_sensing

QPSK = np.array([1, 1j, -1, -1j])
KINDS = ["real", "complex"]


def in_bytes(rng, shape, dtype):
    """True may be any byte but 0."""
    kept = rng.random(shape) < 0.5 if dtype == "?" else True
    return (kept * rng.integers(256, size=shape)).astype("B").view(dtype)


def peak_memory(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


# ---- Kernels ----


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", "?bB")
def test_a_matrix_of_bytes_acts_as_its_doubles_do(instruction_set, rng, dtype, order):
    array = np.array(in_bytes(rng, (61, 1237), dtype), order=order)
    rows = np.sort(rng.choice(61, 23, replace=False))
    whole, D = as_sensing(array), array.astype(float)
    assert whole.array is array
    for A, M in ((whole, D), (whole.select(rows), D[rows])):
        for kind in KINDS:
            for stack in ((), (3,)):
                x, r = normal(rng, (*stack, 1237), kind), normal(rng, (*stack, len(M)), kind)
                np.testing.assert_allclose(A.forward(x), x @ M.T, atol=1e-9)
                np.testing.assert_allclose(A.backward(r), r @ M, atol=1e-9)
                np.testing.assert_allclose(A.backward(r, True), (r @ M).real, atol=1e-9)
        w = rng.random(len(M))
        np.testing.assert_allclose(A.energies(w), [w @ M**2, (M**2).sum(axis=0)])
        np.testing.assert_allclose(A.row_energies(), (M**2).sum(axis=1))
        np.testing.assert_array_equal(A.columns(np.array([5, 0, 1236])), M[:, [5, 0, 1236]])
    for got, axis in zip(_core.mean_squares(array), (1, 0), strict=True):
        np.testing.assert_allclose(got, (D**2).mean(axis=axis))


@pytest.mark.parametrize("dtype", "dDfF")
def test_rounding_and_sweeps_of_the_copy(instruction_set, rng, dtype):
    A = normal(rng, (75, 1101), KINDS[dtype.isupper()]).astype(dtype)
    parts = A.view(dtype.lower()).reshape(75, 1101, -1)
    copy, other = np.empty(parts.shape, np.int8), np.empty((1101, 75, parts.shape[2]), np.int8)
    assert _core.round_rows(A, 50, copy)
    assert abs(copy - np.clip(50 * parts, -127, 127)).max() < 0.501
    _core.transpose_rounded(copy, other)
    np.testing.assert_array_equal(other, copy.swapaxes(0, 1))
    Q, rows = copy.astype(float).view(as_sensing(A).dtype)[..., 0], np.arange(1, 75, 3)
    r = normal(rng, (25,))
    for layout in (copy, other.swapaxes(0, 1)):
        got = _core.adjoint_product(layout, rows, r, False, 1)
        np.testing.assert_allclose(got, r @ Q[rows].conj(), atol=2e-3)
        got = _core.column_energies(layout, rows, abs(r), 1)[0]
        np.testing.assert_allclose(got, abs(r) @ abs(Q[rows]) ** 2, rtol=1e-5)
        np.testing.assert_array_equal(_core.gather_columns(layout, rows, rows), Q[rows][:, rows])
    A[40, 700] = np.nan
    assert not _core.round_rows(A, 50, copy)
    with pytest.raises(ValueError, match="signed bytes, of shape"):
        _core.round_rows(A, 50, other)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("rows", [5, 70, 512])
@pytest.mark.parametrize(
    "letters, real", [(QPSK, False), (QPSK, True), ([-1, 1.0], True), ([0, 1.0], True)]
)
def test_sign_bits_give_the_correlations_of_an_alphabet(
    instruction_set, rng, letters, real, rows, order
):
    # Each row has every letter equally often, so that its mean lies between them.
    A = np.array(rng.permuted(np.tile(letters, (520, 52 // len(letters))), axis=1), order=order)
    chosen = np.sort(rng.choice(520, rows, replace=False))
    B = (A[chosen] - A.mean()) / A.std()
    G = B.conj().T @ B
    scores = np.triu((G.real**2 * (1 + np.iscomplexobj(A)) if real else abs(G) ** 2) / rows, 1)
    pairs, found = _core.SignBits(A, chosen, real).best_pairs(0, 52)
    np.testing.assert_allclose(found, scores.max(axis=1)[:-1], atol=1e-9)
    np.testing.assert_allclose(found, scores[pairs[:, 0], pairs[:, 1]], atol=1e-9)
    assert (pairs[:, 0] < pairs[:, 1]).all() and pairs.max() < 52


def test_sign_bits_refuse_rows_that_are_not_there():
    for rows in ([], [-1], [8], [0] * 513):
        with pytest.raises(IndexError, match="rows must be|not among"):
            _core.SignBits(np.ones((8, 8)), np.array(rows, np.intp), True)


@pytest.mark.parametrize("k", [1, 7])
@pytest.mark.parametrize("m", [16, 304])
@pytest.mark.parametrize(
    "matrix, signal", [("real", "real"), ("complex", "real"), ("complex", "complex")]
)
def test_a_step_of_expectation_maximisation(instruction_set, rng, matrix, signal, m, k):
    B, v, b = normal(rng, (m, k), matrix), normal(rng, (k,), signal) / k**0.5, rng.rayleigh(size=m)
    u, planes = B @ v, np.hstack([B.real.T, B.imag.T][: 1 + (matrix == "complex")])
    z = b * abs(u) / 0.3
    mean = b * u / abs(u) * (np.tanh(z) if matrix == "real" else special.i1e(z) / special.i0e(z))
    expected = (mean - u) @ B.conj()
    misfit, got = _core.planes_step(np.array(planes, "f", order="C"), v, b.astype("f"), 0.3)
    assert misfit == pytest.approx(np.sum((abs(u) - b) ** 2), rel=1e-4)
    np.testing.assert_allclose(got, expected.real if signal == "real" else expected, atol=1e-3 * m)


@pytest.mark.parametrize("bad", [np.nan, -np.inf, np.inf])
def test_selection_sees_a_bad_score_in_a_run_that_it_passes_over(rng, bad):
    scores = np.sort(rng.random(4000))[::-1].copy()
    assert _core.top(scores, 20).tolist() == [*range(20)]
    scores[3000] = bad
    with pytest.raises(FloatingPointError):
        _core.top(scores, 20)


def test_the_column_cache_gives_what_was_asked_for(rng):
    A, fetched = as_sensing(normal(rng, (9, 30))), []
    columns, A.columns = A.columns, lambda S: fetched.append(len(S)) or columns(S)
    cache = ColumnCache(A, 0.5, True)
    for _ in range(200):
        wanted = rng.choice(30, rng.integers(0, 12), replace=False)
        block, order = cache(wanted)
        assert sorted(order) == sorted(wanted)
        np.testing.assert_array_equal(block, A.array[:, order] / 2)
        fetched.clear()
        cache(wanted[::2]), cache(wanted)
        assert not fetched


# ---- Solves ----


@pytest.mark.parametrize("dtype", "?bB")
def test_a_matrix_of_bytes_is_not_copied(rng, dtype):
    bits = rng.random((1500, 4000)) < 0.5
    A = {"?": bits, "b": (2 * bits - 1).astype("b"), "B": bits * np.uint8(255)}[dtype]
    x = problems.sparse_signal(4000, 8, rng)
    y = (A[:, x != 0] @ x[x != 0]) ** 2
    result, peak = peak_memory(lambda: solve(A, y, 8))
    assert result.success and relative_error(result.x, x) < 1e-12 and peak < A.nbytes


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", KINDS)
def test_prepare_takes_a_quarter_of_the_memory_and_answers_stay_exact(rng, kind, order):
    A = np.array(normal(rng, (1024, 1280), kind), order=order)
    ready, peak = peak_memory(lambda: grahtp.prepare(A))
    assert ready.rounded and peak < 0.35 * A.nbytes
    for M in (ready, pickle.loads(pickle.dumps(ready))):
        for weights in (None, rng.random(1024) < 0.8):
            _, y, x = on(A, 8, rng, kind)
            result = solve(M, y, 8, weights=weights)
            assert result.success and relative_error(result.x, x) < 1e-13
    noisy = problems.add_noise(y, 20)
    assert relative_error(solve(ready, noisy, 8).x, solve(A, noisy, 8).x) < 1e-3


def test_the_residual_of_a_prepared_solve_is_that_of_the_matrix_itself(rng):
    A, y, _ = problems.gaussian(600, 600, 8, rng=rng)
    for tol in (0.3, 0.03, 1e-3):
        result = solve(grahtp.prepare(A), y, 8, signal="real", tol=tol)
        residual = np.linalg.norm(abs(A @ result.x) ** 2 - y) / np.linalg.norm(y)
        assert result.residual == pytest.approx(residual, abs=1e-12) and residual <= tol


@pytest.mark.parametrize("signal", KINDS)
def test_a_glance_at_the_rounded_copy_still_finds_a_twin(signal):
    def trial(rng):
        A, _, x = problems.gaussian(2000, 200, 4, signal=signal, rng=rng)
        S, real = np.flatnonzero(x), signal == "real"
        looks = [uniqueness.looks_unique(grahtp.prepare(A).traits.in_memory, S, x[S], real, True)]
        A[:, np.flatnonzero(x == 0)[7]] = 0.7 * A[:, S[0]]
        looks += [uniqueness.looks_unique(grahtp.prepare(A).traits.in_memory, S, x[S], real, True)]
        return looks == [True, False]

    assert count(trial, 10) == 10


def test_no_copy_is_made_where_bytes_would_lose_columns(rng):
    uneven = normal(rng, (300, 300)) * 10 ** rng.uniform(-2, 2, 300)
    assert grahtp.prepare(uneven).rounded is None
    assert recovered(on(uneven, 4, rng)._replace(A=grahtp.prepare(uneven)))


def test_rows_of_similar_energy_share_one_unit(rng):
    A = normal(rng, (800, 600)) * 10 ** rng.uniform(-0.15, 0.15, (800, 1))
    ready = grahtp.prepare(A)
    assert ready.rounded is not None and recovered(on(A, 8, rng)._replace(A=ready), error=1e-12)
    assert grahtp.prepare(A * 10 ** rng.uniform(-1, 1, (800, 1))).rounded is None


def test_a_prepared_matrix_keeps_its_product_with_a_basis_until_that_changes(rng, monkeypatch):
    A, basis, products = rng.choice(QPSK, (60, 32)), linalg.dft(64)[:32].copy(), []
    compose, ready = grahtp.sensing.prepared.compose, grahtp.prepare(A)
    monkeypatch.setattr(
        grahtp.sensing.prepared, "compose", lambda *a: products.append(1) or compose(*a)
    )
    for expected in (1, 1, 1, 2, 2):
        if expected > len(products):
            basis *= np.exp(2j * np.pi * rng.random((32, 1)))
        x = basis @ problems.sparse_signal(64, 2, rng, "complex")
        assert relative_error(solve(ready, abs(A @ x) ** 2, 2, basis=basis).x, x) < 1e-9
        assert len(products) == expected
