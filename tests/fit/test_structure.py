"""Each structure that a false minimum leaves, on a fit that has it and on one with only noise."""

import numpy as np
import pytest
from helpers import count, holds, on, on_support, problem_of, scaled
from scipy import linalg

from grahtp import problems
from grahtp._fit import moves, structure
from grahtp._fit.evidence import evidence
from grahtp._fit.fit import Landscape
from grahtp._fit.fitter import Fitter
from grahtp._fit.residuals import Repeats
from grahtp.metrics import relative_error
from grahtp.problems import add_noise, normal
from grahtp.sensing import CodedDiffraction, Fourier

QPSK = [1, 1j, -1, -1j]


def searched(A, y, x, **options):
    """A search whose only fit is the best one on the support of x."""
    signal = "complex" if np.iscomplexobj(x) else "real"
    return on_support(problem_of(A, y, signal=signal, **options), x)


def fitted(A, y, x):
    return searched(A, y, x).minima.best


def is_refuted(A, y, x):
    return "lack_of_fit" in searched(A, y, x).verdict.failed


def with_a_faint_entry(A, s, rng, signal="real", size=0.1):
    """Readings of a signal, and the signal without its faint entry."""
    x = problems.sparse_signal(A.shape[1], s + 1, rng, signal, equal=True)
    x[x != 0] *= np.r_[size, rng.uniform(1, 2, s)]
    return abs(A @ x) ** 2, x * (abs(x) > 0.9 / np.sqrt(s + 1))


def mostly_zero(rng, share=0.06):
    return rng.standard_normal((400, 100)) * (rng.random((400, 100)) < share)


LANDSCAPES = {
    "Gaussian": (lambda rng: normal(rng, (200, 100)), Landscape.BENIGN),
    "one modulus": (lambda rng: rng.choice(QPSK, (200, 100)), Landscape.BENIGN),
    "few readings": (lambda rng: normal(rng, (18, 12)), Landscape.INCOHERENT),
    "correlated": (lambda rng: normal(rng, (200, 100)).cumsum(axis=1), Landscape.RUGGED),
    "low rank": (lambda rng: normal(rng, (200, 12)) @ normal(rng, (12, 100)), Landscape.RUGGED),
    "mostly zero": (mostly_zero, Landscape.RUGGED),
    "row gains": (
        lambda rng: normal(rng, (200, 100)) * np.logspace(0, 1, 200)[:, None],
        Landscape.RUGGED,
    ),
    "a fine dictionary": (
        lambda rng: normal(rng, (32, 32)) @ linalg.dft(128)[:32],
        Landscape.RUGGED,
    ),
    "masks": (lambda rng: CodedDiffraction(rng.choice(QPSK, (4, 64))), Landscape.RUGGED),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LANDSCAPES)
def test_the_landscape_of_a_matrix(name):
    def trial(rng):
        make, landscape = LANDSCAPES[name]
        A, y, x = on(make(rng), 5, rng, "real", equal=True)
        return fitted(A, add_noise(y, 40, rng), x).landscape is landscape

    assert holds(trial, rate=0.98, trials=60)


def test_a_real_matrix_is_rugged_for_a_complex_signal(rng):
    A, y, x = on(normal(rng, (300, 100), "real"), 4, rng, equal=True)
    assert fitted(A, add_noise(y, 30, rng), x).landscape is Landscape.RUGGED


@pytest.mark.slow
def test_shift_structure_shows_through_masks_of_signs():
    def trial(rng):
        masked = np.vstack(linalg.hadamard(64) * rng.choice([-1.0, 1.0], (4, 1, 64)))
        random = rng.choice([-1.0, 1.0], masked.shape)
        return [
            problem_of(A, np.ones(256)).diagnostics.has_shift_structure for A in (masked, random)
        ] == [
            True,
            False,
        ]

    assert holds(trial, rate=0.95, trials=600)


