"""Error bars, stated noise and known backgrounds, and the kernels behind them."""

import json

import numpy as np
import pytest
import twin
from helpers import holds, on
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, stats

import grahtp
from grahtp import Status, problems, solve
from grahtp._fit import error_bars, uniqueness
from grahtp._problem import detector
from grahtp.cli import main
from grahtp.metrics import align, relative_error
from grahtp.problems import add_noise, normal
from grahtp.sensing.convert import as_sensing

RAMP = np.linspace(0.3, 3, 300)
# For light of mean 100: the readings, and what the user says of them.
NOISES = {
    "Gaussian": lambda y, rng: (y + rng.normal(0, 20, 300), {}),
    "counts": lambda y, rng: (rng.poisson(y), {}),
    "fading": lambda y, rng: (y * np.exp(rng.normal(0, 0.2, 300)), {}),
    "sigma": lambda y, rng: (y + rng.normal(0, 9 * RAMP), {"sigma": 9 * RAMP}),
    "amplitude": lambda y, rng: (y**0.5 + rng.normal(0, 1, 300), {"sigma": 1, "data": "amplitude"}),
    "db": lambda y, rng: (10 * np.log10(y) + rng.normal(0, 2, 300), {"sigma": 2, "data": "db"}),
    "read noise": lambda y, rng: (
        rng.poisson(y) + rng.normal(0, 3, 300),
        {"sigma": 3, "noise": "poisson"},
    ),
    "background": lambda y, rng: (rng.poisson(y + 80 * RAMP), {"background": 80 * RAMP}),
    "a published method": lambda y, rng: (y + rng.normal(0, 20, 300), {"method": "htp"}),
}


def scores(results):
    """The root mean square of error over stderr, and the median of error over its expectation."""
    each, whole = [], []
    for result, x in results:
        miss = align(result.x, x) - x
        each += [*abs(miss[result.support]) / result.stderr[result.support]]
        whole.append(relative_error(result.x, x) / result.expected_error)
    return np.sqrt(np.mean(np.square(each))), np.median(whole)


@pytest.mark.parametrize("signal", ["real", "complex"])
@pytest.mark.parametrize("name", NOISES)
def test_errors_are_as_large_as_promised(name, signal):
    results = []
    for seed in range(50):
        A, y, x = problems.gaussian(100, 300, 4, signal=signal, rng=seed)
        y, options = NOISES[name](100 * y, np.random.default_rng([1, seed]))
        result = solve(
            A, y, 4 if seed % 2 or "method" in options else None, signal=signal, **options
        )
        assert not np.delete(result.stderr, result.support).any()
        results += [(result, 10 * x)] * result.success
    rms, median = scores(results)
    assert len(results) >= 48 and 0.8 < rms < 1.25 and 1 / 1.5 < median < 1.5
    if "sigma" in options or name in ("counts", "background"):
        assert np.mean([r.noise.chi_squared for r, _ in results]) == pytest.approx(1, abs=0.06)


def test_error_bars_follow_the_gains_of_the_columns_and_a_support():
    results = []
    for seed in range(50):
        rng = np.random.default_rng(seed)
        A, y, x = on(normal(rng, (300, 100)) * np.logspace(-0.5, 0.5, 100), 4, rng, equal=True)
        mask = (x != 0) | (rng.random(100) < 0.5)
        results.append((solve(A, add_noise(y, 40, rng), 4, support=mask), x))
    assert_allclose(scores(results), 1, atol=0.2)


def test_a_channel_is_certain_although_its_coefficients_are_not():
    ratios, uncertain = [], 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A, basis = rng.choice([1, 1j, -1, -1j], (100, 16)), linalg.dft(256)[:16]
        x = basis @ problems.sparse_signal(256, 3, rng, "complex", equal=True)
        result = solve(A, add_noise(abs(A @ x) ** 2, 20, rng), 3, basis=basis)
        ratios += [relative_error(result.x, x) / result.expected_error] * result.success
        uncertain += np.linalg.norm(result.stderr) > 3 * result.expected_error
    assert len(ratios) >= 27 and uncertain >= 10 and 1 / 1.5 < np.median(ratios) < 1.5


@pytest.mark.slow
def test_an_entry_that_a_dim_column_could_hide_counts_as_error():
    def trial(rng):
        A, y, _ = on(normal(rng, (200, 100)) * np.repeat([1, 0.003], 50), 6, rng, equal=True)
        return not solve(A, add_noise(y, 20, rng), 6).success

    assert holds(trial, rate=0.9, trials=60)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", [False, True])
