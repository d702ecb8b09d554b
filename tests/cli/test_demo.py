"""The two demonstrations."""

import re

import pytest

from grahtp.cli import main


@pytest.fixture
def demo(tmp_path, capsys):
    def run(*flags):
        assert main(["demo", "--out", str(tmp_path / "pictures"), *flags]) == 0
        assert (tmp_path / "pictures" / "demo.png").read_bytes().startswith(b"\x89PNG")
        return capsys.readouterr().out

    return run


def test_the_default_solver_finds_the_scene_and_the_faults_of_the_camera(demo):
    out = demo()
    expected, true = map(float, re.findall(r"error ([\d.]+)%", out))
    assert true < 1 and 0.5 < true / expected < 2
    assert round(float(re.search(r"background of ([\d.]+)", out)[1])) == 100
    assert "reference field" in out and "clipped at 1023" in out and "accuracy: passed" in out


@pytest.mark.slow
def test_the_experiment_of_the_paper(demo):
    assert float(re.search(r"PSNR ([\d.]+)", demo("--paper"))[1]) > 42
