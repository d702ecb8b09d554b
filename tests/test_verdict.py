"""`assess`: each status is reached, and each of its rules has a case that only it decides."""

import numpy as np
import pytest
from helpers import count, finished, on, problem_of, scaled
from scipy.ndimage import gaussian_filter

import grahtp
from grahtp import Status, problems, solve
from grahtp._fit.fitter import Fitter
from grahtp._fit.verdict import assess
from grahtp.metrics import relative_error
from grahtp.problems import add_noise, normal

CALLS = {
    Status.CONVERGED: lambda A, y: solve(A, y, 2),
    Status.NOISE_FLOOR: lambda A, y: solve(A, add_noise(y, 20), 2),
    Status.STALLED: lambda A, y: solve(A, add_noise(y, 20), 2, method="htp"),
    Status.DIVERGED: lambda A, y: solve(A, y, 2, method=grahtp.SPARTA(step=1e3)),
    Status.NO_FIT: lambda A, y: solve(A, y[::-1], 2),
    Status.SPARSITY_LIMIT: lambda A, y: solve(A, y, 1),
    Status.UNDERDETERMINED: lambda A, y: solve(A[:12], y[:12], 10),
    Status.MODEL_ERROR: lambda A, y: solve(A, y + 5, 2),
    Status.MAX_ITER: lambda A, y: solve(A, y[::-1], 2, max_iter=2),
    Status.MAX_TIME: lambda A, y: solve(A, y[::-1], 2, max_time=4),
    Status.CALLBACK: lambda A, y: solve(A, y[::-1], 2, callback=lambda _: True),
    Status.BAD_FRAME: lambda A, y: grahtp.solve_many(A, [y * np.nan], 2)[0],
    Status.APPROXIMATION: lambda A, y: solve(
        A, abs(A @ 0.7 ** np.arange(50)) ** 2, 7, basis=np.eye(50)
    ),
}


def partly_coherent(*_):
    A, y, _ = problems.diffraction(problems.outlined(np.eye(4) + 1, 10, 16))
    blurred = gaussian_filter(y.data, 0.4, mode="wrap")
    return solve(A, blurred, prior="compact", signal="nonnegative", max_time=10**6)


CALLS[Status.REPRODUCIBLE] = partly_coherent


@pytest.mark.parametrize("status", Status, ids=lambda status: status.name)
def test_each_status_is_reached(brief, clock, small, status):
    result = CALLS[status](*small[:2])
    assert result.status is status
    fine = Status.CONVERGED, Status.NOISE_FLOOR, Status.STALLED, Status.APPROXIMATION
    assert result.success == (status in (*fine, Status.REPRODUCIBLE))


def test_the_verdict_is_a_pure_function_of_frozen_things():
    A, y, x = problems.gaussian(100, 200, 4, snr=20)
    problem = problem_of(A, y, 4, signal="real")
    fit = finished(problem, x)
    verdict = assess(problem, fit)
    assert verdict.success and repr(verdict) == repr(
        assess(problem_of(A, y, 4, signal="real"), fit)
    )
    for frozen, field in ((problem, "y"), (fit, "residual"), (verdict, "success")):
        with pytest.raises(AttributeError):
            setattr(frozen, field, 0)


def on_its_support(problem, x):
    fitter = Fitter(problem)
    fitter.start(scaled(problem, x), problem.squares, 10)
    return fitter.regression()


def test_missing_light_is_not_taken_for_noise():
    def trial(rng):
        A, y, x = problems.gaussian(100, 2000, 12, equal=True, rng=rng)
        x[np.flatnonzero(x)[:3]] = 0
        problem = problem_of(A, y, signal="real")
        verdict = assess(problem, on_its_support(problem, x))
        return verdict.evidence > 100 and verdict.status is Status.NO_FIT

    assert count(trial, 10) >= 9


def test_a_published_answer_that_lacks_a_column_is_no_success():
    def trial(rng):
        A, y, _ = problems.gaussian(100, 800, 16, equal=True, snr=30, rng=rng)
        return not solve(A, y, 15, signal="real", method="htp").success

    assert count(trial, 10) >= 9


def test_a_published_answer_that_stopped_short_of_its_fit_is_no_success():
    def trial(rng):
        A, y, x = problems.gaussian(100, 400, 5, equal=True, snr=40, rng=rng)
        slow = grahtp.SPARTA(step=1e-3)
        return not solve(A, y, 5, signal="real", method=slow, x0=1.3 * x, max_iter=1).success

    assert count(trial, 10) == 10


