"""prior="dense": one frame, a stack of them, and a solver that has to find out for itself."""

import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from helpers import holds
from numpy.testing import assert_allclose, assert_array_equal
from operators import OPERATORS, QPSK
from scipy import linalg, ndimage, optimize
from scipy.sparse.linalg import aslinearoperator

import grahtp
from grahtp import Status, problems, solve_many
from grahtp._problem.budget import Budget
from grahtp.metrics import align, relative_error
from grahtp.priors import Dense
from grahtp.problems import add_noise, normal
from grahtp.sensing import CodedDiffraction, least_squares

solve = partial(grahtp.solve, prior="dense")


def phases(rng, m, n):
    return np.exp(2j * np.pi * rng.random((m, n)))


def frames(A, rng, k, photons=None):
    X = normal(rng, (k, A.shape[1]))
    if photons:
        X *= np.sqrt(photons / np.mean(abs(X @ A.T) ** 2))
    Y = abs(X @ A.T) ** 2
    return rng.poisson(Y) if photons else Y, X


def errors(results, X, ambiguity="phase"):
    return np.array([relative_error(r.x, x, ambiguity) for r, x in zip(results, X, strict=True)])


@pytest.fixture
def dense(rng):
    A, x = normal(rng, (240, 40)), normal(rng, (40,))
    return A, abs(A @ x) ** 2, x


# ---- Recovery ----


@pytest.mark.parametrize(("ratio", "least"), [(2.5, 30), (2.2, 24)])
def test_few_readings(rng, ratio, least):
    A = phases(rng, int(128 * ratio), 128)
    Y, X = frames(A, rng, 30)
    results = solve_many(A, Y, prior="dense")
    right = errors(results, X) < 1e-10
    assert right.sum() >= least and [r.success for r in results] == right.tolist()


@pytest.mark.parametrize("dtype", [bool, float, complex])
def test_real_patterns_leave_the_conjugate_open(rng, dtype):
    A = (rng.random((192, 64)) < 0.5).astype(dtype)
    Y, X = frames(A, rng, 12)
    results = solve_many(A, Y, prior="dense", signal="complex")
    assert errors(results, X, "conjugate").max() < 1e-10
    assert all(r.success and r.ambiguities == ("conjugate",) for r in results)


@pytest.mark.parametrize("photons", [None, 2000])
def test_a_few_complex_patterns_settle_it(rng, photons):
    A = np.vstack([rng.choice([0.0, 1.0], (256, 48)), phases(rng, 6, 48)])
    Y, X = frames(A, rng, 16, photons)
    results = solve_many(A, Y, prior="dense")
    assert errors(results, X).max() < (0.06 if photons else 1e-10)
    assert all(r.success and not r.ambiguities and not len(r.outliers) for r in results)


@pytest.mark.parametrize("name", [name for name in OPERATORS if "Fourier" not in name])
@pytest.mark.parametrize("factored", [True, False])
def test_every_kind_of_matrix(rng, monkeypatch, name, factored):
    monkeypatch.setattr(least_squares, "MOST_FACTORED_ENTRIES", 2**25 * factored)
    A, x = OPERATORS[name](rng), normal(rng, (64,)) * (np.arange(64) % 3 > 0)
    result = solve(A, abs(np.asarray(A @ x)) ** 2, support=x != 0)
    assert result.success and relative_error(result.coef, x) < (1e-5 if "single" in name else 1e-11)


@pytest.mark.parametrize("signal", ["real", "nonnegative"])
@pytest.mark.parametrize("matrix", ["real", "complex"])
@pytest.mark.parametrize("snr", [None, 30])
def test_real_signals(rng, signal, matrix, snr):
    A, x = normal(rng, (200, 60), matrix), rng.standard_normal(60)
    x = np.maximum(x, 0) if signal == "nonnegative" else x
    y = abs(A @ x) ** 2
    result = solve(A, add_noise(y, snr) if snr else y, signal=signal)
    assert result.success and relative_error(result.x, x) < (0.05 if snr else 1e-12)
    assert result.x.dtype == float and (signal == "real" or result.x.min() >= 0)


