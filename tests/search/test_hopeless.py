"""Calls that cannot succeed end early where the readings show that, and say that they are busy."""

import sys

import numpy as np
import pytest
from helpers import budget_for, holds, problem_of, recovered

from grahtp import Status, problems, solve, solve_many
from grahtp._problem import budget, progress
from grahtp.sensing import Fourier


def test_the_effort_is_cut_only_where_the_readings_are_plenty(rng):
    A, y = problems.normal(rng, (600, 600)), rng.exponential(size=600)
    few, many, unknown = (budget_for(problem_of(A, y, s, signal="real")) for s in (5, 20, None))
    assert few.usual == budget.QUICK_SHARE * many.usual and many.usual == unknown.usual
    uneven = problem_of(A * rng.uniform(0.1, 1, 600), y, 5, signal="real")
    assert budget_for(uneven).usual == many.usual


@pytest.mark.slow
@pytest.mark.parametrize("signal", ["real", "complex"])
def test_the_shorter_search_still_finds_the_hardest_signals(signal):
    def trial(rng):
        return recovered(problems.gaussian(3000, 1600, 20, signal=signal, equal=True, rng=rng))

    assert holds(trial, rate=0.99, trials=30)


def test_noise_is_not_taken_for_the_pattern_of_an_object(rng, brief):
    A = Fourier((64, 64), (128, 128))
    result = solve(A, rng.exponential(size=A.pattern_shape), prior="compact")
    assert result.status is Status.NO_FIT and "as in noise" in result.message


@pytest.mark.parametrize("photons", [1e3, 1e5, None])
@pytest.mark.parametrize("kind", ["smooth", "random phases", "two points"])
def test_no_pattern_of_an_object_is_taken_for_noise(rng, kind, photons):
    x = problems.outlined(np.ones((8, 8)), 30, 64, rng)
    if kind != "smooth":
        photons = photons and 10 * photons
        x = problems.normal(rng, x.shape) if kind == "random phases" else 0 * x
        x[10, 10] = x[42, 42] = 1
    A, y, _ = problems.diffraction(x, photons=photons, rng=rng)
    assert not problem_of(A, y, prior="compact").lacks_its_object


@pytest.mark.parametrize(
    "terminal, delay, asked, shown",
    [
        (1, 1e-9, None, 1),
        (1, 1e9, None, 0),
        (0, 1e-9, None, 0),
        (1, 1e-9, False, 0),
        (0, 1e9, True, 1),
    ],
)
def test_a_bar_appears_on_a_terminal_after_a_delay(
    rng, brief, monkeypatch, capsys, terminal, delay, asked, shown
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "UNASKED_DELAY", delay)
    A, Y = problems.normal(rng, (100, 200)), rng.exponential(size=(8, 100))
    quiet, options = solve(A, Y[0], 5, progress=False), {} if asked is None else {"progress": asked}
    assert np.array_equal(solve(A, Y[0], 5, **options).x, quiet.x)
    assert ("of the limit" in capsys.readouterr().err) == shown
    solve_many(A, Y, 5, threads=1, **options)
    assert ("frame" in capsys.readouterr().err) == shown


def test_a_program_without_an_error_stream(monkeypatch, small):
    monkeypatch.setattr(sys, "stderr", None)
    assert solve(*small[:2]).success
