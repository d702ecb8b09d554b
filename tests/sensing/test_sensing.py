"""Every kind of A: against its dense matrix, and through every method."""

import numpy as np
import pylops
import pytest
import pywt
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import grahtp
from grahtp import Cosine, Wavelet, problems, solve
from grahtp.metrics import relative_error
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier, PartialFourier
from grahtp.sensing.composed import Composed
from grahtp.sensing.convert import as_sensing
from grahtp.sensing.equilibration import Scaled, centred

RNG = np.random.default_rng(0)
M, MASKS = normal(RNG, (12, 8)), normal(RNG, (2, 2, 4))
ROWS = np.array([7, 0, 2, 5])
METHODS = ["auto", *grahtp.methods.PUBLISHED]


def dense(function, shape):
    return np.array([np.ravel(function(e.reshape(shape))) for e in np.eye(np.prod(shape))]).T


def wavelet_analysis(x):
    return pywt.coeffs_to_array(pywt.wavedecn(x, "db2", "periodization", 2))[0]


OPERATORS = {
    "dense": (as_sensing(M), M),
    "real dense": (as_sensing(M.real), M.real),
    "prepared": (grahtp.prepare(M), M),
    "some rows": (as_sensing(M).select(np.sort(ROWS)), M[np.sort(ROWS)]),
    "sparse": (as_sensing(sparse.coo_matrix(M)), M),
    "sparse rows": (as_sensing(sparse.csr_array(M)).select(ROWS), M[ROWS]),
    "operator": (as_sensing(aslinearoperator(M)), M),
    "wide operator": (as_sensing(aslinearoperator(M.T)), M.T),
    "partial": (PartialFourier(8, ROWS), linalg.dft(8)[ROWS]),
    "repeated rows": (PartialFourier(8, [1, -1, 7, 1]), linalg.dft(8)[[1, 7, 7, 1]]),
    "padded": (Fourier((2, 3), (4, 7)), dense(lambda x: np.fft.fft2(x, (4, 7)), (2, 3))),
    "centred": (
        Fourier((2, 3, 2), centered=True),
        dense(lambda x: np.fft.fftshift(np.fft.fftn(x)), (2, 3, 2)),
    ),
    "coded": (CodedDiffraction(MASKS), dense(lambda x: np.fft.fft2(MASKS * x), (2, 4))),
    "coded, centred": (
        CodedDiffraction(MASKS, centered=True),
        dense(lambda x: np.fft.fftshift(np.fft.fft2(MASKS * x), (1, 2)), (2, 4)),
    ),
    "wavelet": (Wavelet(16, "db2", 2), dense(wavelet_analysis, (16,)).T),
    "wavelet 2-D": (Wavelet((12, 16), "db2", 2), dense(wavelet_analysis, (12, 16)).T),
    "composed": (Composed(as_sensing(M), Cosine(8)), M @ (Cosine(8) @ np.eye(8))),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_agree_with_their_matrices(rng, name):
    A, matrix = OPERATORS[name]
    (m, n), close = matrix.shape, {"atol": 1e-11}
    X, R, w = normal(rng, (3, n)), normal(rng, (3, m)), rng.random(m)
    assert np.vdot(R[0], A @ X[0]) == pytest.approx(np.vdot(A.H @ R[0], X[0]))  # the dot test
    assert_allclose(A.forward(X), X @ matrix.T, **close)
    assert_allclose(A.backward(R), R @ matrix.conj(), **close)
    assert_allclose(A.backward(R[0], real=True), (R[0] @ matrix.conj()).real, **close)
    assert_allclose(A.columns(np.array([3, 1])), matrix[:, [3, 1]], **close)
    squares = abs(matrix) ** 2
    assert_allclose(A.energies(w), [w @ squares, squares.sum(axis=0)], **close)
    assert_allclose(A.row_energies(), squares.sum(axis=1), **close)


@pytest.mark.parametrize("real", [True, False])
def test_the_evened_view_is_consistent(rng, real):
    masks = (rng.random((80, 60)) < 0.5) * np.exp(1j * rng.random((80, 1)))
    A = centred(Scaled(as_sensing(masks), np.ones(80), np.mean(abs(masks) ** 2, 0) ** -0.5), real)
    matrix, r, w = A.columns(np.arange(61)), normal(rng, (80,)), rng.random(80)
    assert_allclose(A.forward(np.eye(61)), matrix.T, atol=1e-12)
    assert_allclose(A.backward(r, True), (matrix.conj().T @ r).real, atol=1e-11)
    assert_allclose(A.energies(w)[0], w @ abs(matrix) ** 2, atol=1e-9)
    assert abs(matrix[:, :-1].mean(axis=0)).max() < 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator, grahtp.prepare, "pylops"])