NOISE_FREE = {
    "repeated rows": (lambda rng: np.tile(normal(rng, (60, 100)), (3, 1)), 4),
    "one ratio": (mostly_zero, 3),
    "few levels": (lambda rng: rng.choice([-1.0, 1.0], (200, 100)), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISE_FREE)
def test_readings_without_noise_must_be_fitted_exactly(name):
    def trial(rng):
        make, s = NOISE_FREE[name]
        y, x = with_a_faint_entry(A := make(rng), s, rng)
        exact, noisy = (fitted(A, seen, x) for seen in (y, y * rng.uniform(0.95, 1.05, len(y))))
        return (
            is_refuted(A, y, x) and exact.residuals.predictable == 1 > noisy.residuals.predictable
        )

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_repeated_readings_count_once_but_with_less_noise():
    def trial(rng):
        A, y, x = on(np.tile(normal(rng, (20, 100)), (20, 1)), 2, rng, "real", equal=True)
        search = searched(A, add_noise(y, 10, rng), x)
        fit = search.minima.best
        return 15 < fit.evidence < evidence(search.problem, fit.regression) / 3

    assert holds(trial, rate=0.95, trials=60)


def test_lack_of_fit_among_repeated_readings():
    def trial(rng):
        A = np.tile(normal(rng, (60, 100)), (4, 1))
        y, x = with_a_faint_entry(A, 4, rng, size=0.3)
        right = fitted(A, add_noise(abs(A @ x) ** 2, 40, rng), x).regression
        shared = structure.share_in_repeats(right, Repeats.of(right))[1]
        return is_refuted(A, add_noise(y, 40, rng), x) and not shared

    assert count(trial, 10) == 10


@pytest.mark.slow
@pytest.mark.parametrize("written_out", [False, True])
def test_a_shifted_copy_leaves_products_of_its_own_columns(written_out):
    def trial(rng):
        A, y, x = on(CodedDiffraction(rng.choice(QPSK, (3, 256))), 4, rng, equal=True)
        if written_out:
            A = (Fourier(256, 512) @ np.eye(256)) * np.exp(0.3j * rng.standard_normal(256))
            A, y, x = on(A, 4, rng, "real", equal=True)
        y = add_noise(y, 40, rng)
        both = (searched(A, y, z) for z in (x, np.roll(x, 1)))
        true, copy = (structure.share_in_pairs(s.problem, s.minima.best.regression) for s in both)
        return copy > 0.7 and not true

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_a_large_structure_refutes_a_fit_even_beside_much_noise():
    def trial(rng):
        A, y, x = on(CodedDiffraction(rng.choice(QPSK, (3, 256))), 4, rng, equal=True)
        search = searched(A, add_noise(y, 8, rng), np.roll(x, 1))
        return search.minima.best.residuals.predictable < 0.75 and not search.has_sound_fit

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_additive_noise_is_told_from_a_missing_signal():
    def trial(rng):
        A, y, x = on(rng.choice(QPSK, (400, 100)), 5, rng, equal=True)
        missing = abs(A @ x + normal(rng, (400,)) / 9) ** 2
        found = [
            fitted(A, seen, x).residuals.are_noise for seen in (add_noise(y, 20, rng), missing)
        ]
        return found == [True, False]

    assert holds(trial, rate=0.98, trials=60)


@pytest.mark.slow
def test_a_wrong_sign_on_a_sparse_matrix_is_mended_by_a_move():
    def trial(rng):
        A, y, x = on(mostly_zero(rng, 0.15), 5, rng, "real", equal=True)
        wrong = np.where(np.arange(100) == np.flatnonzero(x)[0], -x, x)
        fitter = Fitter(problem := problem_of(A, add_noise(y, 30, rng)))
        fitter.start(scaled(problem, wrong), problem.squares, 0)
        _, first = next(moves.on_support(problem, fitter.regression(), kurtosis=6))
        return relative_error(problem.coef(first), x) < 1e-9

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_a_column_that_misses_the_bright_readings_could_hide_an_entry():
    def trial(rng):
        A = rng.standard_t(1, (150, 100))
        A[:4, 0] = 1e3, -1e3, 2e3, 3e3
        search = searched(A, add_noise(A[:, 0] ** 2, 40, rng), np.eye(100)[0], s=4)
        return 0.2 < search.verdict.budget.error < np.inf

    assert holds(trial, rate=0.98, trials=60)
