"""The operators in physical units, against closed forms and plain FFTs."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from grahtp.problems import normal
from grahtp.sensing import FocalStack, Propagation
from grahtp.sensing.zernike import orders, zernikes

OPERATORS = {
    "one distance": lambda: Propagation((6, 9), 1.0, 0.5, 8),
    "stack and depths": lambda: Propagation((6, 9), 1.0, 0.5, [8, -90], depths=[0, 3]),
    "periodic": lambda: Propagation(7, 0.2, 0.5, [1, 2], periodic=True),
    "focal stack": lambda: FocalStack((10, 13), 0.2, 0.5, 0.8, [-1, 0.3], obstruction=0.3),
    "colours": lambda: FocalStack(8, 0.2, [0.5, 0.6], 1.2, 0.4, 1.5, spectrum=[1, 3]),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_agrees_with_its_matrix(name, rng):
    A = pickle.loads(pickle.dumps(OPERATORS[name]()))
    matrix, w = A.columns(np.arange(A.shape[1])), rng.random(A.shape[0])
    x, r = normal(rng, (2, A.shape[1])), normal(rng, (2, A.shape[0]))
    assert_allclose(A.forward(x), x @ matrix.T, atol=1e-12)
    assert_allclose(A.forward(x[0].astype("F")), matrix @ x[0], atol=1e-5)
    assert_allclose(A.backward(r), r @ matrix.conj(), atol=1e-12)
    assert_allclose(A.backward(r[0], real=True), (r[0] @ matrix.conj()).real, atol=1e-12)
    assert_allclose(A.energies(w)[0], w @ abs(matrix) ** 2, atol=1e-12)
    assert_allclose(A.row_energies(), (abs(matrix) ** 2).sum(axis=1))


def test_a_propagation_can_be_pickled_after_use(rng):
    A, x = Propagation(8, 1, 0.5, [10, 20]), rng.standard_normal(64)
    fields = A @ x
    assert_allclose(pickle.loads(pickle.dumps(A)) @ x, fields)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_plane_wave_passes_unchanged(periodic):
    A = Propagation((20, 30), 1.5, 0.5, [0, 50, -300, 1e5], periodic=periodic)
    assert_allclose(A @ np.ones((20, 30)), 1, atol=1e-12)


@pytest.mark.parametrize("distance", [0, 40, -150, 900, 20000])
@pytest.mark.parametrize("centre", [(32, 32), (14, 50)])
def test_a_gaussian_beam_spreads_without_wrapping_or_aliasing(distance, centre):
    squares = sum((line - at) ** 2 for line, at in zip(np.indices((64, 64)), centre, strict=True))
    waist, wavelength = 3.5, 0.25
    q = 1 + 1j * distance * wavelength / (np.pi * waist**2)
    found = Propagation(64, 1.0, wavelength, distance) @ np.exp(-squares / waist**2)
    expected = np.exp(-squares / (waist**2 * q)).ravel() / q
    assert abs(found - expected).max() < 3e-3 * abs(expected).max()


@pytest.mark.parametrize("distance", [0.3, -0.3])
def test_evanescent_waves_decay_in_both_directions(distance):
    fine = np.tile([1.0, -1.0], (8, 4))  # five cycles in a unit, and two wavelengths
    found = Propagation(8, 0.1, 0.5, distance, periodic=True) @ fine
    assert_allclose(abs(found), np.exp(-2 * np.pi * 0.3 * np.sqrt(25 - 4)))


def test_planes_at_several_depths_add_their_fields(rng):
    x = np.pad(normal(rng, (2, 4, 4)), ((0, 0), (6, 6), (6, 6)))
    each = (Propagation(16, 1, 0.5, z, periodic=True) @ p for z, p in zip((10, 25), x, strict=True))
    assert_allclose(Propagation(16, 1, 0.5, 10, depths=[0, 15], periodic=True) @ x, sum(each))


def test_zernike_terms_follow_noll():
    assert [orders(j) for j in (1, 2, 4, 5, 7, 10, 11, 14, 22)] == [
        *[(0, 0), (1, 1), (2, 0), (2, 2), (3, 1), (3, 3), (4, 0), (4, 4), (6, 0)]
    ]
    nodes, weights = np.polynomial.legendre.leggauss(20)
    r, t = np.meshgrid(np.sqrt((nodes + 1) / 2), np.arange(40) * np.pi / 20)
    terms = zernikes(range(1, 46), r, t)
    assert_allclose(np.einsum("iab,jab,b->ij", terms, terms, weights / 80), np.eye(45), atol=1e-12)
    assert_allclose(terms[4], 6**0.5 * r**2 * np.sin(2 * t), atol=1e-12)
    assert_allclose(terms[7], 8**0.5 * (3 * r**3 - 2 * r) * np.cos(t), atol=1e-12)


def test_a_focal_stack_is_the_transform_of_the_defocused_pupil(rng):
    f, z, coef = np.fft.fftfreq(48, 0.13), np.array([-0.5, 0.7]), 0.2 * rng.standard_normal(11)
    r = np.hypot(f, f[:, None]) * 0.52 / 0.85
    edge, r = np.clip((1 - r) * 48 * 0.13 * 0.85 / 0.52 + 0.5, 0, 1), np.minimum(r, 1)
    phase = np.tensordot(coef, zernikes(range(1, 12), r, np.arctan2(f[:, None], f)), 1)
    phase = phase + 2 * np.pi / 0.52 * np.multiply.outer(z, np.sqrt(1.33**2 - (0.85 * r) ** 2))
    expected = np.fft.fftshift(abs(np.fft.fft2(edge * np.exp(1j * phase))) ** 2, (1, 2))
    found = FocalStack(48, 0.13, 0.52, 0.85, z, 1.33).images(coef)
    assert_allclose(found, expected / expected[0].sum(), atol=1e-12)


def test_rms_and_strehl_leave_out_the_tilt():
    A, coef = FocalStack(128, 0.13, 0.52, 0.85, 0), np.array([5, 2, -1, 0, 0.12, 0, 0.16])
    assert A.rms(coef) == pytest.approx(0.2, rel=0.02)
    assert A.strehl(coef) == pytest.approx(np.exp(-0.04), rel=0.002)
    level = A.images(np.r_[0, 0, 0, 0.4])[64, 64] / A.images([0])[64, 64]
    assert A.strehl([0, 0, 0, 0.4]) == pytest.approx(level)


def test_several_wavelengths_scale_the_phase_and_add(rng):
    coef, aperture = 0.3 * rng.standard_normal(8), rng.random((24, 24))
    A = FocalStack(16, 0.3, [0.5, 0.7], 0.3, [0, 2], aperture=aperture, spectrum=[3, 1])
    each = (
        share * FocalStack(16, 0.3, one, 0.3, [0, 2], aperture=aperture).images(coef * 0.55 / one)
        for share, one in ((0.75, 0.5), (0.25, 0.7))
    )
    assert_allclose(A.images(coef), sum(each))


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: Propagation((4, 4, 4), 1, 0.5, 9), "rows and columns"),
        (lambda: Propagation(4, 0, 0.5, 9), "pixel must be"),
        (lambda: Propagation(4, 1, 0.5, []), "distance must be"),
        (lambda: Propagation(4, 1, 0.5, np.nan), "distance.* is nan"),
        (lambda: FocalStack(8, 0.1, 0.5, 1.4, 0), "under the index"),
        (lambda: FocalStack(8, 0.1, [0.5, -1], 0.5, 0), "wavelength must be"),
        (lambda: FocalStack(64, 130, 0.5, 0.8, 0), "share one unit"),
        (lambda: FocalStack(8, 0.1, 0.5, 0.5, 0, aperture=np.ones((4, 5))), "square"),
        (lambda: FocalStack(8, 0.1, 0.5, 0.5, 0, obstruction=1), "under 1"),
        (lambda: FocalStack(8, 0.1, [0.5, 0.6], 0.5, 0, spectrum=[1]), "each of the 2"),
    ],
)
def test_bad_optics_are_named(build, complaint):
    with pytest.raises(ValueError, match=complaint):
        build()
