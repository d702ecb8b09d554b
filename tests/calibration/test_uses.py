"""Focusing and imaging through a calibration."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import grahtp
from bench.media import Medium, best_focus, laser, phases, points
from grahtp.metrics import relative_error

N, SHAPE = 32, (14, 16)


def calibrated(shots=6 * N, shown=None, **medium):
    rng = np.random.default_rng(0)
    medium, shown = Medium.random(rng, SHAPE, N, **medium), (shown or phases)(rng, shots, N)
    return medium, grahtp.calibrate(shown, medium.frames(rng, shown, laser(rng, shots)))


KINDS = {
    "stray light": {},
    "photon counts": {"stray": 0, "gain": 1, "black": 0, "read_noise": 0},
    "a faint stray field": {"stray": 1e-3},
    "no polariser": {"shots": 12 * N, "second": 1},
    "dim": {"electrons": 25, "stray": 0},
    "a beam": {"electrons": np.geomspace(3000, 1, 224)},
    "micromirrors": {"shots": 8 * N, "shown": lambda rng, *shape: rng.random(shape) < 0.5},
}


@pytest.fixture(scope="module")
def made():
    found = {}
    return lambda kind: found.get(kind) or found.setdefault(kind, calibrated(**KINDS[kind]))


@pytest.mark.parametrize("kind", ["stray light", "no polariser"])
def test_a_focus_is_nearly_ideal(made, kind):
    medium, calibration = made(kind)
    for pixel in (0, 37, 200):
        pattern = calibration.focus(divmod(pixel, SHAPE[1]))
        assert_array_equal(pattern, calibration.focus(pixel))
        assert abs(pattern) == pytest.approx(np.ones(N))
        assert medium.light(pattern)[0, pixel] > 0.99 * best_focus(medium, pixel)


def test_micromirrors_focus_with_their_own_two_values(made):
    medium, calibration = made("micromirrors")
    for pixel in (0, 37, 200):
        pattern = calibration.focus(pixel)
        turns = np.exp(2j * np.pi * np.arange(360) / 360)[:, None]
        best = medium.light((turns * medium.T[0, pixel]).real > 0)[:, pixel].max()
        assert set(pattern) == {0, 1} and medium.light(pattern)[0, pixel] > 0.98 * best


def test_a_target_image_gets_its_intensities(made):
    medium, calibration = made("stray light")
    target = np.zeros(SHAPE)
    target[[1, 5, 9], [2, 14, 7]] = 1, 1, 2
    light = medium.light(calibration.focus(target)).reshape(SHAPE)
    assert light[target > 0] / light[1, 2] == pytest.approx([1, 1, 2], rel=0.08)
    assert light[target > 0].sum() > 0.7 * N * 1000


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ((14, 0), "outside"),
        (-1, "outside"),
        (np.ones((16, 14)), "image of shape"),
        ((1.5, 2), "index of one pixel"),
        (np.zeros(SHAPE), "not all 0"),
        (1j * np.ones(SHAPE), "must be real"),
    ],
)
def test_a_bad_target_is_named(made, target, message):
    with pytest.raises(ValueError, match=message):
        made("stray light")[1].focus(target)


@pytest.mark.parametrize("kind", KINDS)
def test_points_are_imaged_without_spurious_ones(made, rng, kind):
    (medium, calibration), exact = made(kind), 0
    for _ in range(6):
        x = points(rng, N, 3) * 2
        x = abs(x) if kind == "micromirrors" else x
        result = grahtp.solve(calibration, medium.frames(rng, x)[0])
        assert result.success and relative_error(result.x, x) < 3 * result.expected_error
        exact += np.array_equal(result.support, np.flatnonzero(x))
    assert exact >= 5


def test_the_matrix_error_is_added_to_a_stated_noise(made, rng):
    medium, calibration = made("photon counts")
    x = 30 * points(rng, N, 3)
    frame = medium.frames(rng, x / 10)[0] + rng.poisson(0.99 * medium.light(x)).reshape(SHAPE)
    result = grahtp.solve(calibration, frame, noise="poisson")
    assert result.success and 0.6 < result.noise.chi_squared < 1.4
    assert grahtp.solve(calibration.matrix, frame, noise="poisson").checks[2].passed is False
    assert not grahtp.solve(calibration, frame * rng.uniform(0.8, 1.2, SHAPE), sigma=1).success


@pytest.mark.parametrize("share", [0, 1e-3, 1.3])
def test_the_stray_field_may_have_another_power(made, rng, share):
    medium, calibration = made("stray light")
    x = points(rng, N, 3)
    later = Medium(medium.T, medium.stray * share**0.5, SHAPE)
    frame = later.frames(rng, x)[0]
    result = grahtp.solve(calibration, frame)
    assert result.success and relative_error(result.x, x) < 0.03
    assert result.fitted["power"] == pytest.approx([share], abs=0.05)
    (points_drawn,) = grahtp.plot.fit(result, calibration, frame).lines[1:]
    assert relative_error(*points_drawn.get_data()) < 0.06
    if not share:
        assert grahtp.solve(calibration, frame, reference=0).fitted == {}


@pytest.mark.parametrize("kind", ["stray light", "dim"])
def test_a_change_of_the_black_level_is_fitted(made, rng, kind):
    medium, calibration = made(kind)
    result = grahtp.solve(calibration, medium.frames(rng, 3 * (x := points(rng, N, 3)))[0] + 200)
    assert result.success and np.array_equal(result.support, np.flatnonzero(x))
    assert result.fitted["background"] == pytest.approx(200, abs=20)


def test_it_goes_wherever_a_matrix_goes(made, rng):
    medium, calibration = made("a beam")
    scenes = np.array([3 * points(rng, N, 2) for _ in range(3)])
    frames = medium.frames(rng, scenes).astype(float)
    frames[:, ~calibration.success] = np.nan
    weights = np.arange(224) % 7 > 0
    for A in calibration, grahtp.prepare(calibration), pickle.loads(pickle.dumps(calibration)):
        results = grahtp.solve_many(A, frames, 2, weights=weights)
        assert all(result.success for result in results)
        assert max(map(relative_error, [result.x for result in results], scenes)) < 0.03
    assert calibration @ scenes[0] == pytest.approx(calibration.matrix @ scenes[0], abs=1e-3)


@pytest.mark.parametrize("kind", ["stray light", "photon counts"])
def test_a_dense_scene_and_one_in_a_basis(made, rng, kind):
    medium, calibration = made(kind)
    x = phases(rng, 1, N)[0]
    (result,) = grahtp.solve_many(calibration, medium.frames(rng, x), prior="dense")
    assert result.success and relative_error(result.x, x) < 2 * result.expected_error < 0.06
    x = (basis := grahtp.Cosine(N)) @ points(rng, N, 2)
    result = grahtp.solve(calibration, medium.frames(rng, x)[0], basis=basis)
    assert result.success and len(result.support) == 2 and relative_error(result.x, x) < 0.03


def test_a_measured_fibre(data, rng):
    T = np.load(data / "fibre" / "transmission_matrix.npy")[None]
    T *= np.sqrt(1000 / 110 / np.mean(abs(T) ** 2))
    medium, patterns = Medium(T, np.zeros((1, 422)), (422,)), phases(rng, 550, 110)
    calibration = grahtp.calibrate(patterns, medium.frames(rng, patterns, laser(rng, 550)))
    assert calibration.success.mean() > 0.99
    result = grahtp.solve(calibration, medium.frames(rng, x := points(rng, 110, 5))[0])
    assert result.success and relative_error(result.x, x) < 0.03


def test_a_published_method_takes_a_calibration_without_a_stray_field(made, rng):
    medium, calibration = made("photon counts")
    frame = medium.frames(rng, x := points(rng, N, 3))[0]
    assert relative_error(grahtp.solve(calibration, frame, 3, method="grahtp").x, x) < 0.03
    with pytest.raises(ValueError, match="stray field"):
        grahtp.solve(made("stray light")[1], frame, 3, method="grahtp")


def test_micromirrors_refuse_a_complex_scene(made):
    with pytest.raises(ValueError, match="real signals only"):
        grahtp.solve(made("micromirrors")[1], np.ones(SHAPE), signal="complex")
