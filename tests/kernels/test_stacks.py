"""The kernels and the least squares under vector AMP, against plain NumPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, linalg
from scipy.sparse.linalg import aslinearoperator
from scipy.special import i0e, i1e

from grahtp import _core
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp.priors import Dense, Space, image
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier
from grahtp.sensing.convert import as_sensing
from grahtp.sensing.least_squares import Factored, Iterative, least_squares

KINDS = pytest.mark.parametrize("kind", ["real", "complex"])
QPSK = [1, 1j, -1, -1j]


def single(values):
    return values.astype("F" if values.dtype.kind == "c" else "f")


@KINDS
@pytest.mark.parametrize("m", [1, 37, 700])
def test_the_posterior_of_the_fields(instruction_set, rng, kind, m):
    p, variance = single(normal(rng, (4, m), kind)), np.array([1, 0.1, 1e-3, 1e-6])
    b = np.float32(abs(p + np.sqrt(variance)[:, None] * normal(rng, (4, m), kind)))
    noise = np.float32(rng.choice([0, 0.01, 1e15], (4, m), p=[0.6, 0.3, 0.1]))
    noise[:, 0], width, v = 0, 1 + (kind == "complex"), variance[:, None]
    size, share = abs(p.astype(complex)), v / (v + noise)
    x = width * b * size / (v + noise)
    cosine = i1e(x) / i0e(x) if kind == "complex" else np.tanh(x)
    mean, left = _core.field_posteriors(p.view("f"), variance, b, noise)
    assert_allclose(mean.view(p.dtype), p * (1 - share + share * b * cosine / size), atol=1e-3)
    expected = 1 - share + share**2 * b**2 * (1 - cosine**2) / v
    assert_allclose(left, expected.mean(axis=1), atol=3e-3)
    observed = np.average(width * (size - b) ** 2 - noise, axis=1, weights=share**2 * (noise < 1))
    found = _core.observed_variances(p.view("f"), variance, b, noise)
    assert_allclose(found, observed, rtol=2e-3, atol=1e-9)


def test_the_extrinsic_part(instruction_set, rng):
    mean, guess, message = single(rng.standard_normal((3, 2, 45)))
    share, damping = np.array([[0.2], [0.9]]), np.array([[1.0], [0.3]])
    fresh = (mean - share * guess) / (1 - share)
    expected = message + damping * (fresh - message)
    _core.extrinsic(mean, guess, share.ravel(), damping.ravel(), message)
    _core.extrinsic(mean, guess, share.ravel(), np.ones(2), mean)
    assert_allclose(message, expected, atol=1e-4)
    assert_allclose(mean, fresh, atol=1e-4)


@KINDS
@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("modes", [1, 2])
def test_a_step_of_conjugate_gradients(instruction_set, rng, kind, free, modes):
    fields, q = single(normal(rng, (2, 3, modes, 83), kind))
    residual, flat = single(rng.standard_normal((2, 3, 83)))
    flat *= free / np.linalg.norm(flat, axis=1, keepdims=True)
    gradient, change = np.float32([1, 20, 0]), (q.conj() * fields).real.sum(axis=1)
    change -= flat * np.sum(flat * change, axis=1, keepdims=True)
    length = gradient / np.sum(change**2, axis=1)
    left = residual - length[:, None] * change
    along = flat if free else None
    rows = (stack.reshape(-1, 83).view("f") for stack in (fields, q))
    found = _core.radial_steps(*rows, along, gradient, residual)
    assert_allclose(found, length, rtol=1e-4)
    assert_allclose(residual, left, atol=1e-5)
    assert_allclose(fields, q * left[:, None], atol=1e-5)


@KINDS
def test_a_linearisation_in_single_precision(rng, kind):
    u, (y, row) = normal(rng, (50,), kind), rng.random((2, 50))
    model = Likelihood(Noise.POISSON, y, None, 0.1)
    light, residual, *linear = model.at_fields(u, 0.2)
    assert_allclose(light, abs(u) ** 2)
    assert_allclose(model.at_fields(np.array([u, 2 * u[::-1]]), 0)[0], light + 4 * light[::-1])
    assert residual == pytest.approx(linalg.norm(light + 0.2 - y) / linalg.norm(y))
    for found, expected in zip(linear, model.linearise(light, 0.2), strict=True):
        assert_allclose(found, expected)
    (_, whitened, slope), q, target = linear, single(0 * u), np.empty(50, "f")
    steepness, size = _core.in_single(u, 1e30 * slope, row, whitened, q, target)
    assert_allclose(q.astype(u.dtype) * steepness, 2e30 * slope * u / row, rtol=1e-6)
    assert_allclose(target * size, whitened, rtol=1e-6)
    assert np.mean(abs(q) ** 2) == pytest.approx(1) == linalg.norm(target)


def shrunk_plainly(planes):
    axes, sums, weights = range(1, planes.ndim), 0, 0
    padded = np.pad(planes, [(0, 0)] + [(3, 3)] * len(axes), "symmetric").astype(float)
    sums, weights = np.zeros_like(padded), np.zeros_like(padded)
    for corner in itertools.product(*(range(side + 3) for side in planes.shape[1:])):
        block = (..., *(slice(at, at + 4) for at in corner))
        coefs = fft.dctn(padded[block], axes=axes, norm="ortho")
        energy = np.mean(coefs**2, axis=0)
        odds = (
            energy**2
            * min(energy.flat[1:].mean(), image.BLOCK_ENERGY_CAP)
            / image.SHRINKAGE_STRICTNESS[len(planes)]
        )
        gain = odds / (1 + odds)
        gain.flat[0] = 1
        sums[block] += fft.idctn(gain * coefs, axes=axes, norm="ortho") / np.sum(gain**2)
        weights[block] += 1 / np.sum(gain**2)
    return (sums / weights)[(..., *[slice(3, -3)] * len(axes))]


@pytest.mark.parametrize(
    "shape", [(1, 15), (2, 1), (1, 9, 14), (2, 2, 37), (1, 5, 3, 6), (2, 4, 4, 2)]
)
def test_the_shrinkage_of_blocks(instruction_set, rng, shape):
    planes = single(2 * rng.standard_normal(shape) + 5 * (rng.random(shape) < 0.1))
    assert_allclose(image.shrunk(planes), shrunk_plainly(planes), atol=1e-4)


@given(st.lists(st.integers(1, 70), min_size=1, max_size=2), st.floats(-50, 50))
def test_the_denoiser_keeps_a_constant_and_ignores_the_phase(shape, level):
    noisy = single(normal(np.random.default_rng(shape), tuple(shape)))
    cleaned = image.Image().denoise(noisy, 0.5, 1.0)
    turned = image.Image().denoise(noisy * np.complex64(0.6 + 0.8j), 0.5, 1.0)
    assert_allclose(turned, cleaned * (0.6 + 0.8j), atol=1e-4)
    assert_allclose(image.Image().denoise(np.full(shape, level, "f"), 1.0, 1.0), level, atol=1e-3)


def test_wider_blocks_smooth_a_line(rng, monkeypatch):
    noise = single(rng.standard_normal((1, 2000)))
    assert image.shrunk(noise).var() < 0.12
    monkeypatch.setattr(image, "MOST_BLOCK_PIXELS", 4)
    assert image.shrunk(noise).var() > 0.17


def test_kernels_refuse_arrays_that_do_not_go_together():
    short, long, two = np.ones((2, 3), "f"), np.ones((2, 7), "f"), np.ones(2)
    for call in (
        lambda: _core.field_posteriors(long, two, short, short),
        lambda: _core.observed_variances(short, np.ones(3), short, short),
        lambda: _core.extrinsic(short, short, two, two, long),
        lambda: _core.radial_steps(short, long, None, np.float32(two), short),
        lambda: _core.in_single(two, two, two, two, short[0], short[0]),
        lambda: _core.shrink_blocks(long, None, [3], 1, 1),
        lambda: _core.shrink_blocks(long, short, [1], 1, 1),
    ):
        with pytest.raises(ValueError, match="do not go together"):
            call()


def test_the_posterior_of_a_nonnegative_dense_signal(rng):
    noisy, noise, grid = (
        single(0.3 * rng.standard_normal((1, 20))),
        0.01,
        np.linspace(5e-5, 3, 30000),
    )
    mean, variance = Dense().posterior(Space(20, True, True), noisy, np.float32([noise]), 20)
    weights = np.exp(-10 * grid**2 - (noisy.T - grid) ** 2 / (2 * noise))
    weights /= weights.sum(axis=1, keepdims=True)
    assert_allclose(mean[0], weights @ grid, atol=1e-4)
    assert variance[0] == pytest.approx(np.sum(weights @ grid**2 - (weights @ grid) ** 2), rel=1e-3)


MATRICES = {
    "tall": lambda rng: normal(rng, (90, 30)) * rng.uniform(0.3, 3, (90, 1)),
    "wide": lambda rng: normal(rng, (12, 40)),
    "real": lambda rng: rng.random((90, 30)),
    "low rank": lambda rng: normal(rng, (60, 5)) @ normal(rng, (5, 30)),
    "ill-conditioned": lambda rng: normal(rng, (60, 20)) @ np.diag(np.geomspace(1, 1e-3, 20)),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("form", [Factored, Iterative])
@KINDS
def test_regularised_least_squares(rng, name, form, kind):
    A = MATRICES[name](rng)
    system, (m, n) = form(as_sensing(A), kind == "real", False), A.shape
    B, ratio = system.row[:, None] * A * system.column, np.array([3.0, 300.0])
    gram = (B.conj().T @ B).real if kind == "real" else B.conj().T @ B
    fields = normal(rng, (2, m), "complex" if "complex" in (kind, A.dtype.name[:7]) else "real")
    guess = single(normal(rng, (2, n), kind))
    centre = system.coordinates(guess)
    C, Z = centre.copy(), system.stacks.forward(centre)
    assert_allclose(Z, guess @ B.T, atol=2e-3)
    for _ in range(1 if form is Factored else 40):
        C, Z, _ = system.solve(single(fields), centre, ratio, C, Z)
    for k, found in enumerate(guess + system.signals(C - centre)):
        pull = B.conj().T @ fields[k]
        pull = (pull.real if kind == "real" else pull) + ratio[k] * guess[k]
        assert_allclose(found, linalg.solve(gram + ratio[k] * np.eye(n), pull), atol=5e-3)
    values = linalg.eigvalsh(gram)
    decided, undecided = system.freedom(ratio)
    expected = np.sum(values / (values + ratio[:, None]), axis=1)
    assert_allclose(decided, expected, atol=0.01 if form is Factored else 3)
    assert_allclose(decided + undecided, n, rtol=1e-4)
    assert system.has_full_rank == (name not in ("wide", "low rank"))


def test_an_operator_is_factored_once_if_it_is_small(rng):
    A = as_sensing(aslinearoperator(normal(rng, (90, 30))))
    assert type(least_squares(A, True, True, 20)) is Iterative
    first = least_squares(A, False, True, 30)
    assert type(first) is Factored and least_squares(A, False, True, 20) is first


RANDOM = {
    "Gaussian": lambda rng: normal(rng, (400, 100)),
    "wide": lambda rng: normal(rng, (200, 600)),
    "0/1": lambda rng: rng.choice([0.0, 1.0], (400, 100)),
    "coded": lambda rng: CodedDiffraction(rng.choice(QPSK, (3, 32, 32))),
}
STRUCTURED = {
    "blocks": lambda rng: linalg.block_diag(*normal(rng, (2, 200, 50))) @ normal(rng, (100, 100)),
    "real in disguise": lambda rng: rng.standard_normal((400, 100)) @ normal(rng, (100, 100)),
    "Fourier": lambda rng: Fourier((16, 16), (32, 32)),
    "defocus": lambda rng: CodedDiffraction(
        np.exp([[0], [9j], [-9j]] * np.linspace(-1, 1, 256) ** 2)
    ),
}


@pytest.mark.parametrize("name", RANDOM | STRUCTURED)
def test_which_matrices_count_as_random(rng, name):
    A = as_sensing((RANDOM | STRUCTURED)[name](rng))
    assert least_squares(A, False, True, 512).is_random == (name in RANDOM)