def test_a_basis_of_a_few_modes(rng):
    A, modes, coef = normal(rng, (80, 300)), rng.random((300, 10)), normal(rng, (10,))
    result = solve(A, add_noise(abs(A @ modes @ coef) ** 2, 30), basis=modes)
    error = relative_error(result.x, modes @ coef)
    assert result.success and result.coef.shape == (10,) and 0.4 < error / result.expected_error < 2


@pytest.mark.parametrize(("gain", "size"), [(1e-6, 1), (1e-30, 1e30), (1, 1e-20), (1e25, 1e20)])
@pytest.mark.parametrize("form", [np.asarray, "coded"])
def test_any_scale(rng, gain, size, form):
    A = CodedDiffraction(gain * rng.choice(QPSK, (4, 256))) if form == "coded" else None
    A = A or gain * normal(rng, (200, 40))
    x = size * normal(rng, (A.shape[1],))
    assert relative_error(solve(A, abs(A @ x) ** 2).x, x) < 1e-12


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_few_entries(rng, n):
    A, x = normal(rng, (8 * n, n)), normal(rng, (n,))
    result = solve(A, abs(A @ x) ** 2)
    assert result.success and relative_error(result.x, x) < 1e-12


# ---- Noise and faults ----


def test_the_fit_is_the_likeliest_one(rng):
    A = phases(rng, 160, 32)
    (y,), (x,) = frames(A, rng, 1, photons=200)

    def cost(parts):
        light = abs(A @ parts.view(complex)) ** 2
        return np.sum(light - y * np.log(light))

    result, best = solve(A, y), optimize.minimize(cost, x.view(float)).x.view(complex)
    assert relative_error(result.x, best) < 0.15 * relative_error(best, x)
    assert result.noise.model == "poisson" and 0.7 < result.noise.chi_squared < 1.3


ERROR_BARS = {
    "photons": (lambda rng: phases(rng, 256, 64), None),
    "even noise": (lambda rng: normal(rng, (400, 64)), 30),
    "0/1": (lambda rng: rng.choice([0.0, 1.0], (512, 64)), None),
    "column gains": (lambda rng: normal(rng, (400, 64)) * np.geomspace(0.3, 3, 64), None),
}


@pytest.mark.parametrize("name", ERROR_BARS)
def test_error_bars(rng, name):
    make, snr = ERROR_BARS[name]
    Y, X = frames(A := make(rng), rng, 40, None if snr else 2000)
    Y = [add_noise(y, snr, rng) for y in Y] if snr else Y
    results = solve_many(A, Y, prior="dense", signal="complex")
    assert all(result.success for result in results)
    ratios = errors(results, X, "conjugate") / [r.expected_error for r in results]
    pairs = zip(results, X, strict=True)
    scores = np.array([abs(align(r.x, x, "conjugate") - x) / r.stderr for r, x in pairs])
    assert 0.85 < np.median(ratios) < 1.2
    assert all(0.8 < np.sqrt(np.mean(half**2)) < 1.3 for half in np.hsplit(scores, 2))


def test_stated_noise(dense, rng):
    A, y, x = dense
    noisy = y + 0.5 * rng.standard_normal(len(y))
    assert solve(A, noisy, sigma=0.5).success
    assert solve(A, noisy, sigma=0.1).status is Status.MODEL_ERROR
    planned = solve(A, y, sigma=0.5)
    assert planned.status is Status.CONVERGED
    assert 0.6 < planned.expected_error / relative_error(solve(A, noisy).x, x) < 1.6


def test_the_detector(dense):
    A, y, x = dense
    spoilt, top = y.copy(), np.quantile(y, 0.9)
    spoilt[[3, y.argmax()]] = 1e4 * y.mean(), 0
    for readings, options, outliers in [
        (np.sqrt(y), {"data": "amplitude"}, 0),
        (10 * np.log10(y), {"data": "db"}, 0),
        (y + 30, {"background": 30}, 0),
        (y + 30, {"fit_background": True}, 0),
        (np.where(np.arange(240) % 9, y, np.nan), {"weights": np.arange(240) % 9}, 0),
        (spoilt, {}, 2),
        (np.minimum(y, top), {}, 24),
    ]:
        result = solve(A, readings, **options)
        assert result.success and relative_error(result.x, x) < 1e-10, options
        assert len(result.outliers) == outliers


