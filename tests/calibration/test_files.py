"""Calibrations from files, on executors, stored, and resumed."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from helpers import killed_after
from numpy.testing import assert_allclose, assert_equal
from scipy.io import loadmat, savemat

import grahtp
from bench.media import Medium, laser, phases, points
from grahtp._calibration import counts, rows
from grahtp.cli import main
from grahtp.io import journal, load, load_calibration, save_calibration

N, SHAPE = 16, (6, 10)
COMMAND = ["calibrate", "patterns.npy", "frames.tif", "-o", "matrix.h5"]


@pytest.fixture
def lab(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    medium, patterns = Medium.random(rng, SHAPE, N), phases(rng, 6 * N, N)
    frames = medium.frames(rng, patterns, laser(rng, 6 * N))
    np.save("patterns.npy", patterns.reshape(-1, 4, 4))
    tifffile.imwrite("frames.tif", frames)
    return medium, patterns, frames


def assert_same(found, expected):
    names = "matrix modes success expected_error fitted stderr ambiguities message signal_shape"
    for name in [*names.split(), "modulator"]:
        assert_equal(getattr(found, name), getattr(expected, name), err_msg=name)


def test_every_source_gives_the_same_calibration(lab, monkeypatch):
    _, patterns, frames = lab
    expected = grahtp.calibrate("patterns.npy", frames)
    monkeypatch.setattr(counts, "MOST_HELD_BYTES", 1000)
    os.mkdir("run")
    for k, frame in enumerate(frames):
        tifffile.imwrite(f"run/shot_{k}.tif", frame)
    np.save("frames.npy", np.asfortranarray(frames))
    with h5py.File("frames.h5", "w") as file:
        stored = file.create_dataset("counts", data=frames, compression="gzip")
        mapped = np.load("frames.npy", "r")
        for source in "frames.tif", Path("run"), "run/*.tif", stored, mapped, iter(frames):
            assert_same(grahtp.calibrate("patterns.npy", source), expected)


def test_a_process_pool_solves_the_pixels(lab):
    medium, patterns, frames = lab
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        calibration = grahtp.calibrate(patterns, frames, executor=pool)
    assert calibration.success.all() and np.median(medium.errors(calibration.stacked)) < 0.02


@pytest.mark.parametrize("suffix", [".h5", ".npz"])
@pytest.mark.parametrize("second", [0, 1])
def test_a_stored_calibration_is_whole(rng, tmp_path, suffix, second):
    medium = Medium.random(rng, (3, 4), N, electrons=1000 * (np.arange(12) > 1), second=second)
    angles = rng.uniform(0, 360, (12 * N, 2, 8))
    frames = medium.frames(rng, np.exp(1j * np.radians(angles)).reshape(-1, N), laser(rng, 12 * N))
    calibration = grahtp.calibrate(angles, frames, period=360, output=tmp_path / f"a{suffix}")
    assert_same(load_calibration(tmp_path / f"a{suffix}"), calibration)
    assert os.listdir(tmp_path) == [f"a{suffix}"] and ("modes" in calibration.fitted) == second


def test_the_first_format_version_still_opens():
    calibration = load_calibration(Path(__file__).parents[1] / "released" / "calibration_1.npz")
    assert calibration.modes.shape == (2, 6, 8) and calibration.success.all()
    assert list(calibration.fitted) == ["background", "reference", "power", "modes"]
    assert calibration.focus((1, 2)).shape == (2, 4)


def test_other_files_are_refused(lab):
    calibration = grahtp.calibrate(*lab[1:], output="a.h5")
    save_calibration("a.mat", calibration)
    assert_equal(loadmat("a.mat")["matrix"], load("a.h5:matrix"))
    with pytest.raises(ValueError, match="load_calibration"):
        grahtp.io.load_result("a.h5")
    with pytest.raises(TypeError, match="save_calibration"):
        grahtp.io.save("b.h5", calibration)
    with pytest.raises(TypeError, match="what calibrate returns"):
        save_calibration("b.h5", calibration.matrix)
    with h5py.File("a.h5", "r+") as file:
        file["calibration_version"][()] = 2
    for path, message in ("a.h5", "a later grahtp"), ("frames.tif", "holds no calibration"):
        with pytest.raises(ValueError, match=message):
            load_calibration(path)


def test_from_files_to_an_image_on_the_command_line(lab, rng, capsys):
    assert main([*COMMAND, "--progress", "--plot", "maps.png"]) == 0
    out, error = capsys.readouterr()
    assert "60 of 60 pixels were calibrated" in out and "60/60" in error
    assert Path("maps.png").stat().st_size > 10_000
    scene = points(rng, N, 2)
    tifffile.imwrite("scene.tif", lab[0].frames(rng, scene)[0])
    assert main(["solve", "matrix.h5", "scene.tif", "-o", "x.npy", "--plot", "x.png"]) == 0
    assert grahtp.metrics.relative_error(load("x.npy"), scene.reshape(4, 4)) < 0.03


def test_matlab_files_with_the_shots_last(lab):
    medium, patterns, frames = lab
    savemat("lab.mat", {"phi": np.angle(patterns).T, "I": np.moveaxis(frames, 0, -1)})
    flags = ["-o", "a.h5", "--shots", "last", "--period", str(2 * np.pi), "--background", "100"]
    assert main(["calibrate", "lab.mat:phi", "lab.mat:I", *flags]) == 0
    assert np.median(medium.errors(load_calibration("a.h5").stacked)) < 0.02


def test_masks_of_probes_on_the_command_line(lab, rng):
    np.save("patterns.npy", masks := phases(rng, 6, N))
    tifffile.imwrite("frames.tif", lab[0].frames(rng, grahtp.sensing.Hadamard(masks) @ np.eye(N)))
    assert main([*COMMAND, "--probes", "hadamard"]) == 0
    assert np.median(lab[0].errors(load_calibration("matrix.h5").stacked)) < 0.02
    assert main([*COMMAND, "--probes", "fourier"]) == 1
    np.save("y.npy", abs(grahtp.sensing.Hadamard(masks) @ (x := points(rng, N, 3))) ** 2)
    assert main(["solve", "patterns.npy", "y.npy", "--operator", "hadamard", "-o", "x.npy"]) == 0
    assert grahtp.metrics.relative_error(load("x.npy"), x) < 1e-10


def test_an_input_is_never_replaced(lab, capsys):
    np.savez("lab.npz", patterns=lab[1], frames=lab[2])
    assert main(["calibrate", "lab.npz:patterns", "frames.tif", "-o", "lab.npz"]) == 2
    assert "is an input" in capsys.readouterr().err
    with pytest.raises(ValueError, match="is an input"):
        grahtp.calibrate(lab[1], "lab.npz:frames", output="lab.npz")
    assert_equal(load("lab.npz:frames"), lab[2])


def test_a_killed_calibration_goes_on_with_the_same_files_only(lab, monkeypatch, capsys):
    assert killed_after(3, COMMAND, "grahtp._calibration.rows.ROWS_PER_RECORD = 8").returncode != 0
    (partial,) = Path().glob("matrix.h5.*.partial")
    os.truncate(partial, partial.stat().st_size - 5)
    solved, add = [], journal.Journal.add
    monkeypatch.setattr(rows, "ROWS_PER_RECORD", 8)
    monkeypatch.setattr(
        journal.Journal, "add", lambda self, new: solved.extend(new["pixels"]) or add(self, new)
    )
    changed = lab[2].copy()
    changed[-1, -1, -1] += 1
    np.save("changed.npy", changed)
    assert main([*COMMAND[:2], "changed.npy", *COMMAND[3:]]) == 0 and len(solved) == 60
    solved.clear()
    assert main([*COMMAND, "--threads", "1"]) == 0 and solved == list(range(16, 60))
    assert "going on after the 16 pixels" in capsys.readouterr().err and not partial.exists()
    resumed, whole = load_calibration("matrix.h5"), grahtp.calibrate(*lab[1:])
    assert_allclose(resumed.matrix, whole.matrix, atol=0.01)
    assert resumed.success.all()
