"""The default call finds the terms of a real instrument, and is honest about what it cannot fit."""

import numpy as np
import pytest
import pywt.data
from helpers import holds
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter, gaussian_filter1d

import grahtp
from grahtp import Status, problems, solve
from grahtp.metrics import align, relative_error
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier

COMPACT = {"prior": "compact", "signal": "nonnegative"}
DRIFT = np.exp(0.2 * np.cos(np.linspace(0, 4, 512)))
TERMS = {
    "background": (lambda u: abs(u) ** 2 + 700, 700),
    "reference": (lambda u: abs(u + 12j) ** 2, 12),
    "power": (lambda u: DRIFT / DRIFT.mean() * abs(u) ** 2, DRIFT / DRIFT.mean()),
    "blur": (lambda u: gaussian_filter(abs(u) ** 2, 0.6), 0.6),
}


def modulator(rng, prior):
    """The phases of 512 patterns, a signal that gives 1000 photons in each, and its options."""
    x = normal(rng, (48,)) if prior == "dense" else problems.sparse_signal(48, 5, rng, "complex")
    options = {"prior": "dense"} if prior == "dense" else {"s": 5}
    return 2 * np.pi * rng.random((512, 48)), x * 1000**0.5 / np.linalg.norm(x), options


def camera(rng, electrons, gain=0.4):
    """Raw counts, with a black level of 100, a read noise of 3 electrons, and 12 bits."""
    counts = gain * (rng.poisson(electrons) + rng.normal(0, 3, electrons.shape)) + 100
    return np.rint(counts).clip(0, 4095).astype(np.uint16)


def pattern(photons=1e7):
    x, A = problems.outlined(pywt.data.aero(), 14, 20), Fourier((20, 20), (56, 56), centered=True)
    x *= np.sqrt(photons / 56**2) / np.linalg.norm(x)
    return A, abs(A @ x).reshape(56, 56) ** 2, x


both_priors = pytest.mark.parametrize("prior", ["sparse", "dense"])


@both_priors
@pytest.mark.parametrize("name", TERMS)
def test_a_term_is_found_measured_and_named(rng, prior, name):
    (phases, x, options), (light, value) = modulator(rng, prior), TERMS[name]
    A = np.exp(1j * phases)
    result = solve(A, rng.poisson(light(A @ x)), **options)
    assert result.success and list(result.fitted) == [name] and name in result.message
    assert relative_error(result.x, x) < min(0.05, 2 * result.expected_error)
    assert_allclose(abs(result.fitted[name]), value, rtol=0.05)
    assert not solve(A, light(A @ x), fit="none", **options).fitted


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_signal_behind_a_blur_that_leaves_no_first_fit(seed):
    A, y, x = problems.gaussian(300, 800, 6, signal="complex", rng=seed)
    result = solve(A, problems.add_noise(gaussian_filter(y, 1.5), 40, seed + 9), 6)
    assert result.success and relative_error(result.x, x) < 0.02
    assert result.fitted == {"blur": pytest.approx(1.5, abs=0.02)}


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_imaginary_part_is_not_taken_for_a_background(seed):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(400, 300)), np.zeros(300, complex)
    x[:6] = 8 * rng.choice([-1, 1], 6)
    x[:6] *= 1 + 0.08j * np.array([1, -1, 1, -1, 1, -1])
    result = solve(A, rng.poisson(abs(A @ x) ** 2), 6)
    assert result.success and list(result.fitted) == ["complex"]
    assert relative_error(result.x, x, "conjugate") < 0.03


@pytest.mark.parametrize("phase", [1, 1j, -1, -1j])
@pytest.mark.parametrize("seed", range(2))
def test_a_real_image_beside_a_dominant_reference_of_any_phase(seed, phase):
    rng, x = np.random.default_rng(seed), pywt.data.camera()[::32, ::32].astype(float)
    masks = 1j ** rng.integers(4, size=(3, 16, 16))
    masks[:, 0, 0] = 1j, -1, 1j  # if these were equal, this pixel would act as a reference
    A = CodedDiffraction(masks)
    x *= 10 / np.sqrt(np.mean(abs(A @ x.ravel()) ** 2))
    y = rng.poisson(abs(A @ x.ravel() + 32 * phase) ** 2).reshape(masks.shape)
    result = solve(A, y, prior=grahtp.priors.Image(x.shape), signal="real")
    assert result.success and relative_error(result.x.ravel(), x.ravel()) < 0.1


