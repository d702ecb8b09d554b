"""Fourier intensities with no starting guess, and coded diffraction."""

import numpy as np
import pytest
from helpers import holds

from grahtp import problems, solve
from grahtp.metrics import align, psnr, relative_error
from grahtp.sensing import Fourier


def found(A, y, s, x, bound=1e-9, **options):
    result = solve(A, y, s, **options)
    assert result.x.shape == x.shape
    return result.success and relative_error(result.x, x, "fourier") < bound


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "s"), [(64, 14), (512, 30), ((32, 32), 40), ((6, 8, 8), 15)])
@pytest.mark.parametrize("known", [True, False])
def test_real_signals(shape, s, known):
    def trial(rng):
        A, y, x = problems.fourier(shape, s, rng=rng)
        return found(A, y, s if known else None, x, signal="real")

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.parametrize("signal", ["complex", "nonnegative", "real"])
@pytest.mark.parametrize("padded", [(16, 16), (32, 32), (31, 35)])
def test_kinds_of_signal_and_of_padding(rng, signal, padded):
    x = problems.sparse_signal(256, 8, rng, "complex" if signal == "complex" else "real")
    x = (abs(x) if signal == "nonnegative" else x).reshape(16, 16)
    pattern = np.fft.fftshift(abs(np.fft.fft2(x, padded, (0, 1))) ** 2)
    assert found(Fourier((16, 16), padded, centered=True), pattern, 8, x, signal=signal)


def test_signs_that_cancel_in_the_autocorrelation():
    x = np.zeros(64)
    x[[0, 3, 10, 13, 27, 41, 50]] = 1, 1, 1, -1, 1, -1, 1  # lags 3 and 10 vanish
    A = Fourier(64, 128)
    assert found(A, abs(A @ x) ** 2, 7, x, signal="real")


def test_the_position_does_not_depend_on_the_search():
    A, y, _ = problems.fourier((12, 12), 6, rng=3)
    first, *others = (solve(A, y, 6, signal="real", rng=seed).x for seed in range(5))
    assert first[0].any() and first[:, 0].any()
    assert all(abs(other - first).max() < 1e-9 for other in others)


def test_a_start_keeps_its_position():
    A, y, x = problems.fourier(64, 8, rng=2)
    assert relative_error(solve(A, y, 8, signal="real", x0=problems.nearby(x, 0.2)).x, x) < 1e-10


@pytest.mark.parametrize("s", [12, None])
def test_photon_noise_behind_a_beam_stop(rng, s):
    x = np.zeros((24, 24))
    x.flat[rng.choice(x.size, 12, replace=False)] = rng.uniform(2, 4, 12)
    A = Fourier(x.shape, (48, 48), centered=True)
    seen = np.hypot(*np.ogrid[-24:24, -24:24]) > 3
    seen[:, 30] = False
    counts = rng.poisson(abs(A @ x) ** 2).reshape(48, 48) * seen
    assert found(A, counts, s, x, 0.03, signal="nonnegative", weights=seen, noise="poisson")


@pytest.mark.slow
def test_the_partial_dft_needs_no_start():
    def trial(rng):
        A, y, x = problems.partial_fourier(500, 300, 8, rng=rng)
        return found(A, y, 8, x, signal="real")

    assert holds(trial, rate=0.98, trials=30)


def test_one_source():
    assert found(Fourier(16, 32), np.full(32, 4.0), 1, 2 * np.eye(16)[5])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "masks", "s"),
    [((16, 16), 2, 16), ((32, 32), 2, 20), ((64, 64), 4, 5), ((128, 128), 4, 200)],
)
def test_coded_diffraction(shape, masks, s):
    def trial(rng):
        A, y, x = problems.coded_diffraction(shape, masks, s, rng=rng)
        result = solve(A, y.reshape(masks, *shape), s)
        return result.success and relative_error(result.x, x) < 1e-10

    assert holds(trial, rate=0.98, trials=15)


def test_metrics_align_over_the_ambiguities(rng):
    x = problems.normal(rng, (5, 6))
    twin = 1j * np.roll(np.flip(x).conj(), (2, 3), (0, 1))
    assert relative_error(twin, x, "fourier") < 1e-15 < 1 < relative_error(twin, x)
    assert abs(align(np.exp(2j) * x, x) - x).max() < 1e-14
    assert psnr([-1, -0.1], [1, 0]) == pytest.approx(10 * np.log10(1 / 0.005))
    with pytest.raises(ValueError, match="shape"):
        relative_error(x.T, x)


@pytest.mark.slow
def test_noisy_points_that_reach_every_wall_of_their_box():
    def trial(rng):
        x = np.zeros((48, 48))
        x.flat[rng.choice(x.size, 25, replace=False)] = rng.uniform(0.5, 1.5, 25)
        A = Fourier(x.shape, (96, 96))
        return found(A, rng.poisson(abs(A @ x) ** 2), 25, x, 0.05, signal="nonnegative")

    assert holds(trial, rate=0.95, trials=96)
