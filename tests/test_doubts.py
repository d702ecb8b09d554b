"""Each trace of a false minimum, on a fit that has it and on one that has only noise."""

import numpy as np
import pytest
from helpers import budget_for, count, on, problem_of, scaled
from scipy import linalg

from grahtp import Status, problems, solve
from grahtp._auto import every_candidate
from grahtp._fit import moves, traces
from grahtp._fit.doubts import doubts, is_typical
from grahtp._fit.evidence import evidence
from grahtp._fit.fit import Candidate
from grahtp._fit.fitter import Fitter
from grahtp._fit.noise import likeliest
from grahtp._fit.remainder import remainder, share_in_repeats
from grahtp._fit.verdict import assess
from grahtp._inquiry import Inquiry, _with_imaginary_part
from grahtp._search import Search
from grahtp._types import NO_ROWS
from grahtp.metrics import relative_error
from grahtp.problems import add_noise, normal
from grahtp.sensing import CodedDiffraction, Fourier

QPSK = [1, 1j, -1, -1j]


def held(A, y, x, **options):
    """The problem, the best fit on the support of x, and its remainder."""
    problem = problem_of(A, y, signal="complex" if np.iscomplexobj(x) else "real", **options)
    fitter = Fitter(problem)
    fitter.start(scaled(problem, x), problem.squares, 10)
    fitter.start(fitter.regression().estimate, likeliest(problem, fitter.regression(), NO_ROWS)[0], 10)
    fit = fitter.regression()
    return problem, fit, remainder(problem, fit)


def with_a_faint_entry(A, s, rng, signal="real", size=0.1):
    """Readings of a signal, and the signal without its faint entry."""
    x = problems.sparse_signal(A.shape[1], s + 1, rng, signal, equal=True)
    x[x != 0] *= np.r_[size, rng.uniform(1, 2, s)]
    return abs(A @ x) ** 2, x * (abs(x) > 0.9 / np.sqrt(s + 1))


def patchy(rng, share=0.06):
    return rng.standard_normal((400, 100)) * (rng.random((400, 100)) < share)


MATRICES = {
    "correlated": lambda rng: normal(rng, (200, 100)).cumsum(axis=1),
    "low rank": lambda rng: normal(rng, (200, 12)) @ normal(rng, (12, 100)),
    "sparse": patchy,
    "one modulus": lambda rng: rng.choice(QPSK, (200, 100)),
    "row gains": lambda rng: normal(rng, (200, 100)) * np.logspace(0, 1, 200)[:, None],
    "few readings": lambda rng: normal(rng, (18, 100)),
}


@pytest.mark.parametrize("name", [*MATRICES, "Gaussian"])
def test_only_gaussian_columns_are_typical(name):
    def trial(rng):
        A = MATRICES.get(name, lambda rng: normal(rng, (200, 100)))(rng)
        _, y, x = on(A, 5, rng, "real", equal=True)
        return is_typical(*held(A, add_noise(y, 30, rng), x)[:2]) == (name == "Gaussian")

    assert count(trial, 20) >= 19


NOISE_FREE = {
    "repeated rows": (lambda rng: np.tile(normal(rng, (60, 100)), (3, 1)), 4),
    "one ratio": (patchy, 3),
    "few levels": (lambda rng: rng.choice([-1.0, 1.0], (200, 100)), 2),
}


@pytest.mark.parametrize("name", NOISE_FREE)
def test_readings_without_noise_must_be_fitted_exactly(name):
    def trial(rng):
        make, s = NOISE_FREE[name]
        y, x = with_a_faint_entry(A := make(rng), s, rng)
        exact, noisy = (held(A, seen, x) for seen in (y, y * rng.uniform(0.95, 1.05, len(y))))
        refused = assess(*exact[:2])
        return refused.doubts.noise_free and not (refused.explains or traces.is_noise_free(*noisy))

    assert count(trial, 10) >= 9


