"""Faults in the readings or the options are named, and sound data get no false advice."""

import numpy as np
import pytest
from helpers import holds, on, on_support, problem_of, refined
from numpy.random import default_rng
from scipy import linalg

import grahtp
from grahtp import Status, problems, solve
from grahtp._fit.fitter import Fitter
from grahtp._problem.budget import Budget
from grahtp._search.diagnosis import check_residuals
from grahtp._search.strategy import MIDDLE
from grahtp._search.terms import likely_terms
from grahtp._search.trials import with_imaginary_part
from grahtp.metrics import relative_error
from grahtp.problems import add_noise, normal
from grahtp.sensing import CodedDiffraction, Fourier

QPSK = [1, 1j, -1, -1j]


def fits_exactly(result):
    return result.success and result.status is Status.CONVERGED and result.residual < 1e-10


@pytest.fixture
def work(monkeypatch):
    """The share of the usual effort that the last solve took, searches on the side included."""
    budgets, make = [], Budget.__init__
    monkeypatch.setattr(Budget, "__init__", lambda *a: budgets.append(a[0]) or make(*a))

    def share():
        total = sum(budget.spent for budget in budgets) / budgets[0].usual
        budgets.clear()
        return total

    return share


def points(rng, centered=True):
    x = np.zeros((16, 16))
    x.flat[rng.choice(256, 8, replace=False)] = rng.uniform(1, 2, 8)
    A = Fourier(x.shape, (32, 32), centered=centered)
    return A, (abs(A @ x) ** 2).reshape(32, 32)


@pytest.mark.parametrize("gap", [0, -1, 65535])
def test_an_inverted_mask(rng, gap):
    (A, y), bad = points(rng), np.zeros((32, 32), bool)
    bad[10:13], y[10:13] = True, gap
    result = solve(A, y, 8, signal="real", weights=bad)
    assert not result.success and "weights" in result.message
    assert solve(A, y, 8, signal="real", weights=~bad).success
    assert solve(A, np.where(bad, gap, 0), 8, signal="real", weights=~bad).success


def off_centre(rng):
    A, y = points(rng)
    return A, np.roll(y, (2, -1), (0, 1)), 8, {"signal": "real"}, "(2, -1) pixels"


def wrong_way(rng):
    x = problems.sparse_signal(33, 5, rng)
    y = np.fft.fftshift(np.fft.fftshift(abs(Fourier(33, 67) @ x) ** 2))
    return Fourier(33, 67), y, 5, {"signal": "real"}, "fftshift"


def patterns_off_centre(rng):
    A, y, _ = on(CodedDiffraction(rng.choice(QPSK, (4, 16, 16))), 10, rng, "real")
    return A, np.roll(y.reshape(4, 16, 16), 1, 2), 10, {"signal": "real"}, "(0, 1) pixels"


def centered_forgotten(rng):
    return points(rng, False)[0], points(rng)[1], 8, {"signal": "nonnegative"}, "centered"


def speckle(rng):
    return problems.gaussian(500, 400, 8, signal="complex", rng=rng)[:2]


def background(rng):
    A, y = speckle(rng)
    return A, y + 1, 8, {}, "background"


def background_of_a_pattern(rng):
    A, y = points(rng)
    return A, y + y.mean(), 8, {"signal": "nonnegative"}, "background"


def amplitudes(rng):
    A, y = speckle(rng)
    return A, y**0.5, 8, {}, 'data="amplitude"'


def amplitudes_of_a_pattern(rng):
    A, y = points(rng)
    return A, y**0.5, 8, {"signal": "nonnegative"}, 'data="amplitude"'


def intensities(rng):
    return *speckle(rng), 8, {"data": "amplitude"}, 'data="intensity"'


def decibels(rng):
    A, y = speckle(rng)
    return A, 10 * np.log10(y) + 30, 8, {}, 'data="db"'


FAULTS = [off_centre, wrong_way, centered_forgotten, patterns_off_centre]
FAULTS += [amplitudes, amplitudes_of_a_pattern, intensities, decibels]


@pytest.mark.parametrize("snr", [None, 30])
@pytest.mark.parametrize("make", FAULTS)
@pytest.mark.slow
def test_the_cause_is_found_early(work, make, snr):
    late = 0
    for seed in range(4):
        A, y, s, options, cause = make(rng := default_rng(seed))
        result = solve(A, add_noise(y, snr, rng) if snr else y, s, **options)
        assert (result.success, result.status) == (False, Status.MODEL_ERROR)
        assert cause in result.message and result.message.count("seems") == 1
        late += work() >= 0.3
    assert late <= 1  # the proof is a fit, which a random start may miss at first


