"""Streams of frames, results that last, and a batch that is killed."""

import dataclasses
import itertools
import json
import os
import pickle
import weakref
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from helpers import killed_after
from numpy.testing import assert_equal
from scipy import io

import grahtp
from grahtp import Status, problems, solve, solve_each, solve_many
from grahtp._parallel import blas
from grahtp.cli import main
from grahtp.io import journal, load, load_result, save, save_result, writing
from grahtp.metrics import relative_error

pytestmark = pytest.mark.usefixtures("folder")


def gain_of(result):
    return round(abs(result.x[1]) ** 2)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("prior", "ahead"), [("sparse", 6), ("dense", 400)])
def test_an_endless_source_that_reuses_its_buffer(small, threads, prior, ahead):
    (A, y, _), gains, buffer = small, itertools.count(1), np.empty(200)
    camera = (memoryview(np.multiply(y, gain, out=buffer)) for gain in gains)
    results, earlier = solve_each(A, camera, prior=prior, threads=threads), []
    for k, result in enumerate(itertools.islice(results, 40), 1):
        assert result.success and gain_of(result) == k
        earlier.append(weakref.ref(result))
    assert next(gains) <= 41 + (0 if (threads, prior) == (1, "sparse") else ahead)
    assert not any(kept() for kept in earlier[:20])
    results.close()
    assert blas._users == 0


def test_solve_many_copies_a_reused_buffer(small):
    (A, y, _), buffer = small, np.ma.masked_array(np.empty(200), np.arange(200) == 7)
    frames = (np.multiply(y, gain, out=buffer.data) is None or buffer for gain in range(1, 99))
    assert list(map(gain_of, solve_many(A, frames, 2, threads=2))) == list(range(1, 99))


def test_solve_each_checks_at_once_and_holds_nothing_between_results(small):
    A, y, _ = small
    with pytest.raises(ValueError, match="s must be"):
        solve_each(A, iter([y]), -1)
    results = solve_each(A, iter([y, y[1:], y]), 2, threads=1, x0="previous")
    assert next(results).success and blas._users == 0
    assert [result.status for result in results] == [Status.BAD_FRAME, Status.CONVERGED]


@pytest.mark.parametrize("prior", ["sparse", "dense"])
def test_a_source_that_fails_loses_no_frame(small, prior):
    def camera():
        yield from np.outer(range(1, 6), small[1])
        raise OSError("unplugged")

    gains = []
    with pytest.raises(OSError, match="unplugged"):
        gains.extend(map(gain_of, solve_each(small[0], camera(), prior=prior, threads=2)))
    assert gains == [1, 2, 3, 4, 5]


@pytest.fixture(scope="module")
def assorted():
    """Every field takes several forms among these."""
    A, y, _ = problems.gaussian(30, 200, 3, signal="complex", snr=30)
    y[7] = 1e9
    noisy, bad = solve_many(A, [y, np.nan * y], 3)
    points = solve(*problems.fourier((8, 8), 4)[:2], signal="real")
    copies = dataclasses.replace(points, reconstructions=np.stack([points.x] * 3), message="Fehlé")
    old = pickle.loads((Path(__file__).parents[1] / "released/1/result.pickle").read_bytes())
    known = solve(A, np.random.default_rng(0).poisson(9 * y.clip(0, 99)), 3, noise="poisson")
    assert len(noisy.outliers) and points.ambiguities and known.noise.chi_squared
    return [noisy, bad, points, copies, old, known]


def assert_same(found, expected):
    for field in dataclasses.fields(expected):
        mine, theirs = getattr(found, field.name), getattr(expected, field.name)
        assert_equal(mine, theirs, field.name)
        if isinstance(theirs, np.ndarray):
            assert (type(mine), mine.dtype, mine.shape) == (
                type(theirs),
                theirs.dtype,
                theirs.shape,
            )
        else:
            assert isinstance(theirs, type(mine)), field.name


@pytest.mark.parametrize("path", ["r.npz", "r.h5"])
def test_every_field_lasts(assorted, path):
    for result in assorted:
        save_result(path, result)
        assert_same(load_result(path), result)
    for results in (assorted, assorted[:1], assorted[4:5] * 2, []):
        save_result(path, iter(results))
        for found, result in zip(load_result(path), results, strict=True):
            assert_same(found, result)
    save_result(path, assorted[2:4])
    assert_equal(load(path, "x"), [assorted[2].x] * 2)


def test_matlab_gets_plain_variables(assorted):
    first = assorted[0]
    save_result("r.mat", first)
    one = io.loadmat("r.mat", squeeze_me=True)
    assert_equal((one["x"], one["support"], one["outliers"]), (first.x, first.support + 1, 8))
    assert (one["status"], one["noise_level"]) == ("noise_floor", first.noise.level)
    for results in (assorted[:2], assorted):
        save_result("r.mat", results)
        many = io.loadmat("r.mat", squeeze_me=True)
        assert_equal((many["x"][0], many["support"][0]), (first.x, first.support + 1))
        assert many["status"][1] == "bad_frame" and many["success"].tolist()[:2] == [1, 0]


