"""Fitted terms and modes in saved results and on the command line."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import io, sparse

from grahtp import problems, solve
from grahtp.cli import main
from grahtp.io import load_result, save_result
from grahtp.io.journal import Journal, of_result
from grahtp.problems import normal
from grahtp.sensing import Fourier


@pytest.fixture(scope="module")
def results():
    """Between them they have every term, a real and a complex reference, and none at all."""
    rng = np.random.default_rng(0)
    A, (x, z) = normal(rng, (400, 10)), normal(rng, (2, 10))
    calls = [
        (A, abs(A @ x) ** 2, {}),
        (A, abs(A @ x + 1j) ** 2 + 2, {"fit": ("power", "blur")}),
        (A, abs(A @ x + 1) ** 2 + abs(A @ z) ** 2, {"modes": 2, "fit": "reference"}),
        (A.real, (A.real @ x.real + 1) ** 2, {}),
        (A.real, abs(A.real @ x) ** 2, {}),
    ]
    found = [solve(A, y, prior="dense", **options) for A, y, options in calls]
    assert len({name for result in found for name in result.fitted}) == 6
    return found


def assert_same_terms(loaded, saved):
    for one, other in zip(loaded, saved, strict=True):
        assert_equal((one.fitted, one.modes), (other.fitted, other.modes))
        assert [*map(type, one.fitted.values())] == [*map(type, other.fitted.values())]


@pytest.mark.parametrize("suffix", ["npz", "h5"])
def test_a_file_keeps_the_terms(tmp_path, results, suffix):
    path = tmp_path / f"run.{suffix}"
    for saved in (results, results[1:2] * 2, results[2:3] * 2):
        save_result(path, saved)
        assert_same_terms(load_result(path), saved)
    for result in results:
        save_result(path, result)
        assert_same_terms([load_result(path)], [result])


def test_a_journal_and_a_pickle_keep_the_terms(tmp_path, results):
    journal = Journal(tmp_path / "run.partial", str, print)
    for result in results:
        journal.add(of_result(result))
    journal.close()
    assert_same_terms(load_result(journal.path), results)
    assert_same_terms(pickle.loads(pickle.dumps(results)), results)


def test_matlab_gets_the_terms(tmp_path, results):
    save_result(tmp_path / "one.mat", results[2])
    one = io.loadmat(tmp_path / "one.mat", squeeze_me=True)
    assert_equal((one["modes"], one["fitted_modes"]), (results[2].modes, 2))
    save_result(tmp_path / "all.mat", results)
    cells = io.loadmat(tmp_path / "all.mat", squeeze_me=True)["fitted_background"]
    assert np.size(cells[0]) == 0 and cells[1] == pytest.approx(2)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_command_line_reports_terms(run, small):
    A, _, x = small
    np.savez("lab.npz", A=A, y=abs(A @ x + 0.5j) ** 2 + 3)
    code, out, _ = run("solve lab.npz:A lab.npz:y -s 2 --fit power,blur --json --plot fit.png")
    fitted = json.loads(out)["fitted"]
    assert code == 0 and fitted["background"] == pytest.approx(3) and len(fitted["power"]) == 200
    assert np.hypot(*fitted["reference"].values()) == pytest.approx(0.5)
    assert "a background of 3" in run("solve lab.npz:A lab.npz:y -s 2")[1]
    np.save("y.npy", abs(A @ x) ** 2 + 3)
    assert "--fit background" in run("solve lab.npz:A y.npy -s 2 --fit none")[1]
    assert run("solve lab.npz:A y.npy --fit drift")[0] == 2


@pytest.mark.parametrize("reference", ["1-2j", "lab.mat:r"])
def test_the_command_line_takes_stated_terms(run, rng, reference):
    A, x = normal(rng, (600, 6)), normal(rng, (2, 6))
    D = sparse.kron(sparse.eye(300), [[1, 1]])
    y = D @ (abs(A @ x.T + 1 - 2j) ** 2).sum(axis=1)
    io.savemat("lab.mat", {"A": A, "D": D, "r": np.full(600, 1 - 2j), "Y": [y, y + 1]})
    flags = f"--detector lab.mat:D --reference {reference} --modes 2 --shape 2x3 --prior dense"
    assert run(f"solve lab.mat:A lab.mat:Y {flags} --result run.h5 --plot fit.png")[0] == 0
    for result in load_result("run.h5"):
        assert result.modes.shape == (2, 2, 3)
        assert_allclose(result.modes.sum(axis=0).ravel(), x.sum(axis=0), atol=1e-8)
    assert run(f"solve lab.mat:A lab.mat:Y {flags} -o lab.mat")[0] == 2


def test_a_binned_pattern_needs_its_padded_shape(run, rng):
    x = abs(problems.sparse_signal(64, 3, rng)).reshape(8, 8)
    pairs = sparse.kron(sparse.eye(24), [[1, 1]])
    io.mmwrite("D.mtx", D := sparse.kron(pairs, pairs))
    np.save("y.npy", (D @ abs(Fourier((8, 8), (48, 48)) @ x.ravel()) ** 2).reshape(24, 24))
    line = "solve fourier y.npy --shape 8x8 --detector D.mtx -s 3 --signal nonnegative"
    assert "--padded-shape" in run(line)[2] and run(f"{line} --padded-shape 48x48")[0] == 0
