import itertools
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import grahtp
from grahtp._problem import budget, monitor

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def small(rng):
    """A 200 x 50 complex problem with x[1] = 1 and x[5] = 2i."""
    A, x = grahtp.problems.normal(rng, (200, 50)), np.zeros(50, complex)
    x[1], x[5] = 1, 2j
    return A, abs(A @ x) ** 2, x


@pytest.fixture
def effort(monkeypatch):
    """Cuts the search to a share of its usual work. Unlike `max_time`, that needs no clock."""

    def cut(share):
        for name in ("EFFORT", "FEWEST_PRODUCTS", "FEWEST_TRANSFORMS"):
            monkeypatch.setattr(budget, name, share * getattr(budget, name))

    return cut


@pytest.fixture
def brief(effort):
    effort(0.02)


@pytest.fixture
def clock(monkeypatch):
    """One that moves on by a second whenever the solver looks at it."""
    ticks = itertools.count(0.0)
    for module in (grahtp._solve, monitor):
        monkeypatch.setattr(module, "perf_counter", ticks.__next__)


@pytest.fixture(params=grahtp.kernels.instruction_sets())
def instruction_set(request):
    before = grahtp.kernels.instruction_set()
    grahtp.kernels.use_instruction_set(request.param)
    yield request.param
    grahtp.kernels.use_instruction_set(before)


@pytest.fixture
def data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GRAHTP_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip("set GRAHTP_TEST_DATA to the folder of third-party test data")
    return folder
