"""Each engine alone, and a problem for each that the search would miss without it."""

import numpy as np
import pytest
from helpers import budget_for, finds, holds, offers, on, problem_of, recovered, search_of
from scipy import linalg
from scipy.sparse.linalg import aslinearoperator

import grahtp
from grahtp import problems, solve
from grahtp._engines import (
    beam,
    gamp,
    given,
    greedy,
    patches,
    projections,
    screening,
    shifts,
    spectral,
    vamp,
)
from grahtp._fit.fit import Candidate
from grahtp._problem.budget import Exhausted
from grahtp._types import Estimate, NotFinite
from grahtp.problems import normal
from grahtp.sensing import Fourier

QPSK = [1, 1j, -1, -1j]


def gaussian(n, m, s, signal="real", **options):
    return lambda rng: problems.gaussian(n, m, s, signal=signal, rng=rng, **options)


# The engine, its problems, its turns, and the share of them that it finds.
ALONE = {
    "screening": (screening, gaussian(1000, 800, 10), 1, 0.98),
    "spectral, by marginals": (spectral, gaussian(500, 400, 8), 1, 0.98),
    "spectral, by Lanczos": (
        spectral,
        lambda rng: on(rng.choice(QPSK, (400, 100)), 30, rng),
        1,
        0.98,
    ),
    "GAMP": (gamp, gaussian(1000, 220, 15), 3, 0.98),
    "GAMP, complex": (gamp, gaussian(500, 250, 10, "complex"), 3, 0.98),
    "GAMP, real A": (gamp, gaussian(500, 250, 15, matrix="real"), 3, 0.98),
    "GAMP, noisy": (gamp, gaussian(500, 250, 10, snr=15), 3, 0.98),
    "VAMP": (vamp, gaussian(300, 200, 20, "complex"), 3, 0.8),
    "VAMP, real A": (vamp, gaussian(300, 200, 25, matrix="real"), 3, 0.98),
    "greedy": (greedy, lambda rng: on(rng.choice(QPSK, (60, 64)), 3, rng), 3, 0.9),
    "beam": (beam, gaussian(400, 170, 10, equal=True), 6, 0.95),
    "patches": (patches, lambda rng: on(rng.standard_t(1, (150, 200)), 4, rng, "real"), 3, 0.98),
    "shifts": (shifts, lambda rng: problems.coded_diffraction((32, 32), 4, 5, rng=rng), 1, 0.9),
    "projections": (projections, lambda rng: problems.fourier(64, 12, rng=rng), 4, 0.98),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ALONE)
def test_an_engine_alone(name):
    engine, make, turns, rate = ALONE[name]

    def trial(rng):
        A, y, x = make(rng)
        problem = problem_of(
            A, y, np.count_nonzero(x), signal="complex" if np.iscomplexobj(x) else "real"
        )
        ambiguity = "fourier" if engine is projections else "phase"
        return finds(engine, problem, x, turns, ambiguity, 0.2 if "noisy" in name else 1e-6)

    assert holds(trial, rate=rate, trials=30)


@pytest.mark.slow
def test_with_few_probes_the_seeds_of_the_beam_are_also_grown():
    def trial(rng):
        A, y, x = on(rng.choice([-1, 1], (30, 64)), 4, rng, "real")
        return finds(beam, problem_of(A, y, 4), x, 2)

    assert holds(trial, rate=0.65, trials=300)


@pytest.mark.slow
def test_the_given_start():
    def trial(rng):
        A, y, x = problems.gaussian(600, 90, 15, equal=True, rng=rng)
        A, start = aslinearoperator(A), problems.nearby(x, 0.3, rng)
        alone = finds(given, problem_of(A, y, 15, signal="real", x0=start), x, 1)
        return alone and recovered((A, y, x), x0=start, max_iter=8)

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_projections_in_an_orthogonal_basis(brief):
    def trial(rng):
        basis, A = grahtp.Cosine(64), Fourier(64, 128)
        y = abs(A @ (basis @ problems.sparse_signal(64, 8, rng))) ** 2
        return solve(A, y, 8, basis=basis, signal="real").residual < 1e-10

    assert holds(trial, rate=0.75, trials=60)
    skew = np.triu(np.ones((64, 64)))
    assert not projections.applies(problem_of(Fourier(64, 128), np.ones(128), basis=skew))