def test_a_flat_direction_that_still_ends_does_not_count_as_endless(pattern):
    def trial(rng):
        A = grahtp.sensing.Fourier(20, 300) if pattern else np.exp(6j * rng.random((300, 20)))
        result = solve(A, add_noise(abs(A @ np.isin(range(20), [1, 5])) ** 2, 30, rng), 2)
        return result.success and result.expected_error < 0.1

    assert holds(trial, rate=0.98, trials=60)


def test_what_is_said_of_an_exact_fit_and_of_none(brief, small):
    A, y, _ = small
    exact, none = solve(A, y, 2), solve(A, y[::-1], 2)
    assert exact.noise == grahtp.NoiseReport("none") and exact.ambiguities == ()
    assert exact.expected_error < 1e-14 and 0 < exact.stderr[[1, 5]].min() < 1e-14
    assert np.isnan(none.stderr[none.support]).all() and none.expected_error == np.inf
    assert not np.delete(none.stderr, none.support).any()


def test_the_noise_is_reported_in_the_units_of_the_user(small, rng):
    A, y, _ = small
    reports = [
        solve(A, 1e3 * y + rng.normal(0, 50, 200), 2).noise,
        solve(A, rng.poisson(100 * y), 2).noise,
        solve(A, 10 * np.log10(y) + rng.normal(0, 2, 200), 2, data="db", noise="gaussian").noise,
        solve(A, y**0.5 + rng.normal(0, 0.1, 200), 2, data="amplitude").noise,
    ]
    expected = [("gaussian", 50, "intensity"), ("poisson", 1, "intensity"), ("gaussian", 2, "db")]
    for report, (model, level, units) in zip(
        reports, [*expected, ("gaussian", 0.1, "amplitude")], strict=True
    ):
        assert report[:3] == (model, pytest.approx(level, rel=0.2), units)
        assert (report.chi_squared is None) == (model == "gaussian")


# ---- sigma and background ----


@pytest.mark.parametrize("method", ["auto", "grahtp"])
def test_the_fit_is_tested_against_sigma(small, rng, method):
    A, y, x = small
    y = y + rng.normal(0, 0.2, 200)
    true, low, high = (solve(A, y, 2, sigma=s, method=method) for s in (0.2, 0.05, 0.8))
    assert true.success and high.success and not low.success and "chi-squared" in low.message
    assert low.noise.chi_squared == pytest.approx(16 * true.noise.chi_squared, rel=1e-3)
    assert relative_error(low.x, x) < 0.01
    assert_allclose(high.stderr, 4 * true.stderr, rtol=0.05)
    assert_allclose(low.stderr, true.stderr, rtol=0.2)


def test_sigma_gives_the_error_bars_of_an_experiment_before_it_is_made(small, rng):
    A, y, _ = small
    planned, made = solve(A, y, 2, sigma=0.2), solve(A, y + rng.normal(0, 0.2, 200), 2, sigma=0.2)
    assert planned.status is Status.CONVERGED and planned.noise.chi_squared < 1e-20
    assert_allclose(planned.stderr, made.stderr, rtol=0.05)


def test_a_sigma_of_zero_demands_an_exact_fit(brief, small):
    A, y, _ = small
    assert solve(A, y, 2, sigma=0).success and not solve(A, add_noise(y, 60), 2, sigma=0).success


@pytest.mark.parametrize("method", ["auto", "htp"])
@pytest.mark.parametrize("data", ["intensity", "amplitude", "db"])
@pytest.mark.parametrize("background", [3, 1e4, np.linspace(0, 9, 200)], ids=["3", "1e4", "ramp"])
def test_a_known_background(small, method, data, background):
    A, y, x = small
    y = {"intensity": np.copy, "amplitude": np.sqrt, "db": lambda v: 10 * np.log10(v)}[data](
        y + background
    )
    result = solve(A, y, 2, background=background, data=data, method=method)
    assert result.success and relative_error(result.x, x) < 1e-9 and result.background == 0


def test_a_background_that_is_partly_known_and_one_that_is_all_there_is(small):
    A, y, _ = small
    ramp = np.linspace(0, 9, 200)
    result = solve(A, y + ramp + 2, 2, background=ramp, fit_background=True)
    assert result.success and result.background == pytest.approx(2)
    assert solve(A, ramp, 2, background=ramp).success


