"""Every compiled kernel against plain NumPy, on each instruction set of this machine."""

import numpy as np
import pytest
from helpers import budget_for, offers, problem_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import grahtp
from grahtp import _core, kernels, reference
from grahtp._engines import screening
from grahtp.problems import normal

LAYOUTS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "rows apart": lambda A: np.repeat(A, 2, axis=0)[::2],
    "reversed": lambda A: A[::-1].copy()[::-1],
}
SHAPES = [(1, 1), (1, 9), (9, 1), (5, 3), (37, 131), (6, 17000)]
KINDS = [("real", True), ("complex", True), ("complex", False)]


def matrix(rng, shape, dtype):
    return normal(rng, shape, "complex" if dtype in "DF" else "real").astype(dtype)


@pytest.mark.parametrize("dtype", "dDfF")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_sweeps_and_gather(instruction_set, rng, dtype, layout):
    close = {"rtol": 0, "atol": 2e-4 if dtype in "fF" else 1e-12}
    for m, n in SHAPES:
        A = LAYOUTS[layout](matrix(rng, (m, n), dtype))
        for axis, found in zip((1, 0), _core.mean_squares(A), strict=True):
            assert_allclose(found, np.mean(abs(A) ** 2, axis, float), **close)
        for rows in (None, np.sort(rng.choice(m, (m + 1) // 2, replace=False))):
            part = A.astype(np.result_type(A, float))[slice(None) if rows is None else rows]
            r, w = matrix(rng, (len(part),), part.dtype.char), rng.random(len(part))
            g = part.conj().T @ r
            assert_allclose(_core.adjoint_product(A, rows, r, True, 1), g.real, **close)
            if dtype in "DF":
                assert_allclose(_core.adjoint_product(A, rows, r, False, 1), g, **close)
            squares = abs(part) ** 2
            found = _core.column_energies(A, rows, w, 1)
            assert_allclose(found, [w @ squares, squares.sum(axis=0)], **close)
            columns = rng.choice(n, min(n, 5), replace=False)
            assert_array_equal(_core.gather_columns(A, rows, columns), part[:, columns])


@pytest.mark.parametrize("order", "CF")
def test_threads_change_no_bit(instruction_set, rng, order):
    A, r = np.asarray(normal(rng, (1701, 1003)), order=order), normal(rng, (1701,))
    serial = _core.adjoint_product(A, None, r, False, 1)
    assert_allclose(serial, A.conj().T @ r, atol=1e-11)
    assert_array_equal(_core.adjoint_product(A, None, r, False, 3), serial)


@pytest.mark.parametrize(("kind", "real"), [*KINDS, ("real", False)])
@pytest.mark.parametrize("nonzeros", [3, 60])
def test_gradient(instruction_set, rng, kind, real, nonzeros):
    A, y = normal(rng, (45, 60), kind), rng.random(45)
    z = grahtp.problems.sparse_signal(60, nonzeros, rng, "real" if real else "complex")
    assert_allclose(kernels.gradient(A, y, z), reference.gradient(A, y, z), atol=1e-13)


@pytest.mark.parametrize(("kind", "real"), KINDS)
@pytest.mark.parametrize("m", [31, 700])
def test_normal_equations(instruction_set, rng, kind, real, m):
    B, q = np.asfortranarray(normal(rng, (m, 5), kind)), normal(rng, (m,), kind)
    v, y = normal(rng, (5,), "real" if real else "complex"), rng.exponential(5, m)
    C = q.conj()[:, None] * B
    J = C.real if real else np.stack([C.real, -C.imag], axis=-1).reshape(m, -1)
    assert_allclose(_core.gram(B, q, real, False), J.T @ J, atol=1e-10)
    assert_allclose(_core.gram(B, q, real, True), J.T @ J, atol=1e-2)
    assert_allclose(_core.block_field(B, v), B @ v, atol=1e-12)
    pulled = B.conj().T @ q
    assert_allclose(_core.block_backward(B, q, real), pulled.real if real else pulled, atol=1e-11)
    step = reference.gauss_newton_step(B, y, v)
    assert_allclose(kernels.gauss_newton_step(B, y, v), step, atol=1e-10)
    # A step on the amplitudes is one on intensities 2 b |u| - |u|^2, with rows divided by |u|.
    size = abs(B @ v)
    step = reference.gauss_newton_step(B / size[:, None] ** 0.5, 2 * y**0.5 - size, v)
    assert_allclose(_core.newton_steps(B, y**0.5, v, 1, True), step, atol=1e-10)


@given(st.lists(st.integers(-4, 4), min_size=1, max_size=200), st.data())
def test_thresholding_is_a_stable_sort(values, data):
    z, s = np.array(values, float), data.draw(st.integers(0, len(values)))
    kept = reference.largest(abs(z), s)
    assert_array_equal(_core.top(abs(z), s), kept)
    for turn in (1, 1j):
        expected = np.zeros(len(z), type(turn * 1.0))
        expected[kept] = turn * z[kept]
        assert_array_equal(kernels.hard_threshold(turn * z, s), expected)


def test_selection_refuses_nan():
    with pytest.raises(FloatingPointError):
        _core.top(np.array([1.0, np.nan, 2.0]), 1)


def test_small_helpers(rng):
    values = rng.standard_normal(33)
    assert _core.extremes(values) == (values.min(), values.max())
    assert_allclose(_core.inverse_roots(values, 0.1), (values > 0.1) / abs(values) ** 0.5)
    z = _core.written_out(np.array([4, 1]), np.array([1 + 1j, -2j]), 6, 3.0)
    assert_allclose(z, [0, 6, 0, 0, -3 + 3j, 0], atol=1e-15)


@pytest.mark.parametrize("signal", ["real", "complex", "nonnegative"])
@pytest.mark.parametrize(("n", "s"), [(30, 7), (30, 0), (30, 20), (1001, 90)])
def test_projection_on_sparse_signals(instruction_set, rng, signal, n, s):
    V, allowed = matrix(rng, (5, n), "F" if signal == "complex" else "f"), np.arange(3, n - 5, 2)
    V[0], V[1], V[2] = 1, np.sign(V[1].real), V[2] * np.float32(10) ** -(np.arange(n) % 15)
    candidates = np.maximum(V, 0) if signal == "nonnegative" else V
    expected = np.zeros_like(V)
    for row, kept in zip(candidates, expected, strict=True):
        largest = allowed[np.argsort(-abs(row[allowed]), kind="stable")[:s]]
        kept[largest] = row[largest]
    mask = np.isin(np.arange(n), allowed).astype("f")
    found = _core.keep_largest(V.view("f"), mask, s, signal != "complex", signal == "nonnegative")
    assert_array_equal(found.view(V.dtype), expected)


@pytest.mark.parametrize("dtype", "dDfF")
@pytest.mark.parametrize("layout", ["C", "F"])
def test_screening_is_exact_on_every_path(instruction_set, rng, dtype, layout):
    A = LAYOUTS[layout](matrix(rng, (601, 403), dtype))
    for signal in ["real", "complex"][: 1 + (dtype in "DF")]:
        x = grahtp.problems.sparse_signal(403, 5, rng, signal)
        y, used = abs(A @ x) ** 2, rng.random(601) > 0.1
        for weights in (None, used):
            problem = problem_of(A, y, 5, signal=signal, weights=weights, tol=1e-14)
            (found,) = offers(screening, problem, budget_for(problem))
            assert grahtp.metrics.relative_error(problem.coef(found.estimate), x) < 1e-13


def test_starts_alone(rng):
    A, y, x = grahtp.problems.gaussian(300, 900, 5, rng=rng)
    start = kernels.spectral_start(7 * A, 49 * y, 5, signal="real")
    assert grahtp.metrics.relative_error(start, reference.spectral_start(A, y, 5, True)) < 1e-12
    assert grahtp.metrics.relative_error(kernels.modified_spectral_start(A, y, 5), x) < 0.4


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda A, y, z: kernels.gradient(A, y, z[:-1]), "z must have shape"),
        (lambda A, y, z: kernels.gradient(A, y[:-1], z), "y needs 200"),
        (lambda A, y, z: kernels.gradient(A, y, z * 1e200), "overflows"),
        (lambda A, y, z: kernels.hard_threshold(z, 51), "0 to 50"),
        (lambda A, y, z: kernels.hard_threshold([1, np.nan], 1), r"z\[1\] is nan"),
        (lambda A, y, z: kernels.gauss_newton_step(A, y, z, [50]), "0 to 49"),
        (lambda A, y, z: kernels.gauss_newton_step(A, y, z, [1, 1]), "twice"),
        (lambda A, y, z: kernels.use_instruction_set("mmx"), "portable"),
    ],
)
def test_public_kernels_check_their_input(small, call, words):
    with pytest.raises(ValueError, match=words):
        call(*small)


def test_an_empty_support_gives_zero(small):
    A, y, x = small
    assert not kernels.gauss_newton_step(A, y, x, []).any()
