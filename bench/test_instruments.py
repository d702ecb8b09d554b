"""pytest-benchmark cases: each row of the speed claim, on one thread, a new problem a round."""

import pytest

import grahtp
from bench import instruments
from bench.headline import FRESH


@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", instruments.CASES)
def test_instrument(benchmark, name):
    trials = [
        instruments.draw(name, FRESH, k) for k in range(min(instruments.CASES[name].trials, 40))
    ]
    waiting, found = iter(trials), []

    def solve(trial):
        found.append((trial, grahtp.solve(trial.A, trial.y, threads=1, **trial.options).x))

    benchmark.group = "instruments"
    benchmark.pedantic(solve, setup=lambda: ((next(waiting),), {}), rounds=len(trials))
    right = [instruments.error(trial, x) <= trial.bounds[0] for trial, x in found]
    assert sum(right) >= 0.9 * len(right)
