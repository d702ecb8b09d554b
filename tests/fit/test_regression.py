"""The compiled Gauss-Newton, pursuit and sums against their twins in NumPy."""

import sys
import threading

import numpy as np
import pytest
import twin
from helpers import budget_for, finished, holds, problem_of, scaled
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from grahtp import problems, solve
from grahtp._fit import noise_sums, sums
from grahtp._fit.fit import Candidate
from grahtp._fit.fitter import Fitter
from grahtp._fit.stepwise import regress
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._types import Estimate
from grahtp.metrics import relative_error
from grahtp.problems import normal
from grahtp.sensing import Sensing, cache
from grahtp.sensing.protocol import scatter

KINDS = [("real", "real"), ("complex", "real"), ("complex", "complex"), ("real", "complex")]
every_kind = pytest.mark.parametrize(("matrix", "signal"), KINDS)
every_noise = pytest.mark.parametrize("noise", list(Noise), ids=lambda kind: kind.name)


def instance(rng, matrix, signal, noise=Noise.INTENSITY, background=0.0, wrap=np.asarray):
    """A matrix with even rows and columns, a noisy problem, its likelihood, and the truth."""
    A = normal(rng, (240, 60), matrix)
    for _ in range(20):
        A /= np.sqrt(np.mean(abs(A) ** 2, axis=1, keepdims=True))
        A /= np.sqrt(np.mean(abs(A) ** 2, axis=0))
    x = problems.sparse_signal(60, 5, rng, signal, equal=True)
    y = (abs(A @ x) ** 2 + background) * np.exp(0.05 * rng.standard_normal(240))
    problem = problem_of(wrap(A), y, signal=signal)
    return (
        A,
        problem,
        Likelihood(noise, problem.y, rng.uniform(0.5, 2, 240), 0.1),
        scaled(problem, x),
    )


@pytest.mark.parametrize("fading", [1e-3, 0.5, 100])
@pytest.mark.parametrize("miss", [1e-5, 0.3])
def test_the_deviance_with_fading(rng, fading, miss):
    y = rng.exponential(size=50)
    model = Likelihood(Noise.POISSON, y, rng.random(50), 0.1, fading=fading)
    light = y * np.exp(miss * rng.standard_normal(50))
    for found, expected in zip(
        model.linearise(light), twin.misfit_and_residual(model, light), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-3 if miss < 0.1 else 1e-9)


@every_kind
@every_noise
@pytest.mark.parametrize("free", [False, True])
def test_gauss_newton(instruction_set, rng, matrix, signal, noise, free):
    A, problem, model, (S, truth) = instance(rng, matrix, signal, noise, 0.3 * free)
    start, fitter = Estimate(S, problems.nearby(truth, 0.15, rng)), Fitter(problem)
    for steps, tolerance in ((1, 1e-9), (20, 1e-3)):
        fitter.start(start, model, steps, 0.2 * free, free)
        values, background = twin.newton(model, A[:, S], start.values, steps, 0.2 * free, free)
        fit = fitter.regression()
        assert relative_error(fit.estimate.values, values) < tolerance
        assert fit.background == pytest.approx(background, abs=tolerance)
    assert_allclose(fit.intensity, abs(A[:, S] @ fit.estimate.values) ** 2, atol=1e-12)
    assert_allclose(fit.fields, A[:, S] @ fit.estimate.values, atol=1e-12)
    assert fit.misfit == pytest.approx(
        twin.misfit_and_residual(model, fit.intensity + fit.background)[0]
    )


@every_kind
@every_noise
def test_the_jacobian_of_the_twin_against_differences(rng, matrix, signal, noise):
    A, _, model, (S, v) = instance(rng, matrix, signal, noise)
    _, residual, J = twin.linearised(model, A[:, S], v)
    for j, step in enumerate(1e-6 * np.eye(J.shape[1])):
        ahead, behind = (
            twin.linearised(model, A[:, S], v + sign * step[:-1].view(v.dtype), sign * step[-1])[0]
            for sign in (1, -1)
        )
        assert 2 * residual @ J[:, j] == pytest.approx((ahead - behind) / 2e-6, abs=1e-5)


def test_a_factor_is_kept_while_the_misfit_hardly_falls(rng):
    A, problem, model, (S, truth) = instance(rng, "complex", "real")
    B = A[:, S]
    start = problems.nearby(twin.newton(model, B, truth, 9)[0], 0.003)
    old, fitter = twin.linearised(model, B, start)[2][:, :-1], Fitter(problem)
    fitter.start(Estimate(S, start), model, 2)
    kept = np.linalg.inv(old.T @ old)
    assert_allclose(fitter.pursuit.covariance(), kept, rtol=1e-7)