def test_every_method_takes_every_kind_of_matrix(method, wrap):
    A, y, x = problems.gaussian(64, 300, 3, signal="complex", rng=1)
    A = pylops.MatrixMult(A, dtype=complex) if wrap == "pylops" else wrap(A)
    result = solve(A, y, 3, method=method)
    assert result.success and relative_error(result.x, x) < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("basis", [Wavelet(64), Wavelet((8, 8), "db2", 1), Cosine((8, 8)), None])
def test_every_method_takes_every_basis(rng, method, lazy, basis):
    basis = np.linalg.qr(rng.standard_normal((64, 64)))[0] if basis is None else basis
    A, coef = normal(rng, (400, 64)), problems.sparse_signal(64, 3, rng)
    x = (basis @ coef).reshape(getattr(basis, "signal_shape", -1))
    y = abs(A @ x.ravel()) ** 2
    result = solve(
        aslinearoperator(A) if lazy else A, y, 3, method=method, basis=basis, signal="real"
    )
    assert result.x.shape == x.shape and relative_error(result.x, x) < 1e-8
    assert relative_error(result.coef, coef) < 1e-8
    assert solve(A, y, 3, method=method, basis=basis, signal="real", x0=x).nit <= 1


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_the_partial_dft(method):
    A, y, x = problems.partial_fourier(256, 200, 5, rng=2)
    result = solve(A, y, 5, method=method, signal="real", x0=problems.nearby(x, 0.2))
    assert relative_error(result.x, x) < (0.02 if method == "thwf" else 1e-7)  # ThWF crawls here


def test_pylops_operators_whose_dtype_misleads(rng):
    diagonal = pylops.Diagonal(np.exp(6j * rng.random(64)))  # reports float64
    A = pylops.MatrixMult(rng.standard_normal((300, 64))) @ pylops.FirstDerivative(64)
    for operator in (diagonal, A):
        z = normal(rng, (64,))
        expected = operator @ z.real + 1j * (operator @ z.imag)
        assert_allclose(as_sensing(operator).forward(z), expected, atol=1e-12)
    half = pylops.signalprocessing.FFT(64, real=True) @ pylops.MatrixMult(rng.normal(size=(64, 20)))
    x = problems.sparse_signal(20, 2, rng)
    assert relative_error(solve(half, abs(half @ x) ** 2, 2).x, x) < 1e-10
    with pytest.raises(ValueError, match="real signals only"):
        solve(half, abs(half @ x) ** 2, 2, signal="complex")


@pytest.mark.parametrize(
    ("adjoint", "words"),
    [
        (None, "no adjoint"),
        (lambda r: M.T @ r, "transpose where the conjugate transpose belongs"),
        (lambda r: M.conj().T @ r / 12, "check its scale"),
    ],
)
def test_a_wrong_adjoint_is_named(adjoint, words):
    A = LinearOperator(M.shape, lambda x: M @ x, adjoint, dtype=complex)
    with pytest.raises((TypeError, ValueError), match=words):
        solve(A, np.ones(12), 1)


def test_a_large_operator_is_never_made_dense(rng):
    n, calls = 2**14, []
    coded = CodedDiffraction(np.exp(6.28j * rng.random((4, n))))

    def counted(function):
        return lambda v: calls.append(1) or function(v)

    A = LinearOperator(coded.shape, counted(coded.matvec), counted(coded.rmatvec), dtype=complex)
    x = problems.sparse_signal(n, 30, rng, "complex")
    assert relative_error(solve(A, abs(coded @ x) ** 2, 30).x, x) < 1e-10
    assert len(calls) < n / 4


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Wavelet(64, "bior2.2"), "not orthogonal"),
        (lambda: Wavelet(64, "nonsense"), "discrete wavelet"),
        (lambda: Wavelet((60, 64)), "divisible by 16.*levels=2"),
        (lambda: Fourier((8, 8), 16), "padded_shape"),
        (lambda: Fourier(8, 4), "padded_shape"),
        (lambda: PartialFourier(8, [8]), "0 to 7"),
        (lambda: PartialFourier(8, [0.5]), "whole numbers"),
        (lambda: CodedDiffraction(np.ones(4)), "masks must have shape"),
        (lambda: CodedDiffraction([[1, np.nan]]), r"masks\[0, 1\] is nan"),
        (lambda: grahtp.prepare(sparse.csr_array([[0, np.inf]])), r"A\[0, 1\] is inf"),
    ],
)
def test_bad_operators_name_the_cause(make, words):
    with pytest.raises(ValueError, match=words):
        make()
