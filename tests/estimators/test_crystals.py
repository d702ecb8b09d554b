"""Blurred atoms in a periodic cell."""

import numpy as np
import pytest
from helpers import count, problem_of

from grahtp import Status, problems, solve
from grahtp._engines import crystals
from grahtp.metrics import relative_error
from grahtp.sensing import Fourier


def solved(A, y, x, s, **options):
    result = solve(A, y, s, **options)
    error = relative_error(result.x, x, "subpixel")
    return result.success and error < min(0.2, 2 * result.expected_error)


@pytest.mark.parametrize("atoms", [100, 175])
@pytest.mark.slow
def test_cells_of_many_atoms(effort, atoms):
    def trial(rng):
        return solved(*problems.crystal(atoms, rng=rng), 8 * atoms, signal="nonnegative")

    effort(0.3)
    assert count(trial, 4) == 4


@pytest.mark.slow
def test_sharpened_atoms_are_found_in_half_the_turns():
    crowded = (problems.crystal(150, rng=np.random.default_rng([2026, k])) for k in range(16))
    turns = [solve(A, y, 1200, signal="nonnegative", max_iter=8).nit for A, y, _ in crowded]
    assert np.mean(turns) < 3.5


@pytest.mark.parametrize("signal", ["nonnegative", "real", None])
@pytest.mark.parametrize("s", [240, 1000, None])
def test_neither_the_size_nor_the_signal_is_needed(s, signal):
    assert solved(*problems.crystal(30, (64, 72)), s, signal=signal)


def test_a_cell_in_three_dimensions():
    assert solved(*problems.crystal(20, (24, 24, 24)), None, signal="nonnegative")


def test_tails_are_no_sparsity_limit_but_missing_atoms_are():
    A, y, _ = problems.crystal(30, (64, 64))
    enough, too_few = (solve(A, y, s, signal="nonnegative") for s in (240, 85))
    assert enough.status is Status.APPROXIMATION and len(enough.support) == 240
    assert too_few.status is Status.SPARSITY_LIMIT and not too_few.success


def test_a_run_that_has_not_settled_is_no_success(brief):
    result = solve(*problems.crystal(400)[:2], 3200, signal="nonnegative")
    assert result.status is Status.NO_FIT and "settled" in result.message


def test_a_long_wait_is_shared_by_a_batch(monkeypatch):
    batches, stretch = [], crystals.Run.stretch
    monkeypatch.setattr(
        crystals.Run, "stretch", lambda run: batches.append(len(run.iterates)) or stretch(run)
    )
    solve(*problems.crystal(400)[:2], 1700, signal="nonnegative", max_iter=14)
    assert batches == sorted(batches) and set(batches) == {1, 2, 4}


def test_limits():
    A, y, _ = problems.crystal(400)
    assert solve(A, y, 3200, max_time=0).status is Status.MAX_TIME
    assert solve(A, y, 3200, max_iter=2).nit == 2
    assert solve(A, y, 3200, callback=lambda _: True).status is Status.CALLBACK


def test_points_and_objects_are_not_taken_for_crystals(rng):
    A, points = Fourier((64, 64)), problems.sparse_signal(64**2, 60, rng).reshape(64, 64)
    lump = problems.outlined(1 + rng.random((8, 8)), 24, 64)
    atoms = problems.crystal(30, (64, 64)).x
    patterns = (rng.poisson(100 * abs(A @ x) ** 2) for x in (abs(points), lump, atoms))
    assert [crystals.applies(problem_of(A, y)) for y in patterns] == [False, False, True]


def test_touching_points_get_the_usual_fit(rng):
    x = np.kron(rng.random((24, 24)) < 0.02, np.ones((2, 2))) * rng.uniform(1, 2, (48, 48))
    A = Fourier(x.shape)
    y = rng.poisson(1e4 * abs(A @ x) ** 2)
    result = solve(A, y, np.count_nonzero(x), signal="nonnegative")
    assert result.status is Status.NOISE_FLOOR
    assert relative_error(result.x, 100 * x, "fourier") < 1e-3
