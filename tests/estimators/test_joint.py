"""Terms that the user states: a reference, a detector and modes, with every prior and option."""

import numpy as np
import pytest
import pywt.data
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import grahtp
from grahtp import Status, plot, problems, solve, solve_many
from grahtp.metrics import relative_error
from grahtp.priors import Image
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier

QPSK = [1, 1j, -1, -1j]


def binning(rows):
    return sparse.kron(sparse.eye(rows // 2), [[1, 1]]).tocsr()


def signals(rng, prior, count=1):
    """A matrix with 12 readings for each dense unknown, some signals, and their options."""
    if prior == "image":
        photographs = (pywt.data.camera(), pywt.data.ascent())[:count]
        x = np.array([one[::32, ::32].ravel() / 150 for one in photographs])
        options = {"prior": Image((16, 16)), "signal": "real"}
        return CodedDiffraction(rng.choice(QPSK, (12, 16, 16))), x, options
    if prior == "dense":
        return normal(rng, (384, 32)), 3 * normal(rng, (count, 32)), {"prior": "dense"}
    x = [problems.sparse_signal(100, 4, rng, "complex", equal=True) for _ in range(count)]
    return normal(rng, (400, 100)), 20 * np.array(x) / np.linalg.norm(x[0]), {"s": 4}


def up_to_mixing(found, true):
    found = found.reshape(len(true), -1)
    mixing = linalg.polar(true @ found.conj().T)[0]
    return np.linalg.norm(mixing @ found - true) / np.linalg.norm(true)


def is_at_its_noise(result, error):
    fits = result.success and result.noise.chi_squared == pytest.approx(1, abs=0.3)
    return fits and 0.4 < error / result.expected_error < 2


every_prior = pytest.mark.parametrize("prior", ["sparse", "dense", "image"])


@every_prior
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_binned_readings(rng, prior, form):
    A, (x,), options = signals(rng, prior)
    D = binning(A.shape[0])
    result = solve(A, rng.poisson(D @ abs(A @ x) ** 2), detector=form(D.toarray()), **options)
    assert is_at_its_noise(result, relative_error(result.x.ravel(), x)) and not result.fitted


@pytest.mark.parametrize("prior", ["sparse", "dense"])
def test_five_wavelengths(rng, prior):
    _, (x,), options = signals(rng, prior)
    paths = rng.uniform(0, 3, (500, len(x)))
    A = np.vstack([np.exp(2j * np.pi * paths / ratio) for ratio in np.linspace(0.9, 1.1, 5)])
    D = sparse.hstack([sparse.eye(500)] * 5)
    exact = solve(aslinearoperator(A), D @ abs(A @ x) ** 2, detector=D, **options)
    assert exact.status is Status.CONVERGED and relative_error(exact.x, x) < 1e-9
    result = solve(A, rng.poisson(D @ abs(A @ x) ** 2), detector=D, **options)
    assert is_at_its_noise(result, relative_error(result.x, x))


def test_a_binned_pattern_of_an_object(rng):
    x, A = problems.outlined(pywt.data.aero(), 14, 20), Fourier((20, 20), (80, 80))
    D = sparse.kron(binning(80), binning(80))
    x *= 30 / np.linalg.norm(x)
    y = rng.poisson(D @ abs(A @ x.ravel()) ** 2).reshape(40, 40)
    result = solve(A, y, prior="compact", signal="nonnegative", detector=D)
    assert result.success and relative_error(result.x, x, "subpixel") < 0.05
    assert plot.summary(result, A, y, detector=D).axes[0].images[0].get_array().shape == (40, 40)


@every_prior
@pytest.mark.parametrize("told", [2, None])
def test_two_polarisations(rng, prior, told):
    A, x, options = signals(rng, prior, 2)
    if not told and prior == "sparse":
        options = {"s": 8}
    result = solve(A, rng.poisson(sum(abs(A @ mode) ** 2 for mode in x)), modes=told, **options)
    assert result.fitted == {"modes": 2} and "mixing" in result.ambiguities
    assert is_at_its_noise(result, up_to_mixing(result.modes, x))
    first, second = result.modes.reshape(2, -1)
    assert np.array_equal(result.modes[0], result.x)
    assert abs(np.vdot(first, second)) < 1e-8 * np.vdot(second, second).real
    assert np.linalg.norm(first) >= np.linalg.norm(second)


@every_prior
@pytest.mark.parametrize("one_value", [False, True])
def test_a_known_reference_fixes_the_phase(rng, prior, one_value):
    A, (x,), options = signals(rng, prior)
    x, reference = -x, 9 * normal(rng, (1,) if one_value else A.shape[:1])
    result = solve(A, rng.poisson(abs(A @ x + reference) ** 2), reference=reference, **options)
    error = np.linalg.norm(result.x.ravel() - x) / np.linalg.norm(x)
    assert is_at_its_noise(result, error) and not result.fitted and not result.ambiguities


def test_an_image_from_fewer_sums_than_pixels_has_a_true_error_bar(rng):
    x, A = pywt.data.camera()[::32, ::32] / 100, CodedDiffraction(rng.choice(QPSK, (1, 16, 16)))
    D, reference = binning(256), 60 * normal(rng, (256,))
    y = rng.poisson(D @ abs(A @ x.ravel() + reference) ** 2)
    result = solve(A, y, prior="image", signal="real", detector=D, reference=reference)
    assert 0.5 < relative_error(result.x, x) / result.expected_error < 2


def test_forced_terms_are_reported_even_if_absent(small):
    A, y, x = small
    result = solve(A, y, 2, fit=("background", "reference", "power", "blur"))
    assert result.success and relative_error(result.x, x) < 1e-6
    assert_allclose(result.fitted.pop("power"), 1, atol=1e-6)
    assert result.fitted == pytest.approx({"background": 0, "reference": 0, "blur": 0}, abs=0.2)


def test_none_keeps_other_terms_out(small):
    A, _, x = small
    y = abs(A @ x + 0.3) ** 2 + 1
    assert list(solve(A, y, 2, fit="background").fitted) == ["background", "reference"]
    assert list(solve(A, y, 2, fit=("background", "none")).fitted) == ["background"]


def test_a_term_that_the_signal_can_imitate_is_no_success(rng):
    A, (x,), options = signals(rng, "dense")
    A[:, 0] = 1
    assert not solve(A, rng.poisson(abs(A @ x + 5) ** 2), fit="reference", **options).success


@pytest.fixture
def summed(rng):
    """A sparse problem with a detector and a reference, and a call that solves it."""
    A, (x,), _ = signals(rng, "sparse")
    known = {"detector": binning(400), "reference": 5j}
    y = known["detector"] @ abs(A @ x + 5j) ** 2
    return A, y, x, known


@pytest.mark.parametrize(
    "option",
    ["weights", "mask", "background", "sigma", "amplitude", "db", "support", "basis", "x0", "no s"],
)
def test_stated_terms_go_with_every_option(rng, summed, option):
    A, y, x, known = summed
    bad, mixing = np.arange(200) % 9 == 0, linalg.orth(normal(rng, (100, 100)))
    changes = {
        "weights": {"y": np.where(bad, np.nan, y), "weights": ~bad * rng.uniform(1, 2, 200)},
        "mask": {"y": np.ma.masked_array(y + bad, bad)},
        "background": {"y": y + np.arange(200), "background": np.arange(200)},
        "sigma": {"sigma": 0.1},
        "amplitude": {"y": y**0.5, "data": "amplitude"},
        "db": {"y": 10 * np.log10(y), "data": "db"},
        "support": {"support": (x != 0) | (np.arange(100) < 30)},
        "basis": {"A": A @ mixing.conj().T, "basis": mixing},
        "x0": {"x0": 1.1 * x},
        "no s": {"s": None},
    }
    result = solve(**{"A": A, "y": y, "s": 4} | known | changes[option])
    assert result.success and not result.fitted
    assert_allclose(result.coef, x, atol=1e-7)


@pytest.mark.parametrize("prior", ["sparse", "dense"])
@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 1}, {"max_time": 0}])
def test_limits_give_a_result(summed, prior, limit):
    A, y, _, known = summed
    result = solve(A, y, prior=prior, modes=2, **known, **limit)
    assert not result.success and result.x.shape == (100,)


