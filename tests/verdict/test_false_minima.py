"""Inputs on which a false minimum or rounding easily passes for noise."""

import numpy as np
import pytest
from helpers import count, holds, on
from numpy.random import default_rng

import grahtp
from grahtp import Status, problems, solve
from grahtp.metrics import relative_error
from grahtp.problems import add_noise, normal
from grahtp.sensing import Fourier

QPSK = [1, 1j, -1, -1j]


def fits_exactly(result):
    return result.success and result.status is Status.CONVERGED and result.residual < 1e-10


def exact_or_failure(result):
    return fits_exactly(result) or not result.success


# ---- False minima of exact data ----


@pytest.mark.parametrize("method", ["grahtp", "htp", "copram"])
def test_a_published_method_behind_masks(method):
    for seed in range(12):
        A, y, _ = problems.coded_diffraction((16, 16), 4, 8, rng=seed)
        assert exact_or_failure(solve(A, y, 8, method=method))


def sparse_matrix(rng):
    return rng.standard_normal((300, 300)) * (rng.random((300, 300)) < 0.05), 5


def cauchy_matrix(rng):
    return rng.standard_t(1, (150, 200)), 4


@pytest.mark.parametrize("make", [sparse_matrix, cauchy_matrix])
def test_patchy_matrices(make):
    exact = 0
    for seed in range(4, 24):
        A, s = make(rng := default_rng(seed))
        _, y, x = on(A, s, rng, "real")
        result = solve(A, y, s)
        assert exact_or_failure(result) and (result.success or seed != 6)
        assert not result.success or relative_error(result.x, x) < 1e-8 or result.ambiguities
        exact += result.success
    assert exact >= 19


def test_whole_numbers_are_not_always_photons():
    x = np.zeros(50)
    x[1], x[5] = 1, -5
    for seed in range(30):
        A = default_rng(seed).integers(0, 2, (200, 50))
        assert relative_error(solve(A, (A @ x) ** 2).x, x) < 1e-12


def test_a_complex_signal_behind_a_real_matrix():
    for seed in range(4):
        A = (rng := default_rng(seed)).integers(0, 2, (512, 64))
        result = solve(A, abs(A @ normal(rng, (64,))) ** 2, 64, signal="real")
        assert not result.success and 'signal="complex"' in result.message


@pytest.mark.slow
def test_a_fourier_matrix_times_column_phases():
    def trial(rng):
        A = (Fourier((8, 8), (16, 16)) @ np.eye(64)) * np.exp(2j * np.pi * rng.random(64))
        result = solve(*on(A, 3, rng, "real")[:2], 3, signal="real")
        assert exact_or_failure(result)
        return result.success

    assert holds(trial, rate=0.98, trials=60)


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("fault", ["rank", "rows"])
def test_a_dense_interpolant_is_no_answer(effort, fault, kind):
    effort(0.02)
    for seed in range(10):
        rng = default_rng(seed)
        low_rank = normal(rng, (128, 16), kind) @ normal(rng, (16, 128), kind)
        A = low_rank if fault == "rank" else np.tile(normal(rng, (20, 128), kind), (10, 1))
        _, y, x = on(A, 3, rng, kind)
        result = solve(A, y)
        found = result.success and relative_error(result.x, x) < 1e-9
        assert found or (result.status is Status.UNDERDETERMINED and not result.success)


@pytest.mark.parametrize("s", [128, None])
def test_a_dense_signal_from_a_good_start(s):
    for seed in range(3):
        A, y, x = problems.gaussian(128, 320, 128, signal="complex", rng=seed)
        result = solve(A, y, s, x0=problems.nearby(x, 1e-5))
        assert fits_exactly(result) and relative_error(result.x, x) < 1e-10


def test_an_error_of_the_model_is_not_called_noise():
    A, y, x = problems.photograph(32, 900, None, sigma=0)
    counts = default_rng(0).poisson(1e6 * y)
    for s in (20, 100):
        result = solve(A, counts, s, signal="real", basis=grahtp.Wavelet(x.shape), noise="poisson")
        assert not result.success and result.noise.chi_squared > 1000
        assert "error of the model" in result.message and "noise allows" not in result.message