@both_priors
def test_three_terms_together_are_fitted_exactly(rng, prior):
    phases, x, options = modulator(rng, prior)
    A, factors = np.exp(1j * phases), np.array([0.9, 1.2, 0.8, 1.1])
    y = factors[:, None, None] * abs(A @ x + 10).reshape(4, 8, 16) ** 2 + 300
    result = solve(A, y, **options)
    assert result.status is Status.CONVERGED and relative_error(result.x, x) < 1e-9
    assert_allclose(result.fitted["power"], factors)
    assert result.background == result.fitted["background"] == pytest.approx(300)
    assert_allclose(abs(A @ result.x + result.fitted["reference"]), abs(A @ x + 10))


@pytest.mark.parametrize("name", ["background", "reference", "blur"])
def test_an_image_behind_a_term(rng, name):
    x = pywt.data.camera()[::32, ::32] / 75
    A = CodedDiffraction(rng.choice([1, 1j, -1, -1j], (5, 16, 16)))
    u = (A @ x).reshape(5, 16, 16)
    blurred = gaussian_filter(abs(u) ** 2, (0, 0.6, 0.6), mode="wrap")
    y = rng.poisson(blurred if name == "blur" else TERMS[name][0](u))
    result = solve(A, y, prior="image", signal="real")
    assert result.success and list(result.fitted) == [name] and relative_error(result.x, x) < 0.06


@pytest.mark.slow
@both_priors
@pytest.mark.parametrize("noise", ["photons", "gaussian"])
def test_a_term_seldom_enters_on_clean_readings(prior, noise):
    def trial(rng):
        phases, x, options = modulator(rng, prior)
        y = abs(np.exp(1j * phases) @ x) ** 2
        y = rng.poisson(y) if noise == "photons" else problems.add_noise(y, 25, rng)
        return not solve(np.exp(1j * phases), y, **options).fitted

    assert holds(trial, rate=0.99, trials=400)


def test_a_complex_field_behind_mirrors(rng):
    A, x = rng.choice([0.0, 1.0], (512, 64)), normal(rng, (64,)) + 0.5
    result = solve(A, abs(A @ x) ** 2, prior="dense")
    assert result.success and relative_error(result.x, x, "conjugate") < 1e-9
    assert list(result.fitted) == ["complex"] and 0.2 < result.fitted["complex"] <= 0.5


@both_priors
@pytest.mark.parametrize("gain", [0.4, 1.5])
def test_raw_counts_of_a_camera(rng, prior, gain):
    phases, x, options = modulator(rng, prior)
    y = camera(rng, abs(np.exp(1j * phases) @ x) ** 2, gain)
    result = solve(np.exp(1j * phases), y, **options)
    assert result.success and result.background == pytest.approx(100, abs=5)
    assert relative_error(result.x, gain**0.5 * x) < min(0.04, 2 * result.expected_error)
    assert result.noise.model == "poisson" and result.noise.level == pytest.approx(gain, rel=0.4)
    assert (y == 4095).any() == ("clipped at 4095" in result.message) == (gain > 1)


@both_priors
def test_readings_at_a_floor_are_bounds(rng, prior):
    phases, x, options = modulator(rng, prior)
    db = 10 * np.log10(abs(np.exp(1j * phases) @ x) ** 2)
    result = solve(np.exp(1j * phases), np.maximum(db, 24), data="db", **options)
    assert result.success and relative_error(result.x, x) < 1e-9 and "floor of 24" in result.message


@pytest.mark.parametrize("seed", [0, 1, 2, 30, 44, 45])  # the last four lie midway between beams
def test_a_beam_sweep_over_a_noise_floor(seed):
    def steer(sines):
        return np.exp(1j * np.pi * np.outer(np.arange(32), sines))

    beams, codebook = steer(np.arange(-64, 64) / 64), steer(np.arange(-32, 32) / 32).conj().T
    (channel,) = steer([(rng := np.random.default_rng(seed)).uniform(-0.9, 0.9)]).T
    rss = 10 * np.log10(abs(codebook @ channel) ** 2 + 64) + rng.normal(-100, 0.5, 64)
    result = solve(codebook, rss, 1, basis=beams, data="db")
    assert result.success and "background" in result.fitted
    assert abs(channel.conj() @ beams[:, result.support[0]]) > 0.95 * 32