def test_averaged_readings_are_accepted_once_their_noise_is_stated(brief, rng):
    A, y, _ = on(np.tile(normal(rng, (80, 50)), (4, 1)), 3, rng, equal=True)
    copied = np.tile(y[:80] * rng.uniform(0.9, 1.1, 80), 4)
    assert "free of noise" in solve(A, copied, 3).message
    stated, once = (solve(A[:m], copied[:m], 3, noise="gaussian") for m in (320, 80))
    assert stated.success and stated.stderr == pytest.approx(once.stderr, rel=0.1)


def test_repeated_readings_count_once_but_with_less_noise():
    def trial(rng):
        A, y, x = on(np.tile(normal(rng, (20, 100)), (20, 1)), 2, rng, "real", equal=True)
        problem, fit, left = held(A, add_noise(y, 10, rng), x)
        return 15 < evidence(problem, fit, left) < evidence(problem, fit) / 3

    assert count(trial, 20) >= 17


def test_lack_of_fit_among_repeated_readings():
    def trial(rng):
        A = np.tile(normal(rng, (60, 100)), (4, 1))
        y, x = with_a_faint_entry(A, 4, rng, size=0.3)
        lacking, whole = (held(A, add_noise(v, 40, rng), x) for v in (y, abs(A @ x) ** 2))
        return doubts(*lacking).refuted and not share_in_repeats(*whole[1:])[1]

    assert count(trial, 10) == 10


@pytest.mark.parametrize("written_out", [False, True])
def test_a_shifted_copy_leaves_products_of_its_own_columns(written_out):
    def trial(rng):
        A, y, x = on(CodedDiffraction(rng.choice(QPSK, (3, 256))), 4, rng, equal=True)
        if written_out:
            A = (Fourier(256, 512) @ np.eye(256)) * np.exp(0.3j * rng.standard_normal(256))
            A, y, x = on(A, 4, rng, "real", equal=True)
        y = add_noise(y, 40, rng)
        true, copy = held(A, y, x), held(A, y, np.roll(x, 1))
        return traces.share_in_pairs(*copy[:2]) > 0.7 and not traces.share_in_pairs(*true[:2])

    assert count(trial, 10) >= 9


def test_the_noise_model_must_beat_a_missing_signal():
    def trial(rng):
        A, y, x = on(rng.choice(QPSK, (400, 100)), 5, rng, equal=True)
        fading, field = y * np.exp(0.2 * rng.standard_normal(400)), A @ x + normal(rng, (400,)) / 9
        problem, fit, left = held(A, abs(field) ** 2, x, noise="gaussian")
        false = traces.beats_missing_signal(problem, fit, left)
        return traces.beats_missing_signal(*held(A, fading, x)) and not false

    assert count(trial, 20) >= 18


def test_heavy_tails_on_a_patchy_matrix_are_not_noise():
    def trial(rng):
        A = rng.standard_t(1, (300, 100))
        y, x = with_a_faint_entry(A, 4, rng, size=0.02)
        fading = abs(A @ x) ** 2 * np.exp(0.2 * rng.standard_normal(300))
        return doubts(*held(A, y, x)).refuted and not doubts(*held(A, fading, x)).refuted

    assert count(trial, 20) >= 17


def test_a_crammed_fit_on_alike_columns_proves_nothing():
    def trial(rng):
        A = normal(rng, (100, 100)).cumsum(axis=1)
        y, x = with_a_faint_entry(A, 20, rng, "complex", size=0.5)
        return doubts(*held(A, y, x, noise="poisson")).refuted

    assert count(trial, 20) >= 19


@pytest.mark.parametrize(
    ("make", "s", "noise", "is_open"),
    [
        (MATRICES["one modulus"], 6, "field", False),
        (lambda rng: np.vstack(linalg.dft(64) * rng.choice(QPSK, (4, 1, 64))), 6, "field", True),
        (lambda rng: CodedDiffraction(rng.choice(QPSK, (4, 64))), 6, 25, False),
        (lambda rng: CodedDiffraction(rng.choice(QPSK, (4, 64))), 6, 9, True),
        (MATRICES["low rank"], 6, 25, True),
    ],
    ids=["random phases", "echoes", "plain noise", "rough", "cramped"],
)
def test_which_fits_need_a_second_opinion(make, s, noise, is_open):
    def trial(rng):
        A, y, x = on(make(rng), s, rng, equal=True)
        field = abs(A @ x + normal(rng, y.shape) / 20) ** 2
        problem, fit, _ = held(A, field if noise == "field" else add_noise(y, noise, rng), x)
        verdict, upheld = assess(problem, fit), assess(problem, fit._replace(upheld=True))
        return verdict.doubts.open == is_open != verdict.success and upheld.explains

    assert count(trial, 10) >= 8


