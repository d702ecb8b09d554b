"""What is known of x: `prior=` and `support=`, with every kind of A."""

import math
from dataclasses import dataclass

import dask.array
import numpy as np
import pytest
from helpers import problem_of
from numpy.testing import assert_allclose, assert_array_equal
from operators import OPERATORS, QPSK
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

import grahtp
from grahtp import Status, problems, solve
from grahtp.metrics import relative_error
from grahtp.priors import Space, Sparse
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier


@pytest.mark.parametrize("signal", ["real", "complex", "nonnegative"])
def test_the_posterior_against_quadrature(instruction_set, rng, signal):
    n, size, parts = 301, 10, 1 + (signal == "complex")
    space, noises = Space(n, parts == 1, signal == "nonnegative"), np.float32([0.1, 0.004])
    noisy = 0.25 * normal(rng, (2, n), "real" if space.real else "complex")
    line = np.linspace(-2, 2, 8001 if space.real else 161)[:-1] + 2 / (8000 if space.real else 160)
    grid = line[line > 0] if space.nonnegative else line
    grid = grid if space.real else np.add.outer(line, 1j * line).ravel()
    slab = np.exp(-parts / 2 * size * abs(grid) ** 2)
    grid, mass = np.r_[0, grid], np.r_[n - size, size * slab / slab.sum()]
    found = Sparse().posterior(space, noisy.astype("fF"[parts - 1]), noises, size)
    for seen, noise, mean, variance in zip(noisy, noises, *found, strict=True):
        weights = mass * np.exp(-parts / 2 * abs(seen[:, None] - grid) ** 2 / noise)
        weights /= weights.sum(axis=1, keepdims=True)
        assert_allclose(mean, weights @ grid, atol=2e-4)
        assert variance == pytest.approx(
            np.sum(weights @ abs(grid) ** 2 - abs(weights @ grid) ** 2), rel=2e-3
        )


@pytest.mark.parametrize("real", [True, False])
def test_costs_and_thresholds(real):
    space = Space(500, real, False)
    assert Sparse().cost(space, 7) == pytest.approx(math.log(math.comb(500, 7)))
    passing = 500 * stats.chi2.sf(Sparse().thresholds(space, 50), space.parts)
    assert_allclose(passing[[0, 50]], [0.05, 0.05 + 50**2 / 1000])


every_operator = pytest.mark.parametrize("name", OPERATORS)


def measured(name, rng, basis=None):
    A, x = OPERATORS[name](rng), np.zeros(64)
    x[[2, 11, 29, 35]] = 3, -1, 2, 1.5
    signal = x if basis is None else basis @ x
    return A, abs(np.asarray(A @ signal)) ** 2, x


def is_recovered(result, A, x, name):
    shape, ambiguity = getattr(A, "signal_shape", x.shape), "fourier" if "Fourier" in name else None
    error = relative_error(result.coef.reshape(shape), x.reshape(shape), ambiguity)
    return result.success and error < 1e-5


@every_operator
def test_s_is_short_for_a_sparse_prior(rng, name):
    A, y, x = measured(name, rng)
    short, long = solve(A, y, 4, signal="real"), solve(A, y, prior=Sparse(4), signal="real")
    assert is_recovered(long, A, x, name)
    assert_array_equal(short.x, long.x)
    assert is_recovered(solve(A, y, prior="sparse", signal="real"), A, x, name)


@every_operator
@pytest.mark.parametrize("s", [4, None])
def test_a_support(rng, name, s):
    A, y, x = measured(name, rng)
    mask = (rng.random(64) < 0.3) | (x != 0)
    for support in (
        mask.reshape(getattr(A, "signal_shape", 64)),
        rng.permutation(mask.nonzero()[0]),
    ):
        result = solve(A, y, s, support=support, signal="real", weights=np.arange(len(y)) != 5)
        assert is_recovered(result, A, x, name) and mask[result.support].all()


@every_operator
def test_a_support_that_is_wrong_is_no_success(brief, rng, name):
    A, y, _ = measured(name, rng)
    result = solve(A, y, support=[0, 1, 3, 4, 5], signal="real")
    assert not result.success and set(result.support) <= {0, 1, 3, 4, 5}
    # Products with a remote A are too dear for a brief search to prove the cause.
    assert "outside the support" in result.message or name == "Dask"


@pytest.mark.parametrize("name", ["array", "operator", "coded"])
def test_a_support_is_said_of_the_coefficients(rng, name):
    basis = grahtp.Cosine((8, 8))
    A, y, x = measured(name, rng, basis)
    result = solve(A, y, basis=basis, support=np.arange(64).reshape(8, 8) < 40, signal="real")
    assert result.success and relative_error(result.coef, x) < 1e-12 and result.x.shape == (8, 8)