@pytest.mark.parametrize("engine", [gamp, vamp, greedy, beam, projections])
def test_the_budget_ends_an_engine(rng, engine):
    A = Fourier(64, 128) if engine is projections else normal(rng, (128, 64))
    problem = problem_of(A, rng.exponential(size=128), 8)
    budget = budget_for(problem)
    budget.cutoff = 1e8
    with pytest.raises(Exhausted), np.errstate(all="ignore"):
        list(offers(engine, problem, budget))


# ---- What the whole search owes to each engine ----


def as_operator(instance):
    """The growth reads arrays only."""
    return instance._replace(A=aslinearoperator(instance.A))


@pytest.mark.slow
def test_with_few_readings_gamp_alone_serves_an_operator(effort, monkeypatch):
    for engine in (greedy, beam):
        monkeypatch.setattr(engine, "applies", lambda _: False)
    effort(0.05)
    assert holds(
        lambda rng: recovered(as_operator(gaussian(1000, 220, 18)(rng))), rate=0.9, trials=30
    )


@pytest.mark.slow
def test_many_nonzeros_on_correlated_columns_need_vamp(effort):
    def trial(rng):
        A = normal(rng, (200, 170)) @ linalg.cholesky(linalg.toeplitz(0.9 ** np.arange(170)))
        return recovered(on(A, 55, rng))

    effort(0.1)
    assert holds(trial, rate=0.85, trials=24)


@pytest.mark.slow
def test_near_the_frontier_an_operator_needs_the_beam(effort):
    effort(0.12)
    make = gaussian(600, 160, 12, equal=True)
    assert holds(lambda rng: recovered(as_operator(make(rng))), rate=0.75, trials=45)


@pytest.mark.slow
def test_with_few_probes_an_operator_needs_the_greedy_search(effort):
    def trial(rng):
        return recovered(as_operator(on(rng.choice([-1.0, 1.0], (30, 64)), 4, rng, "real")))

    effort(0.03)
    assert holds(trial, rate=0.95, trials=120)


@pytest.mark.slow
def test_a_denser_image_behind_masks_needs_lanczos(brief):
    assert holds(
        lambda rng: recovered(problems.coded_diffraction((32, 32), 4, 150, rng=rng)),
        rate=0.98,
        trials=15,
    )


@pytest.mark.slow
def test_an_operator_needs_no_seeds_where_its_marginals_will_do(monkeypatch):
    for engine in (gamp, greedy, beam):
        monkeypatch.setattr(engine, "applies", lambda _: False)

    def trial(rng):
        A, y, x = problems.gaussian(500, 400, 8, rng=rng)
        return recovered((aslinearoperator(A), y, x))

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_a_few_points_behind_masks_need_the_lags(brief):
    assert holds(
        lambda rng: recovered(problems.coded_diffraction((96, 96), 4, 5, rng=rng)),
        rate=0.98,
        trials=30,
    )


@pytest.mark.slow
def test_a_shape_behind_masks_is_moved_to_its_place():
    def trial(rng):
        A, y, x = problems.coded_diffraction((24, 24), 4, 6, rng=rng)
        moved = Estimate.of(np.roll(x, rng.integers(1, 24, 2), (0, 1)).ravel())
        problem = problem_of(A, y, 6)
        search = search_of(problem)
        with np.errstate(all="ignore"):
            search.run([Candidate(moved)])
        return search.verdict.success

    assert holds(trial, rate=0.9, trials=30)


