"""The growth and its seeds, and the work that real instruments take. No test here uses a clock."""

import numpy as np
import pytest
from helpers import (
    budget_for,
    count,
    finds,
    finished,
    holds,
    on,
    problem_of,
    recovered,
    refined,
    scaled,
)
from scipy import linalg

import grahtp
from grahtp import problems, solve
from grahtp._engines import growth, spectral
from grahtp._estimators.sparse import StepwiseRegression
from grahtp._fit import neighbours
from grahtp._fit.fitter import Fitter
from grahtp._problem import budget
from grahtp.metrics import relative_error
from grahtp.problems import normal

QPSK = [1, 1j, -1, -1j]
ALPHABETS = {
    "QPSK": QPSK,
    "QPSK, on the diagonals": np.multiply(QPSK, 1 + 1j),
    "three phases": np.exp(2j * np.pi * np.arange(3) / 3),
    "sixteen phases": np.exp(2j * np.pi * np.arange(16) / 16),
    "signs": [-1.0, 1.0],
    "signs, stored as complex": [-1 + 0j, 1],
    "0/1": [0.0, 1.0],
    "1 and i": [1, 1j],
}


@pytest.fixture
def spent(monkeypatch):
    """Solves, and gives the result and the budget of the search."""
    made, init = [], budget.Budget.__init__
    monkeypatch.setattr(
        budget.Budget, "__init__", lambda self, *a: made.append(self) or init(self, *a)
    )

    def run(*arguments, **options):
        made.clear()
        return solve(*arguments, **options), made[0]

    return run


@pytest.fixture
def alone(monkeypatch):
    """Fails the test if the search goes on beyond screening and the growth."""
    monkeypatch.setattr(spectral, "applies", lambda _: pytest.fail("the search went on"))


def error(z, x):
    return min(relative_error(z, x), relative_error(z.conj(), x))


@pytest.mark.parametrize("signal", ["real", "complex"])
@pytest.mark.parametrize("name", ALPHABETS)
def test_an_alphabet_takes_a_few_products(spent, rng, name, signal):
    A, products = rng.choice(ALPHABETS[name], (1000, 1200)), []
    for _ in range(5):
        _, y, x = on(A, 8, rng, signal)
        result, work = spent(A, y, 8, signal=signal, threads=1)
        assert result.success and error(result.x, x) < 1e-10
        products.append(work.spent / (8 * A.size))
    assert np.median(products) < 15


def test_the_pair_start_on_every_instruction_set(instruction_set, alone):
    assert count(lambda rng: recovered(on(rng.choice(QPSK, (400, 500)), 6, rng)), 5) == 5


def test_an_exact_fit_behind_one_modulus_needs_no_search_for_rivals(monkeypatch, rng):
    monkeypatch.setattr(neighbours, "of_exact", lambda *_: pytest.fail("it searched"))
    assert recovered(on(rng.choice(QPSK, (700, 300)), 6, rng))


def test_rows_that_are_left_out_or_uneven(alone, rng):
    A = rng.choice(QPSK, (900, 700)) * 10 ** rng.uniform(-1, 1, (900, 1))
    _, y, x = on(A, 6, rng)
    used = rng.random(900) < 0.7
    assert relative_error(solve(A, np.where(used, y, np.nan), 6, weights=used).x, x) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, turns",
    [
        (lambda rng: problems.gaussian(1500, 1000, 55, rng=rng), 1),
        (lambda rng: problems.gaussian(1000, 200, 16, rng=rng), 2),
        (lambda rng: on(rng.choice(QPSK, (40, 64)), 3, rng), 1),
        (lambda rng: on(np.asfortranarray(rng.choice(QPSK, (300, 256))), 8, rng), 1),
        (lambda rng: on(normal(rng, (300, 256)) * 10 ** rng.uniform(-1, 1, 256), 8, rng), 1),
    ],
    ids=["large s", "few readings", "few probes", "Fortran order", "column gains"],
)
def test_the_growth_alone(make, turns):
    def trial(rng):
        A, y, x = make(rng)
        signal = "complex" if np.iscomplexobj(x) else "real"
        return finds(growth, problem_of(A, y, np.count_nonzero(x), signal=signal), x, turns)

    assert holds(trial, rate=0.98, trials=30)


def test_a_hopeless_seed_is_dropped_and_a_long_search_reads_bytes(rng):
    A = normal(rng, (1000, 1500))
    problem = problem_of(A, rng.exponential(size=1000), 80, signal="real")
    starts = growth.Seeds(problem, budget_for(problem))
    assert starts.arrays.rounded is None
    starts.best_of(next(starts.turns()), np.inf)
    assert starts.arrays.rounded is not None
    assert np.median([len(found.estimate.support) for found in starts.grown]) < 50


@pytest.mark.slow
def test_heavy_noise_ends_a_turn_when_two_seeds_agree(spent):
    def trial(rng):
        A, y, x = problems.gaussian(1200, 1000, 6, snr=3, rng=rng)
        result, work = spent(A, y, 6, signal="real")
        return relative_error(result.x, x) < 0.3 and work.starts <= 4

    assert holds(trial, rate=0.75, trials=18)


@pytest.mark.slow
def test_few_probes_need_no_long_second_opinion(spent):
    def trial(rng):
        A, y, x = on(rng.choice(QPSK, (40, 64)), 3, rng)
        result, work = spent(A, problems.add_noise(y, 20, rng), 3)
        return result.success and relative_error(result.x, x) < 0.2 and work.spent < 1e8

    assert holds(trial, rate=0.9, trials=120)


@pytest.fixture
def judged(monkeypatch):
    """The regressions whose statistics a search has computed."""
    found, with_statistics = [], StepwiseRegression.with_statistics
    monkeypatch.setattr(
        StepwiseRegression, "with_statistics", lambda *a: found.append(a[1]) or with_statistics(*a)
    )
    return found