def test_a_fault_is_named(dense, rng):
    A, y, x = dense
    masks = rng.choice([0.0, 1.0], (320, 40))
    for result, advice in [
        (solve(A, np.sqrt(y)), 'data="amplitude"'),
        (solve(A, y + 2 * y.mean(), fit="none"), 'fit="background"'),
        (solve(masks, abs(masks @ x) ** 2, fit="none"), 'signal="complex"'),
        (solve(A, y, support=range(30)), "outside the support"),
    ]:
        assert result.status is Status.MODEL_ERROR and advice in result.message


OPEN = {
    "too few": lambda rng: normal(rng, (78, 40)),
    "low rank": lambda rng: normal(rng, (240, 39)) @ normal(rng, (39, 40)),
    "repeated": lambda rng: np.tile(normal(rng, (60, 40)), (4, 1)),
    "two polarisations": lambda rng: linalg.block_diag(*normal(rng, (2, 120, 20))),
    "Fourier": lambda rng: grahtp.sensing.Fourier(40, 160),
}


@pytest.mark.parametrize("name", OPEN)
def test_readings_that_leave_x_open(rng, name):
    A, x = OPEN[name](rng), normal(rng, (40,))
    result = solve(A, abs(A @ x) ** 2)
    assert result.status is Status.UNDERDETERMINED and "Lower s" not in result.message
    assert not solve(A, add_noise(abs(A @ x) ** 2, 40)).success


def test_the_null_space_of_an_operator(rng, monkeypatch):
    monkeypatch.setattr(least_squares, "MOST_FACTORED_ENTRIES", 0)
    A = aslinearoperator(OPEN["low rank"](rng)[:, :30] @ normal(rng, (30, 40)))
    assert solve(A, abs(A @ normal(rng, (40,))) ** 2).status is Status.UNDERDETERMINED


@pytest.mark.slow
def test_a_false_minimum_with_few_readings_to_spare_is_no_success():
    def deceives(rng):
        A, x = rng.standard_normal((50, 40)), rng.standard_normal(40)
        result = solve(A, (abs(A @ x) + 0.3 * rng.standard_normal(50)) ** 2)
        return result.success and relative_error(result.x, x) > 0.4

    assert holds(lambda rng: not deceives(rng), rate=0.95, trials=60)


@pytest.mark.slow
def test_a_rugged_landscape_needs_more_than_one_agreement():
    def deceives(rng):
        A, x = grahtp.sensing.Fourier((5, 5), (10, 10)), normal(rng, (5, 5))
        result = solve(A, add_noise(abs(A @ x) ** 2, 25, rng))
        return result.success and relative_error(result.x, x, "fourier") > 0.4

    assert holds(lambda rng: not deceives(rng), rate=0.9, trials=81)


def test_readings_of_another_matrix(dense, rng):
    result = solve(dense[0], rng.permutation(dense[1]))
    assert not result.success and np.isfinite(result.x).all()


def test_dark_pixels_are_soon_given_up(rng):
    A = phases(rng, 256, 64)
    (dark,), _ = frames(A, rng, 1, photons=0.5)
    drowned, unlit = solve_many(A, [dark, 100 + rng.standard_normal(256)], prior="dense")
    assert not drowned.success and "drowns" in drowned.message and drowned.nit < 20
    assert not unlit.success and unlit.nit < 100


def pupil(rng, blur=0.0, photons=1e6, **options):
    u, v = np.meshgrid(*[np.arange(-16, 16) / 7] * 2)
    inside = u**2 + v**2 <= 1
    x = inside * np.exp(1.5j * (u * v + u**3 - v * (u**2 + v**2)))
    A = CodedDiffraction(np.exp(np.multiply.outer([-4j, 0, 4j], u**2 + v**2)), centered=True)
    x *= np.sqrt(photons / inside.sum() / 1024)
    y = ndimage.gaussian_filter(abs(A @ x).reshape(3, 32, 32) ** 2, (0, blur, blur))
    return solve(A, rng.poisson(y), support=inside, **options), x


def test_a_pupil(rng):
    result, x = pupil(rng)
    assert result.success and not len(result.outliers) and result.noise.chi_squared < 1.2
    assert 0.6 < relative_error(result.x, x) / result.expected_error < 1.5