@pytest.mark.slow
def test_the_autocorrelation_narrows_the_support(effort):
    effort(0.002)
    assert holds(
        lambda rng: recovered(problems.fourier(512, 14, rng=rng), "fourier"), rate=0.98, trials=60
    )


# ---- What the engines owe to equilibration ----


@pytest.mark.slow
def test_masks_of_zeros_and_ones_are_centred(brief):
    assert holds(
        lambda rng: recovered(on(rng.choice([0.0, 1], (300, 256)), 35, rng, "real")),
        rate=0.98,
        trials=45,
    )


@pytest.mark.slow
def test_gamp_keeps_its_doubt_on_a_sparse_matrix():
    def trial(rng):
        A = rng.standard_normal((300, 300)) * (rng.random((300, 300)) < 0.08)
        A, y, x = on(A, 5, rng, "real")
        return finds(gamp, problem_of(A, y, 5), x, 2)

    assert holds(trial, rate=0.5, trials=240)


def uneven(rng, snr):
    A, y, x = on(normal(rng, (300, 256)) * 10 ** rng.uniform(-1, 1, (300, 1)), 6, rng)
    return A, problems.add_noise(y, snr, rng), x


@pytest.mark.slow
def test_rows_that_are_drowned_in_noise_are_left_out():
    def trial(rng):
        A, y, x = uneven(rng, 20)
        return finds(gamp, problem_of(A, y, 6), x, 3, error=0.2)

    assert holds(trial, rate=0.7, trials=90)


@pytest.mark.slow
def test_noisy_rows_count_less_in_the_first_fit():
    def trial(rng):
        A, y, x = uneven(rng, 20)
        start = x * (abs(x) >= np.sort(abs(x))[-2])
        return finds(given, problem_of(A, y, 6, x0=start), x, 1, error=0.2)

    assert holds(trial, rate=0.95, trials=90)


@pytest.mark.slow
def test_hot_pixels_do_not_ruin_a_start(brief):
    def trial(rng):
        A, y, x = problems.gaussian(256, 200, 5, rng=rng)
        y[rng.choice(200, 3, replace=False)] = 1e3, 1e2, 40
        return recovered((A, y, x))

    assert holds(trial, rate=0.98, trials=60)


# ---- When the search ends ----


@pytest.mark.slow
def test_screening_ends_once_all_its_entries_stand_clear_of_the_noise():
    def trial(rng):
        A, y, _ = problems.gaussian(256, 400, 4, equal=True, snr=30, rng=rng)
        problem = problem_of(A, y, 4, signal="real")
        budget = budget_for(problem)
        list(offers(screening, problem, budget))
        return np.sum(budget.monitor.table().residual < 0.04) == 1

    assert holds(trial, rate=0.95, trials=60)


def blurred(rng):
    """As through a fibre, neighbouring columns are much alike, and false minima fit well."""
    blur = linalg.toeplitz(np.exp(-((np.arange(200) / 2) ** 2)))
    return on(normal(rng, (200, 200)) @ blur, 10, rng)


@pytest.mark.slow
def test_a_doubtful_fit_gets_a_second_opinion(effort):
    """And a longer one if it has too many entries."""
    effort(0.15)
    assert holds(lambda rng: recovered(blurred(rng)), rate=0.98, trials=120)


def test_the_search_ends_when_no_engine_is_left(monkeypatch, rng):
    def overflow(problem, budget, minima):
        yield None
        raise NotFinite

    for engine in (gamp, greedy):
        monkeypatch.setattr(engine, "candidates", overflow)
    result = solve(normal(rng, (40, 30)), rng.exponential(size=40), 2, max_time=1e9)
    assert result.status is grahtp.Status.NO_FIT


@pytest.mark.slow
def test_cautious_message_passing_needs_fewer_readings():
    def trial(rng):
        return recovered(problems.gaussian(512, 256, 32, signal="complex", rng=rng))

    assert holds(trial, rate=0.78, trials=40)
