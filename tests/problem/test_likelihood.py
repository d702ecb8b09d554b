"""The noise models: derivatives against differences, and posteriors against quadrature."""

import numpy as np
import pytest
import twin
from helpers import finished, holds, problem_of
from numpy.testing import assert_allclose
from scipy import stats

from grahtp import problems
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp.problems import normal

M = 41


@pytest.fixture(params=list(Noise), ids=lambda kind: kind.name)
def model(request, rng):
    weights = rng.uniform(0.5, 2, M) * (np.arange(M) != 3)
    return Likelihood(request.param, rng.exponential(size=M), weights, rng.uniform(0.1, 0.2, M))


def test_the_formulas_are_those_of_the_twin(model, rng):
    light = rng.exponential(size=M)
    for found, expected in zip(
        model.linearise(light, 0.3), twin.misfit_and_residual(model, light + 0.3), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-12)
    assert model.aside.tolist() == [3]


def test_the_linearisation_gives_the_gradient_of_the_misfit(model, rng):
    light = rng.exponential(size=M)
    _, residual, slope = model.linearise(light)
    differences = [
        (model.linearise(light + step)[0] - model.linearise(light - step)[0]) / 2e-6
        for step in 1e-6 * np.eye(M)
    ]
    assert_allclose(2 * slope * residual, differences, rtol=1e-5, atol=1e-7)


def test_the_deviance_of_a_close_fit_does_not_cancel(rng):
    y = rng.uniform(1, 2, M)
    misfit = Likelihood(Noise.POISSON, y).linearise(y * (1 + 1e-11))[0]
    assert misfit == pytest.approx(1e-22 * y.sum(), rel=1e-3, abs=0)


def test_a_negative_mean_at_a_dark_count_has_a_finite_weight_and_is_pulled_back():
    model, light = Likelihood(Noise.POISSON, np.zeros(1), None, 1e-9), np.array([0.01])
    misfit, residual, slope = model.linearise(light, -0.05)
    assert slope == pytest.approx(0.04**-0.5) and misfit == pytest.approx(0.08, abs=1e-5)
    change = model.linearise(light + 1e-3, -0.05)[0] - misfit
    assert 2 * slope * residual == pytest.approx(change / 1e-3) == pytest.approx(-2)


def test_all_models_give_densities_of_the_same_readings(model, rng):
    """So their likelihoods can be compared. The density comes from a change of variables."""
    light, used = rng.exponential(size=M), model.weights > 0

    def residuals(y):
        moved = Likelihood(model.kind, y, model.weights, model.offset)
        return twin.misfit_and_residual(moved, light)[1][used]

    whitened = residuals(model.y)
    stretch = abs(residuals(model.y + 1e-7) - residuals(model.y - 1e-7)) / 2e-7
    density = stats.norm.pdf(whitened, scale=np.sqrt(np.mean(whitened**2))) * stretch
    expected = -np.log(density).sum() - used.sum() / 2 * np.log(2 * np.pi * np.e)
    assert model.negative_log_likelihood(light) == pytest.approx(expected, abs=1e-5)


def by_quadrature(guess, variance, amplitude, noise):
    """The posterior mean of u ~ N(guess, variance) given |u + N(0, noise)|, and the evidence."""
    parts = 1 + np.iscomplexobj(guess)
    turns = np.exp(2j * np.pi * np.arange(512) / 512) if parts == 2 else np.array([-1, 1])
    seen, total = amplitude[:, None] * turns, variance + noise[:, None]
    weight = np.exp(-parts / 2 * abs(seen - guess[:, None]) ** 2 / total) / total ** (parts / 2)
    mean = (weight * (guess[:, None] + variance / total * (seen - guess[:, None]))).sum(axis=1)
    return mean / weight.sum(axis=1), np.log(weight.mean(axis=1)).sum()


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("level", [0, 0.05])
def test_the_posterior_of_the_fields(instruction_set, rng, kind, level):
    y, variances = rng.exponential(size=77), np.float32([1, 0.2, 0.05])
    guesses = normal(rng, (3, 77), kind).astype("f" if kind == "real" else "F")
    model = Likelihood(Noise.INTENSITY, y, level=level)
    noise = model.amplitude_variance(y) * (1 + (kind == "complex"))
    means = guesses + variances[:, None] * model.posterior_score(guesses, variances)
    evidence = model.log_evidence(abs(guesses), variances, kind == "complex")
    expected = [
        by_quadrature(g * np.float64(1), v, y**0.5, noise)
        for g, v in zip(guesses, variances, strict=True)
    ]
    assert_allclose(means, [mean for mean, _ in expected], atol=3e-3)
    slack = 0.006 * len(y) * (kind == "complex")  # the bound of the formula for I0
    assert_allclose(np.diff(evidence), np.diff([log for _, log in expected]), 1e-4, slack)


@pytest.mark.parametrize("kind", [Noise.INTENSITY, Noise.POISSON])
def test_the_variance_of_an_amplitude(rng, kind):
    light = np.array([200.0, 3000.0])
    y = (
        rng.poisson(light, (20000, 2))
        if kind is Noise.POISSON
        else rng.normal(light, 1, (20000, 2))
    )
    found = Likelihood(kind, light, level=1.0).amplitude_variance(light)
    assert_allclose(found, np.sqrt(y).var(axis=0), rtol=0.05)


NOISES = {
    Noise.INTENSITY: lambda y, rng: problems.add_noise(y, 15, rng),
    Noise.POISSON: lambda y, rng: rng.poisson(20 * y) / 20,
    Noise.DECIBEL: lambda y, rng: y * np.exp(0.3 * rng.standard_normal(len(y))),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISES, ids=lambda kind: kind.name)
def test_the_fit_finds_the_kind_of_noise(kind):
    def trial(rng):
        A, y, x = problems.gaussian(100, 400, 4, rng=rng)
        return (
            finished(problem_of(A, NOISES[kind](y, rng), 4, signal="real"), x).likelihood.kind
            is kind
        )

    assert holds(trial, rate=0.95, trials=60)


def test_the_searches_see_the_noise_that_the_readings_show(rng):
    def variance(readings):
        """Of the amplitudes of the bright readings, in their own units."""
        problem = problem_of(A, readings, 4)
        view = problem.equilibrated
        return view.likelihood.amplitude_variance(view.y)[y > 2] * view.unit * problem.unit

    A, y, _ = problems.gaussian(600, 2000, 4, rng=rng)
    assert_allclose(variance(rng.poisson(30 * y)), 1 / 4, rtol=0.1)
    assert 0.4 < np.median(variance(30 * y + rng.normal(0, 9, 2000)) * 4 * 30 * y[y > 2] / 81) < 1
    assert not variance(y).any()
