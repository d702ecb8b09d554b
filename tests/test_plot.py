"""What the pictures show: their data, their scales and their labels."""

import io
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import grahtp
from grahtp import Status, plot, problems, solve
from grahtp.sensing import FocalStack, Propagation

# The deprecations that pyparsing raises in Matplotlib 3.7 are UserWarnings too.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
RAMP = np.linspace(-1, 1, 30) * np.ones((20, 1))


def shown(ax):
    return np.ma.filled(ax.images[0].get_array(), np.nan)


def titles(figure):
    """The titles of a figure, once it has been rendered."""
    figure.savefig(io.BytesIO(), dpi=20)
    return [ax.get_title() for ax in figure.axes]


def half_bars(ax):
    return [np.ptp(bar[:, 1]) / 2 for bar in ax.containers[-1].lines[2][0].get_segments()]


@pytest.fixture(scope="module")
def sparse():
    A, y, x = problems.gaussian(40, 200, 3, signal="complex", rng=5)
    y = y + np.random.default_rng(0).normal(0, 0.02 * y.mean(), 200)
    return solve(A, y, 3), A, y, x


@pytest.fixture(scope="module")
def wavefront():
    A = FocalStack(32, 0.13, 0.52, 0.85, [-0.8, 0, 0.8], obstruction=0.3)
    y = np.random.default_rng(0).poisson(1e5 * A.images([0, 1, 0, 0, 0, 0.3, 0, -0.4]))
    return solve(A, y, prior=grahtp.priors.Wavefront(11)), A, y


def test_a_weak_phase_has_its_own_range_whatever_the_global_phase():
    modulus, phase = plot.answer(2 * np.exp(1j * (0.05 * RAMP + np.pi))).axes
    assert_allclose(shown(modulus), 2)
    assert_allclose(shown(phase), 0.05 * RAMP, atol=1e-12)
    assert_allclose(phase.images[0].get_clim(), (-0.05, 0.05))
    assert phase.images[0].colorbar.ax.get_ylabel() == "phase (rad)"
    assert modulus.images[0].colorbar.ax.get_ylabel() == "modulus"
    assert (phase.get_xlabel(), phase.get_ylabel()) == ("x (pixels)", "y (pixels)")


def test_a_phase_that_wraps_is_cyclic_and_hidden_in_the_dark():
    phase = plot.answer(np.where(RAMP > -0.5, 1, 0.01) * np.exp(9j * RAMP)).axes[1]
    assert_array_equal(np.isfinite(shown(phase)), RAMP > -0.5)
    assert phase.images[0].get_clim() == (-np.pi, np.pi)
    assert_allclose(*phase.images[0].cmap([0.0, 1.0]), atol=0.01)


def test_a_reference_fixes_the_phase(sparse):
    x = np.exp(1j * (0.1 * RAMP + 1))
    assert_allclose(shown(plot.answer(x, reference=3).axes[1]), 0.1 * RAMP + 1)
    fitted = replace(sparse[0], x=x, fitted={"reference": 3j})
    assert_allclose(shown(plot.answer(fitted).axes[1]), 0.1 * RAMP + 1 - np.pi / 2)
    assert_allclose(shown(plot.comparison(fitted, x).axes[3]), 0.1 * RAMP + 1)


def test_a_sparse_vector_has_stems_and_phases_with_error_bars(sparse):
    result, A, y, _ = sparse
    figure, at = plot.summary(result, A, y), result.support
    assert titles(figure) == ["Estimate, modulus", "Estimate, phase", "Fit", "Convergence"]
    modulus, phase = figure.axes[:2]
    assert_allclose(modulus.containers[0].markerline.get_data(), [at, abs(result.x[at])])
    turns = np.exp(1j * phase.containers[0].lines[0].get_ydata().astype(float)) / result.x[at]
    assert_allclose(np.angle(turns / turns[0]), 0, atol=1e-12)
    assert_allclose(half_bars(modulus), result.stderr[at])
    assert_allclose(half_bars(phase), result.stderr[at] / abs(result.x[at]))


@pytest.mark.parametrize(("strength", "style"), [(0.2, "-"), (3, "None")])
def test_a_dense_vector_is_a_line_unless_its_phase_wraps(strength, style):
    modulus, phase = plot.answer(np.exp(1j * (strength * RAMP[0] + 2))).axes
    assert_allclose(modulus.lines[0].get_ydata(), 1)
    assert_allclose(phase.lines[0].get_ydata(), strength * RAMP[0], atol=1e-12)
    assert phase.lines[0].get_linestyle() == style and modulus.get_ylim()[0] == 0


