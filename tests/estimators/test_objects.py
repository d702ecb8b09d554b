"""An extended object from one Fourier pattern."""

import pickle

import numpy as np
import pytest
import pywt.data
from helpers import count, holds, problem_of, search_of
from scipy import ndimage

from bench import strained
from grahtp import Status, metrics, problems, solve, solve_many
from grahtp._search.trials import Trial
from grahtp.cli import main
from grahtp.priors import Compact
from grahtp.sensing import CodedDiffraction, Fourier

NONNEGATIVE = {"prior": "compact", "signal": "nonnegative"}


def specimen(rng, width=20, box=32):
    top, left = rng.integers(256, size=2)
    return problems.outlined(
        40 + 1.0 * pywt.data.ascent()[top:, left:][:256, :256], width, box, rng
    )


def measured(x, rng, photons=1e8, beam_stop=2):
    return problems.diffraction(x, photons=photons, beam_stop=beam_stop, rng=rng)


def error(result, x):
    return metrics.relative_error(result.x, x, "subpixel")


def found(A, y, x, bound=0.02, **options):
    result = solve(A, y, **NONNEGATIVE | options)
    return result.success and error(result, x) < bound


@pytest.fixture
def frame(rng):
    return measured(specimen(rng), rng)


def test_the_answer_is_the_mean_of_starts_that_agree(frame):
    A, y, x = frame
    result = pickle.loads(pickle.dumps(solve(A, y, **NONNEGATIVE)))
    assert result.status is Status.NOISE_FLOOR and result.success and result.x.min() >= 0
    assert error(result, x) < result.expected_error < 4 * error(result, x) < 0.02
    assert len(result.reconstructions) >= 3 and "which agree" in result.message
    assert np.allclose(result.reconstructions.mean(axis=0), result.x, atol=1e-5 * x.max())
    assert result.noise.chi_squared < 1.2 and result.ambiguities == ("shift", "reversal")
    assert np.array_equal(solve(A, y, **NONNEGATIVE).x, result.x)


def test_close_starts_that_fit_worse_confirm_an_answer_after_a_long_search(frame):
    search = search_of(problem_of(*frame[:2], **NONNEGATIVE))
    search.run(search.until())
    minima, (best, *others) = search.minima, search.minima.ranked
    worse = [one._replace(fit=one.fit._replace(score=best.fit.score - 20)) for one in others]
    minima.ranked = [best, *worse]
    for work, failed in ((minima.found_at, ("reproducibility",)), (np.inf, ())):
        minima.work = work
        search.update_verdict()
        assert search.verdict.failed == failed


def test_a_term_that_gains_little_on_a_success_gets_one_new_start(rng, monkeypatch):
    A, y, x = measured(specimen(rng), rng, 1e6, beam_stop=0)
    y, trials, of = rng.poisson(ndimage.gaussian_filter(y.data * 1.0, 0.35)), [], Trial.of
    monkeypatch.setattr(Trial, "of", lambda *given: trials.append(of(*given)) or trials[-1])
    monkeypatch.setattr("grahtp._search.trials.OBJECT_TERM_NATS", np.inf)  # no gain is enough
    assert found(A, y, x, 0.1)
    (trial,) = (one for one in trials if one and one.alternative.term == "any")
    assert "blur" in trial.fit.regression.terms.fitted
    assert trial.other.minima.starts == {0, 1}


@pytest.mark.parametrize("signal", ["nonnegative", "real", None])
def test_photographs(signal):
    assert count(lambda rng: found(*measured(specimen(rng), rng), signal=signal), 4) == 4


def test_exact_readings_give_an_exact_answer(rng):
    A, y, x = measured(specimen(rng), rng, None)
    result = solve(A, y, **NONNEGATIVE)
    assert result.status is Status.CONVERGED and error(result, x) < 1e-6


def test_a_volume(rng):
    assert found(*measured(problems.outlined(1 + rng.random((4, 4, 4)), 8, 12, rng), rng))


def test_a_complex_object_in_a_loose_support(rng):
    x = specimen(rng) * np.exp(2j * ndimage.zoom(rng.random((4, 4)), 8))
    loose = ndimage.binary_dilation(x != 0, iterations=3)
    A, y, x = measured(x, rng)
    result = solve(A, y, prior="compact", support=loose)
    assert result.success and error(result, x) < 0.05 and not result.x[~loose].any()


