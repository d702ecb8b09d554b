"""The seven checks: each status is reached, and each check has a case that it decides."""

import numpy as np
import pytest
from helpers import count, finished, holds, on, on_support, problem_of, refined
from scipy.ndimage import gaussian_filter

import grahtp
from grahtp import Status, problems, solve
from grahtp._verdict.verdict import STATUS_OF_FAILURE, assess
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
    Status.MODEL_ERROR: lambda A, y: solve(A, y + 5, 2, fit="none"),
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
    return solve(A, blurred, prior="compact", signal="nonnegative", fit="none", max_time=10**6)


CALLS[Status.REPRODUCIBLE] = partly_coherent


@pytest.mark.parametrize("status", Status, ids=lambda status: status.name)
def test_each_status_is_reached(brief, clock, small, status):
    result = CALLS[status](*small[:2])
    assert result.status is status
    fine = Status.CONVERGED, Status.NOISE_FLOOR, Status.STALLED, Status.APPROXIMATION
    assert result.success == (status in (*fine, Status.REPRODUCIBLE))
    assert [check.name for check in result.checks] == list(STATUS_OF_FAILURE)
    failed = [check.name for check in result.checks if not check.passed]
    assert result.success == (not failed) and result.strategy
    assert result.success or f"{failed[0]} check failed" in result.message
    assert all(check.passed for check in result.checks if not check.applies)


def drowned(A, y):
    A, y, x = problems.gaussian(80, 1600, 80, equal=True, snr=0)
    return solve(A, y, prior="dense", signal="real")


def rugged(A, y):
    A, y, x = on(A.cumsum(axis=1), 3, np.random.default_rng(0), equal=True)
    fading = y * np.exp(np.random.default_rng(0).normal(0, 0.02, len(y)))
    return solve(A, fading, 3, x0=x, max_iter=3)


FIRST_TO_FAIL = {
    "evidence": CALLS[Status.NO_FIT],
    "identifiability": CALLS[Status.UNDERDETERMINED],
    "noise": lambda A, y: solve(A, add_noise(y, 20), 2, sigma=0.01),
    "missing_signal": CALLS[Status.SPARSITY_LIMIT],
    "lack_of_fit": lambda A, y: solve(A, y + 1, 2, fit="none"),
    "reproducibility": rugged,
    "accuracy": drowned,
}


@pytest.mark.parametrize("name", FIRST_TO_FAIL)
def test_each_check_is_the_first_to_fail_somewhere(brief, small, name):
    result = FIRST_TO_FAIL[name](*small[:2])
    check = next(check for check in result.checks if not check.passed)
    assert check.name == name and check.applies and "failed" in str(check)
    assert result.status in (STATUS_OF_FAILURE[name], Status.SPARSITY_LIMIT, Status.MAX_ITER)


def test_the_verdict_depends_on_nothing_but_the_problem_and_the_minima():
    A, y, x = problems.gaussian(100, 200, 4, snr=20)
    search = refined(problem_of(A, y, 4, signal="real"), x)
    assert search.verdict.success
    assert search.verdict == assess(problem_of(A, y, 4, signal="real"), search.minima)


def test_a_loose_tolerance_switches_no_check_off():
    def trial(rng):
        A, x = np.exp(1j * rng.random((320, 40))), 1 + 0.7 * normal(rng, (40,))
        B = normal(rng, (100, 40))
        pairs = [(A, 0.2), (B, 0.05)]
        for result in (
            solve(M, add_noise(abs(M @ x) ** 2, 35, rng), prior="dense", tol=tol)
            for M, tol in pairs
        ):
            if (
                result.success
                and not relative_error(result.x, x) < 3 * result.expected_error < 0.75
            ):
                return False
        return True

    assert count(trial, 10) == 10


def test_a_sigma_of_zero_is_explained_without_a_chi_squared():
    result = solve(*problems.gaussian(100, 300, 4, snr=30)[:2], 4, sigma=0)
    assert result.status is Status.MODEL_ERROR and "demands an exact fit" in result.message


@pytest.mark.slow
def test_missing_signal_is_not_taken_for_noise():
    def trial(rng):
        A, y, x = problems.gaussian(100, 2000, 12, equal=True, rng=rng)
        x[np.flatnonzero(x)[:3]] = 0
        problem = problem_of(A, y, signal="real")
        verdict = on_support(problem, x).verdict
        return verdict.checks[0].statistic > 100 and verdict.failed[0] == "missing_signal"

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_a_published_answer_that_lacks_a_column_is_no_success():
    def trial(rng):
        A, y, _ = problems.gaussian(100, 800, 16, equal=True, snr=30, rng=rng)
        return not solve(A, y, 15, signal="real", method="htp").success

    assert holds(trial, rate=0.98, trials=30)