@pytest.mark.parametrize("snr", [None, 30])
@pytest.mark.parametrize("make", [background, background_of_a_pattern])
def test_a_large_background_is_fitted_early_or_named_if_it_may_not_be(work, make, snr):
    for seed in range(4):
        A, y, s, options, _ = make(rng := default_rng(seed))
        y = add_noise(y, snr, rng) if snr else y
        result = solve(A, y, s, **options)
        assert result.success and list(result.fitted) == ["background"] and work() < 0.2
        result = solve(A, y, s, fit="none", **options)
        assert not result.success and 'fit="background"' in result.message and work() < 0.2


@pytest.mark.parametrize("modes", [3, 5])
@pytest.mark.parametrize("s", [5, None])
def test_partly_coherent_light_is_not_taken_for_amplitudes(brief, rng, modes, s):
    A = normal(rng, (256, 64))
    y = sum(abs(A @ problems.sparse_signal(64, s or 64, rng, "complex")) ** 2 for _ in range(modes))
    result = solve(A, rng.poisson(500 * y / y.mean()), s)
    assert not result.success and "amplitude" not in result.message


def test_a_fluorescent_object_is_not_taken_for_amplitudes(brief, rng):
    A, x = normal(rng, (400, 300)), problems.sparse_signal(300, 5, rng, equal=True)
    result = solve(A, rng.poisson(100 * abs(A) ** 2 @ x**2), 5)
    assert (not result.success or "modes" in result.fitted) and "amplitude" not in result.message


def test_a_background_that_the_readings_prove_gets_the_whole_search(brief):
    A, y, _ = problems.gaussian(600, 400, 80, signal="complex", equal=True)
    assert "background" in solve(A, y + 1, 80).fitted


@pytest.mark.slow
def test_a_large_entry_behind_one_modulus_does_not_hide_amplitudes():
    def trial(rng):
        A, x = rng.choice(QPSK, (300, 60)), np.r_[1, 0.1 * normal(rng, (6,)), np.zeros(53)]
        result = solve(A, add_noise(abs(A @ x) ** 2, 30, rng) ** 0.5, 14)
        return "amplitude" in result.message

    assert holds(trial, rate=0.2, trials=60)


@pytest.mark.parametrize("make", [background, amplitudes])
def test_the_cause_is_found_for_a_published_method(rng, make):
    A, y, s, _, cause = make(rng)
    result = solve(A, y, s, method="htp")
    assert not result.success and cause in result.message


@pytest.mark.parametrize("snr", [None, 30])
def test_clipped_readings_are_recognised(work, snr):
    for seed in range(4):
        A, y, x = problems.gaussian(500, 400, 8, signal="complex", snr=snr, rng=seed)
        ceiling = np.quantile(y, 0.75)
        result = solve(A, np.minimum(y, ceiling), 8)
        assert result.success and relative_error(result.x, x) < (0.03 if snr else 1e-10)
        assert np.array_equal(result.outliers, np.flatnonzero(y >= ceiling))
        assert "100 readings are clipped" in result.message and work() < 0.1


def test_readings_that_are_equal_by_nature_are_not_clipped(rng):
    A = rng.random((200, 50)) < 0.85
    result = solve(A, (A[:, :3] @ [1, 0.7, 0.4]) ** 2, 3)
    assert fits_exactly(result) and not len(result.outliers)


@pytest.mark.parametrize("option", [{"support": np.arange(2, 50)}, {"signal": "real"}])
def test_a_signal_that_was_held_too_tightly(small, option):
    A, _, x = small
    result = solve(A, abs(A @ (x + np.roll(x, 20))) ** 2, 4, **option)
    assert not result.success and next(iter(option)) in result.message


def test_sound_data_get_no_false_advice(brief):
    for seed in range(6):
        A, y, _ = problems.gaussian(400, 90, 30, equal=True, snr=20, rng=seed)
        result = solve(A, y, 30, signal="real")
        assert result.status is Status.NO_FIT and "seems" not in result.message


def test_negative_decibels_are_no_fault(brief, small):
    A, y, _ = small
    db = 10 * np.log10(y) - 80
    assert 'data="db"' in solve(A, db, 2).message
    assert "seems" not in solve(A, db[::-1], 2, data="db").message


def test_less_time_does_not_hide_a_fault(clock, small):
    for ticks in range(2, 40, 3):
        assert not solve(small[0], small[1] + 0.2, 2, max_time=ticks, fit="none").success
        result = solve(small[0], small[1] + 0.2, 2, max_time=ticks)
        assert relative_error(result.x, small[2]) < 2 * result.expected_error + 1e-12


