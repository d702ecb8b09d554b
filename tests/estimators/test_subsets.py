"""Beam alignment: a few paths behind a few probes, on arrays as they are built."""

import numpy as np
import pytest
from helpers import count, holds, on, problem_of

import grahtp
from grahtp import Status, problems, solve
from grahtp._engines import growth
from grahtp._fit import subsets
from grahtp._fit.fitter import Fitter
from grahtp._search.strategies import SMALL, strategy_for
from grahtp.metrics import relative_error

QPSK = [1, 1j, -1, -1j]


def steering(sines):
    return np.exp(1j * np.pi * np.outer(np.arange(32), sines))


BEAMS = steering(np.arange(-64, 64) / 64)


def frame(rng, probes, second=0.4):
    """Two paths, errors in each antenna, a floor, whole decibels, and one lost probe."""
    codebook = rng.choice(QPSK, (probes, 32))
    channel = steering(rng.uniform(-1, 1, 2)) @ [1, 1j * second]
    channel *= np.exp(0.1 * rng.standard_normal(32) + 0.25j * rng.standard_normal(32))
    power = abs(codebook @ channel) ** 2
    rss = np.round(10 * np.log10(power + 0.05 * power.mean()) + rng.normal(-70, 1, probes))
    return codebook, np.ma.masked_array(rss, np.arange(probes) == 2), channel


def is_near_best(beam, channel):
    received = abs(channel.conj() @ BEAMS) ** 2
    return received[beam] >= received.max() / 2


def chosen(codebook, rss, s, with_basis=True):
    if with_basis:
        return abs(solve(codebook, rss, s, basis=BEAMS, data="db").x.conj() @ BEAMS).argmax()
    return abs(solve(codebook @ BEAMS, rss, s, data="db").x).argmax()


def correlated(codebook, rss):
    patterns = abs(codebook[~rss.mask] @ BEAMS)
    return (10 ** (rss.compressed() / 20) @ patterns / np.linalg.norm(patterns, axis=0)).argmax()


@pytest.mark.parametrize(
    "probes, s, with_basis", [(8, 1, True), (12, 1, False), (12, None, True), (20, 2, True)]
)
def test_the_beam_is_as_good_as_that_of_correlation(probes, s, with_basis):
    frames = [frame(np.random.default_rng([probes, k]), probes) for k in range(600)]
    ours = sum(is_near_best(chosen(A, y, s, with_basis), x) for A, y, x in frames)
    assert ours >= sum(is_near_best(correlated(A, y), x) for A, y, x in frames)


def test_a_second_path_does_not_hide_the_only_one_that_is_asked_for():
    def trial(rng):
        codebook, rss, channel = frame(rng, 24, second=0.7)
        result = solve(codebook, rss, 1, basis=BEAMS, data="db")
        assert len(result.support) == 1
        return is_near_best(abs(result.x.conj() @ BEAMS).argmax(), channel)

    assert count(trial, 300) >= 265


@pytest.mark.parametrize("s", [1, 3, None])
def test_readings_of_noise_fail_without_a_search(rng, monkeypatch, s):
    monkeypatch.setattr(growth, "applies", lambda _: pytest.fail("the search went on"))
    for _ in range(20):
        rss = 10 * np.log10(rng.exponential(size=24))
        result = solve(rng.choice(QPSK, (24, 32)), rss, s, basis=BEAMS, data="db")
        assert result.status is Status.NO_FIT and "max_time" not in result.message
        assert 0 < len(result.support) <= (s or 24)


def test_the_scores_are_those_of_a_weighted_fit_to_the_amplitudes(rng):
    codebook, rss, _ = frame(rng, 16)
    problem = problem_of(codebook, rss, 1, basis=BEAMS, data="db")
    weights, squares = rng.random(15), abs(codebook @ BEAMS * problem.setup.A.column_scales) ** 2
    patterns = np.sqrt(squares + subsets.PRESUMED_FLOOR)[~rss.mask]
    expected = (weights * np.sqrt(problem.y) @ patterns) ** 2 / (weights @ patterns**2)
    np.testing.assert_allclose(subsets.column_scores(problem, problem.y, weights), expected, 1e-5)


