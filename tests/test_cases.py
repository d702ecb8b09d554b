"""Inputs on which a verdict is easily wrong, each with the right result."""

import numpy as np
import pytest
from helpers import count, on
from numpy.random import default_rng
from scipy import linalg

import grahtp
from grahtp import Status, problems, solve
from grahtp._problem.budget import Budget
from grahtp.metrics import relative_error
from grahtp.problems import add_noise, normal
from grahtp.sensing import CodedDiffraction, Fourier

QPSK = [1, 1j, -1, -1j]


def fits_exactly(result):
    return result.success and result.status is Status.CONVERGED and result.residual < 1e-10


def exact_or_failure(result):
    return fits_exactly(result) or not result.success


# ---- False minima of exact data ----


@pytest.mark.parametrize("method", ["grahtp", "htp", "copram"])
def test_a_published_method_behind_masks(method):
    for seed in range(12):
        A, y, _ = problems.coded_diffraction((16, 16), 4, 8, rng=seed)
        assert exact_or_failure(solve(A, y, 8, method=method))


def sparse_matrix(rng):
    return rng.standard_normal((300, 300)) * (rng.random((300, 300)) < 0.05), 5


def cauchy_matrix(rng):
    return rng.standard_t(1, (150, 200)), 4


@pytest.mark.parametrize("make", [sparse_matrix, cauchy_matrix])
def test_patchy_matrices(make):
    exact = 0
    for seed in range(6, 26):
        A, s = make(rng := default_rng(seed))
        _, y, x = on(A, s, rng, "real")
        result = solve(A, y, s)
        assert exact_or_failure(result) and (result.success or seed != 6)
        assert not result.success or relative_error(result.x, x) < 1e-8 or result.ambiguities
        exact += result.success
    assert exact >= 19


def test_whole_numbers_are_not_always_photons():
    x = np.zeros(50)
    x[1], x[5] = 1, -5
    for seed in range(30):
        A = default_rng(seed).integers(0, 2, (200, 50))
        assert relative_error(solve(A, (A @ x) ** 2).x, x) < 1e-12


def test_a_complex_signal_behind_a_real_matrix():
    for seed in range(4):
        A = (rng := default_rng(seed)).integers(0, 2, (512, 64))
        result = solve(A, abs(A @ normal(rng, (64,))) ** 2, 64)
        assert not result.success and 'signal="complex"' in result.message


def test_a_fourier_matrix_times_column_phases():
    def trial(rng):
        A = (Fourier((8, 8), (16, 16)) @ np.eye(64)) * np.exp(2j * np.pi * rng.random(64))
        result = solve(*on(A, 3, rng, "real")[:2], 3, signal="real")
        assert exact_or_failure(result)
        return result.success

    assert count(trial, 20) >= 18


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("fault", ["rank", "rows"])
def test_a_dense_interpolant_is_no_answer(effort, fault, kind):
    effort(0.02)
    for seed in range(10):
        rng = default_rng(seed)
        low_rank = normal(rng, (128, 16), kind) @ normal(rng, (16, 128), kind)
        A = low_rank if fault == "rank" else np.tile(normal(rng, (20, 128), kind), (10, 1))
        _, y, x = on(A, 3, rng, kind)
        result = solve(A, y)
        found = result.success and relative_error(result.x, x) < 1e-9
        assert found or (result.status is Status.UNDERDETERMINED and not result.success)


@pytest.mark.parametrize("s", [128, None])
def test_a_dense_signal_from_a_good_start(s):
    for seed in range(3):
        A, y, x = problems.gaussian(128, 320, 128, signal="complex", rng=seed)
        result = solve(A, y, s, x0=problems.nearby(x, 1e-5))
        assert fits_exactly(result) and relative_error(result.x, x) < 1e-10


def test_an_error_of_the_model_is_not_called_noise():
    A, y, x = problems.photograph(32, 900, None, sigma=0)
    counts = default_rng(0).poisson(1e6 * y)
    for s in (20, 100):
        result = solve(A, counts, s, signal="real", basis=grahtp.Wavelet(x.shape), noise="poisson")
        assert not result.success and result.noise.chi_squared > 1000
        assert "error of the model" in result.message and "noise allows" not in result.message