def test_what_is_no_result_is_refused(assorted):
    save_result("r.npz", assorted)
    np.savez("later.npz", **{**np.load("r.npz"), "format_version": 3})
    np.savez("part.npz", **{k: v for k, v in np.load("r.npz").items() if k != "nit"})
    with h5py.File("later.h5", "w") as file:
        file["format_version"] = 3
    Path("later.partial").write_bytes(journal.MARK + b"3\n")
    save("x.npz", assorted[0])
    save_result("r.mat", assorted[0])
    for path, words in {
        **dict.fromkeys(["later.npz", "later.h5", "later.partial"], "version is 3, and this"),
        "part.npz": "'nit' is missing",
        "x.npz": "no result of save_result",
        "r.mat": "for MATLAB",
    }.items():
        with pytest.raises(ValueError, match=f"{path}: .*{words}"):
            load_result(path)
    with pytest.raises(TypeError, match="a Result or a list"):
        save_result("r.npz", assorted[0].x)
    assert len(load_result("r.npz")) == len(assorted)


def test_a_mat_file_above_its_limit_is_refused_before_the_work(small, monkeypatch, capsys):
    with pytest.raises(ValueError, match="x has 2.0 GiB.*write .h5"):
        save("x.mat", np.broadcast_to(0.0, (2**14, 2**14)))
    monkeypatch.setattr(writing, "MAX_MAT_BYTES", 2000)
    np.savez("in.npz", A=small[0], Y=[small[1]] * 3)
    assert main(["solve", "in.npz:A", "in.npz:Y", "-o", "x.mat"]) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n"), os.listdir()) == ("", 1, ["in.npz"])


COMMAND = ["solve", "A.npy", "Y.npy", "-s", "2", "-o", "x.npy", "--result", "r.h5", "--json"]


@pytest.fixture
def solved(small, monkeypatch):
    """Writes a batch of 20 frames, and lists the gains of those that are solved from then on."""
    np.save("A.npy", small[0])
    np.save("Y.npy", np.outer(range(1, 21), small[1]))
    gains, add = [], journal.Journal.add

    def noted(self, values):
        result = journal.as_result(values)
        if gain_of(result) == getattr(noted, "stop_at", None):
            noted.stop_at = None
            raise KeyboardInterrupt
        gains.append(gain_of(result))
        add(self, values)

    monkeypatch.setattr(journal.Journal, "add", noted)
    return gains


def test_a_killed_batch_goes_on(solved, capsys):
    assert killed_after(7, COMMAND).returncode != 0
    (partial,) = Path().glob("x.npy.*.partial")
    assert list(map(gain_of, load_result(partial))) == list(range(1, 8))
    os.truncate(partial, partial.stat().st_size - 5)
    assert main([*COMMAND, "--threads", "1"]) == 0 and solved == list(range(7, 21))
    assert list(map(gain_of, load_result("r.h5"))) == list(range(1, 21))
    assert len(json.loads(capsys.readouterr().out)) == len(load("x.npy")) == 20
    assert sorted(os.listdir()) == ["A.npy", "Y.npy", "r.h5", "x.npy"]


@pytest.mark.parametrize(
    ("change", "first"), [("nothing", 9), ("frame", 4), ("matrix", 1), ("option", 1)]
)
def test_only_the_same_frames_of_the_same_problem_are_kept(solved, small, capsys, change, first):
    journal.Journal.add.stop_at, command = 9, [*COMMAND, "--x0", "previous"]
    assert main(command) == 130 and "interrupted; 8 frames are kept" in capsys.readouterr().err
    if change == "frame":
        np.load("Y.npy", "r+")[3] *= 1.001
    if change == "matrix":
        np.save("A.npy", -small[0])
    solved.clear()
    assert main(command + ["--tol", "1e-9"] * (change == "option")) == 0
    assert solved == list(range(first, 21))
    assert all(result.nit == 1 for result in load_result("r.h5")[1:])


def test_the_frames_of_a_camera(rng):
    A, y, x = problems.gaussian(40, 144, 2, signal="complex")
    frame, good = y.reshape(12, 12), rng.random((12, 12)) > 0.05
    np.save("A.npy", A)
    tifffile.imwrite("y.tif", frame)
    tifffile.imwrite("stack.tif", np.stack([frame] * 5))
    io.savemat("lab.mat", {"y": (frame * good).T, "w": good.T, "Y": np.dstack([frame.T] * 2)})
    Path("y.csv").write_text("\n".join([*map(str, y[:9]), "", *map(str, y[9:])]))
    Path("gap.csv").write_text("\n".join([*map(str, y[:9]), "", *map(str, y[10:])]))
    np.save("w.npy", np.arange(144) != 9)
    for source in (
        "y.tif",
        "stack.tif",
        "lab.mat:y --weights lab.mat:w --pixels columns",
        "lab.mat:Y --frames columns --pixels columns",
        "y.csv",
        "gap.csv --weights w.npy",
    ):
        assert main(f"solve A.npy {source} -s 2 -o x.npy".split()) == 0, source
        assert relative_error(load("x.npy").reshape(-1, 40)[-1], x) < 1e-12
    assert main(["solve", "A.npy", "gap.csv"]) == 2
    assert relative_error(solve(A, frame[..., None], 2, weights=good).x, x) < 1e-12


def test_a_pattern_with_a_last_axis_of_one():
    A, y, x = problems.fourier((8, 8), 4)
    np.save("y.npy", pattern := y.reshape(16, 16, 1))
    np.save("w.npy", pattern >= 0)
    line = "solve fourier y.npy --shape 8x8 --signal real --weights w.npy --result r.npz"
    assert main(line.split()) == 0
    for result in (load_result("r.npz"), grahtp.solve(A, pattern, signal="real")):
        assert relative_error(result.x, x, "fourier") < 1e-9