def test_a_batch_with_stated_terms(summed):
    A, y, x, known = summed
    weights = np.arange(200) > 0
    *good, bad = solve_many(A, [y, y + 3, y * np.nan], 4, weights=weights, **known)
    assert [list(result.fitted) for result in good] == [[], ["background"]]
    assert all(np.allclose(result.x, x) for result in good) and bad.status is Status.BAD_FRAME


def test_a_reference_alone_gives_zero(summed):
    A, _, _, known = summed
    result = solve(A, np.full(200, 50.0), 4, **known)
    assert result.success and abs(result.x).max() < 1e-9


def test_a_bad_entry_of_a_is_not_hidden_by_the_weight_of_another_reading(small):
    A, y, _ = small
    A[0] = np.nan
    with pytest.raises(ValueError, match=r"A\[0"):
        solve(A, y, 2, detector=np.eye(200)[::-1], weights=np.arange(200) > 0)


def test_the_picture_of_a_fit_has_every_term(summed):
    A, y, _, known = summed
    drift = np.exp(np.linspace(-0.3, 0.3, 200))
    y = y * drift / drift.mean() + 40
    result = solve(A, y, 4, **known)
    seen, fitted = grahtp.plot.fit(result, A, y, **known).lines[-1].get_data()
    assert list(result.fitted) == ["background", "power"]
    assert_allclose(fitted, seen, rtol=1e-6)