def test_weak_evidence_needs_a_second_opinion_and_a_smaller_error():
    verdicts = []
    for seed in range(150):
        A, y, x = problems.gaussian(300, 60, 4, equal=True, snr=8, rng=seed)
        problem, fit, _ = held(A, y, x)
        verdicts.append(assess(problem, fit._replace(upheld=True)))
    weak = [v for v in verdicts if v.explains and v.evidence < 15]
    assert len(weak) > 8 and all(v.doubts.open for v in weak)
    assert any(v.uncertainty.error < 0.2 and not v.success for v in weak)


def test_on_a_patchy_matrix_a_second_start_must_agree(rng):
    A, y, x = on(patchy(rng, 0.15), 4, rng, "real", equal=True)
    problem = problem_of(A, y * np.exp(0.1 * rng.standard_normal(400)), 4)
    search, start = Search(problem, budget_for(problem)), Candidate(scaled(problem, x))
    with np.errstate(all="ignore"):
        search.consider(start)
        search.budget.charge(1e12)
        assert not search.is_over()
        assert search.outcome().verdict.status is Status.NO_FIT
        search.budget.cutoff = search.budget.total = np.inf
        assert search.ends_among([start]) and search.outcome().verdict.success


def test_a_wrong_sign_on_a_patchy_matrix_is_mended_by_a_move():
    def trial(rng):
        A, y, x = on(patchy(rng, 0.15), 5, rng, "real", equal=True)
        wrong = np.where(np.arange(100) == np.flatnonzero(x)[0], -x, x)
        fitter = Fitter(problem := problem_of(A, add_noise(y, 30, rng)))
        fitter.start(scaled(problem, wrong), problem.squares, 0)
        _, first = next(moves.on_support(problem, fitter.regression()))
        return relative_error(problem.coef(first), x) < 1e-9

    assert count(trial, 10) >= 9


def test_a_column_that_misses_the_bright_readings_could_hide_an_entry():
    def trial(rng):
        A = rng.standard_t(1, (150, 100))
        A[:4, 0] = 1e3, -1e3, 2e3, 3e3
        y = add_noise(A[:, 0] ** 2, 40, rng)
        problem, fit, _ = held(A, y, np.eye(100)[0], s=4)
        return 0.2 < assess(problem, fit).uncertainty.error < np.inf

    assert count(trial, 20) >= 14


def test_an_offset_is_not_taken_for_missing_signal(small, rng):
    A, y, x = small
    result = solve(A, add_noise(y + 0.1 * y.mean(), 30, rng), 2)
    assert result.success and "background" in result.message
    assert 0.5 < relative_error(result.x, x) / result.expected_error < 1.5


def test_crosstalk_lights_the_nulls_but_hardly_moves_x():
    def trial(rng):
        A, y, x = problems.gaussian(100, 300, 5, signal="complex", rng=rng)
        result = solve(A, 0.92 * y + 0.04 * (np.roll(y, 1) + np.roll(y, -1)), 5)
        return result.success and relative_error(result.x, x) < 0.1

    assert count(trial, 10) >= 9


def test_a_large_pattern_refutes_a_fit_even_beside_much_noise():
    def trial(rng):
        A, y, x = on(CodedDiffraction(rng.choice(QPSK, (3, 256))), 4, rng, equal=True)
        problem, fit, left = held(A, add_noise(y, 8, rng), np.roll(x, 1))
        return traces.share_in_pairs(problem, fit) < 0.75 and doubts(problem, fit, left).refuted

    assert count(trial, 10) >= 8


