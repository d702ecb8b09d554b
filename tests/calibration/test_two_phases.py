"""A binary phase modulator, whose step is seldom exactly pi."""

import numpy as np
import pytest

import grahtp
from bench.media import Medium

N, SHAPE = 24, (5, 6)


def calibrated(rng, patterns):
    medium = Medium.random(rng, SHAPE, N)
    frames = medium.frames(rng, patterns, np.ones(len(patterns)))
    return medium, frames, grahtp.calibrate(patterns, frames)


def test_a_step_other_than_pi_names_the_twin_and_can_focus_but_not_image(rng):
    medium, frames, calibration = calibrated(rng, 1j ** (1.4 * rng.integers(2, size=(10 * N, N))))
    assert calibration.ambiguities == ("twin",) and "not image" in calibration.message
    assert np.any(medium.errors(calibration.stacked)[calibration.success.ravel()] > 0.5)
    for pixel in np.flatnonzero(calibration.success):
        assert (
            medium.light(calibration.focus(pixel))[0, pixel] > 4 * medium.light(np.ones(N)).mean()
        )
    with pytest.raises(ValueError, match="three or more phases"):
        grahtp.solve(calibration, frames[0])


def test_a_step_of_pi_is_real(rng):
    *_, calibration = calibrated(rng, np.exp(1j * np.pi * rng.integers(2, size=(10 * N, N))))
    assert calibration.ambiguities == ("conjugate",)


def test_a_third_phase_settles_the_twin(rng):
    medium, _, calibration = calibrated(rng, 1j ** (1.4 * rng.integers(3, size=(10 * N, N))))
    assert calibration.ambiguities == () and medium.errors(calibration.stacked).max() < 0.05


def test_two_phases_that_differ_between_inputs_are_refused(rng):
    with pytest.raises(ValueError, match="only two phases"):
        calibrated(rng, rng.choice([-1, 1], (10 * N, N)) * 1j ** rng.uniform(0, 4, N))
