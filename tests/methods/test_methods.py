"""The published methods, held to plain NumPy iterate by iterate."""

from itertools import islice

import numpy as np
import pytest

import grahtp
from grahtp import problems, reference
from grahtp.metrics import relative_error

KINDS = [("real", "real"), ("complex", "real"), ("complex", "complex")]
METHODS = list(grahtp.methods.PUBLISHED)


def iterates(A, y, s, **options):
    seen = []
    grahtp.solve(A, y, s, callback=seen.append, **options)
    return [step.x for step in seen]


@pytest.mark.parametrize(("matrix", "signal"), KINDS)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("precision", ["double", "single"])
def test_algorithm_1_follows_the_reference(instruction_set, matrix, signal, order, precision):
    A, y, _ = problems.gaussian(300, 500, 8, matrix=matrix, signal=signal, snr=40, rng=3)
    stored = np.asarray(A, A.dtype.char.replace("d", "f").replace("D", "F"), order=order)
    stored = stored if precision == "single" else np.asarray(A, order=order)
    found = iterates(stored, y, 8, method="grahtp", signal=signal, max_iter=4)
    expected = reference.iterates(A, y, 8, reference.spectral_start(A, y, 8, signal == "real"))
    assert len(found) >= 3
    for z, wanted in zip(found, expected, strict=False):
        assert relative_error(z, wanted) < (1e-5 if precision == "single" else 1e-10)


class Recipes:
    """One update of each rival, for entries of unit mean square."""

    def __init__(self, A, y, s, real):
        self.A, self.y, self.b, self.s, self.real, self.m = A, y, np.sqrt(y), s, real, len(y)

    def P(self, v):
        return v.real if self.real else v

    def back(self, r):
        return self.P(self.A.conj().T @ r) / self.m

    def top(self, v, k=None):
        return reference.largest(abs(v), k or self.s)

    def H(self, v):
        return np.where(np.isin(np.arange(len(v)), self.top(v)), v, 0)

    def fit(self, S, c):
        B, z = self.A[:, S], np.zeros(self.A.shape[1], float if self.real else complex)
        z[S] = np.linalg.solve(self.P(B.conj().T @ B), self.P(B.conj().T @ c))
        return z

    def htp(self, z, u, c):
        return self.fit(self.top(z - 0.95 * self.back(u - c)), c)

    def sparta(self, z, u, c):
        return self.H(z - self.back((abs(u) > self.b / 1.7) * (u - c)))

    def thwf(self, z, u, c):
        r, step = (abs(u) ** 2 - self.y) * u, 0.23 / self.y.mean()
        v, tau = z - step * self.back(r), np.sqrt(0.3 * np.log(self.A.size)) * np.linalg.norm(r)
        return v / abs(v) * np.maximum(abs(v) - step * tau / self.m, 0)

    def copram(self, z, u, c):
        for repeat in range(10):
            T = np.union1d(np.flatnonzero(z), self.top(self.back(c - self.A @ z), 2 * self.s))
            old, z = z, self.H(self.fit(T, c))
            if repeat and np.linalg.norm(z - old) < 0.01 * np.linalg.norm(z):
                break
        return z

    def ht_newton(self, z, u, c):
        S = self.top(z - 0.95 * self.back(u - c))
        B = self.A[:, S] if self.real else np.hstack([self.A[:, S], 1j * self.A[:, S]])
        J = (u.conj()[:, None] * B).real
        H = (2 * J.T @ J + (B.conj().T * (abs(u) ** 2 - self.y) @ B).real) / self.m
        if not self.real:
            H += np.outer(*[np.r_[-z[S].imag, z[S].real]] * 2)
        xi, new = np.linalg.solve(H, 2 / self.m * J.T @ abs(u) ** 2), np.zeros_like(z)
        new[S] = xi if self.real else xi[: self.s] + 1j * xi[self.s :]
        return new


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(("matrix", "signal"), KINDS)
def test_rivals_follow_their_recipes(method, matrix, signal):
    A, _, x = problems.gaussian(200, 400, 6, matrix=matrix, signal=signal, rng=5)
    A /= np.sqrt(np.mean(abs(A) ** 2))
    y = abs(A @ x) ** 2
    z, recipes = (
        reference.spectral_start(A, y, 6, signal == "real"),
        Recipes(A, y, 6, signal == "real"),
    )
    found = iterates(A, y, 6, method=method, signal=signal, x0=z, max_iter=3)
    assert len(found) >= 2
    for step in found:
        u = A @ z
        z = getattr(recipes, method.replace("-", "_"))(z, u, recipes.b * u / abs(u))
        assert relative_error(step, z) < 1e-9


@pytest.mark.parametrize("kind", ["modified", "orthogonality", "thresholded"])
def test_starts_follow_their_recipes(kind):
    A, _, x = problems.gaussian(200, 600, 6, rng=2)
    A /= np.sqrt(np.mean(abs(A) ** 2))
    y = abs(A @ x) ** 2
    d, nu = y @ abs(A) ** 2 / 600, y.mean()
    S, w = reference.largest(d, 6), y
    if kind == "modified":
        S = reference.largest(abs((A.conj().T @ (y * A[:, d.argmax()])).real), 6)
        w = y * (y >= 0.25 * nu) * (y <= 100 * nu)
    elif kind == "orthogonality":
        rho = (abs(A[:, S]) ** 2).sum(axis=1)
        w = np.isin(np.arange(600), reference.largest(y / rho, 100)) / rho
    else:
        S = np.flatnonzero(d > (1 + 1.5 * np.sqrt(np.log(A.size) / 600)) * nu)
    z = np.zeros(200)
    z[S] = np.linalg.eigh((A[:, S].conj().T * w @ A[:, S]).real)[1][:, -1] * np.sqrt(nu)
    assert relative_error(grahtp.kernels.start(A, y, 6, kind, signal="real"), z) < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_each_method_recovers_a_real_problem(method):
    A, y, x = problems.gaussian(600, 1500, 6, matrix="real", rng=1)
    result = grahtp.solve(A, y, 6, method=method)
    assert result.success and relative_error(result.x, x) < 1e-8


