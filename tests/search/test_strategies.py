"""Every prior and method goes through the one search, and says which strategy that took."""

import json

import numpy as np
import pytest
import pywt.data
from operators import QPSK

import grahtp
from grahtp import Status, io, problems, solve
from grahtp.cli import main
from grahtp.metrics import relative_error
from grahtp.priors import Compact, Dense, Image, Posterior, Sparse
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction

NONNEGATIVE = {"signal": "nonnegative"}


def specimen(photons=1e7):
    return problems.diffraction(problems.outlined(pywt.data.aero(), 14, 24), photons=photons)


def picture(masks=6):
    x = pywt.data.camera()[::16, ::16] / 255
    A = CodedDiffraction(np.random.default_rng(0).choice(QPSK, (masks, 32, 32)))
    return problems.Instance(A, abs(A @ x) ** 2, x)


def noisy(y, rng):
    """Readings with Gaussian noise of 1% of their mean, and its deviation."""
    return y + 0.01 * y.mean() * rng.standard_normal(y.shape), 0.01 * y.mean()


CALLS = [
    ("sparse", lambda: problems.gaussian(50, 200, 3, snr=30), {"s": 3}),
    ("sparse", lambda: problems.fourier(64, 5), {"s": 5, "signal": "real"}),
    ("dense", lambda: problems.gaussian(24, 120, 24, signal="complex"), {"prior": "dense"}),
    ("dense", lambda: problems.gaussian(24, 120, 24, signal="complex"), {}),
    ("image", picture, {"prior": "image", "signal": "real"}),
    ("object", specimen, {"prior": "compact", **NONNEGATIVE}),
    ("object", specimen, NONNEGATIVE),
    ("crystal", lambda: problems.crystal(30, (64, 64)), {"s": 240, **NONNEGATIVE}),
    *(
        (name, lambda: problems.gaussian(50, 900, 3), {"s": 3, "signal": "real", "method": name})
        for name in ("grahtp", "htp", "ht-newton", "copram", "sparta")
    ),
]


@pytest.mark.parametrize(("strategy", "make", "options"), CALLS, ids=[call[0] for call in CALLS])
def test_the_strategy_and_the_checks_are_reported_and_saved(tmp_path, strategy, make, options):
    result = solve(*make()[:2], **options)
    assert result.strategy == strategy and result.success
    assert len(result.checks) == 7 and all(check.passed is True for check in result.checks)
    for name, saved in (("one.npz", result), ("many.h5", [result, result])):
        io.save_result(tmp_path / name, saved)
        for loaded in np.ravel([io.load_result(tmp_path / name)]):
            assert (loaded.checks, loaded.strategy) == (result.checks, strategy)


def test_the_command_line_prints_them(brief, small, folder, capsys):
    np.save("A.npy", small[0])
    np.save("y.npy", [small[1], small[1][::-1], np.nan * small[1]])
    assert main(["solve", "A.npy", "y.npy", "-s", "2", "--json"]) == 1
    frames = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert [frame["strategy"] for frame in frames] == ["sparse"] * 3
    assert [frame["checks"][0]["passed"] for frame in frames] == [True, False, False]
    assert set(frames[0]["checks"][0]) == set(grahtp.Check._fields)


class EvenByPosterior(Sparse):
    def posterior(self, space, noisy, noise, size):
        mean, variance = super().posterior(space, noisy, noise, size)
        return Posterior(mean * (np.arange(space.n) % 2 == 0), variance)


class EvenByProjection(Sparse):
    def project(self, space, stack, size, allowed):
        return super().project(space, stack, size, allowed * (np.arange(space.n) % 2 == 0))


@pytest.mark.parametrize("prior", [EvenByPosterior(3), EvenByProjection(3)], ids=repr)
def test_a_users_sparse_prior_is_obeyed(brief, rng, prior):
    A, values = normal(rng, (300, 100)), [1, -2, 1.5]
    allowed, forbidden = (abs(A[:, [4, k, 60]] @ values) ** 2 for k in (30, 31))
    assert solve(A, allowed, prior=prior, signal="real").support.tolist() == [4, 30, 60]
    result = solve(A, forbidden, prior=prior, signal="real")
    assert not result.success and not result.x[1::2].any()
    with pytest.raises(ValueError, match="cannot honour"):
        solve(A, allowed, prior=prior, method="htp")


@pytest.mark.parametrize("base", [Dense, Compact])
def test_a_subclass_of_another_prior_is_called(base):
    calls = []

    class Own(base):
        def posterior(self, *arguments):
            calls.append(1)
            return super().posterior(*arguments)

    solve(*specimen()[:2], prior=Own(), signal="real", max_iter=3)
    assert calls


def test_knowing_the_signs_does_not_hurt(rng):
    A, x = normal(rng, (512, 64)), abs(rng.standard_normal(64))
    y, sigma = noisy(abs(A @ x) ** 2, rng)
    real, told = (
        solve(A, y, prior="dense", signal=k, sigma=sigma) for k in ("real", "nonnegative")
    )
    assert told.success and relative_error(told.x, x) < 1.2 * relative_error(real.x, x)


def test_an_image_prior_does_not_hurt_where_the_readings_suffice(rng):
    A, y, x = picture()
    y, sigma = noisy(y, rng)
    dense, image = (solve(A, y, prior=k, signal="real", sigma=sigma) for k in ("dense", "image"))
    assert image.success and relative_error(image.x, x) < 1.2 * relative_error(dense.x, x)


def test_an_image_with_texture_agrees_with_its_true_sigma(rng):
    A, x = normal(rng, (512, 64)), 2 + 0.2 * rng.standard_normal(64)
    y, sigma = noisy(abs(A @ x) ** 2, rng)
    assert solve(A, y, prior=Image((8, 8)), signal="real", sigma=sigma).success


def test_the_tolerance_stops_an_image_early(rng):
    A, y, _ = picture(2)
    y = rng.poisson(y)
    plain, loose = (solve(A, y, prior="image", tol=tol, **NONNEGATIVE) for tol in (None, 0.5))
    assert loose.nit < plain.nit and loose.residual < 0.5


@pytest.mark.parametrize(
    ("make", "options"),
    [(specimen, {"prior": "compact"}), (lambda: problems.crystal(30, (64, 64)), {"s": 240})],
    ids=["object", "crystal"],
)
def test_stated_noise_is_tested_for_a_diffraction_pattern(make, options):
    A, y, _ = make()
    true = solve(A, y, noise="poisson", **options, **NONNEGATIVE)
    assert true.success and true.checks[2].statistic == pytest.approx(1, abs=0.2)
    for sigma in (0, 0.1):
        result = solve(A, y, sigma=sigma, **options, **NONNEGATIVE)
        assert result.status is Status.MODEL_ERROR and not result.checks[2].passed


@pytest.mark.parametrize("seed", range(3))
def test_a_crystal_of_a_few_atoms(seed):
    A, y, x = problems.crystal(10, (48, 48), rng=seed)
    result = solve(A, y, 80, **NONNEGATIVE)
    assert result.success and relative_error(result.x, x, "subpixel") < 0.2