def test_a_step_that_would_overshoot_is_shortened(rng):
    _, problem, model, (S, truth) = instance(rng, "complex", "real")
    fitter, misfits = Fitter(problem), []
    for steps in range(4):
        fitter.start(Estimate(S, 0.05 * truth), model, steps)
        misfits.append(fitter.regression().misfit)
    assert (np.diff(misfits) < 0).all()


@every_kind
def test_covariance_and_scores(instruction_set, rng, matrix, signal):
    A, problem, model, (S, truth) = instance(rng, matrix, signal)
    fitter = Fitter(problem)
    fitter.start(Estimate(S[1:], truth[1:]), model, 0)
    expected = twin.strengths(truth[1:], twin.covariance(model, A[:, S[1:]], truth[1:]))
    level = fitter.pursuit.misfit / (240 - 4 * problem.space.parts)
    found = twin.strengths(truth[1:], level * fitter.pursuit.covariance())
    assert_allclose(found, expected, rtol=1e-6)
    scores = twin.scores(model, A, S[1:], truth[1:])
    assert_allclose(fitter.pursuit.column_scores(), scores, rtol=1e-6, atol=1e-9)


@every_kind
def test_the_survey_of_a_fit(rng, matrix, signal):
    A = normal(rng, (200, 60), matrix) * np.logspace(-1, 1, 200)[:, None] * rng.uniform(1, 3, 60)
    problem, S = problem_of(A, rng.exponential(size=200), signal=signal), np.array([3, 8, 20])
    fitter = Fitter(problem)
    fitter.start(Estimate(S, normal(rng, (3,), signal)), problem.squares, 0)
    B = A * problem.A.column_scales / problem.A.gains[0][:, None] ** 0.5
    correlations = B.conj().T @ B[:, S].sum(axis=1) / 200
    correlations = np.delete(correlations.real if signal == "real" else correlations, S)
    assert_allclose(np.delete(fitter.pursuit.resemblances(), S), abs(correlations) ** 2)
    kurtosis = np.mean(abs(B[:, S]) ** 4) / np.mean(abs(B[:, S]) ** 2) ** 2
    expected = max(abs(correlations) ** 2), correlations.var(), kurtosis / (2 + (matrix == "real"))
    assert_allclose(fitter.pursuit.column_statistics(), expected)


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("noise", [Noise.AMPLITUDE, Noise.POISSON], ids=lambda kind: kind.name)
@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, aslinearoperator])
def test_the_pursuit(instruction_set, matrix, signal, noise, wrap):
    """From four right entries and two wrong ones, both end at the same fit."""

    def trial(rng):
        A, problem, model, (S, truth) = instance(rng, matrix, signal, noise, wrap=wrap)
        wrong = np.setdiff1d(np.arange(60), S)[:2]
        start = Estimate(np.r_[S[1:], wrong], np.r_[truth[1:], 0.1, -0.1])
        fitter, thresholds = Fitter(problem), np.full(61, 40.0)
        fitter.pursuit.set_thresholds(thresholds)
        fitter.start(start, model, 6)
        list(fitter.rounds())
        found, expected = (
            fitter.regression().estimate,
            Estimate(*twin.pursuit(model, A, *start, thresholds, 6)),
        )
        vectors = (scatter(values, support, 60) for support, values in (found, expected))
        same = relative_error(*vectors, "conjugate") < 2e-3
        return same and set(found.support) == set(S)

    assert holds(trial, rate=0.98, trials=15)


def test_of_two_like_columns_only_one_is_dropped(rng):
    A = normal(rng, (200, 30))
    A[:, 1] = A[:, 0] + 0.02 * normal(rng, (200,))
    x = np.r_[1.0, 0, 1, np.zeros(27)]
    problem = problem_of(A, problems.add_noise(abs(A @ x) ** 2, 15, rng), signal="real")
    fitter = Fitter(problem)
    fitter.start(scaled(problem, np.r_[0.5, 0.5, x[2:]]), problem.squares, 0)
    fitter.pursuit.trim(10)
    assert sorted(fitter.regression().estimate.support) in ([0, 2], [1, 2])


@every_kind
@pytest.mark.parametrize("free", [False, True])
def test_conjugate_gradients_reach_the_same_fit(monkeypatch, rng, matrix, signal, free):
    A, problem, model, (S, truth) = instance(rng, matrix, signal, background=0.3 * free)
    monkeypatch.setattr(cache, "MOST_STORED", 0)
    start, fitter = Estimate(S, problems.nearby(truth, 0.15, rng)), Fitter(problem)
    fitter.start(start, model, 20, 0.0, free)
    values, background = twin.newton(model, A[:, S], start.values, 20, 0.0, free)
    assert relative_error(fitter.regression().estimate.values, values) < 1e-3
    assert fitter.regression().background == pytest.approx(background, abs=1e-3)
    assert fitter.pursuit.covariance().ndim == 1