def test_entries_of_noise_are_dropped_before_any_statistics(judged):
    for seed in range(100):
        A, y, _ = on((rng := np.random.default_rng(seed)).choice(QPSK, (40, 64)), 3, rng)
        solve(A, problems.add_noise(y, 20, rng), 3)
    assert sum(fit.size > 3 for fit in judged) <= 10


def test_the_best_fit_from_another_start_is_not_judged_again(judged, rng):
    A, y, x = on(rng.choice(QPSK, (40, 64)), 3, rng, equal=True)
    problem = problem_of(A, problems.add_noise(y, 20, rng), 3)
    search = refined(problem, *(x * rng.uniform(0.9, 1.1, 64) for _ in range(2)))
    assert search.minima.hits() == 2 and len(judged) == 1


@pytest.mark.slow
def test_shot_noise_does_not_make_screening_look_poor(spent):
    def trial(rng):
        A, y, _ = problems.gaussian(256, 400, 5, rng=rng)
        result, work = spent(A, rng.poisson(3 * y / y.mean()), 5, signal="real")
        return result.success and work.starts == 1

    assert holds(trial, rate=0.8, trials=60)


@pytest.mark.parametrize("copies", [0, 7])
def test_distinct_rows_are_told_by_their_first_columns(monkeypatch, rng, copies):
    A = rng.choice([-1.0, 1.0], (200, 400))
    A[:copies, :300] = A[-1, :300]  # these differ only late, and three more not at all
    A[50 : 50 + copies // 2] = -2 * A[-1]
    problem, products = problem_of(A, np.ones(200), 3), []
    forward = problem.A.forward
    monkeypatch.setattr(problem.A, "forward", lambda x: products.append(x) or forward(x))
    assert problem.diagnostics.distinct_readings(True) == 200 - copies // 2
    assert len(products) == bool(copies)


def test_a_screened_check_reads_enough_rows_when_none_stands_out(rng):
    """Behind signs, the residuals that one missing entry leaves are all of one size."""
    A, start = rng.choice([-1.0, 1.0], (900, 600)), problems.sparse_signal(600, 12, rng)
    x = start.copy()
    x[np.flatnonzero(x == 0)[-1]] = 2e-3
    problem = problem_of(A, (A @ x) ** 2, 13)
    fitter = Fitter(problem)
    fitter.start(scaled(problem, start), problem.amplitudes, 5)
    assert fitter.pursuit.advance(13) and fitter.pursuit.residual < 1e-12


@pytest.mark.slow
def test_masks_of_zeros_and_ones_lose_their_mean():
    def trial(rng):
        A, x = rng.choice([0.0, 1.0], (400, 600)), problems.sparse_signal(600, 10, rng)
        x[x != 0] -= x.sum() / 10  # so that the mean shows nothing of it
        return finds(growth, problem_of(A, (A @ x) ** 2, 10), x, 2)

    assert holds(trial, rate=0.98, trials=60)


@pytest.mark.slow
def test_a_seed_that_holds_little_of_the_energy_does_not_fade():
    def trial(rng):
        A, y, x = problems.gaussian(500, 1500, 40, equal=True, rng=rng)
        problem = problem_of(A, y, 40, signal="real")
        state = growth.Seeds(problem, budget_for(problem)).growth
        for pair in np.flatnonzero(x).reshape(-1, 1, 2):
            state.propose(pair)
        return state.grow() and state.misfit < 0.01

    assert holds(trial, rate=0.8, trials=30)


@pytest.mark.slow
def test_a_screened_check_finds_entries_as_faint_as_a_full_one():
    def trial(rng):
        A, x = normal(rng, (800, 600)), problems.sparse_signal(600, 5, rng, equal=True)
        start, faint = x.copy(), np.flatnonzero(x == 0)[0]
        x[faint] = 6.5 * 0.05 / np.sqrt(2 * 800)  # standard errors
        problem = problem_of(A, abs(A @ x) ** 2 + rng.normal(0, 0.05, 800), signal="real")
        assert problem.diagnostics.is_large_and_random
        return faint in finished(problem, start).estimate.support

    assert holds(trial, rate=0.95, trials=60)


@pytest.mark.slow
def test_beam_alignment(spent, effort):
    effort(0.05)
    beams, products = linalg.dft(192)[:48], []

    def trial(rng):
        A, gains = rng.choice(QPSK, (44, 48)), [1, 0.5 * 1j ** rng.uniform(0, 4)]
        x = np.exp(2j * np.pi * np.outer(np.arange(48), rng.random(2))) @ gains
        y = 20 * np.log10(abs(A @ x)) + rng.normal(-70, 2, 44)
        result, work = spent(grahtp.prepare(A), y, 3, basis=beams, data="db")
        products.append(work.spent)
        true = abs(x.conj() @ beams)
        return true[abs(result.x.conj() @ beams).argmax()] > 10 ** (-1 / 20) * true.max()

    assert holds(trial, rate=0.98, trials=180) and np.median(products) < 1e8


def test_a_fit_with_too_little_evidence_does_not_use_up_the_effort(spent):
    beams, faint = linalg.dft(128)[:32], []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        A, x = rng.choice(QPSK, (24, 32)), beams[:, [9, 70, 100]] @ [1, 0.3, 0.15j]
        result, work = spent(
            A, 20 * np.log10(abs(A @ x)) + rng.normal(-70, 2, 24), 3, basis=beams, data="db"
        )
        if result.status is grahtp.Status.NO_FIT:
            faint.append(work.spent / work.usual)
    assert np.sum(np.array(faint) < 0.1) >= 3
