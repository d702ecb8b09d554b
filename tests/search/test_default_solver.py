"""The default solver: few readings, odd matrices, real detectors and an honest verdict."""

import numpy as np
import pytest
from helpers import holds, on
from numpy.testing import assert_array_equal
from scipy import io, linalg, optimize, sparse

import grahtp
from grahtp import Status, problems, solve
from grahtp._engines import given
from grahtp.metrics import relative_error
from grahtp.problems import normal

SHAPE = 300, 256


def recovers(A, s, rng, signal="complex"):
    _, y, x = on(A, s, rng, signal)
    result = solve(A, y, s, signal=signal)
    return result.success and relative_error(result.x, x) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "signal", "s", "m"),
    [("complex", "real", 30, 400), ("complex", "complex", 20, 500), ("real", "real", 30, 500)],
)
def test_few_readings(matrix, signal, s, m):
    assert holds(
        lambda rng: recovers(normal(rng, (m, 3000), matrix), s, rng, signal), rate=0.98, trials=24
    )


MATRICES = {
    "QPSK": (lambda rng: rng.choice([1, 1j, -1, -1j], SHAPE), 10, "complex"),
    "signs": (lambda rng: rng.choice([-1, 1], SHAPE), 10, "real"),
    "0/1": (lambda rng: rng.random(SHAPE) < 0.5, 5, "real"),
    "column gains": (lambda rng: normal(rng, SHAPE) * np.logspace(-1, 1, 256), 10, "complex"),
    "row gains": (lambda rng: normal(rng, SHAPE) * np.logspace(-1, 1, 300)[:, None], 10, "complex"),
    "correlated": (lambda rng: normal(rng, SHAPE).cumsum(axis=1), 3, "complex"),
    "sparse": (
        lambda rng: sparse.csr_array(normal(rng, SHAPE) * (rng.random(SHAPE) < 0.2)),
        5,
        "real",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MATRICES)
def test_matrices_that_are_not_gaussian(name):
    make, s, signal = MATRICES[name]
    assert holds(lambda rng: recovers(make(rng), s, rng, signal), rate=0.98, trials=60)


@pytest.mark.slow
def test_a_large_matrix_with_nearly_equal_neighbours(rng):
    A = normal(rng, (600, 520)) @ linalg.cholesky(linalg.toeplitz(0.99 ** np.arange(520)))
    assert holds(lambda rng: recovers(A, 8, rng), rate=0.98, trials=60)


@pytest.mark.slow
def test_a_measured_fibre_and_a_radio_codebook(data):
    fibre = np.load(data / "fibre" / "transmission_matrix.npy")
    assert holds(lambda rng: recovers(fibre, 8, rng), rate=0.98, trials=60)
    beams = io.loadmat(data / "mmwave" / "random_probe_cb_16x16.mat")["cb"]
    codebook = beams[:150] @ np.kron(linalg.dft(16), linalg.dft(16))
    assert holds(lambda rng: recovers(codebook, 4, rng), rate=0.98, trials=60)


@pytest.mark.slow
@pytest.mark.parametrize("s", [3, 12, 30])
@pytest.mark.parametrize("snr", [None, 30])
def test_the_sparsity_is_found(s, snr):
    def trial(rng):
        A, y, x = problems.gaussian(1000, 30 * s + 100, s, equal=bool(snr), snr=snr, rng=rng)
        result = solve(A, y, signal="real")
        near = relative_error(result.x, x) < (0.02 if snr else 1e-12)
        return result.success and near and len(result.support) <= s + s // 10 * bool(snr)

    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.slow
def test_s_is_an_upper_bound_under_noise():
    def trial(rng):
        A, y, x = problems.gaussian(500, 400, 5, equal=True, snr=25, rng=rng)
        return np.array_equal(solve(A, y, 25, signal="real").support, np.flatnonzero(x))

    assert holds(trial, rate=0.85, trials=60)


def test_too_small_an_s_is_said(small):
    result = solve(*small[:2], 1)
    assert (result.status, result.success) == (Status.SPARSITY_LIMIT, False)
    assert result.support.tolist() == [5]


def test_a_compressible_photograph():
    A, y, x = problems.photograph(32, 900, None, sigma=0)
    result = solve(A, y, signal="real", basis=grahtp.Wavelet(x.shape))
    assert relative_error(result.x, x) < 0.12


def test_nonnegative_signals(brief, rng):
    A, x = normal(rng, (200, 500)), abs(problems.sparse_signal(500, 12, rng))
    y = abs(A @ x) ** 2
    assert relative_error(solve(A, y, 12, signal="nonnegative").x, x) < 1e-12
    assert solve(A, problems.add_noise(y, 15), signal="nonnegative").x.min() >= 0
    x[x.argmax()] *= -1
    signed = solve(A, abs(A @ x) ** 2, 12, signal="nonnegative")
    assert signed.x.min() >= 0 and not signed.success


@pytest.mark.parametrize("method", ["auto", "grahtp"])
@pytest.mark.parametrize("value", [-1, 2**31 - 1, np.nan])
def test_marked_pixels_are_as_if_deleted(small, rng, method, value):
    A, y, _ = small
    y, good = y + 0.05 * rng.standard_normal(200), np.arange(200) % 37 > 0
    deleted, spoilt = solve(A[good], y[good], 2, method=method), np.where(good, y, value)
    for result in (
        solve(A, spoilt, 2, weights=good, method=method),
        solve(A, np.ma.array(spoilt, mask=~good), 2, method=method),
    ):
        assert relative_error(result.x, deleted.x) < 1e-9
        assert result.residual == pytest.approx(deleted.residual)


@pytest.mark.parametrize("value", [-1, 0, 65535, 2**63])
def test_unmarked_pixels_are_set_aside(small, value):
    A, y, x = small
    y[[3, 50, 77]] = value
    result = solve(A, y, 2, weights=np.arange(200) > 0)
    assert result.success and relative_error(result.x, x) < 1e-12
    assert result.outliers.tolist() == [3, 50, 77] and " 3 " in result.message


def test_clipped_readings(small):
    A, y, x = small
    assert relative_error(solve(A, np.minimum(y, 5), 2, weights=y < 5).x, x) < 1e-12


@pytest.mark.parametrize("offset", [0, 3, -3, 1000])
def test_a_background(small, offset):
    A, y, x = small
    result = solve(A, y + offset, 2, fit_background=True)
    assert result.success and relative_error(result.x, x) < 1e-10
    assert result.background == pytest.approx(offset, abs=1e-8)


def test_one_column_of_flat_light_beside_a_background(brief):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A, y, _ = on(rng.choice([1, 1j, -1, -1j], (64, 8)), 3, rng)
        result = solve(A, rng.poisson(100 * y), 1, fit_background=True)
        assert len(result.support) <= 1 and np.isfinite(result.residual)


def test_a_forgotten_background_is_fitted(brief, small):
    result = solve(small[0], small[1] + 3, 2)
    assert result.success and result.fitted == {"background": pytest.approx(3)}


NOISES = {
    "counts": ({}, lambda mu, rng: rng.poisson(mu), lambda mu, y: mu - y * np.log(mu)),
    "poisson": (
        {"noise": "poisson"},
        lambda mu, rng: rng.poisson(1.7 * mu) / 1.7,
        lambda mu, y: mu - y * np.log(mu),
    ),
    "weighted": (
        {"noise": "gaussian", "weights": np.linspace(0.1, 1, 200)},
        lambda mu, rng: mu + rng.normal(0, 0.3, 200),
        lambda mu, y: np.linspace(0.1, 1, 200) * (mu - y) ** 2,
    ),
    "amplitude": (
        {"noise": "gaussian", "data": "amplitude"},
        lambda mu, rng: mu**0.5 + rng.normal(0, 0.2, 200),
        lambda mu, y: (mu**0.5 - y) ** 2,
    ),
    "db": (
        {"noise": "gaussian", "data": "db"},
        lambda mu, rng: 10 * np.log10(mu) + rng.normal(0, 1, 200),
        lambda mu, y: (10 * np.log10(mu) - y) ** 2,
    ),
}


@pytest.mark.parametrize("name", NOISES)
def test_the_last_fit_is_maximum_likelihood(small, rng, name):
    (A, mu, x), (options, spoil, cost) = small, NOISES[name]
    y = spoil(mu, rng)
    best = optimize.minimize(
        lambda p: cost(abs(A[:, [1, 5]] @ [p[0] + 1j * p[1], p[2]]) ** 2, y).sum(), [0, -1, 2]
    ).x
    result = solve(A, y, 2, **options)
    distance = np.linalg.norm(result.x[[1, 5]] - [best[0] + 1j * best[1], best[2]])
    assert result.success and distance < 0.05 * np.linalg.norm(
        grahtp.metrics.align(result.x, x) - x
    )


@pytest.mark.slow
def test_decibels_from_an_imperfect_radio():
    def trial(rng):
        beams, x = rng.choice([1, 1j, -1, -1j], (150, 64)), np.zeros(64, complex)
        x[rng.choice(64, 3, replace=False)] = np.array([1, 0.5, 0.3]) * np.exp(6j * rng.random(3))
        real_beams = beams * np.exp(0.2j * rng.standard_normal(beams.shape))
        rss = 20 * np.log10(abs(real_beams @ linalg.dft(64) @ x)) + rng.normal(-70, 3, 150)
        result = solve(beams, rss.round(), 3, basis=linalg.dft(64), data="db")
        return abs(result.coef).argmax() == abs(x).argmax()

    assert holds(trial, rate=0.98, trials=60)


def test_noise_alone_does_not_prolong_the_search(monkeypatch):
    monkeypatch.setattr(given, "applies", lambda *_: pytest.fail("it went on"))
    for snr in (10, 40):
        A, y, x = problems.gaussian(1000, 1000, 10, snr=snr)
        result = solve(A, y, 10, signal="real")
        told = grahtp.kernels.gauss_newton_step(A, y, x, steps=8)
        assert result.status is Status.NOISE_FLOOR and result.success is True
        assert relative_error(result.x, x) < 2 * relative_error(told, x)


@pytest.mark.parametrize("snr", [None, 20])
@pytest.mark.parametrize("s", [30, None])
def test_hopeless_problems_are_called_failures(brief, snr, s):
    for seed in range(3):
        A, y, _ = problems.gaussian(400, 90, 30, equal=True, snr=snr, rng=seed)
        result = solve(A, y, s, signal="real")
        assert not result.success and "More readings" in result.message


def test_the_default_effort_is_bounded_and_repeatable(rng):
    A, y = normal(rng, (40, 30)), rng.exponential(size=40)
    first, second = solve(A, y, 4), solve(A, y, 4)
    assert (first.status, first.nit) == (Status.NO_FIT, second.nit)
    assert_array_equal(first.x, second.x)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (2, 2), (6, 2), (7, 3)])
@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("s", [1, None])
def test_tiny_problems(brief, rng, shape, kind, s):
    A = normal(rng, shape, kind)
    result = solve(A, abs(2 * A[:, 0]) ** 2, s)
    assert result.residual < 1e-12
    assert result.success == (shape[0] > 1)