def test_less_time_never_makes_a_success(clock):
    for seed in range(6):
        A, y, _ = problems.coded_diffraction((12, 12), 2, 6, rng=seed)
        B, s = sparse_matrix(rng := default_rng(seed))
        for A_, y_, s_ in ((A, y, 6), (B, on(B, s, rng, "real").y, s)):
            for ticks in (5, 10, 20, 40, 80, 160):
                assert exact_or_failure(solve(A_, y_, s_, max_time=ticks))
                assert exact_or_failure(solve(A_, y_, s_, max_iter=ticks // 5))


# ---- Rounding ----


@pytest.mark.parametrize("digits", [3, 6, 9])
def test_printed_readings(digits):
    for seed in range(1, 5):
        A, y, x = problems.fourier((16, 16), 6, rng=seed)
        result = solve(A, [float(f"{value:.{digits}g}") for value in y], 6, signal="real")
        assert result.success and relative_error(result.x, x, "fourier") < 10.0 ** (1 - digits)


@pytest.mark.parametrize("method", ["auto", "grahtp"])
def test_a_rounded_matrix(method):
    for seed in range(20):
        A, y, x = problems.gaussian(6, 24, 2, matrix="real", rng=seed)
        result = solve(A.round(9), y, 2, method=method)
        assert result.success == (relative_error(result.x, x) < 1e-7)
        assert result.success or method != "auto"


# ---- Twins ----


def equal_columns(rng):
    A, y, _ = on(normal(rng, (200, 50)), 3, rng)
    A[:, 7] = 2j * A[:, 1]
    return A, abs(A[:, [1, 5]] @ [1, 2j]) ** 2, 2, {}, "twin"


def real_matrix(rng):
    return *on(normal(rng, (200, 50), "real"), 3, rng)[:2], 3, {"signal": "complex"}, "conjugate"


def real_but_for_phases(rng):
    A = normal(rng, (200, 50), "real") * np.exp(6j * rng.random((200, 1)))
    return *on(A, 3, rng)[:2], 3, {}, "conjugate"


def two_behind_one_modulus(rng):
    A = np.exp(2j * np.pi * rng.random((200, 50)))
    return A, abs(A[:, [1, 5]] @ [1, 2j]) ** 2, 2, {}, "twin"


def one_behind_one_modulus(rng):
    return rng.choice(QPSK, (60, 20)), np.ones(60), 1, {}, "twin"


def two_behind_masks(rng):
    A = CodedDiffraction(rng.choice(QPSK, (12, 64)))
    return A, abs(A.columns(np.array([1, 5])) @ [1, 2j]) ** 2, 2, {}, "twin"


def three_behind_two_masks(rng):
    return *on(CodedDiffraction(rng.choice(QPSK, (2, 16, 16))), 3, rng)[:2], 3, {}, "shift"


def hadamard(rng):
    A, y, x = on(linalg.hadamard(64) * rng.choice([-1, 1], 64), 5, rng, "real")
    return A, y, 5, {"x0": 1.1 * x}, "shift"


def blocks(rng):
    A = np.kron(np.eye(2), normal(rng, (100, 25), "real"))
    return A, (A[:, [1, 5, 30, 40]] @ [1, 2, -1, 1.5]) ** 2, 4, {}, "twin"


def written_out(rng):
    return *on(Fourier(32, 64) @ np.eye(32), 3, rng, "real")[:2], 3, {"signal": "real"}, "reversal"


def homometric(rng):
    A, x = Fourier(24, 48), np.zeros(24)
    x[[0, 1, 4, 10, 12, 17]] = 1
    return A, abs(A @ x) ** 2, 6, {"signal": "real", "rng": rng}, "twin"


TWINS = [equal_columns, real_matrix, real_but_for_phases, two_behind_one_modulus, two_behind_masks]


@pytest.mark.parametrize(
    "make",
    [
        *TWINS,
        one_behind_one_modulus,
        blocks,
        written_out,
        three_behind_two_masks,
        hadamard,
        homometric,
    ],
)
def test_a_twin_is_named(make):
    for seed in range(5):
        A, y, s, options, name = make(default_rng(seed))
        result = solve(A, y, s, **options)
        assert fits_exactly(result) and name in result.ambiguities and name in result.message


@pytest.mark.parametrize("make", TWINS)
def test_a_twin_is_named_under_noise(make):
    def trial(rng):
        A, y, s, options, name = make(rng)
        result = solve(A, add_noise(y, 30, rng), s, **options)
        return result.success and name in result.ambiguities

    assert count(trial, 10) >= 9


@pytest.mark.parametrize("shape", [(200, 50), (600, 600)])
@pytest.mark.parametrize("method", ["auto", "htp"])
@pytest.mark.parametrize("snr", [None, 30])
def test_equal_columns_are_seen_on_every_path(rng, shape, method, snr):
    A = normal(rng, shape)
    y = abs(A[:, [1, 5, 9]] @ [1, 2j, -1]) ** 2
    y = add_noise(y, snr) if snr else y
    assert solve(A, y, 3, method=method).ambiguities == ()
    A[:, 40] = A[:, 9]
    result = solve(A, y, 3, method=method, x0=np.eye(shape[1])[[1, 5, 9]].T @ [1, 2j, -1.1])
    assert result.success and result.ambiguities == ("twin",)


def test_a_pattern_hides_shifts_and_reversals_unless_the_support_does_not_allow_them():
    A, y, x = problems.fourier(64, 6, rng=3)
    assert solve(A, y, 6, signal="real").ambiguities == ("shift", "reversal")
    assert solve(A, y, 6, signal="real", support=x != 0).ambiguities == ()


@pytest.mark.parametrize("snr", [None, 30])
def test_a_column_of_zeros_may_hide_an_entry_if_s_leaves_room(small, snr):
    A, y, _ = small
    A[:, 9], y = 0, add_noise(y, snr) if snr else y
    assert solve(A, y, 2).ambiguities == () and solve(A, y, 5).ambiguities == ("unseen",)


def test_a_free_phase_leaves_x_open(brief, rng):
    A = np.kron(np.eye(2), normal(rng, (100, 25)))
    result = solve(A, abs(A[:, [1, 5, 30, 40]] @ [1, 2j, -1, 1.5]) ** 2, 4)
    assert (result.success, result.status) == (False, Status.UNDERDETERMINED)


def test_a_singular_jacobian_alone_does_not(rng):
    A, y, x = on(normal(rng, (200, 50), "real"), 3, rng, "real")
    result = solve(A, y, 3, signal="complex")
    assert result.success and not result.ambiguities and relative_error(result.x, x) < 1e-5


# ---- Faults, and their causes ----


@pytest.fixture
def work(monkeypatch):
    """The share of the usual effort that the last solve took, searches on the side included."""
    budgets, make = [], Budget.__init__
    monkeypatch.setattr(Budget, "__init__", lambda *a: budgets.append(a[0]) or make(*a))

    def share():
        total = sum(budget.spent for budget in budgets) / budgets[0].usual
        budgets.clear()
        return total

    return share


def points(rng, centered=True):
    x = np.zeros((16, 16))
    x.flat[rng.choice(256, 8, replace=False)] = rng.uniform(1, 2, 8)
    A = Fourier(x.shape, (32, 32), centered=centered)
    return A, (abs(A @ x) ** 2).reshape(32, 32)


@pytest.mark.parametrize("gap", [0, -1, 65535])
def test_an_inverted_mask(rng, gap):
    (A, y), bad = points(rng), np.zeros((32, 32), bool)
    bad[10:13], y[10:13] = True, gap
    result = solve(A, y, 8, signal="real", weights=bad)
    assert not result.success and "weights" in result.message
    assert solve(A, y, 8, signal="real", weights=~bad).success
    assert solve(A, np.where(bad, gap, 0), 8, signal="real", weights=~bad).success


def off_centre(rng):
    A, y = points(rng)
    return A, np.roll(y, (2, -1), (0, 1)), 8, {"signal": "real"}, "(2, -1) pixels"


def wrong_way(rng):
    x = problems.sparse_signal(33, 5, rng)
    y = np.fft.fftshift(np.fft.fftshift(abs(Fourier(33, 67) @ x) ** 2))
    return Fourier(33, 67), y, 5, {"signal": "real"}, "fftshift"


def patterns_off_centre(rng):
    A, y, _ = on(CodedDiffraction(rng.choice(QPSK, (4, 16, 16))), 10, rng, "real")
    return A, np.roll(y.reshape(4, 16, 16), 1, 2), 10, {"signal": "real"}, "(0, 1) pixels"


def centered_forgotten(rng):
    return points(rng, False)[0], points(rng)[1], 8, {"signal": "nonnegative"}, "centered"


def speckle(rng):
    return problems.gaussian(500, 400, 8, signal="complex", rng=rng)[:2]


def background(rng):
    A, y = speckle(rng)
    return A, y + 1, 8, {}, "background"


def background_of_a_pattern(rng):
    A, y = points(rng)
    return A, y + y.mean(), 8, {"signal": "nonnegative"}, "background"


def amplitudes(rng):
    A, y = speckle(rng)
    return A, y**0.5, 8, {}, 'data="amplitude"'


def amplitudes_of_a_pattern(rng):
    A, y = points(rng)
    return A, y**0.5, 8, {"signal": "nonnegative"}, 'data="amplitude"'


def intensities(rng):
    return *speckle(rng), 8, {"data": "amplitude"}, 'data="intensity"'


def decibels(rng):
    A, y = speckle(rng)
    return A, 10 * np.log10(y) + 30, 8, {}, 'data="db"'


FAULTS = [off_centre, wrong_way, centered_forgotten, background, background_of_a_pattern]
FAULTS += [patterns_off_centre, amplitudes, amplitudes_of_a_pattern, intensities, decibels]


@pytest.mark.parametrize("snr", [None, 30])
@pytest.mark.parametrize("make", FAULTS)
def test_the_cause_is_found_early(work, make, snr):
    for seed in range(4):
        A, y, s, options, cause = make(rng := default_rng(seed))
        result = solve(A, add_noise(y, snr, rng) if snr else y, s, **options)
        assert (result.success, result.status) == (False, Status.MODEL_ERROR)
        assert cause in result.message and result.message.count("seems") == 1
        assert work() < 0.1


@pytest.mark.parametrize(
    ("spoil", "cause"), [(np.sqrt, "amplitude"), (lambda y: y + 1, "background")]
)
def test_readings_that_are_no_speckle_end_even_a_hopeless_search(work, spoil, cause):
    A, y, _ = problems.gaussian(600, 400, 80, signal="complex", equal=True)
    assert cause in solve(A, spoil(y), 80).message and work() < 0.1


def test_a_large_entry_behind_one_modulus_does_not_hide_amplitudes():
    def trial(rng):
        A, x = rng.choice(QPSK, (300, 60)), np.r_[1, 0.1 * normal(rng, (6,)), np.zeros(53)]
        result = solve(A, add_noise(abs(A @ x) ** 2, 30, rng) ** 0.5, 14)
        return "amplitude" in result.message

    assert count(trial, 20) >= 5


@pytest.mark.parametrize("make", [background, amplitudes])
def test_the_cause_is_found_for_a_published_method(rng, make):
    A, y, s, _, cause = make(rng)
    result = solve(A, y, s, method="htp")
    assert not result.success and cause in result.message


@pytest.mark.parametrize("snr", [None, 30])
def test_clipped_readings_are_recognised(work, snr):
    for seed in range(4):
        A, y, x = problems.gaussian(500, 400, 8, signal="complex", snr=snr, rng=seed)
        ceiling = np.quantile(y, 0.75)
        result = solve(A, np.minimum(y, ceiling), 8)
        assert result.success and relative_error(result.x, x) < (0.03 if snr else 1e-10)
        assert np.array_equal(result.outliers, np.flatnonzero(y >= ceiling))
        assert "100 readings are clipped" in result.message and work() < 0.1


def test_readings_that_are_equal_by_nature_are_not_clipped(rng):
    A = rng.random((200, 50)) < 0.85
    result = solve(A, (A[:, :3] @ [1, 0.7, 0.4]) ** 2, 3)
    assert fits_exactly(result) and not len(result.outliers)


@pytest.mark.parametrize("option", [{"support": np.arange(2, 50)}, {"signal": "real"}])
def test_a_signal_that_was_held_too_tightly(small, option):
    A, _, x = small
    result = solve(A, abs(A @ (x + np.roll(x, 20))) ** 2, 4, **option)
    assert not result.success and next(iter(option)) in result.message


def test_sound_data_get_no_false_advice(brief):
    for seed in range(6):
        A, y, _ = problems.gaussian(400, 90, 30, equal=True, snr=20, rng=seed)
        result = solve(A, y, 30, signal="real")
        assert result.status is Status.NO_FIT and "seems" not in result.message


def test_negative_decibels_are_no_fault(brief, small):
    A, y, _ = small
    db = 10 * np.log10(y) - 80
    assert 'data="db"' in solve(A, db, 2).message
    assert "seems" not in solve(A, db[::-1], 2, data="db").message


def test_less_time_does_not_hide_a_fault(clock, small):
    for ticks in range(2, 40, 3):
        assert not solve(small[0], small[1] + 0.2, 2, max_time=ticks).success


def test_a_noisy_failure_keeps_its_estimate_and_says_that_it_failed(brief):
    failures = 0
    for seed in range(12):
        A, y, _ = problems.gaussian(100, 300, 20, snr=3 - seed, rng=seed)
        result = solve(A, y, 20, signal="real")
        assert result.x.any() and result.success == ("fits the data" in result.message)
        failures += not result.success
    assert failures >= 10