def test_a_noisy_failure_keeps_its_estimate_and_says_that_it_failed(brief):
    failures = 0
    for seed in range(12):
        A, y, _ = problems.gaussian(100, 300, 20, snr=3 - seed, rng=seed)
        result = solve(A, y, 20, signal="real")
        assert result.x.any() and result.success == ("fits the data" in result.message)
        failures += not result.success
    assert failures >= 10


def test_an_offset_is_not_taken_for_missing_signal(small, rng):
    A, y, x = small
    result = solve(A, add_noise(y + 0.1 * y.mean(), 30, rng), 2, fit="none")
    assert result.success and "background" in result.message
    assert 0.5 < relative_error(result.x, x) / result.expected_error < 1.5


@pytest.mark.slow
def test_an_imaginary_part_is_fitted_even_where_noise_is_the_larger_misfit(brief):
    def trial(rng):
        A, x = normal(rng, (400, 100), "real"), np.zeros(100, complex)
        x[:6] = np.array([1, 0.4j]) @ linalg.orth(normal(rng, (6, 2), "real")).T
        found, none = (solve(A, add_noise(abs(A @ z) ** 2, 12, rng), 6) for z in (x, x.real))
        return "complex" in found.fitted and not none.fitted

    assert holds(trial, rate=0.9, trials=60)


@pytest.mark.parametrize("seed", [4, 15, 29, 86])  # where the real fit's remainder looks plain
def test_exact_readings_of_a_complex_signal_behind_masks_are_not_a_noisy_real_fit(brief, seed):
    rng = np.random.default_rng(seed)
    A, x = rng.choice([0.0, 1.0], (200, 100)), np.zeros(100, complex)
    x[:20] = rng.standard_normal(20) + 1j * (1 + rng.standard_normal(20))
    result = solve(A, abs(A @ x) ** 2, 20, x0=x.imag)
    assert result.success and relative_error(result.x, x, "conjugate") < 1e-10
    result = solve(A, abs(A @ x) ** 2, 20, x0=x.imag, signal="real")
    assert not result.success and "complex" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0, 3])
def test_a_real_fit_points_to_the_imaginary_part_that_it_lacks(mean):
    def trial(rng):
        A, x = normal(rng, (400, 100), "real") + mean, np.zeros(100, complex)
        x[:6] = np.array([1, 0.5j]) @ linalg.orth(normal(rng, (6, 2), "real")).T
        real = on_support(problem_of(A, abs(A @ x) ** 2), x.real).minima.best
        fitter = Fitter(freed := problem_of(A, abs(A @ x) ** 2, signal="complex"))
        fitter.start(with_imaginary_part(real.estimate, freed), freed.squares, 8)
        return fitter.regression().residual < 1e-6

    assert holds(trial, rate=0.98, trials=30)


def test_a_better_fit_that_an_alternative_meets_by_luck_is_kept_and_proves_no_fault(rng):
    A, y, x = on(normal(rng, (300, 100), "real"), 6, rng, "real", equal=True)
    x[np.flatnonzero(x)[0]] *= 0.3
    search = on_support(problem_of(A, (A @ x) ** 2), x * (abs(x) > 0.2))
    assert search.has_sound_fit and not search.minima.best.is_exact
    check_residuals(search)
    assert search.verdict.success and search.minima.best.is_exact
    assert not search.minima.diagnosis.advice


def test_readings_that_lag_by_one_are_sent_back_to_their_order(rng):
    A, x = np.exp(6.3j * rng.random((384, 64))), 3 * normal(rng, (64,))
    result = solve(A, np.roll(rng.poisson(abs(A @ x) ** 2), 1), prior="dense")
    assert not result.success and "order" in result.message


def test_a_small_background_does_not_excuse_too_small_an_s(small, rng):
    A, _, x = small
    y = abs(A @ (x + 0.3 * np.eye(50)[9])) ** 2
    result = solve(A, add_noise(y + 0.05 * y.mean(), 45, rng), 2)
    assert not result.success and not result.checks[3].passed


def test_a_complex_image_behind_mirrors_is_not_a_real_one(rng):
    A, ramp = rng.choice([0.0, 1.0], (600, 144)), np.linspace(0.5, 1, 144)
    y = abs(A @ (ramp * np.exp(3j * ramp))) ** 2
    result = solve(A, y, prior=grahtp.priors.Image((12, 12)), signal="real")
    assert not result.success and 'signal="complex"' in result.message


def test_the_signal_that_a_false_minimum_misses_is_not_taken_for_a_term_at_once(rng):
    A, y, _ = problems.gaussian(1000, 400, 30, rng=rng)
    search = refined(problem_of(A, y, 30, signal="real"), problems.sparse_signal(1000, 5, rng))
    assert "evidence" in search.verdict.failed and not likely_terms(search)
    search.budget.spent = 2 * MIDDLE * search.budget.usual
    assert likely_terms(search)