def test_a_patchy_fit_with_a_column_for_every_few_readings_needs_noise_to_show(rng):
    A, y, x = on(patchy(rng, 0.15), 60, rng, "real", equal=True)
    assert traces.is_light_of_patches(*held(A, y * np.exp(rng.normal(0, 0.05, 400)), x))
    assert not traces.is_light_of_patches(*held(A, add_noise(y, 30, rng), x))


def test_a_real_matrix_is_not_typical_for_a_complex_signal(rng):
    A, y, x = on(normal(rng, (300, 100), "real"), 4, rng, equal=True)
    assert not is_typical(*held(A, add_noise(y, 30, rng), x)[:2])


def test_plain_noise_needs_no_more_than_one_start_that_agrees(rng):
    A, y, x = on(MATRICES["low rank"](rng), 6, rng, equal=True)
    problem = problem_of(A, add_noise(y, 25, rng), 6)
    search, start = Search(problem, budget_for(problem)), Candidate(scaled(problem, x))
    with np.errstate(all="ignore"):
        assert not search.ends_among([start]) and search.ends_among([start])


def test_as_many_unknowns_as_lit_readings_fit_anything(brief):
    A = np.vstack([np.triu(np.ones((3, 60)), 0) * (np.arange(60) < 3), np.eye(60)[3:]])
    result = solve(A, np.r_[1.3, 2.9, 0.4, np.zeros(57)], 3, x0=np.arange(60) < 3)
    assert result.residual < 1e-12 and result.status is Status.UNDERDETERMINED


def near_field(rng, m=300, n=300):
    """Spherical waves. Neighbours are alike, and the singular values fall to nothing."""
    path = np.hypot(rng.uniform(20, 80, (m, 1)), rng.uniform(-60, 60, (m, 1)) - np.arange(n) / 3)
    return np.exp(2j * np.pi * path) / path


