"""What `calibrate` finds, for each kind of pattern and of camera."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import grahtp
from bench.media import Medium, laser, phases
from grahtp._calibration.rows import Experiment
from grahtp.sensing import CodedDiffraction, Hadamard

N, SHAPE = 32, (8, 9)


def measured(rng, shots=6 * N, patterns=None, jitter=0.05, drift=0.1, shape=SHAPE, **medium):
    medium, power = Medium.random(rng, shape, N, **medium), laser(rng, shots, jitter, drift)
    patterns = phases(rng, shots, N) if patterns is None else patterns
    return medium, patterns, medium.frames(rng, patterns @ np.eye(N), power), power


def assert_right(calibration, medium, within, share=0.98):
    """The good rows are within this median error, and their error bars say so."""
    good, errors = calibration.success.ravel(), medium.errors(calibration.stacked)
    if "conjugate" in calibration.ambiguities:
        errors = np.minimum(errors, medium.errors(calibration.stacked.conj()))
    assert good.mean() >= share and np.median(errors[good]) < within
    assert 0.75 < np.median(errors[good] / calibration.expected_error.ravel()[good]) < 1.3


def test_raw_counts_give_the_matrix_and_every_term(rng):
    medium, patterns, frames, power = measured(rng)
    calibration = grahtp.calibrate(patterns, frames)
    assert_right(calibration, medium, 0.019)
    assert calibration.matrix.shape == (72, N) and calibration.modes is None
    assert calibration.success.shape == calibration.expected_error.shape == SHAPE
    assert list(fitted := calibration.fitted) == ["background", "reference", "power"]
    assert np.std(fitted["power"] - power) < 0.007 and fitted["power"].mean() == pytest.approx(1)
    for name, true in ("background", 100), ("reference", abs(medium.stray) * 0.5**0.5):
        misses = abs(fitted[name]).ravel() - np.ravel(true)
        assert 0.5 < np.std(misses / calibration.stderr[name].ravel()) < 1.5
    assert "72 of 72 pixels" in calibration.message and "72 of 72" in repr(calibration)


def test_a_clean_instrument_gets_no_term(rng):
    clean = {"jitter": 0, "drift": 0, "stray": 0, "black": 0, "gain": 1, "read_noise": 0}
    medium, patterns, frames, _ = measured(rng, **clean)
    assert_right(calibration := grahtp.calibrate(patterns, frames), medium, 0.019)
    assert calibration.fitted == {}
    assert list(grahtp.calibrate(patterns, frames, fit="power").fitted) == ["power"]


@pytest.mark.parametrize("jitter", [0, 0.05])
def test_frames_without_noise_give_the_matrix_itself(rng, jitter):
    medium, patterns, _, power = measured(rng, jitter=jitter, drift=0, gain=1)
    calibration = grahtp.calibrate(patterns, power[:, None] * medium.light(patterns) + 7)
    assert calibration.success.all() and ("power" in calibration.fitted) == bool(jitter)
    rows = zip(calibration.matrix, medium.T[0], strict=True)
    assert max(grahtp.metrics.relative_error(*pair) for pair in rows) < 1e-5


@pytest.mark.parametrize(
    ("changes", "within"),
    [
        ({"jitter": 0.5}, 0.021),
        ({"stray": 5}, 0.023),
        ({"black": 3000}, 0.019),
        ({"floor": 500, "jitter": 0.2}, 0.027),
        ({"electrons": 50}, 0.09),
        ({"shots": 4 * N}, 0.03),
        ({"shape": (5,)}, 0.025),
    ],
    ids=str,
)
def test_harder_instruments(rng, changes, within):
    medium, patterns, frames, _ = measured(rng, **changes)
    assert_right(grahtp.calibrate(patterns, frames), medium, within, 0.95)


def test_bad_readings_are_left_out(rng):
    medium, patterns, frames, _ = measured(rng)
    frames = np.minimum(frames, 2200).astype(float)
    frames[rng.integers(0, 192, 20), rng.integers(0, 8, 20), 0] = np.nan
    frames[:, 0, 1], frames[:, 0, 2], frames[40, 3, 3] = np.nan, 2200, 60000
    masked = np.ma.masked_array(np.nan_to_num(frames, nan=1e4), np.isnan(frames))
    calibration = grahtp.calibrate(patterns, frames)
    assert_right(calibration, medium, 0.02, 0.97)
    assert np.flatnonzero(~calibration.success).tolist() == [1, 2]
    assert_allclose(grahtp.calibrate(patterns, masked).matrix, calibration.matrix)


def test_shots_with_the_shutter_closed(rng):
    medium, patterns, _, power = measured(rng)
    power[[0, 70, 71]] = 0
    calibration = grahtp.calibrate(patterns, medium.frames(rng, patterns, power / power.mean()))
    assert_right(calibration, medium, 0.022)
    assert calibration.fitted["power"][[0, 70, 71]].max() < 0.02


def test_a_second_polarisation_enters_where_it_is_needed(rng):
    medium, patterns, _, power = measured(rng, 12 * N, second=0.5)
    medium.T[1, :27] = medium.stray[1, :27] = 0
    calibration = grahtp.calibrate(patterns, medium.frames(rng, patterns, power))
    assert_right(calibration, medium, 0.027)
    assert calibration.fitted["modes"] == 2 and calibration.ambiguities == ("mixing",)
    assert np.array_equal(calibration.modes[1].any(axis=1), np.arange(72) >= 27)
    assert calibration.fitted["reference"].shape == (2, *SHAPE)
    first, second = np.linalg.norm(calibration.modes, axis=2)
    assert np.all(first > second) and np.shares_memory(calibration.matrix, calibration.modes)


def test_the_number_of_modes_may_be_given(rng):
    medium, patterns, frames, _ = measured(rng, 12 * N, shape=(12,), second=0.1)
    assert_right(grahtp.calibrate(patterns, frames, modes=2), medium, 0.04)
    assert grahtp.calibrate(patterns, frames, modes=1).modes is None


@pytest.mark.parametrize("values", [(False, True), (0, 255), (-1, 1)], ids=str)
def test_micromirrors(rng, values):
    shown = rng.choice(values, (8 * N, N))
    medium, _, frames, _ = measured(rng, 8 * N, shown / max(values))
    medium.T /= max(values)
    calibration = grahtp.calibrate(shown, frames)
    assert_right(calibration, medium, 0.045, 0.95)
    assert calibration.ambiguities == ("conjugate",)


@pytest.mark.parametrize("probes", [Hadamard, CodedDiffraction])
def test_structured_probes(rng, probes):
    A = probes(phases(rng, 6, N).reshape(6, 4, 8))
    medium, _, frames, _ = measured(rng, patterns=A)
    assert_right(calibration := grahtp.calibrate(A, frames), medium, 0.019)
    assert calibration.focus(0).shape == (4, 8)


def test_a_users_own_operator(rng):
    medium, patterns, frames, _ = measured(rng, shape=(16,))
    assert_right(grahtp.calibrate(aslinearoperator(patterns), frames), medium, 0.021)


def test_an_input_that_is_never_modulated_takes_the_stray_field(rng):
    patterns = phases(rng, 6 * N, N)
    patterns[:, 0] = 1
    medium, _, frames, _ = measured(rng, patterns=patterns)
    medium.T[..., 0] += medium.stray
    assert_right(calibration := grahtp.calibrate(patterns, frames), medium, 0.019)
    assert "reference" not in calibration.fitted and calibration.ambiguities == ("reference",)
    assert "stray field is counted in the matrix" in calibration.message


def test_a_focus_keeps_the_envelope_of_the_patterns(rng):
    envelope = np.exp(-(np.linspace(-1, 1, N) ** 2))
    _, patterns, frames, _ = measured(rng, patterns=envelope * phases(rng, 6 * N, N), shape=(9,))
    assert_allclose(abs(grahtp.calibrate(patterns, frames).focus(4)), envelope)


@pytest.mark.slow
def test_a_few_complex_patterns_settle_the_conjugate(rng):
    shown = np.vstack([rng.random((8 * N, N)) < 0.5, phases(rng, N, N)])
    medium, _, frames, _ = measured(rng, 9 * N, shown, shape=(12,))
    assert_right(calibration := grahtp.calibrate(shown, frames), medium, 0.045, 0.95)
    assert calibration.ambiguities == () and set(calibration.focus(0)) == {0, 1}


def test_phases_in_grey_levels(rng):
    grey = rng.integers(0, 256, (6 * N, N), np.uint8)
    medium, _, frames, _ = measured(rng, patterns=np.exp(2j * np.pi * grey / 256), shape=(16,))
    assert_right(calibration := grahtp.calibrate(grey, frames, period=256), medium, 0.021)
    shown = np.exp(2j * np.pi * calibration.focus(3) / 256)
    assert medium.light(shown).argmax() == 3
    mistaken = grahtp.calibrate(grey, frames)
    assert not mistaken.success.any() and "period" in mistaken.message


def test_amplitudes_and_a_dark_frame(rng):
    medium, patterns, frames, _ = measured(rng, shape=(4, 4))
    dark = rng.uniform(0, 500, (4, 4))
    options = {"data": "amplitude", "background": dark + 100, "fit": ("power", "reference", "none")}
    options["background"][0, 0] = np.nan
    calibration = grahtp.calibrate(patterns, np.sqrt(frames + dark), **options)
    assert_right(calibration, medium, 0.021, 15 / 16)
    assert_allclose(calibration.fitted["background"], options["background"])


def test_dark_pixels_are_not_solved(rng, monkeypatch):
    counts, solve = [], Experiment.solve_in_blocks
    monkeypatch.setattr(
        Experiment, "solve_in_blocks", lambda *args: counts.append(len(args[1])) or solve(*args)
    )
    electrons = np.zeros(3000)
    electrons[1000:1040] = np.geomspace(30, 3000, 40)
    medium, patterns, frames, _ = measured(rng, shape=(50, 60), electrons=electrons)
    calibration = grahtp.calibrate(patterns, frames)
    good = calibration.success.ravel()
    assert good[electrons > 60].all() and not good[electrons == 0].any() and sum(counts) < 400
    assert not calibration.matrix[electrons == 0].any() and "too dark" in calibration.message
    assert np.isinf(calibration.expected_error.ravel()[electrons == 0]).all()


def test_frames_that_say_nothing_give_no_success(rng):
    _, patterns, frames, _ = measured(rng, shape=(12,))
    late = grahtp.calibrate(patterns, np.roll(frames, 1, axis=0))
    assert not late.success.any() and "belongs to its pattern" in late.message
    blank = grahtp.calibrate(patterns, 0 * frames)
    assert not blank.success.any() and "all equal" in blank.message
    for call in (lambda: blank.focus(0)), (lambda: grahtp.solve(blank, frames[0])):
        with pytest.raises(ValueError, match="no pixel"):
            call()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda P, F: (P, F[1:], {}), "192 patterns, got shape"),
        (lambda P, F: (P, iter(F[1:]), {}), "192 patterns, but 191 frames"),
        (lambda P, F: (P[1:], iter(F), {}), "more frames"),
        (lambda P, F: (P, F.T, {}), "shots to the front"),
        (lambda P, F: (P, [*F[1:], F[0, 1:]], {}), "frame 191 has shape"),
        (lambda P, F: (P.T, F, {}), "transpose patterns"),
        (lambda P, F: (P[:60], F[:60], {}), "take about 192"),
        (lambda P, F: (P * np.nan, F, {}), r"patterns\[0, 0\]"),
        (lambda P, F: (0 * P, F, {}), "all equal"),
        (lambda P, F: (P, F + 0j, {}), "complex"),
        (lambda P, F: (P, None, {}), "frames must be"),
        (lambda P, F: (P, F, {"period": 256}), "patterns is complex"),
        (lambda P, F: (P, F, {"fit": "blur"}), "fit must be one of"),
        (lambda P, F: (P.real, F, {"modes": 2}), "polariser"),
        (lambda P, F: (P, F, {"background": [1, 2]}), "background must be"),
        (lambda P, F: (P, F, {"output": "matrix.mat"}), "must end in"),
        (lambda P, F: (P, F, {"executor": 2}), "executor must be"),
    ],
)
def test_bad_input_is_named(rng, change, message):
    *arguments, options = change(*measured(rng)[1:3])
    with pytest.raises((ValueError, TypeError), match=message):
        grahtp.calibrate(*arguments, **options)
