"""Hadamard probes, and patterns as a medium sees them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

from grahtp._problem.setup import Setup
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Cosine, Hadamard
from grahtp.sensing.illuminated import illuminated
from grahtp.sensing.least_squares import least_squares


def assert_is(A, matrix, rng):
    (m, n), squares = matrix.shape, abs(matrix) ** 2
    x, r, w = normal(rng, (3, n)), normal(rng, (3, m)), rng.random(m)
    for kind, within in (np.complex128, 1e-10), (np.complex64, 1e-3):
        assert_allclose(A.forward(x.astype(kind)), x @ matrix.T, atol=within)
        assert_allclose(A.backward(r.astype(kind)), r @ matrix.conj(), atol=within)
        assert A.forward(x.astype(kind)).dtype == kind
    assert_allclose(A @ x[0].real, matrix @ x[0].real, atol=1e-10)
    assert_allclose(A.backward(r[0], real=True), (r[0] @ matrix.conj()).real, atol=1e-10)
    assert_allclose(A.columns([n - 1, 0]), matrix[:, [n - 1, 0]], atol=1e-10)
    assert_allclose(A.energies(w), [w @ squares, squares.sum(axis=0)])
    assert_allclose(A.row_energies(), squares.sum(axis=1))


@pytest.mark.parametrize("shape", [(1,), (8,), (8, 4), (512,)])
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_hadamard_probes_are_sylvesters_rows_behind_masks(rng, shape, kind):
    masks = normal(rng, (3, *shape), kind)
    A, matrix = Hadamard(masks), np.vstack([hadamard(m.size) * m.ravel() for m in masks])
    assert A.signal_shape == shape and A.is_complex == (kind == "complex")
    assert_is(A, matrix, rng)
    amplitudes = rng.random(len(matrix))
    assert_is(illuminated(A, amplitudes, 0.0), amplitudes[:, None] * matrix, rng)
    lit = amplitudes[:, None] * np.c_[matrix, np.full(len(matrix), 3)]
    assert_is(illuminated(A, amplitudes, 3.0), lit, rng)


def test_hadamard_probes_need_a_power_of_two():
    with pytest.raises(ValueError, match="power of two entries, got 12"):
        Hadamard(np.ones((2, 3, 4)))


@pytest.mark.parametrize("probes", [Hadamard, CodedDiffraction])
def test_probes_stay_coded_under_a_basis_a_support_or_a_choice_of_rows(rng, probes):
    A = probes(np.exp(2j * np.pi * rng.random((5, 16, 16))))
    for options in {"basis": Cosine((16, 16))}, {"support": np.arange(200)}:
        assert least_squares(Setup(A, prior="dense", **options).A, False, True, 0).is_coded
    assert A.select(np.arange(1000)).traits.coded
