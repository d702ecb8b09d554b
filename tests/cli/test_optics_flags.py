"""The operators in physical units on the command line."""

import json

import numpy as np
import pytest

from grahtp.cli import main
from grahtp.sensing import FocalStack, Propagation

pytestmark = pytest.mark.usefixtures("folder")


def test_a_hologram_at_two_depths(rng):
    x = np.zeros((2, 48, 64))
    x[0, 10:14, 20:24] = x[1, 30:33, 40:45] = -0.8
    A = Propagation((48, 64), 1.5, 0.5 / 1.33, 200, depths=[0, 150])
    np.save("y.npy", rng.poisson(1e4 * abs(1 + A @ x) ** 2).reshape(48, 64))
    flags = "--pixel 1.5 --wavelength 0.5 --index 1.33 --distance 200 --depths 0,150"
    command = f"solve propagation y.npy {flags} --reference 100 -o x.npy --plot x.png"
    assert main(command.split()) == 0
    assert np.linalg.norm(np.load("x.npy") / 100 - x) < 0.05 * np.linalg.norm(x)


def test_a_batch_of_stacks_in_two_colours(rng, capsys):
    np.save("aperture.npy", aperture := np.tri(32) + 0.5)
    A = FocalStack(24, 0.3, [0.5, 0.6], 0.4, [-3, 0, 3], aperture=aperture, spectrum=[2, 1])
    coef = 0.1 * rng.standard_normal((2, 10))
    np.save("y.npy", [rng.poisson(1e6 * A.images(one)) for one in coef])
    flags = "--pixel 0.3 --wavelength 0.5,0.6 --spectrum 2,1 --na 0.4 --z=-3:3:3 --terms 10"
    command = f"solve focal-stack y.npy {flags} --aperture aperture.npy --json --plot x.png"
    command += " --result pupils.npz"
    assert main(command.split()) == 0
    found = [one["coef"] for one in json.loads(capsys.readouterr().out)]
    assert np.allclose(found, coef[:, 1:], atol=0.01)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("propagation y.npy --pixel 1", "needs --wavelength and --distance"),
        ("fourier y.npy --na 0.5", "--na goes with 'focal-stack'"),
        ("propagation y.npy --pixel 1 --wavelength 1,2 --distance 9", "one --wavelength"),
        ("focal-stack y.npy --pixel 1 --wavelength 1 --na 0.1 --z 1:2", "--z"),
    ],
)
def test_missing_or_misplaced_flags_are_named(flags, complaint, capsys):
    np.save("y.npy", np.ones((8, 8)))
    assert main(["solve", *flags.split()]) == 2
    assert complaint in capsys.readouterr().err
