"""prior="image", denoisers of the user's own, and signals that are only compressible."""

import tracemalloc

import numpy as np
import pytest
import pywt.data
from operators import QPSK
from scipy import linalg, ndimage

import grahtp
from grahtp import Status, problems, solve
from grahtp._search.trials import Trial
from grahtp.metrics import psnr, relative_error
from grahtp.priors import Denoiser, Image
from grahtp.problems import add_noise, normal
from grahtp.sensing import CodedDiffraction


def photograph(side, name="camera"):
    return getattr(pywt.data, name)().reshape(side, 512 // side, side, -1).mean(axis=(1, 3)) / 255


def counted(A, x, rng, photons=1000):
    """Counts, and the image in their units."""
    y = abs(A @ x.ravel()) ** 2
    return rng.poisson(photons * y / y.mean()), x * np.sqrt(photons / y.mean())


def masks(rng, k, *shape):
    return CodedDiffraction(rng.choice(QPSK, (k, *shape)))


def is_honest(result, x, most, ambiguity="phase"):
    error = relative_error(result.x, x, ambiguity)
    assert result.success and error < most and result.x.shape == x.shape, (error, result)
    assert 0.4 < error / result.expected_error < 2, (error, result)
    return True


@pytest.mark.parametrize(("k", "least"), [(0, 30.5), (1, 38.8), (4, 45.1)])
def test_the_camera_photograph(rng, k, least):
    A = masks(rng, k, 128, 128) if k else normal(rng, (512, 1024))
    y, x = counted(A, photograph(128 if k else 32), rng)
    result = solve(A, y, prior="image" if k else Image((32, 32)), signal="nonnegative")
    assert is_honest(result, x, 0.05) and psnr(result.x, x) > least and result.x.min() >= 0
    assert result.nit < 35 and result.noise.model == "poisson"
    assert linalg.norm(result.stderr) == pytest.approx(
        result.expected_error * linalg.norm(result.x)
    )


@pytest.mark.parametrize("k", [1, 2])
def test_a_complex_image(rng, k):
    A = masks(rng, k, 64, 64)
    y, x = counted(A, photograph(64) * np.exp(2j * photograph(64, "aero")), rng)
    assert is_honest(solve(A, y, prior="image"), x, 0.08 / k)


def test_an_image_without_a_mean(rng):
    A = masks(rng, 2, 64, 64)
    y, x = counted(A, photograph(64) - photograph(64).mean(), rng)
    assert is_honest(solve(A, y, prior="image", signal="real"), x, 0.03)


def test_a_line_and_a_volume(rng):
    y, x = counted(A := normal(rng, (200, 512)), pywt.data.demo_signal("Blocks", 512), rng)
    assert is_honest(solve(A, y, prior="image", signal="real"), x, 0.03)
    ball = 0.3 + (np.sum((np.indices((16, 16, 16)) - 8) ** 2, axis=0) < 36)
    y, x = counted(A := masks(rng, 1, 16, 16, 16), ball, rng, 100)
    assert is_honest(solve(A, y, prior="image", signal="real"), x, 0.05)


MATRICES = {
    "0/1": lambda rng: rng.random((512, 1024)) < 0.5,
    "signs": lambda rng: rng.choice([-1.0, 1.0], (700, 1024)),
    "correlated": lambda rng: ndimage.gaussian_filter1d(normal(rng, (1024, 1024)), 1.0),
    "row gains": lambda rng: normal(rng, (700, 1024)) * rng.uniform(0.2, 2, (700, 1)),
    "0/1 masks": lambda rng: CodedDiffraction(rng.random((4, 32, 32)) < 0.5),
}


@pytest.mark.parametrize("name", MATRICES)
def test_matrices_that_are_not_gaussian(rng, name):
    y, x = counted(A := MATRICES[name](rng), photograph(32), rng, 1e5)
    result = solve(A, y, prior=Image((32, 32)), signal="nonnegative")
    assert result.success and relative_error(result.x, x) < 0.09


def test_exact_readings_that_suffice_give_the_exact_image(rng):
    A, x = masks(rng, 3, 32, 32), photograph(32)
    result = solve(A, abs(A @ x) ** 2, prior="image", signal="nonnegative")
    assert result.status is Status.CONVERGED and relative_error(result.x, x) < 1e-12


def test_one_photon_a_reading(rng):
    y, x = counted(A := masks(rng, 4, 64, 64), photograph(64), rng, 1)
    assert is_honest(solve(A, y, prior="image", signal="nonnegative"), x, 0.14)


def test_the_detector(rng):
    A = masks(rng, 2, 64, 64)
    y, x = counted(A, photograph(64), rng)
    spoilt, hot = y.copy(), [5, 900, int(y.argmax())]
    spoilt[hot] = 65535, 10**7, 0
    options = {"prior": "image", "signal": "real"}
    plain = relative_error(solve(A, y, **options).x, x)
    for readings, more in [
        (y * (1 + 1e-9), {}),
        (y + 500, {"fit_background": True}),
        (y + 500, {"background": 500}),
        (y, {"weights": rng.random(len(y)) > 0.03}),
        (spoilt, {}),
    ]:
        result = solve(A, readings, **options, **more)
        assert is_honest(result, x, 1.12 * plain), more
    assert result.outliers.tolist() == sorted(hot)


def test_noise_that_does_not_grow_with_the_light_is_found(rng):
    A, x = masks(rng, 2, 64, 64), photograph(64)
    y = abs(A @ x) ** 2
    noisy, sigma = y + 0.04 * y.mean() * rng.standard_normal(len(y)), 0.04 * y.mean()
    told, found = (solve(A, noisy, prior="image", signal="real", sigma=s) for s in (sigma, None))
    assert is_honest(found, x, 1.1 * relative_error(told.x, x)) and told.success
    assert found.noise.model == "gaussian" and found.noise.level == pytest.approx(sigma, rel=0.3)
    assert (
        solve(A, noisy, prior="image", signal="real", sigma=sigma / 5).status is Status.MODEL_ERROR
    )


def test_a_support(rng):
    inside, A = np.hypot(*np.ogrid[-16:16, -16:16]) < 12, normal(rng, (260, 1024))
    y, x = counted(A, photograph(32) * inside, rng)
    result = solve(A, y, prior=Image((32, 32)), support=inside, signal="nonnegative")
    assert is_honest(result, x, 0.1) and not result.x[~inside].any()


def test_what_is_no_image_is_no_success(rng):
    A, x = normal(rng, (200, 400)), rng.standard_normal(400)
    assert not solve(A, abs(A @ x) ** 2, prior=Image((20, 20)), signal="real").success
    y, _ = counted(A := masks(rng, 1, 32, 32), photograph(32), rng)
    assert not solve(A, rng.permutation(y), prior="image", signal="real").success


def test_frames_and_limits(rng):
    y, x = counted(A := masks(rng, 1, 32, 32), photograph(32), rng)
    options = {"prior": "image", "signal": "real"}
    dark, lit = grahtp.solve_many(A, [0 * y, y], **options)
    assert not dark.x.any() and np.array_equal(lit.x, solve(A, y, **options).x)
    early = solve(A, y, max_iter=4, **options)
    assert early.status is Status.MAX_ITER and relative_error(early.x, x) < 0.15
    assert solve(A, y, x0=lit.x, **options).nit < lit.nit


def test_memory_is_in_proportion(rng):
    y, _ = counted(A := masks(rng, 1, 256, 256), photograph(256), rng)
    tracemalloc.start()
    solve(A, y, prior="image", signal="nonnegative")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 800 * len(y)


# ---- A denoiser of one's own ----


@pytest.mark.parametrize("signal", ["nonnegative", "complex"])
@pytest.mark.parametrize("scale", [1, 1e-25])
def test_a_denoiser_works_in_the_users_units(rng, signal, scale):
    A, x, calls = masks(rng, 2, 48, 40), scale * photograph(64)[:48, :40], []

    def wiener(noisy, sigma):
        calls.append((noisy, sigma))
        mean = ndimage.uniform_filter(noisy, 3)
        variance = ndimage.uniform_filter((noisy - mean) ** 2, 3)
        return mean + (noisy - mean) * variance / (variance + sigma**2)

    y = add_noise(abs(A @ x) ** 2, 30)
    assert is_honest(solve(A, y, prior=Denoiser(wiener), signal=signal), x, 0.06)
    noisy, sigma = calls[-1]
    assert noisy.shape == x.shape and noisy.dtype == float
    assert signal == "complex" or 0.5 < np.std(noisy - x) / sigma < 2


def test_a_prior_that_holds_x_at_the_wrong_size_shows_in_the_error(rng):
    A, x = normal(rng, (600, 200)), 1.0 * (rng.random(200) < 0.5)
    result = solve(A, abs(A @ x) ** 2, prior=Denoiser(lambda z, _: 1.05 * (z > 0.5)), signal="real")
    assert 0.5 < relative_error(result.x, x) / result.expected_error < 2


def test_a_denoiser_that_is_of_no_use_gives_no_success(rng):
    y, _ = counted(A := normal(rng, (100, 256)), photograph(16), rng)
    for useless in (lambda z, _: z, lambda z, _: 0 * z, lambda z, _: 1e30 * z, lambda z, _: -z):
        result = solve(A, y, prior=Denoiser(useless), signal="real")
        assert not result.success and np.isfinite(result.x).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda: {"prior": Image((7, 7))}, "49 entries"),
        (lambda: {"prior": Image((2, 2, 4, 4))}, "1 to 3 dimensions"),
        (lambda: {"prior": Image((0, 4))}, "shape must"),
        (lambda: {"prior": "image", "basis": grahtp.Cosine(64)}, "no basis"),
        (lambda: {"prior": "image", "s": 3}, "cannot go with"),
        (lambda: {"prior": Denoiser("tv")}, "function must"),
        (lambda: {"prior": Denoiser(lambda z, _: z[1:])}, r"into \(63,\)"),
        (lambda: {"prior": Denoiser(lambda z, _: z * np.nan)}, "denoiser's result"),
        (lambda: {"prior": Denoiser(lambda z, _: None)}, "denoiser's result"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(*problems.gaussian(64, 100, 3)[:2], **options())


# ---- A compressible signal in a basis ----


@pytest.mark.parametrize("s", [50, 100, 200, None])
@pytest.mark.parametrize("sigma", [0, 0.03])
def test_a_compressible_signal_is_judged_as_an_approximation(s, sigma):
    A, y, x = problems.photograph(32, 900, None, sigma=sigma)
    result = solve(A, y, s, signal="real", basis=grahtp.Wavelet(x.shape))
    assert result.success and len(result.support) <= (s or 1024)
    assert 0.6 < relative_error(result.x, x) / result.expected_error < (1.4 if sigma else 3)
    assert s != 50 or (result.status is Status.APPROXIMATION and "approximation" in result.message)


@pytest.mark.parametrize(("s", "kept"), [(8, None), (38, 40)])
def test_a_poor_approximation_or_a_sparse_signal_still_wants_more_nonzeros(s, kept):
    A, y, x = problems.photograph(32, 900, kept, sigma=0)
    result = solve(A, y, s, signal="real", basis=grahtp.Wavelet(x.shape))
    assert result.status is Status.SPARSITY_LIMIT


def test_a_denoiser_that_does_nothing_leaves_an_underdetermined_image_open(rng):
    y, _ = counted(A := normal(rng, (100, 256)), photograph(16), rng)
    result = solve(A, y, prior=Denoiser(lambda z, _: z), signal="real")
    assert not result.checks[1].passed


@pytest.mark.parametrize("name", ["camera", "ascent", "aero"])
def test_the_shrinkage_of_the_mean_is_not_taken_for_a_term(rng, name, monkeypatch):
    A = normal(rng, (512, 1024))
    y, x = counted(A, photograph(32, name), rng)
    monkeypatch.setattr(Trial, "of", lambda *_: pytest.fail("another model was tried"))
    assert is_honest(solve(A, y, prior=Image((32, 32)), signal="nonnegative"), x, 0.2)
