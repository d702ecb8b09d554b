"""The parts that iterate on one Fourier pattern, and the measures that go with it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, ndimage

import grahtp
from grahtp import _core, metrics, problems
from grahtp.problems import normal
from grahtp.sensing.window import Window


def blob(rng, shape=(20, 24)):
    return np.pad(ndimage.gaussian_filter(rng.random(shape), 1), 6)


def slid(x, shift):
    moved = fft.ifftn(ndimage.fourier_shift(fft.fftn(x), shift))
    return moved if np.iscomplexobj(x) else moved.real


@pytest.mark.parametrize("count", [1, 15, 256, 1001])
def test_a_round_of_reflections(instruction_set, rng, count):
    v, p = normal(rng, (2, 3, count)).astype("F")
    amplitude, slack, background = rows = rng.random((3, count), "f")
    r = p + 0.6 * (p - v)
    f = r * (slack + amplitude / np.sqrt(abs(r) ** 2 + background))
    expected = v + 1.1 * (f - p) + 0.2 * (p - v)
    gaps = _core.reflect(v.view("f"), p.view("f"), rows, 0.6, 1.1, 0.2)
    assert_allclose(v, expected, atol=1e-5)
    assert_allclose(gaps, np.sum(abs(f - p) ** 2, axis=1), rtol=1e-4)


@pytest.mark.parametrize("shapes", [(2, 8, 3, 5), (1, 8, 3, 4), (2, 6, 3, 4), (2, 8, 2, 4)])
def test_reflections_refuse_arrays_that_do_not_go_together(shapes):
    arrays = (np.ones(shape, "f") for shape in ((2, 8), shapes[:2], shapes[2:]))
    with pytest.raises(ValueError):
        _core.reflect(*arrays, 1, 1, 0)


SIDES = st.tuples(st.sampled_from([1, 2, 7, 45, 90]), st.sampled_from([0, 1, 6]))


@given(st.lists(SIDES, min_size=1, max_size=2), st.booleans(), st.sampled_from([0, 0.3]))
def test_a_window_is_the_padded_transform(sides, real, offset):
    shape, grid = tuple(side for side, _ in sides), tuple(map(sum, sides))
    x = normal(np.random.default_rng(0), (2, *shape))
    x = x.real.astype("f") if real else x.astype("F")
    window = Window(shape, grid, real, np.full(len(grid), offset) if offset else None)
    tilted = x * np.exp(2j * np.pi * offset * (np.indices(shape).T / grid).sum(axis=-1).T)
    expected = fft.fftn(tilted, grid, range(1, x.ndim), "ortho")
    spectra = window.forward(x)
    assert_allclose(spectra, expected[..., : spectra.shape[-1]], atol=2e-5)
    assert_allclose(window.backward(spectra), x, atol=2e-5)


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("shape", [(21,), (21, 25), (9, 11, 7)])
def test_alignment_to_a_fraction_of_a_pixel(rng, shape, kind):
    x = blob(rng, shape) * (np.exp(3j * blob(rng, shape)) if kind == "complex" else 1)
    twin = -np.flip(slid(x, [3.4, -1.7, 0.5][: len(shape)])).conj()
    assert metrics.relative_error(twin, x, "subpixel") < 0.005
    assert metrics.relative_error(twin, x, "fourier") > 0.05


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("cutoff", [0.15, 0.3])
def test_the_transfer_ends_where_the_phases_turn_random(rng, count, cutoff):
    k = np.hypot(*np.meshgrid(fft.fftfreq(64), fft.fftfreq(96), indexing="ij"))
    shared, *own = fft.fft2(rng.standard_normal((count + 1, 64, 96)))
    stack = fft.ifft2(np.where(k < cutoff, shared, own)).real
    stack[1] = -np.flip(np.roll(stack[1], 5, 0))
    frequency, transfer, resolution = metrics.prtf(stack)
    assert resolution == pytest.approx(0.5 / cutoff, rel=0.08) and frequency[-1] == 0.5
    assert transfer[frequency < cutoff - 0.02].min() > 0.8
    assert transfer[frequency > cutoff + 0.02].mean() < 0.15
    assert f"{resolution:.1f}" in grahtp.plot.prtf(stack).get_title()
    assert metrics.prtf([stack[0]] * 2).resolution == 1


def test_a_transfer_needs_several_reconstructions(small):
    with pytest.raises(ValueError, match='prior="compact"'):
        metrics.prtf(grahtp.solve(*small[:2], 2))
    for stack in (np.ones(5), np.ones((1, 4, 4)), np.ones((3, 0))):
        with pytest.raises(ValueError, match="two or more"):
            metrics.prtf(stack)


@pytest.mark.parametrize("place", [(32, 36), (30.3, 39.5), (34.8, 33.25), (0.2, 70.6)])
def test_the_centre_of_a_pattern(rng, place):
    x, grid = blob(rng), np.array([64, 72])
    tilt = np.exp(2j * np.pi * np.tensordot(place / grid, np.indices(x.shape), 1))
    counts = np.ma.masked_array(rng.poisson(1e3 * abs(fft.fft2(x * tilt, grid)) ** 2))
    counts[30:35, 34:39] = counts[10:13] = np.ma.masked
    assert_allclose(metrics.centre(counts), place, atol=0.12)


def test_a_pattern_without_a_centre(rng):
    with pytest.raises(ValueError, match="not real"):
        metrics.centre(abs(fft.fft2(normal(rng, (20, 20)), (48, 48))) ** 2)
    for pattern in (np.zeros((8, 8)), np.ma.masked_all((8, 8)), [], 3, 1j * np.ones((8, 8))):
        with pytest.raises(ValueError, match="intensities"):
            metrics.centre(pattern)
    with pytest.raises(ValueError, match="finite"):
        metrics.centre([1, np.nan])


def test_simulated_patterns_belong_to_their_truth():
    x = problems.outlined(np.ones((9, 9)), 20, 32)
    assert np.count_nonzero(x) == pytest.approx(np.pi * 10**2, rel=0.3)
    stopped = problems.diffraction(x, photons=1e6, beam_stop=2)
    assert stopped.y.mask.sum() == 9 and stopped.y.sum() == pytest.approx(1e6, rel=0.01)
    for A, y, truth in (stopped, problems.crystal(20, (48, 40))):
        light = abs(A @ truth).reshape(y.shape) ** 2
        assert np.mean(((y - light) ** 2 / (light + 1e-9))[light > 3]) == pytest.approx(1, abs=0.15)