def test_the_slices_meet_inside_an_object_that_is_off_centre():
    x = np.zeros((20, 24, 28), complex)
    x[1:6, 15:22, 3:8] = np.exp(0.1j * np.arange(-2, 3))
    x[17, 2, 25] = 3  # brighter, but no object
    figure = plot.answer(x)
    assert [title.split("\n")[1] for title in titles(figure)] == ["z = 3", "y = 18", "x = 5"] * 2
    for ax, expected in zip(figure.axes, (x[3], x[:, 18], x[:, :, 5]), strict=False):
        assert_allclose(shown(ax), abs(expected))
    assert_allclose(shown(figure.axes[3])[18, 3:8], 0.1 * np.arange(-2, 3), atol=1e-12)
    assert [ax.get_ylabel()[0] + ax.get_xlabel()[0] for ax in figure.axes[:3]] == ["yx", "zx", "zy"]
    assert_array_equal(shown(plot.signal(x.real)), x.real[3])


def test_a_hologram_shows_its_transmission_in_lengths():
    A, x = Propagation((20, 30), 2, 0.5, 100, depths=[0, 50]), np.array([0.1j * RAMP, -0.5 * RAMP])
    figure = plot.answer(10 * x.ravel(), A, reference=np.full(600, 10), unit="$_^$")
    assert titles(figure)[1] == "Transmission, modulus\ndepth 50 $_^$"
    assert_allclose([shown(ax) for ax in figure.axes], [*abs(1 + x), *np.angle(1 + x)])
    assert_allclose(figure.axes[0].images[0].get_extent(), (-1, 59, 39, -1))
    assert figure.axes[0].get_xlabel() == "x ($_^$)"
    off_axis = plot.answer(x, A, reference=np.exp(30j * RAMP))
    assert_allclose(shown(off_axis.axes[0]), abs(x[0]))
    with pytest.raises(ValueError, match="A takes a signal of shape"):
        plot.answer(RAMP, A)


def test_many_planes_are_merged_beside_a_map_of_depth():
    A, x = Propagation(8, 2, 0.5, 100, depths=10 * np.arange(6)), np.zeros((6, 8, 8), complex)
    x[1, 2, 3], x[5, 6, 6], x[4, 6, 6] = -0.5, -0.8, -0.1
    modulus, _, depth = map(shown, plot.answer(x, A, reference=1).axes)
    assert_allclose(modulus[[2, 6, 0], [3, 6, 0]], [0.5, 0.2, 1])
    assert_array_equal(depth[[2, 6, 0], [3, 6, 0]], [10, 50, np.nan])


def test_a_wavefront_shows_its_pupil_and_its_terms(wavefront):
    result, A, y = wavefront
    pupil, terms, *_ = plot.summary(result, A, y).axes
    without_tilt = A.wavefront(np.r_[0, 0, 0, result.coef[3:]])
    assert_allclose(shown(pupil), np.where(A.aperture > 0, without_tilt, np.nan))
    assert_allclose(pupil.images[0].get_extent(), (-1, 1, 1, -1), atol=0.15)
    assert pupil.get_xlabel() == "x (pupil radii)" and "tilt: 1.00 and 0.00" in terms.get_title()
    assert_allclose([bar.get_center()[0] for bar in terms.patches], range(4, 12))
    assert_allclose([bar.get_height() for bar in terms.patches], result.coef[3:])
    assert_allclose(half_bars(terms), result.stderr[3:])
    rim = shown(plot.answer(result).axes[0])[[64, 1], [1, 64]]
    assert_allclose(rim, without_tilt[[7, 0], [0, 7]], atol=0.2)


def test_a_free_pupil_has_the_coordinates_and_the_aperture_of_its_stack():
    A = FocalStack(16, 2.5, [0.9, 1.0, 1.1], 0.1, [0, 150], obstruction=0.3)
    phase = plot.answer(np.ones(A.signal_shape, complex), A).axes[1]
    assert_array_equal(np.isfinite(shown(phase)), A.aperture > 0)
    assert phase.get_title().endswith("wavelength 1") and phase.get_ylabel() == "y (pupil radii)"


def test_a_comparison_shares_its_scales(sparse):
    truth = np.exp(0.1j * RAMP)
    figure = plot.comparison(replace(sparse[0], x=2j * np.exp(0.2j * RAMP)), truth)
    assert titles(figure)[1::2] == ["Truth, phase", "Estimate, phase"]
    assert_allclose(shown(figure.axes[3]), 0.2 * RAMP, atol=1e-12)
    assert_allclose([ax.images[0].get_clim() for ax in figure.axes[:4]], [(1, 2), (-0.2, 0.2)] * 2)


