"""Arrays and arguments as users bring them."""

import signal
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import grahtp
from grahtp import Status, problems, solve
from grahtp.metrics import relative_error

both = pytest.mark.parametrize("method", ["auto", "grahtp"])


def unaligned(array):
    shifted = np.frombuffer(bytearray(array.nbytes + 1), array.dtype, offset=1).reshape(array.shape)
    shifted[...] = array
    return shifted


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@both
@pytest.mark.parametrize(
    ("gain", "size"), [(1e-6, 1), (255, 1), (200**-0.5, 1), (1, 1e20), (1, 1e-20)]
)
def test_scale_changes_nothing(small, method, gain, size):
    A, y, x = small
    result = solve(gain * A, (gain * size) ** 2 * y, 2, method=method)
    assert relative_error(result.x, size * x) < 1e-13
    assert result.nit == solve(A, y, 2, method=method).nit


@both
@pytest.mark.parametrize("gain", [1e-30, 1e30])
def test_extreme_scales_of_a_double_matrix(small, method, gain):
    A, y, x = small
    assert relative_error(solve(gain * A, y, 2, method=method).x, x / gain) < 1e-13


@both
@pytest.mark.parametrize(
    "form",
    [
        read_only,
        unaligned,
        np.asfortranarray,
        np.ndarray.tolist,
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
        lambda a: a.astype(a.dtype.newbyteorder()),
        lambda a: a.astype(np.result_type(a, np.longdouble)),
        np.ma.asarray,
    ],
)
def test_any_layout_gives_the_same_answer(small, method, form):
    A, y, x = small
    given = form(A), form(y)
    assert relative_error(solve(*given, 2, method=method).x, x) < 1e-13
    assert_array_equal(given[0], A)
    assert_array_equal(given[1], y)


@both
def test_integers_and_booleans_do_not_overflow(rng, method):
    A, x = rng.integers(-120, 120, (300, 50)), np.zeros(50)
    x[[1, 5]] = 1, 2
    y = (A @ x) ** 2
    assert relative_error(solve(A.astype("i1"), y.astype("i4"), 2, method=method).x, x) < 1e-13
    masks = A > 0
    found = solve(masks, ((masks @ x) ** 2).astype("u1"), 2, method=method, x0=x + 0.1 * (x > 0))
    assert relative_error(found.x, x) < 1e-13


@both
@pytest.mark.parametrize("order", "CF")
def test_single_precision_is_not_copied(method, order):
    A, y, x = problems.gaussian(8000, 1000, 5)
    A = np.asarray(A, np.complex64, order=order)
    tracemalloc.start()
    result = solve(A, y.astype(np.float32), 5, method=method, signal="real")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and relative_error(result.x, x) < 1e-6 and peak < 0.1 * A.nbytes


@pytest.mark.parametrize("shape", [(200, 1), (1, 200)])
def test_y_as_a_row_or_a_column(small, shape):
    A, y, x = small
    assert relative_error(solve(A, y.reshape(shape), 2).x, x) < 1e-13


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@both
@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda A, y: {"A": A.T}, r"\(50, 200\).*\(200,\).*transpose"),
        (lambda A, y: {"A": A[0]}, "must be a matrix"),
        (lambda A, y: {"A": A[:0], "y": y[:0]}, "must be a matrix"),
        (lambda A, y: {"A": None}, "A must be an array"),
        (lambda A, y: {"A": [[1, 2], [3]]}, "rectangular"),
        (lambda A, y: {"A": changed(A, (3, 7), np.nan)}, r"A\[3, 7\] is \(nan"),
        (lambda A, y: {"A": changed(np.asfortranarray(A), (199, 1), np.inf)}, r"A\[199, 1\]"),
        (lambda A, y: {"A": A * 1e200}, "rescale"),
        (lambda A, y: {"A": A * 1e-200}, "rescale"),
        (lambda A, y: {"y": y + 0j}, "intensities are real"),
        (lambda A, y: {"y": np.stack([y, y])}, "solve_many"),
        (lambda A, y: {"y": changed(y, 17, np.nan)}, r"y\[17\] is nan.*weights"),
        (lambda A, y: {"y": changed(y, 4, -np.inf)}, r"y\[4\] is -inf.*weights"),
        (lambda A, y: {"y": y + 5000, "data": "db"}, "too large"),
        (lambda A, y: {"s": -1}, "0 to 50"),
        (lambda A, y: {"s": 2.5}, "whole number"),
        (lambda A, y: {"s": 51}, "0 to 50"),
        (lambda A, y: {"s": True}, "whole number"),
        (lambda A, y: {"method": "grathp"}, "'auto', 'grahtp', 'htp'"),
        (lambda A, y: {"signal": "Real"}, "'real', 'complex'"),
        (lambda A, y: {"data": "dB"}, "'db'"),
        (lambda A, y: {"maxiter": 3}, "max_iter"),
        (lambda A, y: {"tol": -1}, "tol"),
        (lambda A, y: {"threads": 0}, "threads"),
        (lambda A, y: {"rng": "seed"}, "rng"),
        (lambda A, y: {"callback": 3}, "callback"),
        (lambda A, y: {"x0": np.ones(49)}, r"x0 must have shape \(50,\)"),
        (lambda A, y: {"weights": -np.ones(200)}, "negative"),
        (lambda A, y: {"weights": np.zeros(200)}, "every reading"),
        (lambda A, y: {"basis": np.eye(49)}, "basis"),
    ],
)
def test_bad_input_names_its_cause(small, method, edit, words):
    A, y, _ = small
    with pytest.raises((ValueError, TypeError), match=words):
        solve(**{"A": A, "y": y, "s": 2, "method": method, **edit(A, y)})