@pytest.mark.parametrize("method", ["htp", "ht-newton", "copram", "sparta"])
def test_rivals_reach_rounding_too(method):
    A, y, x = problems.gaussian(200, 600, 5, matrix="real", rng=1)
    assert relative_error(grahtp.solve(A, y, 5, method=method, tol=1e-15).x, x) < 5e-15


def test_the_papers_size_reaches_rounding_in_few_iterations():
    rng = np.random.default_rng(0)
    A, results = problems.normal(rng, (2000, 3000)), []
    for s in (20, 30) * 10:
        x = problems.sparse_signal(3000, s, rng)
        result = grahtp.solve(A, abs(A @ x) ** 2, s, method="grahtp", signal="real")
        results.append((relative_error(result.x, x) < 1e-14, result.nit))
    exact, iterations = zip(*results, strict=True)
    assert np.mean(exact) >= 0.9 and np.median(iterations) <= 6


@pytest.mark.parametrize(
    ("method", "quadratic"), [(grahtp.GraHTP(inner_steps=1), True), ("htp", False)]
)
def test_convergence_is_quadratic_where_a_rivals_is_linear(method, quadratic):
    A, y, x = problems.gaussian(500, 800, 8, equal=True, rng=4)
    steps = iterates(A, y, 8, method=method, signal="real", x0=x * np.linspace(0.5, 1.5, 500))
    errors = np.array([relative_error(z, x) for z in steps])
    pairs = [(a, b) for a, b in zip(errors, errors[1:], strict=False) if a < 0.1 and b > 1e-14]
    assert len(pairs) >= 2
    assert all(after < 5 * before**2 for before, after in pairs) == quadratic


def test_partial_dft_from_a_nearby_start():
    errors = []
    for seed in range(10):
        A, y, x = problems.partial_fourier(2000, 1500, 20, rng=seed)
        options = {"method": "grahtp", "signal": "real", "max_iter": 10}
        result = grahtp.solve(A, y, 20, x0=problems.nearby(x, 0.8, seed), **options)
        errors.append(relative_error(result.x, x))
    assert np.sum(np.less(errors, 1e-13)) >= 9


def test_resampling_takes_a_fresh_batch_for_each_update():
    A, y, x = problems.gaussian(300, 1200, 5, rng=1)
    z = reference.spectral_start(A, y, 5, True)
    method = grahtp.GraHTP(inner_steps=2, batches=3)
    first = iterates(A, y, 5, method=method, signal="real", max_iter=1)[0]
    u = z - 0.35 / y.mean() / np.mean(abs(A) ** 2) * reference.gradient(A[::3], y[::3], z)
    S, z = reference.largest(abs(u), 5), np.zeros(300)
    z[S] = u[S]
    for batch in (1, 2):
        z[S] = reference.gauss_newton_step(A[batch::3, S], y[batch::3], z[S])
    assert relative_error(first, z) < 1e-10
    assert relative_error(grahtp.solve(A, y, 5, method=method, signal="real").x, x) < 1e-13


@pytest.mark.parametrize("method", ["grahtp", "auto"])
def test_a_real_matrix_gives_a_complex_signal_up_to_conjugation(method):
    A, y, x = problems.gaussian(200, 900, 5, matrix="real", signal="complex", rng=1)
    result = grahtp.solve(A, y, 5, method=method, signal="complex")
    assert result.success and relative_error(result.x, x, "conjugate") < 1e-10


def test_noise_ends_in_a_stall_that_counts_as_success():
    A, y, x = problems.gaussian(500, 800, 8, snr=25, rng=1)
    result = grahtp.solve(A, y, 8, method="grahtp", signal="real")
    assert (result.status, result.success) == (grahtp.Status.STALLED, True)
    assert relative_error(result.x, x) < 0.03


def test_divergence_returns_a_finite_estimate(small):
    A, y, _ = small
    result = grahtp.solve(A, y, 2, method=grahtp.SPARTA(step=50))
    assert (result.status, result.success) == (grahtp.Status.DIVERGED, False)
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize(
    "option",
    [
        {"s": None},
        {"signal": "nonnegative"},
        {"noise": "poisson"},
        {"fit_background": True},
        {"weights": np.linspace(1, 2, 200)},
    ],
)
def test_a_published_method_refuses_what_it_cannot_honour(small, option):
    with pytest.raises(ValueError, match="cannot honour"):
        grahtp.solve(*small[:2], **{"s": 2, "method": "htp", **option})


@pytest.mark.parametrize(
    "settings", [{"step": 0}, {"step": np.nan}, {"inner_steps": 0}, {"start": "x"}, {"batches": 0}]
)
def test_settings_are_checked(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        grahtp.GraHTP(**settings)


def test_the_reference_solves_alone():
    A, y, x = problems.gaussian(200, 400, 5, signal="complex")
    assert relative_error(reference.solve(3 * A, 9 * y, 5), x) < 1e-13
    assert len(list(islice(reference.iterates(A, y, 5, x), 2))) == 2