@pytest.mark.parametrize("snr", [None, 25])
def test_a_solve_without_stored_columns(monkeypatch, snr):
    monkeypatch.setattr(cache, "MOST_STORED_FAST", 0)
    A, y, x = problems.coded_diffraction((24, 24), 4, 40)
    result = solve(A, problems.add_noise(y, snr) if snr else y, 40)
    assert result.success and relative_error(result.x, x) < (0.08 if snr else 1e-12)


def test_other_threads_run_during_a_fit():
    A, y, x = problems.gaussian(400, 2000, 150, snr=20)
    problem, ticks, over = problem_of(A, y, signal="real"), [], threading.Event()
    fitter, start, model = (
        Fitter(problem),
        scaled(problem, problems.nearby(x, 0.1)),
        problem.squares,
    )

    def tick():
        while not over.wait(0.0005):
            ticks.append(None)

    before, thread = sys.getswitchinterval(), threading.Thread(target=tick)
    sys.setswitchinterval(1000)  # then only a call that gives up the GIL lets the other one in
    try:
        thread.start()
        for call in (
            lambda: fitter.pursuit.start(*start, model, 0.0, False, 5),
            lambda: fitter.pursuit.advance(400),
        ):
            seen = len(ticks)
            assert any(call() is NotImplemented or len(ticks) > seen for _ in range(1000))
    finally:
        over.set()
        sys.setswitchinterval(before)
        thread.join()


@pytest.mark.parametrize("support", [[60], [-1], [3, 3]])
def test_the_kernel_refuses_a_bad_support(rng, support):
    _, problem, model, _ = instance(rng, "real", "real")
    with pytest.raises(ValueError, match="do not go with A"):
        Fitter(problem).start(Estimate(np.array(support), np.ones(len(support))), model, 1)
    with pytest.raises(ValueError, match="needs a start"):
        Fitter(problem).pursuit.advance(5)


def test_a_candidate_of_dark_columns_fits_nothing(rng):
    A, y = normal(rng, (60, 8)), np.r_[1e6, np.ones(59)]
    A[:, 0] = 0
    fit = finished(problem_of(A, y, fit_background=True), np.eye(8, dtype=complex)[0])
    assert not fit.size and not fit.intensity.round(9).any()


def regressed(root, a, b, target, count):
    """The coefficient of b in a weighted regression, and its standard error."""
    X, t = root[:, None] * np.c_[a, b], root * target
    return np.r_[np.linalg.lstsq(X, t)[0][1], np.sqrt(t @ t / count * np.linalg.inv(X.T @ X)[1, 1])]


def test_the_sums_over_readings(rng):
    y, light, energy, w = rng.exponential(size=(4, 90))
    model, used = Likelihood(Noise.POISSON, y, w * (np.arange(90) > 1), 0.1), np.arange(90) > 1
    miss = abs(y - light - 0.2) * w**0.5
    assert sums.peak_miss(y, w, light, 0.2) == pytest.approx(miss.max() / miss.mean())

    rows, seen = used & (energy >= 0.5), np.sqrt(np.maximum(y - 0.2, 0))
    root = np.sqrt(w / energy)[rows]
    scatter = np.linalg.lstsq((root * energy[rows] ** 0.5)[:, None], root * seen[rows])[1][0]
    left = np.sum((root * (light**0.5 - seen)[rows]) ** 2) / scatter
    assert_allclose(
        sums.unexplained(model, w, light, 0.2, energy, 0.5), [left, np.mean(energy >= 0.5)]
    )

    level = light[used].sum() / energy[used].sum()
    root = twin.misfit_and_residual(model, np.maximum(light, 0.3 * level * energy))[2]
    expected = regressed(root, light, energy, y - light, 88) / level
    assert sums.missing_intensity(model, light, energy) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("has_background", [False, True])
def test_the_scores_of_the_terms(rng, kind, has_background):
    fields, m = normal(rng, (90,), kind), 90
    light, i = abs(fields) ** 2, np.arange(m)
    model = Likelihood(Noise.POISSON, light + rng.random(m), rng.random(m) * (i > 1), 0.1)
    _, residual, slope = twin.misfit_and_residual(model, light + 0.2)

    def left(*columns):
        columns = np.array(columns).T * slope[:, None]
        return np.sum((residual - columns @ np.linalg.lstsq(columns, residual)[0]) ** 2)

    neighbours = sum(light[i - k * (i >= k)] + light[i + k * (i + k < m)] for k in (9, 1))
    free, blocks = [light] + [np.ones(m)] * has_background, np.eye(3).repeat(30, 1) * light
    total = left(*free)
    expected = [total, left(light) - left(light, np.ones(m))]
    expected += [total - left(*free, fields.real, fields.imag), left(light) - left(*blocks)]
    found = sums.term_scores(model, light, 0.2, has_background, fields, 3, (9, 1))
    assert_allclose(found, [*expected, total - left(*free, neighbours)], rtol=1e-8)