def test_a_support_saves_readings(brief):
    for seed in range(5):
        A, y, x = problems.gaussian(2000, 60, 12, equal=True, rng=seed)
        loose = np.union1d(np.flatnonzero(x), np.arange(8))
        assert relative_error(solve(A, y, 12, signal="real", support=loose).x, x) < 1e-12


@pytest.mark.parametrize("method", grahtp.methods.PUBLISHED)
def test_published_methods_take_both(small, method):
    A, y, x = small
    result = solve(A, y, prior=Sparse(2), support=range(20), method=method)
    assert relative_error(result.x, x) < (1e-6 if method != "thwf" else 0.05)


def test_batches_starts_and_callbacks_keep_the_users_indices(small):
    (A, y, x), steps = small, []
    options = {"prior": Sparse(2), "support": [5, 1, 40, 7], "x0": x + 0.1}
    for result in grahtp.solve_many(A, [y, 4 * y], callback=steps.append, threads=1, **options):
        assert result.success and result.support.tolist() == [1, 5]
    assert steps and all(set(np.flatnonzero(step.x)) <= {1, 5, 7, 40} for step in steps)


IDENTITIES = {
    "array": np.eye,
    "sparse": sparse.eye_array,
    "operator": lambda n: aslinearoperator(np.eye(n)),
    "shuffled": lambda n: np.eye(n)[:, np.random.default_rng(0).permutation(n)],
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_a_fourier_pattern_behind_a_basis_of_pixels(name):
    for seed in (2, 3, 4):
        A, y, x = problems.fourier(64, 14, rng=seed)
        result = solve(A, y, 14, signal="real", basis=IDENTITIES[name](64))
        assert result.success and relative_error(result.x, x, "fourier") < 1e-12


def test_wrappers_pass_on_the_traits(rng):
    coded = CodedDiffraction(rng.choice(QPSK, (2, 64)))
    for A in (Fourier(64, 128), grahtp.prepare(Fourier(64, 128)), coded):
        y, used = rng.random(128), np.arange(128) % 3 > 0
        for basis in (None, np.eye(64), grahtp.Wavelet(64)):
            traits = problem_of(A, y, basis=basis, support=range(4, 30), weights=used).A.traits
            assert traits.fast and traits.diffraction.masks is A.traits.diffraction.masks
            assert_array_equal(traits.diffraction.bins, np.flatnonzero(used))
            pixels = None if isinstance(basis, grahtp.Wavelet) else np.arange(4, 30)
            assert_array_equal(traits.diffraction.pixels, pixels)
    remote = dask.array.from_array(normal(rng, (128, 64)))
    assert problem_of(
        remote, y, basis=grahtp.Cosine(64), support=range(9), weights=used
    ).A.traits.remote


@dataclass(frozen=True)
class Wary(Sparse):
    """Takes only entries that stand 30 standard deviations above the noise."""

    def thresholds(self, space, most):
        return np.full(most + 1, 900.0)


def test_a_users_own_prior_steers_the_fit(small):
    A, _, x = small
    x[20] = 0.1
    y = problems.add_noise(abs(A @ x) ** 2, 25)
    assert 20 in solve(A, y).support
    assert solve(A, y, prior=Wary()).support.tolist() == [1, 5]


def test_s_may_exceed_the_support(small):
    assert solve(*small[:2], 10, support=[1, 5, 6]).status is Status.CONVERGED


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": "spare"}, "'sparse'"),
        ({"prior": 3}, r"Sparse\(5\)"),
        ({"prior": Sparse}, "or an object"),
        ({"prior": Sparse(2), "s": 2}, "cannot go with"),
        ({"prior": Sparse(51)}, "0 to 50"),
        ({"prior": "sparse", "method": "htp"}, "s=None"),
        ({"support": []}, "every entry"),
        ({"support": np.zeros(50, bool)}, "every entry"),
        ({"support": np.ones(49, bool)}, r"shape \(49,\)"),
        ({"support": [3, 50]}, "index 50"),
        ({"support": [-1]}, "index -1"),
        ({"support": [1.5]}, "index 1.5"),
        ({"support": [np.nan]}, "index nan"),
        ({"support": [4, 4]}, "twice"),
        ({"support": [[1, 2], [3, 4]]}, r"shape \(2, 2\)"),
        ({"support": "all"}, "support"),
    ],
)
def test_bad_priors_and_supports(small, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(*small[:2], **options)


@pytest.mark.parametrize("s", [-1, 2.5, "3"])
def test_a_bad_sparsity(s):
    with pytest.raises((ValueError, TypeError), match="s must"):
        Sparse(s)