def test_an_object_on_a_black_level(rng):
    A, light, x = pattern(1e6)
    result = solve(A, rng.poisson(light) + 100, **COMPACT)
    assert result.success and relative_error(result.x, x, "subpixel") < 0.15
    assert result.fitted == {"background": pytest.approx(100, abs=2)}


def test_a_partly_coherent_pattern(rng):
    A, light, x = pattern(1e8)
    result = solve(A, rng.poisson(gaussian_filter(light, 0.6, mode="wrap")), **COMPACT)
    assert result.success and result.fitted["blur"] == pytest.approx(0.6, abs=0.02)
    assert relative_error(result.x, x, "subpixel") < min(0.1, 2 * result.expected_error)


def test_a_blur_that_a_smaller_object_imitates_is_no_success(effort, rng):
    effort(0.2)
    A, light, _ = pattern()
    result = solve(A, rng.poisson(gaussian_filter(light, 4, mode="wrap")), **COMPACT)
    assert not result.success and result.expected_error >= 1 and "blur" in result.message


def test_markers_of_gaps_are_left_out(rng):
    A, light, x = pattern()
    counts = rng.poisson(light)
    counts[:, 33:35], counts[3, 4] = -1, -2
    result = solve(A, counts, **COMPACT)
    assert result.success and relative_error(result.x, x, "subpixel") < 0.05
    assert np.array_equal(result.outliers, np.flatnonzero(counts < 0))


def test_negative_counts_of_read_noise_are_no_markers(rng):
    phases, x, options = modulator(rng, "dense")
    y = camera(rng, abs(np.exp(1j * phases) @ x) ** 2 / 30) - 100.0
    assert y.min() < 0 and not len(solve(np.exp(1j * phases), y, **options).outliers)


@pytest.mark.parametrize("fault", ["stroke", "slip"])
def test_a_large_misfit_is_not_taken_for_noise(rng, fault):
    phases, x, options = modulator(rng, "dense")
    y = abs(np.exp(1j * phases * (1.2 if fault == "stroke" else 1)) @ x) ** 2
    y = np.r_[y[:400], np.roll(y, 1)[400:]] if fault == "slip" else y
    result = solve(np.exp(1j * phases), rng.poisson(y), **options)
    assert result.status is Status.MODEL_ERROR
    assert relative_error(result.x, x) < 1.5 * result.expected_error < 1


def test_few_photons_with_a_large_gain_are_noise(rng):
    phases, x, options = modulator(rng, "dense")
    y = 123.4 * rng.poisson(abs(np.exp(1j * phases) @ x) ** 2 / 100)
    result = solve(np.exp(1j * phases), y, **options)
    assert result.success and "as well as their noise" in result.message


@both_priors
def test_error_bars_cover_correlated_residuals(prior):
    scores = []
    for rng in map(np.random.default_rng, range(6)):
        _, x, options = modulator(rng, prior)
        A = gaussian_filter1d(normal(rng, (2048, 48)), 2, axis=0)
        y, noise = abs(A @ x) ** 2, gaussian_filter1d(rng.standard_normal(2048), 4)
        result = solve(A, y + 0.1 * y.mean() * noise, **options)
        scores += [*abs(align(result.x, x) - x)[result.support] / result.stderr[result.support]]
    assert np.mean(np.array(scores) > 3) < 0.05 and np.median(scores) > 0.2


@pytest.mark.slow
def test_two_halves_of_a_measured_focal_stack_agree_within_their_errors(data):
    stack = grahtp.io.load(data / "psf" / "bead_stack.tif")[:, 40:88, 40:88]
    frequency = np.fft.fftfreq(48, 0.13 / 0.52)
    sines, results = np.fft.fftshift(np.hypot(frequency, frequency[:, None])), []
    for planes in (np.arange(6, 19, 2), np.arange(7, 19, 2)):
        depths = 2 * np.pi / 0.52 * 0.3 * (planes - 12)
        masks = np.exp(1j * np.multiply.outer(depths, np.sqrt(1 - sines.clip(0, 0.85) ** 2)))
        A = CodedDiffraction(masks, centered=True)
        results.append(solve(A, stack[planes], prior="dense", support=sines <= 0.85))
    for result in results:
        assert result.background == pytest.approx(248, abs=15) and "support" not in result.message
    even, odd = results
    assert relative_error(even.x, odd.x) < even.expected_error + odd.expected_error < 0.5
