"""Programs written against a release keep working, and the files that it wrote still open."""

import inspect
import json
import pickle
import re
import runpy
import shutil
import subprocess
import sys
from dataclasses import dataclass, fields
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import grahtp
from bench import pages
from grahtp import problems, sweep
from grahtp.cli import main
from grahtp.metrics import relative_error

RELEASE = "53bbc65"
RELEASED = Path(__file__).parent / "released"
INTERFACE = json.loads((RELEASED / "interface.json").read_text("utf-8"))
COMMANDS = [name for name in INTERFACE if name.startswith("grahtp ")]
A, y, x = problems.gaussian(40, 200, 3, signal="complex", rng=5)


@pytest.mark.parametrize("name", [name for name in INTERFACE if name not in COMMANDS])
def test_names_and_arguments(name):
    thing, released = reduce(getattr, name.split("."), grahtp), INTERFACE[name]
    if name == "Status":
        assert all(thing[member].value == member.lower() for member in released)
    elif released:
        now = inspect.signature(thing).parameters
        assert [key for key in now if key in released] == released
        for place, (key, parameter) in enumerate(now.items()):
            if key not in released and parameter.kind is not parameter.VAR_KEYWORD:
                assert parameter.default is not parameter.empty
                assert parameter.kind is parameter.KEYWORD_ONLY or place >= len(released)


@pytest.mark.parametrize("command", COMMANDS)
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split()[1:], "--help"])
    assert set(INTERFACE[command]) <= set(re.findall(r"--?[\w-]+", capsys.readouterr().out))


def git(*arguments):
    """What git prints, or nothing in a copy without the history."""
    run = subprocess.run(["git", *arguments], cwd=RELEASED.parents[1], capture_output=True)
    return run.stdout.decode()


def released_programs():
    listed = git("ls-tree", "-r", "--name-only", RELEASE) if shutil.which("git") else ""
    return re.findall(r"^(?:README.md|docs/.*\.md|examples/.*\.py)$", listed, re.M)


@pytest.mark.slow
@pytest.mark.parametrize("name", released_programs())
def test_the_programs_of_the_released_manual(name, folder, monkeypatch):
    text = git("show", f"{RELEASE}:{name}")
    if name.endswith(".py"):
        monkeypatch.setattr(sys, "argv", ["example.py"])
        Path("example.py").write_text(text, "utf-8")
        runpy.run_path("example.py", run_name="__main__")
    else:  # the contributors' example of an engine uses private modules
        pages.run([block for block in pages.blocks(text) if "from grahtp._" not in block[1]])


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "csv"])
def test_a_saved_signal(suffix, tmp_path):
    stored = grahtp.io.load(RELEASED / f"1/x.{suffix}")
    assert relative_error(stored.ravel(), x) < 1e-14
    grahtp.io.save(tmp_path / f"x.{suffix}", grahtp.solve(A, y, 3))
    np.testing.assert_allclose(grahtp.io.load(tmp_path / f"x.{suffix}"), stored, atol=1e-14)


def test_a_pickled_result():
    result = pickle.loads((RELEASED / "1/result.pickle").read_bytes())
    assert all(hasattr(result, field.name) for field in fields(grahtp.Result))
    assert result.status is grahtp.Status.CONVERGED and relative_error(result.x, x) < 1e-14
    assert result.history.residual[-1] == result.residual and "success=True" in repr(result)


@pytest.mark.parametrize("suffix", ["npz", "h5", "h5.partial", "pickle"])
def test_saved_results(suffix):
    path = RELEASED / f"2/results.{suffix}"
    results = pickle.loads(path.read_bytes()) if suffix == "pickle" else grahtp.io.load_result(path)
    assert relative_error(results[0].x, x) < 1e-14
    summaries = json.loads((RELEASED / "2/results.json").read_text("utf-8"))
    for result, summary in zip(results, summaries, strict=True):
        for name in ("x", "coef", "stderr"):
            size = abs(np.nan_to_num(getattr(result, name), posinf=0)).sum()
            assert size == pytest.approx(summary[name], rel=1e-12, abs=0)
        for name in ("support", "outliers"):
            assert getattr(result, name).tolist() == summary[name]
        for name in ("success", "message", "background", "residual"):
            assert np.nan_to_num(getattr(result, name)) == summary[name]
        assert result.status.name == summary["status"] and len(result.history) == summary["steps"]
        assert result.expected_error == float(summary["expected_error"])
        assert (result.noise and result.noise.model) == summary["noise"]


def test_results_saved_for_matlab():
    stored = grahtp.io.load(RELEASED / "2/results.mat", "x")
    assert stored.shape == (3, 40) and relative_error(stored[0], x) < 1e-14
    assert grahtp.io.load(RELEASED / "2/results.mat", "outliers{2}").item() == 8


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_sweep_resumes_from_its_log(tmp_path, version):
    log = shutil.copyfile(RELEASED / version / "sweep.jsonl", tmp_path / "sweep.jsonl")
    points = [{"n": 40, "m": 200, "s": 3}]
    stored = [json.loads(line)[1] for line in Path(log).read_text("utf-8").split("\n") if line]
    records = sweep.run(problems.gaussian, points, ["auto", "htp"], 3, log=log)
    assert records[:4] == stored and len(records) == 6


def test_a_users_own_operator_and_method():
    class Mine(grahtp.sensing.Sensing):
        def forward(self, x):
            return x @ A.T

        def backward(self, r, real=False):
            return (r @ A.conj()).real if real else r @ A.conj()

    @dataclass(frozen=True)
    class Pursuit(grahtp.methods.Method):
        def update(self, model, z, u):
            assert (model.m, model.n, model.s) == (200, 40, 3)
            descended = z - model.back(u - model.b * u / abs(u))
            support = np.flatnonzero(grahtp.methods.hard_threshold(descended, model.s))
            return model.gauss_newton(support, descended, 2)

    for method in ("auto", Pursuit()):
        result = grahtp.solve(Mine(A.shape, True), y, 3, method=method)
        assert result.success and relative_error(result.x, x) < 1e-9