@pytest.mark.parametrize("truth", [(4, 0, 0), (0.1, 2, 0), (0.5, 1, 0.3), (0.01, 0, 1)])
def test_the_variance_function(rng, truth):
    t, weights = rng.exponential(size=40000), rng.uniform(0.5, 2, 40000)
    variance = np.polynomial.Polynomial(truth)
    miss = rng.standard_normal(len(t)) * np.sqrt(variance(t) / weights)
    miss[:10], weights[:10] = 1e6, 0
    *found, deficit = noise_sums.variance_function(t + miss + 3, t, 3, weights, None, None, 1e-3)
    assert deficit == pytest.approx(max(-(t + miss).min(), 0))
    at = np.array([0.05, 1, 4])
    assert min(found) >= 0
    assert_allclose(np.polynomial.Polynomial(found)(at), variance(at), rtol=0.12)


def test_repeats(rng):
    light, y = rng.integers(0, 40, 300) * 0.1, rng.random(300)
    y[light > 3], weights = light[light > 3], 1.0 * (np.arange(300) > 9)
    used = light[(light > 0) & (weights > 0)]
    expected = [len(some) - len(np.unique(some)) for some in (used, used[used > 3])]
    jitter = 1 + 2e-16 * rng.integers(-2, 3, 300)
    assert list(sums.repeats(Likelihood(Noise.INTENSITY, y, weights), light * jitter)) == expected


# ---- Work that the fit saves ----


class Counting(Sensing):
    """Counts the columns that are fetched."""

    def __init__(self, array):
        super().__init__(array.shape, True)
        self.array, self.fetched = array, 0

    def forward(self, x):
        return x @ self.array.T

    def backward(self, r, real=False):
        g = r @ self.array.conj()
        return g.real if real else g

    def columns(self, support):
        self.fetched += len(support)
        return np.asfortranarray(self.array[:, support])


@pytest.mark.slow
def test_a_round_fetches_no_column_when_none_promises_anything():
    def trial(rng):
        A, y, x = problems.gaussian(300, 400, 5, equal=True, snr=25, rng=rng)
        problem = problem_of(Counting(A), y, signal="real")
        fitter = Fitter(problem)
        fitter.start(scaled(problem, x), problem.squares, 5)
        before = problem.A.own.fetched
        return not fitter.pursuit.advance(20) and problem.A.own.fetched - before < 4

    assert holds(trial, rate=0.8, trials=60)


def test_on_a_large_random_matrix_only_the_worst_rows_are_read():
    A, y, x = problems.gaussian(600, 600, 8, equal=True)
    problem, (S, values) = problem_of(A, y, signal="real"), Estimate.of(x)
    fitter = Fitter(problem)
    fitter.start(Estimate(S[1:], values[1:] / problem.unit**0.5), problem.squares, 0)
    light = fitter.regression().intensity
    unread = np.argsort(light * (light - problem.y) ** 2)[:300]
    A[np.ix_(unread, np.flatnonzero(x == 0)[:1])] = np.nan
    assert fitter.pursuit.advance(9) and S[0] in fitter.pursuit.estimate().support


def test_a_large_support_is_reached_by_doubling():
    A, y, x = problems.gaussian(400, 2400, 120, rng=3)
    problem = problem_of(A, y, signal="real")
    fitter = Fitter(problem)
    fitter.start(scaled(problem, x * (abs(x) > 0.17)), problem.amplitudes, 6)
    rounds = len(list(fitter.rounds()))
    assert fitter.regression().residual < 1e-10 and rounds <= 9


def test_a_near_candidate_goes_straight_to_the_intensities():
    A, y, x = problems.gaussian(256, 200, 5, snr=30)
    problem = problem_of(A, y, 5, signal="real")
    fit = regress(Fitter(problem), Candidate(scaled(problem, x), 0.04), budget_for(problem))
    assert fit.size >= 4 and "amplitudes" not in vars(problem)


@pytest.mark.slow
def test_a_hopeless_candidate_gets_no_noise_model():
    def trial(rng):
        problem = problem_of(normal(rng, (200, 256)), rng.exponential(size=200), 5, signal="real")
        return (
            finished(problem, problems.sparse_signal(256, 5, rng)).likelihood is problem.amplitudes
        )

    assert holds(trial, rate=0.98, trials=30)