def test_a_pupil_whose_frames_fit_only_roughly(rng):
    result, x = pupil(rng, blur=0.45, fit="none")
    assert result.success and "not noise" in result.message and not len(result.outliers)
    assert relative_error(result.x, x) < min(0.12, 1.5 * result.expected_error)
    result, _ = pupil(rng, blur=0.8, fit="none")
    assert result.status is Status.MODEL_ERROR and "starts agree" in result.message
    assert not pupil(rng, blur=1.6, fit="none")[0].success


# ---- Limits and starts ----


def test_limits(dense, clock):
    (A, y, x), seen = dense, []
    whole = solve(A, y, callback=seen.append)
    assert len(seen) == whole.nit and relative_error(seen[-1].x, x) < 1e-12
    for options, status in [
        ({"max_iter": 0}, Status.MAX_ITER),
        ({"max_iter": 2}, Status.MAX_ITER),
        ({"max_time": 8}, Status.MAX_TIME),
        ({"callback": lambda step: True}, Status.CALLBACK),
    ]:
        result = solve(A, y, **options)
        assert result.status is status and not result.success
        assert result.residual == pytest.approx(
            linalg.norm(abs(A @ result.x) ** 2 - y) / linalg.norm(y), rel=1e-3
        )
    assert 1e-12 < solve(A, y, tol=1e-3).residual <= 1e-3


def test_less_time_never_hides_a_twin(rng):
    A = OPEN["two polarisations"](rng)
    y = abs(A @ normal(rng, (40,))) ** 2
    assert not any(solve(A, y, max_iter=most).success for most in range(1, 20))


def test_a_start_needs_hardly_more_readings_than_unknowns(rng):
    A, x = normal(rng, (134, 64)), normal(rng, (64,))
    result = solve(A, abs(A @ x) ** 2, x0=problems.nearby(x, 0.01), max_iter=30)
    assert result.success and relative_error(result.x, x) < 1e-10


def test_what_does_not_go_with_it(dense):
    for options, words in [({"s": 3}, "cannot go with"), ({"method": "htp"}, "cannot honour")]:
        with pytest.raises(ValueError, match=words):
            solve(*dense[:2], **options)


# ---- Stacks ----


def test_a_stack_gives_each_frame_its_own_answer(rng):
    A = phases(rng, 200, 40)
    Y, X = frames(A, rng, 9, photons=500)
    Y, weights = Y.astype(float), rng.random(Y.shape) > 0.05
    Y[2], Y[4, 7], weights[4], Y[6] = 0, np.nan, True, rng.permutation(Y[6])
    results = solve_many(A, Y, prior=Dense(), weights=weights, threads=1)
    assert results[4].status is Status.BAD_FRAME and not results[6].success
    assert results[2].success and not results[2].x.any()
    for k in (0, 1, 3, 5, 7, 8):
        alone = solve(A, Y[k], weights=weights[k])
        assert results[k].success and relative_error(results[k].x, alone.x) < 0.01
        assert_allclose(results[k].stderr, alone.stderr, rtol=0.15)


