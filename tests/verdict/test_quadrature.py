"""A real matrix sees a faint imaginary part only as a square, and the error bars must say so."""

import numpy as np
import pytest

import grahtp
from grahtp.metrics import relative_error


def errors(rng, A, signals, **options):
    """The verdict, the true error and the expected error for each signal."""
    counts = rng.poisson(abs(signals @ A.T + options.get("reference", 0)) ** 2)
    results = [grahtp.solve(A, y, prior="dense", signal="complex", **options) for y in counts]
    true = [relative_error(r.x, x, "conjugate") for r, x in zip(results, signals, strict=True)]
    success, expected = np.transpose([(r.success, r.expected_error) for r in results])
    return success > 0, np.array(true), expected


@pytest.mark.parametrize("mean", [0, 0.5, 2, 10])
def test_a_nearly_plane_wave_behind_micromirrors(rng, mean):
    signals = 3 * (grahtp.problems.normal(rng, (7, 64)) + mean)
    success, true, expected = errors(rng, rng.choice([0.0, 1.0], (384, 64)), signals)
    assert 0.75 < np.median(true / expected) < 1.4 and np.all(true[success] < 0.4)


def test_a_strong_real_reference(rng):
    signals = grahtp.problems.normal(rng, (3, 64))
    success, true, _ = errors(rng, rng.choice([-1.0, 1.0], (384, 64)), signals, reference=100)
    assert np.all(true > 0.4) and not success.any()
