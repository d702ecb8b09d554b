"""pytest-benchmark cases: each row of the speed claim, on one thread, a new problem a round."""

import numpy as np
import pytest

from bench import instruments
from bench.headline import FRESH


@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", instruments.CASES)
def test_instrument(benchmark, name):
    trials = [
        instruments.draw(name, FRESH, k) for k in range(min(instruments.CASES[name].trials, 40))
    ]
    for trial in trials:
        if trial.ambiguity == "beam":  # the first frame also forms the product with the basis
            instruments.solved(trial)
    waiting, found = iter(trials), []

    def solve(trial):
        found.append((trial, *instruments.solved(trial)))

    benchmark.group = "instruments"
    benchmark.pedantic(solve, setup=lambda: ((next(waiting),), {}), rounds=len(trials))
    benchmark.extra_info["p99"] = float(np.quantile(benchmark.stats.stats.data, 0.99))
    right = [instruments.error(*one) <= one[0].bounds[0] for one in found]
    assert np.mean(right) >= instruments.CASES[name].rate