@pytest.mark.parametrize("pool", [None, ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_is_factored_once(rng, monkeypatch, pool):
    A, calls, eigenpairs = phases(rng, 120, 30), [], least_squares._eigenpairs
    Y, X = frames(A, rng, 40)

    def once(lines):
        assert not calls
        return calls.append(1) or eigenpairs(lines)

    monkeypatch.setattr(least_squares, "_eigenpairs", once)
    monkeypatch.setattr(grahtp._batch, "MOST_STACKED", 8)
    options = {"prior": "dense", "threads": 2, "weights": np.arange(120) != 5}
    if pool is None:
        results = solve_many(A, iter(Y), **options)
    else:
        with pool(2) as executor:
            results = solve_many(A, Y, executor=executor, **options)
    assert calls and errors(results, X).max() < 1e-12


def test_a_frame_that_spends_its_effort_fails_alone(rng, monkeypatch):
    monkeypatch.setattr(Budget, "total", 1.0)
    Y, _ = frames(A := phases(rng, 200, 40), rng, 2)
    good, bad = solve_many(A, [Y[0], rng.permutation(Y[1])], prior="dense", threads=1)
    assert good.success and bad.status is Status.NO_FIT


@pytest.mark.parametrize("threads", [1, 2])
def test_frames_may_come_in_one_buffer(rng, threads):
    A, buffer = phases(rng, 120, 30), np.empty(120)
    Y, X = frames(A, rng, 6)
    source = (np.copyto(buffer, y) or buffer for y in Y)
    assert errors(solve_many(A, source, prior="dense", threads=threads), X).max() < 1e-12


def test_frames_with_a_limit_are_taken_one_by_one(rng):
    A = phases(rng, 120, 30)
    Y, X = frames(A, rng, 3)
    assert [r.nit for r in solve_many(A, Y, prior="dense", max_iter=2)] == [2, 2, 2]
    assert errors(solve_many(A, Y, prior="dense", x0="previous"), X).max() < 1e-12


def test_memory_does_not_grow_with_the_frames(rng, monkeypatch):
    monkeypatch.setattr(grahtp._batch, "MOST_STACKED", 8)
    A, peaks = phases(rng, 2000, 8), []
    (y,), _ = frames(A, rng, 1, photons=500)
    for k in (50, 200):
        tracemalloc.start()
        solve_many(A, (y.copy() for _ in range(k)), prior="dense", threads=2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.4 * peaks[0]


# ---- No prior and no s ----


@pytest.mark.parametrize("snr", [None, 30])
@pytest.mark.parametrize(("m", "n"), [(330, 128), (512, 128), (120, 24)])
def test_the_solver_finds_out_that_x_is_dense(m, n, snr):
    A, y, x = problems.gaussian(n, m, n, signal="complex", snr=snr)
    result = grahtp.solve(A, y)
    assert result.success and "not sparse" in result.message
    assert_array_equal(result.support, np.arange(n))
    assert relative_error(result.x, x) < (0.12 if snr else 1e-12)


@pytest.mark.parametrize("snr", [None, 35])
def test_many_nonzeros_are_still_sparse(snr):
    A, y, x = problems.gaussian(128, 512, 60, signal="complex", equal=True, snr=snr)
    result = grahtp.solve(A, y)
    assert result.success and set(np.flatnonzero(x)) <= set(result.support)
    assert len(result.support) <= (72 if snr else 60)  # with noise, 62 to 70 by the seed


def test_a_sparse_prior_stays_sparse(brief):
    A, y, _ = problems.gaussian(128, 330, 128, signal="complex")
    assert not grahtp.solve(A, y, prior="sparse").success


@pytest.mark.parametrize("photons", [0, 1000])
def test_a_batch_fits_two_modes_together(rng, photons):
    A, x = problems.normal(rng, (300, 24)), problems.normal(rng, (6, 2, 24)) * [[1], [0.6]]
    Y = (abs(x @ A.T) ** 2).sum(axis=1)
    scale = photons / Y.mean() or 1
    Y = rng.poisson(scale * Y) if photons else Y
    together = grahtp.solve_many(A, Y, prior="dense", modes=2, fit="none")
    for result, y in zip(together, Y, strict=True):
        joint = grahtp.solve(A, y, prior="dense", modes=2)
        assert result.success and result.ambiguities == ("mixing",)
        errors = [relative_error(*pair) for pair in zip(result.modes, joint.modes, strict=True)]
        assert max(errors) < (0.01 if photons else 1e-8)
        assert not photons or 0.7 < result.expected_error / joint.expected_error < 1.4


def test_a_false_minimum_of_barely_enough_exact_readings_is_no_success():
    rng = np.random.default_rng([16180, 2, 250, 0])
    A = rng.choice([0.0, 1.0], (640, 256))
    Y, X = (part[[4, 6, 7, 14]] for part in frames(A, rng, 16))
    results = solve_many(A, Y, prior="dense", signal="complex")
    exact = errors(results, X, "conjugate") < 1e-6
    assert exact.sum() >= 2 and [result.success for result in results] == exact.tolist()


def test_the_expected_error_holds_with_few_spare_readings(rng):
    A, X = rng.standard_normal((96, 64)), rng.standard_normal((48, 64))
    Y = rng.poisson((X @ A.T) ** 2)
    results = solve_many(A, Y, prior="dense")
    ratios = errors(results, X) / [result.expected_error for result in results]
    assert 0.8 < np.sqrt(np.mean(ratios**2)) < 1.2
