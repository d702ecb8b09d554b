"""Other signals that fit as well are named, or the answer is refused."""

import numpy as np
import pytest
from helpers import holds, on
from numpy.random import default_rng
from scipy import linalg

from grahtp import Status, problems, solve
from grahtp.metrics import relative_error
from grahtp.problems import add_noise, normal
from grahtp.sensing import CodedDiffraction, Fourier

QPSK = [1, 1j, -1, -1j]


def fits_exactly(result):
    return result.success and result.status is Status.CONVERGED and result.residual < 1e-10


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


@pytest.mark.slow
@pytest.mark.parametrize("make", TWINS)
def test_a_twin_is_named_under_noise(make):
    def trial(rng):
        A, y, s, options, name = make(rng)
        result = solve(A, add_noise(y, 30, rng), s, **options)
        return result.success and name in result.ambiguities

    assert holds(trial, rate=0.98, trials=30)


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