def test_read_noise_and_background_enter_the_likelihood(small, rng):
    A, y, _ = small
    y, B = rng.poisson(y + 0.1) + rng.normal(0, 0.5, 200), A[:, [1, 5]]

    def cost(p):
        variance = abs(B @ [p[0] + 1j * p[1], p[2]]) ** 2 + 0.35
        return np.sum(variance - (y + 0.25) * np.log(variance))

    best = optimize.minimize(cost, [0, -1, 2]).x
    result = solve(A, y, 2, noise="poisson", sigma=0.5, background=0.1)
    assert y.min() < -0.25 and result.success
    assert_allclose(result.x[[1, 5]], [best[0] + 1j * best[1], best[2]], atol=5e-3)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"sigma": -1}, "sigma is -1.0"),
        ({"sigma": np.r_[1, np.nan, np.ones(198)]}, r"sigma\[1\] is nan"),
        ({"sigma": np.ones(7)}, "sigma needs 200"),
        ({"sigma": np.arange(200)}, "0 for some readings"),
        ({"sigma": 1j}, "sigma is complex"),
        ({"sigma": "1"}, "sigma must be"),
        ({"sigma": 1, "weights": np.arange(200)}, "both give the size"),
        ({"sigma": 1, "noise": "poisson", "data": "db"}, "needs y in counts"),
        ({"sigma": np.arange(1, 201), "method": "htp"}, "sigma"),
        ({"background": np.inf}, "background is inf"),
        ({"background": np.ones((2, 200))}, "background needs 200"),
    ],
)
def test_refusals(small, options, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        solve(*small[:2], 2, **options)


def test_readings_that_are_left_out_need_no_sigma(small):
    used = np.arange(200) > 3
    given = np.where(used, 0.1, np.nan)
    A, y, _ = small
    assert solve(A, y + 0.1, 2, weights=used, sigma=given, background=given).success
    assert grahtp.solve_many(A, [y + 0.1], 2, weights=used, sigma=given, background=given)[
        0
    ].success


def test_frames_may_each_have_their_own(small, rng):
    A, y, _ = small
    sigma, background = np.array([0.05, 0.2, 0.1]), rng.random((3, 200))
    Y = y + background + sigma[:, None] * rng.standard_normal((3, 200))
    Y[2, 0] = np.nan
    *results, bad = grahtp.solve_many(A, Y, 2, sigma=sigma, background=background)
    for result, *frame in zip(results, Y, sigma, background, strict=False):
        alone = solve(A, frame[0], 2, sigma=frame[1], background=frame[2])
        assert result.success and result.noise == alone.noise
    assert bad.expected_error == np.inf and bad.stderr.shape == (50,)
    with pytest.raises(ValueError, match="sigma is -1"):
        grahtp.solve_many(A, Y, 2, sigma=-1)


# ---- Where users see it ----


def test_repr_json_and_plot(small, rng, tmp_path, capsys, monkeypatch):
    (A, y, _), dark = small, np.linspace(0, 9, 200)
    A, y = A.real, abs(A.real[:, [1, 5]] @ [1, 2j]) ** 2 + dark + rng.normal(0, 0.2, 200)
    result = solve(A, y, 2, signal="complex", sigma=0.2, background=dark)
    for word in ("expected_error=0.00", "stderr<=0.0", "gaussian(0.2, chi-squared", "conjugate"):
        assert word in repr(result)

    monkeypatch.chdir(tmp_path)
    for name, array in {"A": A, "y": y, "dark": dark}.items():
        np.save(name, array)
    flags = "-s 2 --signal complex --sigma 0.2 --background dark.npy --json --plot fit.png"
    assert main(["solve", "A.npy", "y.npy", *flags.split()]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert_allclose(facts["stderr"], result.stderr[facts["support"]])
    assert facts["expected_error"] == pytest.approx(result.expected_error)
    assert facts["noise"] == pytest.approx(result.noise._asdict())
    assert facts["ambiguities"] == ["conjugate"]

    bars = grahtp.plot.signal(result).containers[-1].lines[2][0].get_segments()
    assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars], result.stderr[[1, 5]])
    seen, fitted = grahtp.plot.fit(result, A, y, background=dark).lines[-1].get_data()
    assert abs(seen - fitted).max() < 1


def test_json_has_no_nan(brief, small, tmp_path, capsys):
    np.save(tmp_path / "A.npy", small[0])
    np.save(tmp_path / "y.npy", small[1][::-1])
    assert main(["solve", str(tmp_path / "A.npy"), str(tmp_path / "y.npy"), "--json"]) == 1
    facts = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert facts["expected_error"] is None and set(facts["stderr"]) == {None}