@pytest.mark.slow
def test_an_object_that_nearly_fills_its_box():
    assert holds(lambda rng: found(*measured(specimen(rng, 22, 26), rng)), rate=0.95, trials=24)


def test_a_box_as_large_as_the_pattern(frame):
    _, y, x = frame
    assert found(Fourier(y.shape, centered=True), y, np.pad(x, (0, len(x))))


def test_gaps_a_hot_pixel_and_clipping(frame):
    A, y, x = frame
    y = np.ma.minimum(y, np.sort(y.compressed())[-12])
    y[40:42] = y[:, 20:22] = np.ma.masked
    y[5, 6] = y.max() // 2
    result = solve(A, y, **NONNEGATIVE)
    assert result.success and error(result, x) < 0.02 and 5 * 64 + 6 in result.outliers


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"background": 3000}, {"fit_background": True}], ids=str)
def test_a_background_above_the_outer_readings(effort, options):
    def trial(rng):
        A, y, x = measured(specimen(rng), rng)
        return found(A, y + rng.poisson(3000, y.shape), x, **options)

    effort(0.2)
    assert holds(trial, rate=0.85, trials=18)


@pytest.mark.parametrize("offset", [(0.3, -0.2), (2.5, 1.0)])
def test_a_pattern_off_its_centre(rng, offset):
    x = specimen(rng)
    turns = np.tensordot(offset, np.indices(x.shape), 1) / 64
    A, y, tilted = measured(x * np.exp(2j * np.pi * turns), rng)
    result = solve(A, y, **NONNEGATIVE)
    assert result.success and error(result, abs(tilted)) < 0.02
    assert "({:.2f}, {:.2f}) pixels off".format(*offset) in result.message


def test_a_forgotten_fftshift(frame):
    assert found(Fourier((32, 32), (64, 64)), *frame[1:])


def test_a_start_fixes_the_position(frame):
    A, y, x = frame
    x = np.roll(np.flip(x), 2, 0)
    result = solve(A, y, x0=ndimage.gaussian_filter(x, 1), **NONNEGATIVE)
    assert result.success and metrics.relative_error(result.x, x) < 0.02


def test_less_light_resolves_less(rng):
    x = specimen(rng, 28, 48)
    dim, bright = (solve(*measured(x, rng, n)[:2], **NONNEGATIVE) for n in (3e4, 1e8))
    assert metrics.prtf(dim).transfer.mean() < 0.9 < metrics.prtf(bright).transfer.min()
    assert dim.expected_error > 20 * bright.expected_error


@pytest.mark.slow
def test_an_error_of_the_model_is_reported_as_such():
    def trial(rng):
        A, y, x = measured(specimen(rng), rng, beam_stop=0)
        partly_coherent = np.rint(ndimage.gaussian_filter(y.data * 1.0, 0.4, mode="wrap"))
        result = solve(A, partly_coherent, fit="none", **NONNEGATIVE)
        named = result.status is Status.REPRODUCIBLE and "error of the model" in result.message
        return named and result.success and error(result, x) < 0.25

    assert holds(trial, rate=0.98, trials=12)


def test_stripes_are_not_taken_for_an_error_of_the_model():
    def trial(seed):
        rng = np.random.default_rng(seed)
        A, y, x = measured(specimen(rng), rng)
        return found(A, y + rng.poisson(3000, y.shape), x, background=3000)

    prone = 1, 74, 79, [2026, 2]
    assert sum(map(trial, prone)) >= 3


@pytest.mark.parametrize("fault", ["shuffled", "speckle", "unpadded"])
def test_readings_without_one_object_are_no_success(effort, rng, frame, fault):
    A, y, _ = frame
    if fault == "unpadded":
        A = Fourier((64, 64))
        y = abs(A @ rng.random((64, 64))) ** 2
    else:
        y = rng.permutation(y.filled(0)) if fault == "shuffled" else rng.exponential(1, y.shape)
    effort(0.1)
    assert not solve(A, y, **NONNEGATIVE).success