def test_a_fit_that_the_noise_leaves_uncertain_is_no_success():
    def trial(rng):
        A, y, x = problems.gaussian(80, 1200, 80, equal=True, snr=1, rng=rng)
        problem = problem_of(A, y, signal="real")
        verdict = assess(problem, on_its_support(problem, x))
        return verdict.status is Status.NOISE_FLOOR and not verdict.success

    assert count(trial, 20) >= 14


def fading(rng, n=256):
    x = rng.permutation(np.arange(1, n + 1) ** -0.9) * rng.choice([-1, 1], n)
    A = normal(rng, (800, n))
    return A, add_noise(abs(A @ x) ** 2, 12, rng), x


def test_entries_too_faint_to_see_count_as_error():
    def trial(rng):
        A, y, x = fading(rng)
        problem = problem_of(A, y, signal="real")
        fit = finished(problem, x * (abs(x) > 0.1))
        error = relative_error(problem.coef(fit.estimate), x)
        return assess(problem, fit).uncertainty.error > error / 2.5

    assert count(trial, 20) >= 16


def test_a_signal_that_fades_into_the_noise_keeps_its_fainter_entries():
    def trial(rng):
        A, y, x = problems.photograph(16, 500, None, sigma=0.01, rng=rng)
        result = solve(A, y, signal="real", basis=grahtp.Wavelet(x.shape))
        return relative_error(result.x, x) < 0.015

    assert count(trial, 10) >= 8


def test_a_column_that_could_be_swapped_for_its_neighbour_counts_as_error():
    def trial(rng):
        A = normal(rng, (200, 40))
        A[:, 1] = A[:, 0] + 0.01 * normal(rng, (200,))
        return not solve(A, add_noise(abs(A[:, 0] + A[:, 7]) ** 2, 15, rng), 2).success

    assert count(trial, 20) >= 17


def test_a_rough_fit_to_a_diffraction_pattern_is_no_success():
    """Behind masks, the right shape in the wrong place explains much."""

    def trial(rng):
        A, y, x = problems.coded_diffraction(256, 4, 8, rng=rng)
        problem = problem_of(A, y)
        fit = finished(problem, np.roll(x, 100))
        wrong = relative_error(problem.coef(fit.estimate), x) > 0.4
        return wrong and not assess(problem, fit).success

    assert count(trial, 20) >= 17


def test_a_noise_free_pattern_must_be_fitted_exactly():
    def trial(rng):
        A, y, x = problems.fourier(512, 24, rng=rng)
        x[np.flatnonzero(x)[12]] = 0
        problem = problem_of(A, y, signal="real")
        return not assess(problem, on_its_support(problem, x)).success

    assert count(trial, 10) == 10


def uneven(rng, decades):
    gains = 10 ** rng.uniform(-decades, decades, 300)
    return *on(normal(rng, (300, 256)) * gains[:, None], 5, rng, equal=True), gains


def test_the_bright_rows_decide_when_the_dim_ones_hold_only_noise():
    def trial(rng):
        A, y, x, _ = uneven(rng, 1)
        problem = problem_of(A, add_noise(y, 25, rng), 5)
        return assess(problem, finished(problem, x)).success

    assert count(trial, 20) >= 18


# ---- The noise that the verdict stands on ----


def test_noise_that_follows_the_gain_of_its_row():
    def trial(rng):
        A, y, x, gains = uneven(rng, 1)
        problem = problem_of(A, y + 0.1 * gains**2 * rng.standard_normal(300), 5)
        return relative_error(problem.coef(finished(problem, x).estimate), x) < 0.025

    assert count(trial, 20) >= 17


def test_fading_above_a_floor():
    def trial(rng):
        A, _, x = problems.gaussian(100, 300, 4, signal="complex", equal=True, rng=rng)
        y = abs(A @ x + 0.15 * normal(rng, (300,))) ** 2 * np.exp(0.5 * rng.standard_normal(300))
        problem = problem_of(A, y, 4)
        return np.min(finished(problem, x).likelihood.offset) > 0.01

    assert count(trial, 20) >= 17


def test_on_a_sparse_matrix_a_missed_column_is_not_taken_for_outliers():
    def trial(rng):
        A = rng.standard_normal((300, 300)) * (rng.random((300, 300)) < 0.03)
        A, y, x = on(A, 8, rng, "real")
        x[np.flatnonzero(x)[0]] *= -1
        return not len(finished(problem_of(A, y, 8), x).likelihood.aside)

    assert count(trial, 30) >= 28
