"""In-line holograms, simulated without the operator that solves them."""

import numpy as np
import pytest
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import grahtp
from bench.holograms import (
    BEADS_DISTANCE,
    PIXEL,
    WAVELENGTH,
    discs,
    error,
    hologram,
    large_discs,
    phase_error,
    specimen,
)
from bench.optics_baselines import kernels, multi_height
from grahtp import Status, solve
from grahtp._predicted import predicted
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup
from grahtp.sensing import Propagation
from grahtp.sensing.convert import as_sensing
from grahtp.sensing.convolution import widened

SIDE, LEVEL, HEIGHTS = 96, 1000**0.5, np.array([100, 160, 260, 380])
A = Propagation(SIDE, PIXEL, WAVELENGTH, 400)


@pytest.fixture
def x(rng):
    return discs(rng, SIDE, count=8)[0]


@pytest.fixture
def y(x, rng):
    return hologram(x[None], [400], rng)


def relative(result, x):
    return error(result.x / result.fitted.get("reference", LEVEL), x)


def own_propagator(distances, side, padding=1):
    H = kernels(side * padding, PIXEL, WAVELENGTH, distances).astype(complex)

    def filtered(transfer, images):
        spectra = fft.fft2(images.reshape(-1, side, side), H.shape[1:])
        return fft.ifft2(transfer * spectra)[:, :side, :side]

    return LinearOperator(
        (len(H) * side**2, side**2),
        lambda x: filtered(H, x).ravel(),
        lambda r: filtered(H.conj(), r).sum(axis=0).ravel(),
        dtype=complex,
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reference": LEVEL},
        {"reference": LEVEL, "signal": "real", "fit": "none"},
        {"fit": "reference", "signal": "nonnegative"},
        {"reference": LEVEL, "prior": "compact", "noise": "poisson", "sigma": 3},
    ],
)
def test_particles_are_found_with_an_honest_error(x, y, options):
    result = solve(A, y, **options)
    assert result.success and result.strategy == "hologram"
    assert relative(result, x) < min(0.06, 1.5 * result.expected_error)
    assert result.fitted.keys() == {"reference"} - options.keys()


def test_particles_of_several_phases(x, rng):
    x = x + discs(rng, SIDE, count=8, phase=True)[0] * (x == 0)
    result = solve(A, hologram(x[None], [400], rng), reference=LEVEL)
    assert result.success and relative(result, x) < 0.12


@pytest.mark.parametrize("options", [{"reference": 1}, {"fit": "reference"}])
def test_exact_readings_give_the_exact_particles(x, options):
    x = np.pad(x[1:-1, 1:-1], 1)
    result = solve(A, abs(1 + A @ x) ** 2, np.count_nonzero(x), **options)
    assert result.status is Status.CONVERGED
    assert error(result.x / result.fitted.get("reference", 1), x) < 1e-9


def test_too_small_an_s_is_named(x, y):
    result = solve(A, y, 50, reference=LEVEL)
    assert result.status is Status.SPARSITY_LIMIT and len(result.support) == 50


def test_objects_outside_the_frame_stay_outside(rng):
    wide = discs(rng, SIDE + 40, count=25)
    result = solve(A, hologram(wide, [400], rng)[20:-20, 20:-20], reference=LEVEL)
    assert result.success and relative(result, wide[0, 20:-20, 20:-20]) < 0.12
    assert "outside the frame" in result.message


def test_particles_are_put_at_their_depths(rng):
    x, depths = discs(rng, SIDE, count=9, planes=3), np.array([0, 150, 300])
    deep = Propagation(SIDE, PIXEL, WAVELENGTH, 300, depths=depths)
    result = solve(deep, hologram(x, 300 + depths, rng), reference=LEVEL)
    assert result.success and result.x.shape == x.shape and relative(result, x) < 0.1


def test_the_distance_is_corrected_and_predicts_the_readings(x, y):
    guess = Propagation(SIDE, PIXEL, WAVELENGTH, 370)
    result = solve(guess, y, fit="distance")
    assert result.fitted["distance"] == pytest.approx(30, abs=2) and relative(result, x) < 0.07
    assert np.std(predicted(Problem(Setup(guess), Frame(y)), result) - y.ravel()) < 1.2 * LEVEL


def test_a_black_level_uneven_light_and_bad_pixels(x, y, rng):
    rows, columns = np.indices(y.shape)
    beam = np.exp(-((rows - 40) ** 2 + (columns - 55) ** 2) / 12000)
    y = y * beam / beam.mean() + 250
    bad = rng.choice(y.size, 12, replace=False)
    y.flat[bad] = np.repeat([0, 4095], 6)
    result = solve(A, y)
    assert result.success and relative(result, x) < 0.12
    assert result.fitted["background"] == pytest.approx(250, rel=0.3)
    assert error(result.fitted["power"], beam / beam.mean()) < 0.03
    assert set(bad) <= set(result.outliers)


@pytest.mark.parametrize("reference", [1, 100])
def test_a_reference_in_the_wrong_units_is_named(y, reference):
    result = solve(A, y, reference=reference)
    assert result.status is Status.MODEL_ERROR and "as an amplitude" in result.message


def test_what_is_no_sparse_hologram_fails(y, rng):
    frames, _ = specimen(rng, [400], SIDE, grain=2)
    for readings in rng.permutation(y.ravel()), rng.poisson(1000, y.shape), frames[0]:
        assert not solve(A, readings, reference=LEVEL).success