def test_a_support_that_is_too_small_is_named(effort, frame):
    support = np.zeros((32, 32), bool)
    support[:11, :11] = True
    effort(0.3)
    result = solve(*frame[:2], support=support, **NONNEGATIVE)
    assert not result.success and "outside the support" in result.message


@pytest.mark.parametrize("shape", [(16,), (1, 8)])
def test_a_line_is_never_unique(brief, rng, shape):
    result = solve(*problems.diffraction(rng.random(shape))[:2], **NONNEGATIVE)
    assert result.status is Status.UNDERDETERMINED and "one dimension" in result.message


def test_an_object_is_recognised_unasked(frame):
    A, y, x = frame
    result = solve(A, y, signal="nonnegative")
    assert result.success and error(result, x) < 0.02 and 'prior="compact"' in result.message


def test_a_sparse_search_points_to_the_prior(brief, frame):
    result = solve(*frame[:2], prior="sparse", signal="nonnegative")
    assert not result.success and 'try prior="compact"' in result.message


def test_limits(frame):
    A, y, x = frame
    assert solve(A, y, max_time=0, **NONNEGATIVE).status is Status.MAX_TIME
    seen = []
    result = solve(A, y, max_iter=1, callback=seen.append, **NONNEGATIVE)
    assert result.status is Status.MAX_ITER and not result.success and "1 of 1" in result.message
    assert [iterate.x.shape for iterate in seen] == [x.shape]


def test_a_batch(frame):
    A, y, x = frame
    first, bad, last = solve_many(A, [y, y * np.nan, 4 * y], **NONNEGATIVE)
    assert error(first, x) < 0.02 and error(last, 2 * x) < 0.02 and not bad.success


@pytest.mark.slow
def test_the_prior_serves_other_operators(rng):
    x = specimen(rng, 10, 20)

    def trial(rng):
        A = problems.normal(rng, (560, 400))
        return found(A, abs(A @ x.ravel()) ** 2, x, prior=Compact(x.shape), signal="real")

    assert holds(trial, rate=0.98, trials=12)
    A = CodedDiffraction(1j ** rng.integers(4, size=(2, 20, 20)))
    assert found(A, abs(A @ x) ** 2, x)


def test_the_progress_bar_changes_nothing(frame, small, capsys):
    for call, options in ((frame[:2], NONNEGATIVE), ((*small[:2], 2), {"method": "grahtp"})):
        quiet = solve(*call, **options)
        assert not capsys.readouterr().err
        assert np.array_equal(solve(*call, progress=True, **options).x, quiet.x)
        assert f"iteration {quiet.nit}, residual" in capsys.readouterr().err


def test_the_command_line(frame, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("f.npz", y=frame.y.filled(0), valid=~frame.y.mask)
    flags = "--weights f.npz:valid --centered --shape 32x32 --prior compact -o x.npy --plot x.png"
    assert main(f"solve fourier f.npz:y {flags} --progress".split()) == 0
    assert metrics.relative_error(np.load("x.npy"), frame.x, "subpixel") < 0.02
    assert "% of the limit" in capsys.readouterr().err and (tmp_path / "x.png").exists()


@pytest.mark.slow
def test_the_measured_ring(data, effort):
    h5py = pytest.importorskip("h5py")
    with h5py.File(data / "ring" / "ring.h5") as file:
        amplitudes, valid = (np.squeeze(file[name]) for name in ("real", "mask"))
    valid[42:49] = 0  # empty, though marked valid
    radius = np.hypot(*np.ogrid[-20:20, -20:20])
    band, options = (radius > 5) & (radius < 11.5), {"data": "amplitude", "weights": valid != 0}

    def trial(rng):
        result = solve(Fourier((40, 40), (98, 98)), amplitudes, rng=rng, **options, **NONNEGATIVE)
        x = metrics.align(result.x, band, "fourier")
        return result.status is Status.REPRODUCIBLE and x[band].sum() > 0.9 * x.sum()

    effort(0.12)
    assert holds(trial, rate=0.98, trials=30)


@pytest.mark.parametrize("strain", strained.STRAINS)
@pytest.mark.slow
def test_a_strongly_strained_crystal_is_found(strain, rng):
    y, x = strained.crystal(rng, strain, 32)
    result = strained.solved(y)
    assert result.success and strained.error(result.x, x) < 0.05
