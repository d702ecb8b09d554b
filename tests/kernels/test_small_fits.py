"""The compiled steps of a small fit and of its local search, against plain NumPy."""

import numpy as np
import pytest
from helpers import problem_of, scaled
from numpy.testing import assert_allclose

from grahtp import _core, problems
from grahtp._fit import blocks, local_search, noise_sums, sums
from grahtp._fit.fitter import Fitter
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp._types import Estimate
from grahtp.problems import normal

every_kind = pytest.mark.parametrize("kind", ["real", "complex"])


@every_kind
@pytest.mark.parametrize("signal", ["real", "complex"])
def test_signals(rng, kind, signal):
    A = normal(rng, (9, 20), kind)
    estimates = [Estimate(rng.permutation(20)[:k], normal(rng, (k,), signal)) for k in (3, 1)]
    expected = np.array([A[:, support] @ values for support, values in estimates])
    assert_allclose(blocks.signals(A, estimates, False), expected)
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    assert_allclose(blocks.signals(A.T.copy().T, estimates, True), expected)


@every_kind
def test_evenness(rng, kind):
    columns = np.asfortranarray(normal(rng, (30, 4), kind))
    energies = abs(columns) ** 2
    expected = energies.min(axis=1).argmax(), np.mean(energies**2) / energies.mean() ** 2
    assert_allclose(blocks.evenness(columns), expected)


@pytest.mark.parametrize("size", [1, 2, 3, 9])
def test_linked_groups(rng, size):
    overlaps = rng.random((size, size))
    overlaps += overlaps.T.copy()
    groups, found = [*np.eye(size, dtype=bool)], [*np.eye(size, dtype=bool)]
    while len(groups) > 2:
        links = np.triu(np.array(groups) @ overlaps @ np.transpose(groups), 1)
        first, second = np.unravel_index(links.argmax(), links.shape)
        found.append(groups.pop(second) | groups.pop(first))
        groups.append(found[-1])
    np.testing.assert_array_equal(blocks.linked_groups(overlaps), found)


def test_regression(rng):
    rows = rng.standard_normal((5, 40))
    rows[1] = 3 * rows[0]
    left, coefficient, variance = sums.regression(rows)
    fits = [np.linalg.lstsq(rows[:k].T, rows[4], rcond=None)[0] for k in range(5)]
    assert_allclose(left, [np.sum((rows[4] - v @ rows[: len(v)]) ** 2) for v in fits])
    assert_allclose(
        [coefficient, variance], [fits[4][3], np.linalg.pinv(rows[:4] @ rows[:4].T)[3, 3]]
    )


@pytest.mark.parametrize("kind", list(Noise))
def test_variances_and_leverages(rng, kind):
    y, light = rng.exponential(size=(2, 50))
    model = Likelihood(kind, y, rng.uniform(0.5, 2, 50), 0.1, 0.04, 0.3)
    expected = 0.04 / (4 * (light + 0.1) * model.linearise(light + 0.1)[2] ** 2)
    assert_allclose(model.amplitude_variance(light), expected)
    information = model.linearise(light, 0.2)[2] ** 2 * light
    inflated = light - (y - light - 0.2) * (np.sqrt(1 + 0.3 * information / information.mean()) - 1)
    assert_allclose(
        noise_sums.without_leverage(model, y, light, 0.2, 0.3), np.maximum(inflated, light / 2)
    )
    t = noise_sums.leverage_scale(information, 12, 38)
    assert np.sum(information * t / (1 + information * t)) == pytest.approx(12, rel=1e-3)


def test_the_slope_of_squares(rng):
    light, amplitude, variance = rng.random((3, 60), np.float32)
    used = variance < 0.7
    expected = np.polyfit(light[used], amplitude[used] ** 2, 1)[0]
    assert noise_sums.slope_of_squares(light, amplitude, variance, 0.7) == pytest.approx(
        expected, 1e-4
    )


@every_kind
def test_odds_for_each_entry(instruction_set, rng, kind):
    noisy, odds = 0.3 * normal(rng, (1, 300), kind), rng.normal(0, 2, 300).astype("f")
    floats, half = noisy.view(float).astype("f"), 0.5 if kind == "real" else 1
    mean, _ = _core.spike_and_slab(floats, np.float32([0.05]), 10, kind == "real", False, odds)
    gain = 0.1 / 0.15
    exponent = np.log(10 / 290) + odds + half * (np.log(1 - gain) + abs(noisy) ** 2 * gain / 0.05)
    assert_allclose(mean, (gain * noisy / (1 + np.exp(-exponent))).view(float), atol=2e-4)


@every_kind
def test_many_starts_are_refitted_as_each_would_be_alone(instruction_set, rng, kind):
    A, y, x = problems.gaussian(30, 120, 3, signal=kind, equal=True, rng=rng)
    A[:, 0] = A[:, np.flatnonzero(x)[-1]] + 0.01 * normal(rng, (120,))
    problem = problem_of(A, problems.add_noise(y, 25, rng), 3, signal=kind)
    (fitter := Fitter(problem)).start(scaled(problem, x), problem.squares, 8)
    fit = fitter.regression()
    support, values = fit.estimate.keep(np.argsort(fit.estimate.support))
    twin, wrong = (Estimate(np.append(support[:2], j), values) for j in (0, support[2] - 1))
    found = local_search.refitted(fitter.pursuit, fit, [wrong, twin], False, 1e-12, 10, 0.6)
    ((index, estimate, residual, nats, change),) = found
    fitter.start(twin, fit.likelihood, 8)
    alone = fitter.regression()
    whitened = (fit.likelihood.linearise(one.intensity)[1] for one in (fit, alone))
    odds = -fit.spare / 2 * np.log(alone.misfit / fit.misfit)
    assert_allclose(estimate.values, alone.estimate.values)
    assert_allclose([index, residual, nats], [1, alone.residual, odds])
    assert change == pytest.approx(np.sum(np.subtract(*whitened) ** 2))
