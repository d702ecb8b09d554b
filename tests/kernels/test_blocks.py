"""The verdict's compiled algebra and sums, against plain NumPy."""

import numpy as np
import pytest

from grahtp import _core
from grahtp._fit import blocks, sums
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise
from grahtp.metrics import relative_error
from grahtp.problems import normal

KINDS = [("real", "real"), ("complex", "real"), ("complex", "complex")]


def block(rng, m, k, kind):
    return np.asfortranarray(normal(rng, (m, k), kind))


@pytest.fixture(params=[Noise.INTENSITY, Noise.AMPLITUDE, Noise.DECIBEL, Noise.POISSON])
def fit(request, rng):
    """A likelihood, fitted light that repeats, and the residuals and slopes there."""
    light = rng.choice(rng.exponential(size=30), 90) + 0.1
    weights = rng.random(90) * (rng.random(90) < 0.9)
    likelihood = Likelihood(request.param, light * rng.uniform(0.7, 1.3, 90), weights, 0.05)
    return likelihood, light, *likelihood.linearise(light, 0.02)[1:]


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_regression_on_the_products_of_columns(instruction_set, rng, fit, kind):
    (likelihood, light, residual, slope), B = fit, block(rng, 90, 4, kind)
    first, second = np.triu_indices(4)
    products = B[:, first] * B[:, second].conj()
    parts = [products.real, products.imag[:, first < second]][: 1 + (kind == "complex")]
    features = np.hstack(parts) * slope[:, None]
    fitted = features @ np.linalg.lstsq(features, residual, rcond=None)[0]
    expected = fitted @ fitted, residual @ residual, features.shape[1]
    assert blocks.explained_by_pairs(likelihood, light, 0.02, B) == pytest.approx(
        expected, rel=1e-3
    )


def test_sums_of_the_residuals(fit):
    likelihood, light, residual, _ = fit
    used = likelihood.weights > 0
    r = residual[used]
    assert sums.kurtosis(likelihood, light, 0.02) == pytest.approx(
        np.mean(r**4) / np.mean(r**2) ** 2 / 3
    )
    assert sums.peak_residual(likelihood, light + 0.02) == pytest.approx(
        abs(r).max() / abs(r).mean()
    )
    _, group, counts = np.unique(light[used], return_inverse=True, return_counts=True)
    expected = np.sum(np.bincount(group, r) ** 2 / counts), r @ r, len(counts), len(r)
    assert sums.shared_by_repeats(likelihood, light, 0.02) == pytest.approx(expected)


def test_ties_and_levels(rng):
    light = np.repeat(rng.exponential(size=40) + 0.1, 2)
    ratios = np.repeat(np.r_[[1.5] * 6, rng.uniform(2, 3, 34)], 2)
    assert sums.ties_and_levels(ratios * light + 0.3, light, 0.3, 1e-9) == (5, 40)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_misfits_with_a_group_turned(instruction_set, rng, kind):
    fields, groups, seen = block(rng, 53, 5, kind), rng.random((7, 5)) < 0.5, rng.random(53)
    angles = np.array([-1.0] if kind == "real" else [-1, 1j, -1j])
    turned = np.where(groups, angles[:, None, None], 1) @ fields.T
    expected = np.sum((abs(turned) - seen) ** 2, axis=-1)
    np.testing.assert_allclose(blocks.turned_misfits(fields, groups, angles, seen), expected, 1e-4)


@pytest.mark.parametrize("matrix, signal", KINDS)
def test_the_cheapest_swaps(rng, matrix, signal):
    columns, values = block(rng, 40, 9, matrix), normal(rng, (3,), signal)
    columns[:, 7] += 3 * columns[:, 1]
    support = np.arange(10, 19, dtype=np.intp)
    scales, strengths = rng.uniform(0.5, 2, 9), np.array([9.0, 12, 30])
    found = blocks.swaps(columns, support, values, scales, strengths, 5, 20)
    assert len(found) == 5 and found[0].support.tolist() == [10, 17, 12]
    gram = columns[:, :3].conj().T @ columns
    gram = gram.real if signal == "real" else gram
    inverse = np.linalg.inv(gram[:, :3])
    mix = inverse @ gram[:, 3:]
    outside = np.sum(abs(columns[:, 3:] - columns[:, :3] @ mix) ** 2, axis=0)
    lost = np.outer(inverse.diagonal().real, outside)
    total = abs(mix) ** 2 + lost
    cheapest = np.argsort(strengths[:, None] * lost / total, axis=None)
    for (places, moved), (old, new) in zip(
        found, np.transpose(np.divmod(cheapest, 6)), strict=False
    ):
        value = values[old] / scales[old] * mix[old, new].conj() / total[old, new]
        expected = values - value * mix[:, new] * scales[:3]
        expected[old] = value * scales[3 + new]
        assert places[old] == 13 + new
        np.testing.assert_allclose(moved, expected)
    assert blocks.swaps(columns, support, values, scales, strengths, 5, 1e-3) == []


@pytest.mark.parametrize("matrix, signal", KINDS)
def test_variance_of_a_signal_in_a_basis(rng, matrix, signal):
    atoms, values = block(rng, 12, 3, matrix), normal(rng, (3,), signal)
    root = rng.standard_normal((values.nbytes // 8,) * 2)
    x, moves = atoms @ values, root.view(values.dtype) @ atoms.T
    if signal == "complex":
        moves -= np.outer((moves @ (1j * x).conj()).real, 1j * x) / np.vdot(x, x).real
    expected = np.vdot(moves, moves).real / np.vdot(x, x).real
    assert blocks.variance_of_signal(atoms, values, root.T @ root) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_distance_up_to_a_phase_or_a_conjugate(rng, kind):
    x, other = normal(rng, (2, 17), kind)
    for z in (other, -x + other / 9, x.conj() + other / 9):
        plain, mirrored = relative_error(z, x), relative_error(z.conj(), x)
        assert _core.aligned_distance(x, z, False) == pytest.approx(plain)
        assert _core.aligned_distance(x, z, True) == pytest.approx(min(plain, mirrored))


def test_small_statistics(rng):
    y, scales = rng.exponential(size=50), rng.uniform(1, 2, 50)
    assert _core.moments(y) == pytest.approx((y.mean(), y.std()))
    assert _core.share_near_top(y, scales, 3) == np.mean(3 * y / scales > (y / scales).max())
    A = normal(rng, (4, 6))
    assert all(_core.same_array(A, B) for B in (A.copy(), A.copy("F"), np.repeat(A, 2, 0)[::2]))
    assert not any(_core.same_array(A, B) for B in (A.conj(), A.reshape(6, 4), A.real, None))