def test_a_support_and_a_mask_are_obeyed(x, y):
    support = ndimage.binary_dilation(x != 0, iterations=2)
    y = np.ma.masked_array(np.where(np.indices(y.shape)[0] == 9, np.nan, y))
    result = solve(A, np.ma.masked_invalid(y), reference=LEVEL, support=support)
    assert result.success and relative(result, x) < 0.06 and not result.x[~support].any()


@pytest.mark.parametrize("prior", [None, "dense", "image"])
def test_a_weak_phase_object_beats_averaged_projections(prior, rng):
    y, phase = specimen(rng, HEIGHTS, 64, grain=2)
    result = solve(Propagation(64, PIXEL, WAVELENGTH, HEIGHTS), y, prior=prior, reference=LEVEL)
    baseline = phase_error(multi_height(y, kernels(64, PIXEL, WAVELENGTH, HEIGHTS)), phase)
    found = phase_error(result.x + LEVEL, phase)
    assert found < 0.8 * baseline and 0.5 < found / result.expected_error < 1.5
    assert np.allclose(result.fitted["power"], y.mean(axis=(1, 2)) / y.mean(), atol=0.01)


@pytest.mark.parametrize("prior", ["dense", "image"])
def test_extended_priors_work_behind_a_users_propagator(prior, rng):
    y, phase = specimen(rng, HEIGHTS, 64, grain=2, periodic=True)
    result = solve(own_propagator(HEIGHTS, 64), y.ravel() if prior == "dense" else y, prior=prior)
    assert result.success and phase_error(result.x, phase) < 0.2


def test_particles_behind_a_users_propagator(x, rng):
    result = solve(own_propagator([400], SIDE), hologram(x[None], [400], rng, periodic=True))
    assert result.success and relative(result, x) < 0.06


@pytest.mark.parametrize("padding", [1, 2])
@pytest.mark.parametrize("grain", [2, 4])
@pytest.mark.slow
def test_a_users_propagator_gets_a_margin_if_the_specimen_is_wider(padding, grain, rng):
    y, phase = specimen(rng, HEIGHTS, SIDE, grain=grain)
    result = solve(own_propagator(HEIGHTS, SIDE, padding), y, prior="dense", fit="reference")
    baseline = phase_error(multi_height(y, kernels(SIDE, PIXEL, WAVELENGTH, HEIGHTS)), phase)
    found = phase_error(result.x + result.fitted["reference"], phase)
    assert found < min(0.8 * baseline, 1.5 * result.expected_error)


def test_fringes_do_not_wrap_around_behind_a_users_periodic_propagator(x, y):
    result = solve(own_propagator([400], SIDE), y, reference=LEVEL)
    assert result.success and relative(result, x) < 0.05


@pytest.mark.parametrize("photons", [1e3, 1e7])
def test_a_periodic_propagator_is_kept_for_periodic_frames(photons, x, rng):
    y = hologram(x[None], [1000], rng, photons, periodic=True) * 1000 / photons
    result = solve(own_propagator([1000], SIDE), y, reference=LEVEL)
    assert result.success and relative(result, x) < 0.05


def test_only_a_convolution_is_widened(rng):
    own, signal, pattern = own_propagator([20, 50], 21), (21, 21), (2, 21, 21)
    x = ndimage.gaussian_filter(np.pad(rng.standard_normal((5, 5)), 8), 1.5)
    wider = widened(as_sensing(own), signal, pattern, tapered=True)
    assert error(wider @ np.pad(x, (0, wider.grid[0] - 21)), own @ x.ravel()) < 0.02
    tilt = aslinearoperator(np.diag(np.exp(0.01j * np.arange(21**2))))
    assert widened(as_sensing(own @ tilt), signal, pattern, tapered=False) is None


def test_a_limit_returns_the_estimate_so_far(x, y):
    result = solve(A, y, reference=LEVEL, max_iter=3)
    assert result.status is Status.MAX_ITER and relative(result, x) < 0.3


def test_a_distance_needs_an_operator_that_has_one(small, y):
    with pytest.raises(ValueError, match="needs a Propagation"):
        solve(*small[:2], fit="distance")
    with pytest.raises(ValueError, match="no basis, detector, blur"):
        solve(A, y, fit=("distance", "blur"))


def test_the_measured_beads(data):
    y = grahtp.io.load(data / "hologram" / "beads.png")
    result = solve(Propagation(y.shape, PIXEL, WAVELENGTH, BEADS_DISTANCE), y, fit="reference")
    assert result.success and large_discs(1 + result.x / result.fitted["reference"]) == 5


def test_several_depths_behind_a_flat_operator(rng):
    x, distances = discs(rng, 64, count=6, planes=3), [200, 350, 500]
    planes = [own_propagator([distance], 64) for distance in distances]
    deep = LinearOperator(
        (64**2, x.size),
        lambda x: sum(one @ part for one, part in zip(planes, x.reshape(3, -1), strict=True)),
        lambda r: np.concatenate([one.H @ r for one in planes]),
        dtype=complex,
    )
    result = solve(deep, hologram(x, distances, rng, periodic=True).ravel(), reference=LEVEL)
    assert result.success and relative(result, x) < 0.1


def test_a_matrix_with_a_positive_mean_is_no_propagator(rng):
    masks, x = rng.integers(0, 2, (900, 100)).astype(complex), 1 + 0.3 * rng.standard_normal(100)
    result = solve(masks, abs(masks @ x) ** 2, prior="dense", signal="real")
    assert result.strategy == "dense" and grahtp.metrics.relative_error(result.x, x) < 1e-9


def test_one_frame_leaves_an_extended_specimen_open(rng):
    y, _ = specimen(rng, [200], 64)
    assert not solve(Propagation(64, PIXEL, WAVELENGTH, 200), y, prior="dense").success