def test_less_time_never_makes_a_success(clock):
    for seed in range(6):
        A, y, _ = problems.coded_diffraction((12, 12), 2, 6, rng=seed)
        B, s = sparse_matrix(rng := default_rng(seed))
        for A_, y_, s_ in ((A, y, 6), (B, on(B, s, rng, "real").y, s)):
            for ticks in (5, 10, 20, 40, 80, 160):
                assert exact_or_failure(solve(A_, y_, s_, max_time=ticks))
                assert exact_or_failure(solve(A_, y_, s_, max_iter=ticks // 5))


# ---- Rounding ----


@pytest.mark.parametrize("digits", [3, 6, 9])
def test_printed_readings(digits):
    for seed in range(1, 5):
        A, y, x = problems.fourier((16, 16), 6, rng=seed)
        result = solve(A, [float(f"{value:.{digits}g}") for value in y], 6, signal="real")
        assert result.success and relative_error(result.x, x, "fourier") < 10.0 ** (1 - digits)


@pytest.mark.parametrize("method", ["auto", "grahtp"])
def test_a_rounded_matrix(method):
    for seed in range(20):
        A, y, x = problems.gaussian(6, 24, 2, matrix="real", rng=seed)
        result = solve(A.round(9), y, 2, method=method)
        assert result.success == (relative_error(result.x, x) < 1e-7)
        assert result.success or method != "auto"


def test_averaged_readings_are_accepted_once_their_noise_is_stated(brief, rng):
    A, y, _ = on(np.tile(normal(rng, (80, 50)), (4, 1)), 3, rng, equal=True)
    copied = np.tile(y[:80] * rng.uniform(0.9, 1.1, 80), 4)
    assert "free of noise" in solve(A, copied, 3).message
    stated, once = (solve(A[:m], copied[:m], 3, noise="gaussian") for m in (320, 80))
    assert stated.success and stated.stderr == pytest.approx(once.stderr, rel=0.1)


@pytest.mark.slow
def test_crosstalk_fills_the_nulls_but_hardly_moves_x():
    def trial(rng):
        A, y, x = problems.gaussian(100, 300, 5, signal="complex", rng=rng)
        result = solve(A, 0.92 * y + 0.04 * (np.roll(y, 1) + np.roll(y, -1)), 5)
        return result.success and relative_error(result.x, x) < 0.1

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_a_detector_that_is_not_linear_hides_no_signal():
    def trial(rng):
        A, y, x = problems.gaussian(100, 300, 5, signal="complex", rng=rng)
        result = solve(A, add_noise(y**1.2, 35, rng), 5)
        return result.success and 0.6 < result.expected_error / relative_error(result.x, x) < 2.5

    assert holds(trial, rate=0.95, trials=30)


def test_as_many_unknowns_as_nonzero_readings_fit_anything(brief):
    A = np.vstack([np.triu(np.ones((3, 60)), 0) * (np.arange(60) < 3), np.eye(60)[3:]])
    result = solve(A, np.r_[1.3, 2.9, 0.4, np.zeros(57)], 3, x0=np.arange(60) < 3)
    assert result.residual < 1e-12 and result.status is Status.UNDERDETERMINED


def test_a_move_that_leaves_no_entry_is_no_rival():
    A = np.array([[1j, 0], [-1, 0], [-1, 0]])
    result = solve(A, np.ones(3), 1, signal="nonnegative", fit_background=True)
    assert not result.success and np.isfinite(result.x).all()


def test_the_search_for_twins_keeps_to_max_iter():
    def trial(rng):
        A = rng.choice([0.0, 1.0], (8, 2))[:, [0, 1, 0]]
        result = solve(A, A[:, 0] ** 2 * 1.7, 1, max_iter=1)
        return len(result.history) == result.nit <= 1

    assert count(trial, 20) == 20


@pytest.mark.parametrize(
    "seed", [705, 712]
)  # where a false minimum at a residual of 0.3 comes first
def test_exact_readings_are_not_given_up_as_noisy(seed):
    A, y, x = problems.gaussian(512, 256, 32, signal="complex", rng=seed)
    assert relative_error(solve(A, y, 32).x, x) < 1e-9


def test_a_false_minimum_that_two_starts_reach_behind_a_heavy_tailed_matrix():
    A = (rng := default_rng(96)).standard_t(1, (100, 200))
    A, y, x = on(A, 4, rng, "real")
    assert exact_or_failure(solve(A, y, 4))


def test_a_ring_of_interferometers():
    rng, k, A = default_rng(18), np.arange(480), np.zeros((480, 48), complex)
    A[k, k % 48], A[k, (k + 1) % 48] = 1, np.exp(2j * np.pi * rng.random(480))
    x = normal(rng, (48,))
    result = solve(A, add_noise(abs(A @ x) ** 2, 30, rng), prior="dense")
    assert not result.success or relative_error(result.x, x) < 0.3


def test_two_nonzeros_behind_one_modulus_can_trade_with_a_fitted_background(brief, rng):
    A = np.exp(2j * np.pi * rng.random((200, 50)))
    result = solve(A, abs(A[:, [1, 5]] @ [1, 2j]) ** 2 + 5, 2, fit_background=True)
    assert result.status is Status.UNDERDETERMINED


def test_a_false_minimum_with_more_nonzeros_does_not_blame_s():
    def trial(rng):
        A, y, _ = problems.coded_diffraction(2048, 2, 40, rng=rng)
        return solve(A, y, 40, max_iter=60).status is not Status.SPARSITY_LIMIT

    assert count(trial, 5) == 5
