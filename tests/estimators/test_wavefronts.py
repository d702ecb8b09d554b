"""Zernike terms from focal stacks with finite pixels, drift and an error in z."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grahtp
from bench.measured import APERTURE, FOCUS, PIXEL, SPACING, WAVELENGTH
from bench.wavefronts import PYOTF, solved, stack
from grahtp import solve
from grahtp._fit.wavefronts.model import PupilModel
from grahtp._problem.budget import Budget
from grahtp._problem.monitor import Limits, Monitor
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup
from grahtp.priors import Wavefront
from grahtp.sensing import FocalStack


def optics(z, **more):
    return FocalStack(64, PIXEL, WAVELENGTH, APERTURE, z, **more)


@pytest.mark.parametrize("pixel", [0.13, 0.3])
def test_the_derivatives_agree_with_differences(pixel, rng):
    A = FocalStack((14, 12), pixel, [0.5, 0.6], 0.8, [-0.4, 0.1, 0.5])
    problem = Problem(Setup(A), Frame(np.ones((3, 14, 12))))
    model = PupilModel(Budget(problem, Monitor(problem, Limits(), 0)), 8)
    at, weights = 0.1 * rng.random(model.size), rng.standard_normal((3, 14, 12), np.float32)
    at[model.places["blur"]] /= 10

    def mean(unknowns):
        return model.state(unknowns).frames.astype(float) + unknowns[model.places["background"]]

    steps = np.full(model.size, 1e-3)
    steps[model.places["blur"]] = 1e-4  # which acts strongly on fine detail
    changes = np.array([(mean(at + h) - mean(at - h)) / (2 * h.max()) for h in np.diag(steps)])
    gradient = model.gradient(model.state(at), weights)
    assert_allclose(gradient, np.tensordot(changes, weights, 3), rtol=0.01, atol=1e-3)
    rows = np.r_[: model.size - 3, model.size - 2]
    found = model.jacobian(model.state(at), 1).reshape(-1, 14, 12)
    assert_allclose(found, changes[rows, 1], rtol=0.01, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"rms": 1.5}, {"z": (0, 0.8)}, {"terms": 37}])
def test_the_terms_lie_within_their_error_bars(options):
    ratios = []
    for seed in range(5):
        y, z, coef = stack(np.random.default_rng(seed), **options)
        result = solved(y, z)
        assert result.success and result.strategy == "wavefront" and not result.ambiguities
        assert np.linalg.norm((result.coef - coef)[3:]) < 0.015
        ratios.append((result.coef - coef)[1:] / result.stderr[1:])
    assert 0.7 < np.std(ratios) < 1.3


@pytest.mark.parametrize("seed", [5, 13])
def test_a_reversed_z_and_a_wrong_rim_are_not_taken_for_the_answer(seed):
    y, z, coef = stack(np.random.default_rng(seed), rms=2.2)
    assert np.linalg.norm((solved(y, z).coef - coef)[3:]) < 0.03


def test_the_instrument_and_the_figures_are_reported(rng):
    y, z, coef = stack(rng)
    result, A = solved(y, z), optics(z)
    assert result.fitted["background"] == pytest.approx(10, abs=0.3)
    assert result.fitted["blur"] == pytest.approx(0.28, abs=0.03)
    assert_allclose(result.fitted["distance"], 0.02 * z, atol=0.005)
    assert f"{A.rms(result.coef):.3g} rad rms" in result.message and "Strehl" in result.message
    level = result.x * np.exp(-1j * A.wavefront(coef))
    assert np.angle(level[A.aperture > 0] / level.sum()).std() < 0.02


def test_an_own_aperture_in_several_colours(rng):
    places = np.linspace(-1, 1, 48)
    radius = np.hypot(places, places[:, None])
    aperture = (radius < 1) & (radius > 0.3) & (abs(places) > 0.04)
    A = FocalStack(32, 2.5, [0.9, 1, 1.1], 0.1, [0, 150], aperture=aperture, spectrum=[1, 2, 1])
    coef = np.r_[0, 0.1 * rng.standard_normal(14)]
    result = solve(A, rng.poisson(1e6 * A.images(coef) + 5), prior=Wavefront(15))
    assert result.success and np.linalg.norm(result.coef - coef) < 0.015


def test_raw_counts_off_centre_with_bad_pixels(rng):
    y, z, coef = stack(rng)
    y = np.rint(0.4 * np.roll(y, (6, -8), (1, 2)) + 200)
    y.flat[hot := rng.choice(y.size, 10)] += np.linspace(300, 60000, 10).round()
    result = solved(np.ma.masked_array(y, rng.random(y.shape) < 0.02), z)
    assert result.success and np.linalg.norm((result.coef - coef)[3:]) < 0.015
    assert len(np.intersect1d(hot, result.outliers)) >= 9


def test_an_error_of_the_model_widens_the_error_bars(rng):
    y, z, coef = stack(rng, z=np.linspace(-1.2, 1.2, 9))
    clean, result = solved(y, z), solved(y, z + 0.05 * rng.standard_normal(9))
    assert result.stderr[3] > 10 * clean.stderr[3]
    assert np.mean(abs(result.coef - coef)[1:] < 3 * result.stderr[1:]) >= 0.9


def test_one_frame_in_focus_has_a_twin(rng):
    y, z, _ = stack(rng, z=(0,))
    result = solved(y, z)
    assert not result.success and "twin" in result.ambiguities


def test_what_is_no_focal_stack_fails(rng):
    y, z, _ = stack(rng)
    for readings in y[[1, 0, 3, 2, 4]], rng.poisson(20, y.shape), 0 * y:
        result = solved(readings, z)
        assert not result.success and result.coef.shape == (22,)


def test_a_guess_is_used(rng):
    y, z, coef = stack(rng, rms=1)
    result = solve(optics(z), y, x0=np.exp(1j * optics(z).wavefront(coef)), max_iter=1)
    assert grahtp.metrics.relative_error(result.x, solved(y, z).x) < 0.1


def test_a_wavefront_is_saved_whole(rng, tmp_path):
    result = solved(*stack(rng)[:2])
    grahtp.io.save_result(tmp_path / "pupil.h5", result)
    loaded = grahtp.io.load_result(tmp_path / "pupil.h5")
    assert_allclose(loaded.coef, result.coef)
    assert_allclose(loaded.fitted["distance"], result.fitted["distance"])


def test_what_a_wavefront_cannot_take_is_refused(small):
    with pytest.raises(ValueError, match="needs a grahtp.sensing.FocalStack"):
        solve(*small[:2], prior="wavefront")
    with pytest.raises(ValueError, match="one complex pupil"):
        solve(optics(0), np.ones((64, 64)), signal="real")
    with pytest.raises(ValueError, match="terms must be"):
        Wavefront(2)


def test_the_measured_stack(data):
    y = grahtp.io.load(data / "psf" / "bead_stack.tif")[:, 32:96, 32:96]
    z = SPACING * (np.arange(len(y)) - FOCUS)
    even, odd = (solved(y[planes], z[planes]) for planes in (np.s_[6:19:2], np.s_[7:19:2]))
    assert even.success and odd.success
    assert all(abs(abs(even.coef[j - 1]) - size) < 0.07 for j, size in PYOTF.items())
    assert np.all(abs(even.coef - odd.coef) <= 3 * np.hypot(even.stderr, odd.stderr))