def test_a_published_answer_that_stopped_short_of_its_fit_is_no_success():
    def trial(rng):
        A, y, x = problems.gaussian(100, 400, 5, equal=True, snr=40, rng=rng)
        slow = grahtp.SPARTA(step=1e-3)
        return not solve(A, y, 5, signal="real", method=slow, x0=1.3 * x, max_iter=1).success

    assert count(trial, 10) == 10


@pytest.mark.slow
def test_a_fit_that_the_noise_leaves_uncertain_is_no_success():
    def trial(rng):
        A, y, x = problems.gaussian(80, 1200, 80, equal=True, snr=1, rng=rng)
        problem = problem_of(A, y, signal="real")
        verdict = on_support(problem, x).verdict
        return verdict.explains and "accuracy" in verdict.failed

    assert holds(trial, rate=0.95, trials=60)


def fading(rng, n=256):
    x = rng.permutation(np.arange(1, n + 1) ** -0.9) * rng.choice([-1, 1], n)
    A = normal(rng, (800, n))
    return A, add_noise(abs(A @ x) ** 2, 12, rng), x


@pytest.mark.slow
def test_entries_too_faint_to_see_count_as_error():
    def trial(rng):
        A, y, x = fading(rng)
        problem = problem_of(A, y, signal="real")
        search = refined(problem, x * (abs(x) > 0.1))
        error = relative_error(problem.coef(search.minima.best.estimate), x)
        return search.verdict.budget.error > error / 2.5

    assert holds(trial, rate=0.98, trials=60)


@pytest.mark.slow
def test_a_signal_that_fades_into_the_noise_keeps_its_fainter_entries():
    def trial(rng):
        A, y, x = problems.photograph(16, 500, None, sigma=0.01, rng=rng)
        result = solve(A, y, signal="real", basis=grahtp.Wavelet(x.shape))
        return relative_error(result.x, x) < 0.015

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_a_column_that_could_be_swapped_for_its_neighbour_counts_as_error():
    def trial(rng):
        A = normal(rng, (200, 40))
        A[:, 1] = A[:, 0] + 0.01 * normal(rng, (200,))
        return not solve(A, add_noise(abs(A[:, 0] + A[:, 7]) ** 2, 15, rng), 2).success

    assert holds(trial, rate=0.98, trials=60)


@pytest.mark.slow
def test_a_rough_fit_to_a_diffraction_pattern_is_no_success():
    """Behind masks, the right shape in the wrong place explains much."""

    def trial(rng):
        A, y, x = problems.coded_diffraction(256, 4, 8, rng=rng)
        problem = problem_of(A, y)
        shifted = problem.coef(finished(problem, np.roll(x, 100)).estimate)
        return relative_error(shifted, x) > 0.4 and not on_support(problem, shifted).has_sound_fit

    assert holds(trial, rate=0.98, trials=60)


def test_a_noise_free_pattern_must_be_fitted_exactly():
    def trial(rng):
        A, y, x = problems.fourier(512, 24, rng=rng)
        x[np.flatnonzero(x)[12]] = 0
        problem = problem_of(A, y, signal="real")
        return not on_support(problem, x).has_sound_fit

    assert count(trial, 10) == 10


def uneven(rng, decades):
    gains = 10 ** rng.uniform(-decades, decades, 300)
    return *on(normal(rng, (300, 256)) * gains[:, None], 5, rng, equal=True), gains


@pytest.mark.slow
def test_the_bright_rows_decide_when_the_dim_ones_hold_only_noise():
    def trial(rng):
        A, y, x, _ = uneven(rng, 1)
        problem = problem_of(A, add_noise(y, 25, rng), 5)
        return refined(problem, x, x).verdict.success

    assert holds(trial, rate=0.95, trials=60)


# ---- The noise that the verdict stands on ----


@pytest.mark.slow
def test_noise_that_follows_the_gain_of_its_row():
    def trial(rng):
        A, y, x, gains = uneven(rng, 1)
        problem = problem_of(A, y + 0.1 * gains**2 * rng.standard_normal(300), 5)
        return relative_error(problem.coef(finished(problem, x).estimate), x) < 0.025

    assert holds(trial, rate=0.98, trials=60)


@pytest.mark.slow
def test_fading_above_a_floor():
    def trial(rng):
        A, _, x = problems.gaussian(100, 300, 4, signal="complex", equal=True, rng=rng)
        y = abs(A @ x + 0.15 * normal(rng, (300,))) ** 2 * np.exp(0.5 * rng.standard_normal(300))
        problem = problem_of(A, y, 4)
        return np.min(finished(problem, x).likelihood.offset) > 0.01

    assert holds(trial, rate=0.95, trials=60)


@pytest.mark.slow
def test_on_a_sparse_matrix_a_missed_column_is_not_taken_for_outliers():
    def trial(rng):
        A = rng.standard_normal((300, 300)) * (rng.random((300, 300)) < 0.03)
        A, y, x = on(A, 8, rng, "real")
        x[np.flatnonzero(x)[0]] *= -1
        return not len(finished(problem_of(A, y, 8), x).likelihood.aside)

    assert holds(trial, rate=0.98, trials=90)