def test_one_axes_shows_the_phase_as_colour():
    figure = plot.figure(2)
    ax = plot.signal(np.array([[1, 1j, 0.5], [-1j, 0, 0.5]]), figure.axes[0], "$_^$")
    colours = shown(ax)
    assert_allclose(colours[0, 2], colours[0, 0] / 2)
    assert colours[0, 1].argmax() != colours[1, 0].argmax() and not colours[1, 1].any()
    dots = plot.signal(np.array([0, 1, 0, 2j]), figure.axes[1]).collections[-1]
    assert_allclose(dots.get_offsets(), [[1, 1], [3, 2]])
    assert len(np.unique(dots.get_facecolors(), axis=0)) == 2
    assert titles(figure) == ["$_^$", "Estimate"]


@pytest.mark.parametrize("shape", [(5,), (4, 5), (3, 4, 5), (2, 3, 4, 5)])
@pytest.mark.parametrize("value", [0j, np.nan])
def test_an_answer_without_content(shape, value):
    figure, ax = plot.answer(np.full(shape, value)), plot.signal(np.full(shape, value))
    assert len(titles(figure)) == (3 if len(shape) > 2 else 1) * (2 if value == 0 else 1)
    assert titles(ax.figure)[0].startswith("Estimate")


def test_failures_and_loaded_results(sparse, wavefront, tmp_path):
    for _, A, y, *_ in sparse, wavefront:
        frames = np.array([y, 0 * y, np.nan * y])
        grahtp.io.save_result(tmp_path / "r.npz", grahtp.solve_many(A, frames, max_iter=1))
        results = grahtp.io.load_result(tmp_path / "r.npz")
        assert results[2].status is Status.BAD_FRAME
        drawn = [titles(plot.summary(r, A, one)) for r, one in zip(results, frames, strict=True)]
        assert list(map(len, drawn)) == [4, 4, 2] and "stderr" not in drawn[2][1]
        assert titles(plot.comparison(results[2], results[0].x))[-1] == "Convergence"
        assert plot.answer(results[2]).texts[0].get_text() == "No success (BAD_FRAME)"


def test_a_volume_of_zeros_beside_its_fit():
    A, y = grahtp.sensing.Fourier((6, 6, 6), (12, 12, 12)), np.zeros(12**3)
    figure = plot.summary(solve(A, y, prior="compact"), A, y)
    assert titles(figure)[6:] == ["Fit", "Convergence"] and np.isnan(shown(figure.axes[3])).all()


def test_the_results_of_an_earlier_release():
    results = grahtp.io.load_result(Path(__file__).parent / "released/2/results.npz")
    assert titles(plot.answer(results[0])) == ["Estimate, modulus", "Estimate, phase"]
    assert titles(plot.maps(results))[0].endswith("of 3 frames")


def test_maps_of_a_batch(sparse):
    outcomes = [(True, 0.01), (False, 0.5), (False, np.inf), (True, 0.0)]
    batch = [replace(sparse[0], success=ok, expected_error=error) for ok, error in outcomes]
    figure = plot.maps(batch)
    assert [list(line.get_xdata()) for line in figure.axes[0].lines] == [[0, 3], [1], [2]]
    assert_allclose(figure.axes[1].lines[0].get_ydata(), [0.01, 1e-16])
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert legend == ["success (2)", "failure (1)", "no fit (1)"]
    success, errors = map(shown, plot.maps(batch, (2, 2)).axes)
    colours = [patch.get_facecolor() for patch in figure.legends[0].get_patches()]
    assert_allclose(success.reshape(4, 4), np.take(colours, [0, 1, 2, 0], axis=0))
    assert_allclose(errors, [[0.01, 0.5], [np.nan, 1e-16]])
    with pytest.raises(ValueError, match="does not hold the 4 frames"):
        plot.maps(batch, (2, 3))
    with pytest.raises(ValueError, match="empty"):
        plot.maps([])


@pytest.mark.parametrize("shape", [(65536,), (256, 256), (4, 128, 128)])
@pytest.mark.parametrize("error", [1e-16, np.inf])
def test_maps_of_a_calibration(shape, error):
    errors, power = np.full(shape, error), np.linspace(0.9, 1.1, 7)
    calibration = SimpleNamespace(
        success=errors < 1, expected_error=errors, fitted={"power": power}
    )
    figure = plot.maps(calibration)
    assert titles(figure)[0] == f"Success: {65536 * (error < 1):,} of 65,536 pixels"
    assert_array_equal(figure.axes[2].lines[0].get_ydata(), power)
    if len(shape) > 1:
        assert shown(figure.axes[1]).shape == (65536 // shape[-1], shape[-1])
        assert figure.axes[1].images[0].colorbar.ax.get_yscale() == "log"