# ---- Kernels ----


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_error_bars_against_numpy(rng, kind):
    parts, n, threshold = 1 + (kind == "complex"), 60, 14.0
    values, root = normal(rng, (5,), kind) * [9, 9, 9, 1, 0.2], rng.standard_normal((5 * parts, 40))
    C, scales, support = root @ root.T / 40, rng.uniform(1, 2, n), np.arange(5)
    stderr, noise, made, faint = error_bars.of_fit(support, values, C, 0.1, scales, threshold, 99)

    energy, strengths = np.vdot(values, values).real, twin.strengths(values, 0.1 * C)
    turn = (1j * values).view(float) / energy**0.5 if parts == 2 else np.zeros(5)
    aligned = np.eye(len(C)) - np.outer(turn, turn)
    variances = 0.1 * np.diag(aligned @ C @ aligned).reshape(5, parts).sum(axis=1)
    radial, weak = abs(values) ** 2 / strengths, strengths < 4 * threshold
    null = (n - 5) * stats.chi.pdf(strengths**0.5, parts)
    spread = np.sqrt(1 + energy / len(C) / radial)
    true = 5 * stats.chi.pdf(strengths**0.5, parts, scale=spread)
    false = null / (null + np.maximum(true, (weak.sum() - 1) / threshold**0.5))
    assert_allclose(stderr**2, variances + false * abs(values) ** 2)
    assert_allclose([noise, made], [variances.sum() / energy, false @ abs(values) ** 2 / energy])

    limits = threshold * min(radial / scales[:5] ** 2) * scales**2 * len(C) / energy
    crowd = (weak.sum() - false.sum()) * threshold / 3 * radial[weak].mean() / energy
    assert faint == pytest.approx(max(crowd, stats.chi2.cdf(limits, parts + 2).mean()), rel=0.15)
    assert error_bars.of_fit(support, values, C, 1e-9, scales, threshold, 0)[3] == 0


def test_a_diagonal_covariance_and_an_exact_fit(rng):
    values, diagonal = normal(rng, (4,)), rng.uniform(1, 2, 8)
    short, full = (
        error_bars.of_fit(np.arange(4), values, C, 1e-3, np.ones(9), 12, 5)
        for C in (diagonal, np.diag(diagonal))
    )
    assert_allclose(np.hstack(short), np.hstack(full))
    support, stderr = error_bars.of_exact(np.array([0, 3j, 0, 4 + 0j]), 2**0.5)
    assert support.tolist() == [1, 3] and stderr == pytest.approx([0, 5, 0, 5])
    assert grahtp._core.dynamic_range(values) == pytest.approx(min(abs(values)) / max(abs(values)))


@given(st.integers(0, 2**32), st.sampled_from("dDfF"), st.sampled_from("CF"), st.booleans())
def test_a_glance_agrees_with_the_rank_of_the_jacobian(seed, dtype, order, real):
    rng, real = np.random.default_rng(seed), real or dtype in "df"
    A = normal(rng, (120, 30), "real" if dtype in "df" else "complex") * rng.uniform(1, 5, 30)
    S, values = np.arange(k := rng.integers(1, 6)), normal(rng, (k,), "real" if real else "complex")
    A[:, 20], fault = 0, rng.integers(4)
    if fault == 1:
        A[:, 9] = A[:, S] @ normal(rng, (k,), "real" if real else "complex")
    elif fault == 2:
        A = np.tile(A[: max(len(values.view(float)) - 1, 1)], (120, 1))[:120]
    A = np.asarray(A, dtype, order)
    for name in grahtp.kernels.instruction_sets():
        before = grahtp.kernels.instruction_set()
        grahtp.kernels.use_instruction_set(name)
        unique = uniqueness.looks_unique(as_sensing(A).traits.in_memory, S, values, real, True)
        grahtp.kernels.use_instruction_set(before)
        assert unique == twin.is_locally_unique(A.astype(complex), S, values)


def test_the_same_readings_give_the_same_bits_wherever_they_lie(rng):
    values, buffer, sizes = rng.standard_normal(203), np.empty(220), set()
    for first in range(8):
        buffer[first : first + 203] = values
        sizes.add(grahtp._core.normalise(buffer[first : first + 203]))
        assert_allclose(buffer[first : first + 203], values / abs(values).mean())
    assert len(sizes) == 1 and sizes.pop() == pytest.approx(abs(values).mean())


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=12))
def test_ties_at_the_top(values):
    assert grahtp._core.ties_at_top(np.array(values, float)) == values.count(max(values))


def test_the_last_digit_of_readings(rng):
    y = rng.exponential(size=100)
    assert not detector.last_digit(y).any()
    assert_allclose(detector.last_digit(y.round(4)).max(), 1e-4)
    assert_allclose(detector.last_digit(np.rint(20 * y) * np.pi), np.pi)
    printed = np.array([float(f"{value:.3g}") for value in y])
    assert_array_equal(abs(printed - y) <= detector.last_digit(printed) / 2, True)
