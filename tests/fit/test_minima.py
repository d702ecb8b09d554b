"""The record of a search: which starts agree, which compete, and how many the verdict asks for."""

import numpy as np
import pytest
from helpers import on, on_support, problem_of, refined, scaled

from grahtp._fit.fit import Candidate
from grahtp.problems import add_noise, normal


@pytest.fixture
def correlated(rng):
    return on(normal(rng, (200, 12)) @ normal(rng, (12, 100)), 4, rng, equal=True)


def fading(y, rng):
    return y * np.exp(rng.normal(0, 0.05, len(y)))


def required(search):
    return search.verdict.checks[5].limit


def test_one_start_counts_once_however_often_it_is_offered(correlated, rng):
    A, y, x = correlated
    search = refined(problem := problem_of(A, fading(y, rng), 4), x)
    for start, hits in ((0, 1), (7, 2), (7, 2), (8, 3), (9, 4)):
        assert search.verdict.failed == ("reproducibility",)
        search.run([Candidate(scaled(problem, 1.01 * x), start=start)])
        assert search.minima.hits() == hits
    assert search.verdict.success and search.is_over


def test_plain_noise_and_a_small_error_need_no_second_start(correlated, rng):
    A, y, x = correlated
    assert refined(problem_of(A, add_noise(y, 25, rng), 4), x).verdict.success


def test_residuals_that_could_be_a_missing_signal_need_more_starts_or_a_long_search(
    correlated, rng
):
    A, y, x = correlated
    search = refined(problem_of(A, rng.poisson(1e3 * y / y.mean()) * y.mean() / 1e3, 4), x, x)
    assert required(search) == 4 and not search.verdict.success
    search.minima.work = np.inf
    search.update_verdict()
    assert search.verdict.success and required(search) == 2


def test_no_length_of_search_replaces_a_second_start_in_a_rugged_landscape(correlated, rng):
    A, y, x = correlated
    search = refined(problem_of(A, fading(y, rng), 4), x)
    search.minima.work = np.inf
    search.update_verdict()
    assert search.verdict.failed == ("reproducibility",)


def test_a_sharp_fit_behind_a_gaussian_matrix_needs_one_start_and_a_vague_one_two(rng):
    A, y, x = on(normal(rng, (400, 100)), 30, rng, equal=True)
    sharp, vague = (rng.poisson(photons * y) / photons for photons in (300.5, 4.5))
    assert [required(on_support(problem_of(A, seen, 30), x)) for seen in (sharp, vague)] == [1, 2]


def test_another_start_that_fits_nearly_as_well_counts_as_error(rng):
    A, y, x = on(normal(rng, (200, 50)), 4, rng, equal=True)
    search = on_support(problem_of(A, add_noise(y, 30, rng), 4), x)
    best = search.minima.best
    elsewhere = best.regression._replace(estimate=scaled(search.problem, np.roll(x, 1)))
    other = best._replace(
        regression=elsewhere._replace(intensity=y[::-1].copy()), score=best.score - 2
    )
    search.minima.add(other, Candidate(other.estimate, start=1))
    search.update_verdict()
    (rival,) = search.minima.rivals()
    assert search.minima.best is best and rival.odds == pytest.approx(np.exp(-1))
    assert search.verdict.budget.competing == pytest.approx(rival.distance**2 / (1 + np.e))
    assert "accuracy" in search.verdict.failed