def test_a_dense_fit_to_many_digits_is_not_excused_as_rounding(rng):
    A, y, x = on(near_field(rng), 1, rng)
    x[np.flatnonzero(x)[0] // 2 + np.arange(0, 140, 7)] += normal(rng, (20,))
    rounded = held(A.round(10), abs(A @ x) ** 2, x)
    assert traces.is_rounding(*rounded[:2]) and doubts(*rounded).open
    A, y, x = on(rng.choice(QPSK, (200, 100)) * np.exp(1j), 5, rng)
    assert not doubts(*held(A.round(7), y, x)).open


def test_among_like_columns_noise_must_show_in_the_readings():
    def trial(rng):
        A, y, x = on(near_field(rng, n=100), 4, rng, equal=True)
        fading = y * np.exp(0.1 * rng.standard_normal(len(y)))
        hidden, shown = (doubts(*held(A, seen, x)) for seen in (fading, add_noise(y, 25, rng)))
        return hidden.plain and hidden.open and not shown.open

    assert count(trial, 10) >= 8


def test_few_readings_do_not_hide_a_fine_dictionary():
    def trial(rng):
        fine = normal(rng, (32, 32)) @ linalg.dft(128)[:32]
        matrices = (on(A, 4, rng, equal=True) for A in (fine, normal(rng, (32, 128))))
        found = [is_typical(*held(A, add_noise(y, 40, rng), x)[:2]) for A, y, x in matrices]
        return found == [False, True]

    assert count(trial, 20) >= 17


def test_a_vague_fit_needs_a_second_opinion_even_beside_plain_noise():
    def trial(rng):
        A, y, x = on(rng.choice(QPSK, (400, 100)), 30, rng, equal=True)
        vague, sharp = (assess(*held(A, add_noise(y, snr, rng), x)[:2]) for snr in (10, 30))
        return vague.doubts.plain and vague.doubts.open and not sharp.doubts.open

    assert count(trial, 10) >= 8


def test_time_alone_does_not_uphold_a_crowded_fit(rng):
    A, y, x = on(normal(rng, (250, 200), "real"), 75, rng, "real", equal=True)
    problem = problem_of(A, y * np.exp(0.02 * rng.standard_normal(250)), 75)
    search = Search(problem, budget_for(problem))
    with np.errstate(all="ignore"):
        search.consider(Candidate(scaled(problem, x)))
        assert search.verdict.explains and not search.outcome().verdict.success


def test_a_detector_that_is_not_linear_hides_no_signal():
    def trial(rng):
        A, y, x = problems.gaussian(100, 300, 5, signal="complex", rng=rng)
        result = solve(A, add_noise(y**1.2, 35, rng), 5)
        return result.success and result.expected_error < 1.5 * relative_error(result.x, x)

    assert count(trial, 10) >= 9


@pytest.mark.parametrize("mean", [0, 3])
def test_a_real_fit_points_to_the_imaginary_part_that_it_lacks(mean):
    def trial(rng):
        A, x = normal(rng, (400, 100), "real") + mean, np.zeros(100, complex)
        x[:6] = np.array([1, 0.5j]) @ linalg.orth(normal(rng, (6, 2), "real")).T
        fit = held(A, abs(A @ x) ** 2, x.real)[1]
        fitter = Fitter(freed := problem_of(A, abs(A @ x) ** 2, signal="complex"))
        fitter.start(_with_imaginary_part(fit.estimate, freed), freed.squares, 8)
        return fitter.regression().residual < 1e-6

    assert count(trial, 10) >= 9


def test_an_imaginary_part_is_named_even_where_noise_is_the_larger_misfit(brief):
    def trial(rng):
        A, x = normal(rng, (400, 100), "real"), np.zeros(100, complex)
        x[:6] = np.array([1, 0.4j]) @ linalg.orth(normal(rng, (6, 2), "real")).T
        found, none = (solve(A, add_noise(abs(A @ z) ** 2, 12, rng), 6) for z in (x, x.real))
        return "complex" in found.message and "complex" not in none.message

    assert count(trial, 20) >= 14


@pytest.mark.parametrize("seed", [4, 15, 29, 86])  # where the real fit's remainder looks plain
def test_exact_readings_of_a_complex_signal_behind_masks_are_not_a_noisy_real_fit(brief, seed):
    rng = np.random.default_rng(seed)
    A, x = rng.choice([0.0, 1.0], (200, 100)), np.zeros(100, complex)
    x[:20] = rng.standard_normal(20) + 1j * (1 + rng.standard_normal(20))
    result = solve(A, abs(A @ x) ** 2, 20, x0=x.imag)
    assert not result.success and "complex" in result.message


def test_echoes_are_heard_through_masks_of_signs():
    def trial(rng):
        masked = np.vstack(linalg.hadamard(64) * rng.choice([-1.0, 1.0], (4, 1, 64)))
        random = rng.choice([-1.0, 1.0], masked.shape)
        return [
            problem_of(A, np.ones(256)).diagnostics.has_shift_structure for A in (masked, random)
        ] == [
            True,
            False,
        ]

    assert count(trial, 200) >= 199


def test_a_better_fit_that_an_inquiry_meets_by_luck_is_kept(rng):
    A = normal(rng, (300, 100), "real")
    problem, fit, _ = held(A, *with_a_faint_entry(A, 5, rng, size=0.3))
    search = Search(problem, budget_for(problem))
    search.best, search.verdict = fit, assess(problem, fit)
    assert search.verdict.explains and not search.verdict.exact
    inquiry = Inquiry(search, every_candidate)
    with np.errstate(all="ignore"):
        inquiry.check_the_fit()
    assert search.verdict.exact and search.best.size == 6 and not inquiry.advice


def test_a_move_that_leaves_no_entry_is_no_rival():
    A = np.array([[1j, 0], [-1, 0], [-1, 0]])
    result = solve(A, np.ones(3), 1, signal="nonnegative", fit_background=True)
    assert not result.success and np.isfinite(result.x).all()


def test_the_search_for_twins_keeps_to_max_iter():
    def trial(rng):
        A = rng.choice([0.0, 1.0], (8, 2))[:, [0, 1, 0]]
        result = solve(A, A[:, 0] ** 2 * 1.7, 1, max_iter=1)
        return len(result.history) == result.nit <= 1

    assert count(trial, 20) == 20