def test_the_subsets_are_distinct_and_in_order(rng):
    x = BEAMS[:, [20, 90]] @ [1, 0.6j]
    codebook = rng.choice(QPSK, (32, 32))
    rss = 20 * np.log10(abs(codebook @ x)) + rng.normal(0, 1, 32)
    problem = problem_of(codebook, rss, 2, basis=BEAMS, data="db")
    found = subsets.likely_subsets(Fitter(problem), subsets.presumed_noise(problem), 2)
    supports = [frozenset(one.estimate.support) for one in found]
    assert supports[0] == {20, 90} and len(set(supports)) == len(found)
    assert np.all(np.diff([one.evidence for one in found]) <= 0)


def test_a_large_floor_is_fitted_and_reported(rng):
    sweep, x = BEAMS[:, ::2].conj().T, BEAMS[:, 41]
    rss = 10 * np.log10(abs(sweep @ x) ** 2 + 60) + rng.normal(0, 0.3, 64)
    result = solve(sweep, rss, 1, basis=BEAMS, data="db")
    assert result.success and result.support == [41]
    assert result.fitted["background"] == result.background == pytest.approx(60, rel=0.05)
    assert not solve(sweep, rss, 1, basis=BEAMS, data="db", fit="none").fitted


def test_one_nonzero_is_found_exactly_and_a_second_is_noticed(rng):
    A, y, x = on(problems.normal(rng, (40, 500)), 1, rng)
    assert strategy_for(problem_of(A, y, 1)) is SMALL
    assert relative_error(solve(A, y, 1).x, x) < 1e-12
    x[(np.flatnonzero(x) + 7) % 500] = 0.4
    result = solve(A, abs(A @ x) ** 2, 1)
    assert result.status is Status.SPARSITY_LIMIT and result.support == [abs(x).argmax()]


@pytest.mark.parametrize(
    "units, convert", [("amplitude", np.sqrt), ("db", lambda y: 10 * np.log10(y) + 30)]
)
def test_wrong_units_are_named(rng, units, convert):
    A, y, _ = on(problems.normal(rng, (60, 100)), 1, rng)
    result = solve(A, convert(y * np.exp(0.03 * rng.standard_normal(60))), 1)
    assert not result.success and f'data="{units}"' in result.message


def test_a_changed_codebook_is_refused(rng):
    codebook, rss, _ = frame(rng, 16)
    ready = grahtp.prepare(codebook)
    solve(ready, rss, 1, basis=BEAMS, data="db")
    codebook[3, 5] *= -1
    with pytest.raises(ValueError, match="changed since it was prepared"):
        solve(ready, rss, 1, basis=BEAMS, data="db")


def test_a_guess_is_followed(rng):
    codebook, rss, channel = frame(rng, 36)
    result = solve(codebook, rss, 2, basis=BEAMS, data="db", x0=channel * 10**-3.5)
    assert is_near_best(abs(result.x.conj() @ BEAMS).argmax(), channel)


def test_exact_paths_on_the_grid_are_found():
    def trial(rng):
        A, x = rng.choice(QPSK, (40, 32)), BEAMS[:, rng.choice(128, 3, False)] @ [1, 0.7j, -0.4]
        result = solve(A, 20 * np.log10(abs(A @ x)), 3, basis=BEAMS, data="db")
        return relative_error(result.x, x) < 1e-6

    assert count(trial, 30) >= 25


@pytest.mark.slow
def test_with_36_probes_the_beam_is_nearly_always_right():
    def trial(rng):
        codebook, rss, channel = frame(rng, 36)
        return is_near_best(chosen(codebook, rss, 2), channel)

    assert holds(trial, rate=0.995, trials=1000)