@both
def test_slightly_negative_readings(small, rng, method):
    A, y, x = small
    y = y + 0.1 * rng.standard_normal(200) - 0.05
    result = solve(A, y, 2, method=method)
    assert y.min() < 0 and result.success and relative_error(result.x, x) < 0.02


@both
def test_dark_readings_give_zero(small, method):
    result = solve(small[0], np.zeros(200), 2, method=method)
    assert result.success and not result.x.any() and result.residual == 0


def test_negative_readings_suggest_decibels(small):
    result = solve(small[0], -small[1], 2)
    assert not result.success and 'data="db"' in result.message


@pytest.mark.parametrize("method", ["auto", *grahtp.methods.PUBLISHED])
def test_too_few_readings_are_never_a_success(brief, small, method):
    A, y, _ = small
    result = solve(A[:20], y[:20], 15, method=method)
    assert not result.success and np.isfinite(result.x).all()


@both
def test_a_generous_s_gives_the_same_x(small, method):
    A, y, x = small
    result = solve(A, y, 8, method=method)
    assert relative_error(result.x, x) < 1e-13 and result.support.tolist() == [1, 5]


@pytest.mark.parametrize("method", ["auto", *grahtp.methods.PUBLISHED])
@pytest.mark.parametrize("column", ["zero", "twin"])
def test_degenerate_columns(small, method, column):
    A, _, x = small
    A[:, 9] = 0 if column == "zero" else A[:, 5]
    result = solve(A, abs(A @ x) ** 2, 3, method=method)
    assert np.isfinite(result.x).all() and len(result.support) <= 3
    assert result.residual < 1e-6 or method not in ("auto", "grahtp")


@both
def test_a_matrix_of_zeros_is_a_plain_failure(brief, small, method):
    result = solve(np.zeros((200, 50)), small[1], 2, method=method)
    assert not result.success and np.isfinite(result.x).all()


@both
def test_only_rows_of_zeros_in_use_is_a_plain_failure(brief, small, method):
    A, y, _ = small
    A[:100] = 0
    assert not solve(A, y, 2, method=method, weights=np.arange(200) < 100).success


@both
def test_a_real_start_for_a_complex_signal(small, method):
    A, y, x = small
    assert relative_error(solve(A, y, 2, method=method, x0=abs(x)).x, x) < 1e-13


@both
def test_amplitudes_passed_as_intensities(brief, small, method):
    A, y, x = small
    result = solve(A, np.sqrt(y), 2, method=method)
    assert not result.success and 'data="amplitude"' in result.message
    assert relative_error(solve(A, np.sqrt(y), 2, method=method, data="amplitude").x, x) < 1e-13
    assert relative_error(solve(A, 10 * np.log10(y), 2, method=method, data="db").x, x) < 1e-13


@both
@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iter": 1}, Status.MAX_ITER),
        ({"max_iter": 0}, Status.MAX_ITER),
        ({"max_time": 1.5}, Status.MAX_TIME),
        ({"callback": lambda step: step.nit == 2}, Status.CALLBACK),
        ({"callback": lambda step: next(iter(()))}, Status.CALLBACK),
    ],
)
def test_a_limit_gives_the_best_so_far(clock, method, limit, status):
    A, y, _ = problems.gaussian(800, 400, 20, rng=1)
    result = solve(A, y, 20, method=method, signal="real", **limit)
    assert (result.status, result.success) == (status, False)
    assert len(result.support) <= 20 and len(result.history) == result.nit
    assert result.residual == pytest.approx(
        np.linalg.norm(abs(A @ result.x) ** 2 - y) / np.linalg.norm(y)
    )
    assert result.residual <= result.history.residual.min(initial=np.inf) + 1e-12


def test_ctrl_c_interrupts_a_search():
    A, y, _ = problems.gaussian(2000, 200, 60)
    steps = []

    def interrupt(step):
        steps.append(step.nit)
        if step.nit == 20:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        solve(A, y, 60, callback=interrupt)
    assert steps[-1] == 20


def test_the_result(small):
    A, y, _ = small
    result = solve(A, y, 2)
    assert result.x[5] == pytest.approx(2) and result.x[5].imag == 0
    assert result.history.residual[-1] == result.residual and len(repr(result)) < 100
    with pytest.raises(AttributeError):
        result.success = False
