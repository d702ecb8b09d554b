"""The command line."""

import json
import sys

import numpy as np
import pytest
from scipy import io, sparse

import grahtp
from grahtp import problems
from grahtp.cli import main
from grahtp.io import load
from grahtp.metrics import relative_error

PNG = b"\x89PNG"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, small):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", small[0])
    np.save("y.npy", small[1])
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "csv"])
def test_solve_writes_each_format(run, small, suffix):
    code, out, _ = run(f"solve A.npy y.npy -s 2 -o x.{suffix} --json")
    facts = json.loads(out)
    assert (code, facts["support"], facts["success"], facts["status"]) == (
        0,
        [1, 5],
        True,
        "converged",
    )
    assert relative_error(load(f"x.{suffix}"), small[2]) < 1e-13


def test_the_options_of_solve(run, small):
    A, y, x = small
    weights = np.arange(200) > 0
    io.savemat("lab.mat", {"A": A, "rss": 10 * np.log10(y + 2) * weights, "w": weights, "guess": x})
    flags = "--data db --weights lab.mat:w --fit-background --x0 lab.mat:guess --threads 1"
    assert run(f"solve lab.mat:A lab.mat:rss {flags} -o x.npy --plot fit.png")[0] == 0
    assert relative_error(load("x.npy"), x) < 1e-10
    with open("fit.png", "rb") as picture:
        assert picture.read(4) == PNG
    assert run("solve A.npy y.npy -s 2 --method grahtp --step 0.2 --start modified")[0] == 0


@pytest.mark.parametrize("form", ["mask.npy", "mask.csv", "indices.csv", "lab.mat:S"])
def test_a_prior_and_a_support(brief, run, small, form):
    for indices, status in (([1, 5, 9], 0), ([2, 6, 9], 1)):
        mask = np.isin(np.arange(50), indices)
        np.save("mask.npy", mask)
        np.savetxt("mask.csv", mask)
        np.savetxt("indices.csv", indices)
        io.savemat("lab.mat", {"S": mask})
        code, out, _ = run(f"solve A.npy y.npy --prior sparse -s 2 --support {form} --json")
        assert code == status and set(json.loads(out)["support"]) <= set(indices)


def test_a_support_for_a_pattern(run):
    x, mask = np.zeros((12, 12)), np.zeros((12, 12), int)
    x[[4, 5, 8, 9], [3, 9, 4, 7]], mask[4:10, 3:10] = (1, 2, 3, 4), 1
    np.save("pattern.npy", abs(np.fft.fft2(x, (24, 24), (0, 1))) ** 2)
    np.savetxt("box.csv", mask, "%d", ",")
    assert run("solve fourier pattern.npy --shape 12x12 --support box.csv -o x.npy")[0] == 0
    assert (
        relative_error(load("x.npy"), x, "fourier") < 1e-12 and not load("x.npy")[mask == 0].any()
    )
    code, _, error = run("solve A.npy y.npy --support box.csv")
    assert code == 2 and "support must be a mask of shape (50,)" in error


def test_no_fit_is_status_1_with_advice_in_flags(brief, run, small):
    np.save("b.npy", np.sqrt(small[1]))
    code, out, _ = run("solve A.npy b.npy -s 2")
    assert code == 1 and "--data amplitude" in out


def test_frames(run, small):
    Y = np.outer([1, 4, 0], small[1])
    np.savetxt("rows.csv", Y, delimiter=",")
    np.savetxt("columns.txt", Y.T)
    for source in ("rows.csv", "columns.txt --frames columns"):
        code, out, _ = run(f"solve A.npy {source} -s 2 --json -o X.npy --plot first.png")
        assert code == 0 and [frame["support"] for frame in json.loads(out)] == [[1, 5], [1, 5], []]
        assert relative_error(load("X.npy")[1], 2 * small[2]) < 1e-13


@pytest.mark.parametrize("kind", [np.array, sparse.csc_array])
def test_rows_of_the_matrix_that_are_left_out(run, small, kind):
    A, used = small[0], np.arange(200) != 3
    A[3] = np.nan
    io.savemat("lab.mat", {"A": kind(A), "w": used})
    assert run("solve lab.mat:A y.npy --weights lab.mat:w -s 2 --method htp")[0] == 0
    assert "A[3, 0] is" in run("solve lab.mat:A y.npy -s 2 --method htp")[2]


def test_an_index_column(run, small):
    np.savetxt(
        "y.csv", np.c_[np.arange(200), small[1]], delimiter=",", header="k,reading", comments=""
    )
    code, _, err = run("solve A.npy y.csv -s 2")
    assert code == 2 and "y.csv:2" in err
    assert run("solve A.npy y.csv:2 -s 2")[0] == run("solve A.npy y.csv:reading -s 2")[0] == 0


def test_an_index_column_in_the_matrix(run, small):
    np.savetxt("A.csv", np.c_[np.arange(200), small[0]], delimiter=",")
    code, _, err = run("solve A.csv y.npy -s 2")
    assert code == 2 and "looks like an index" in err


def test_fourier_operators_and_bases(run, rng):
    def solves(line, y, x, ambiguity="phase"):
        np.save("y.npy", y)
        code = run(f"solve {line} -o x.npy --plot x.png")[0]
        return code == 0 and relative_error(load("x.npy"), x, ambiguity) < 1e-9

    _, y, x = problems.fourier((8, 8), 5)
    pattern = np.fft.fftshift(y.reshape(16, 16))
    assert solves("fourier y.npy --shape 8x8 --centered --signal real -s 5", pattern, x, "fourier")
    A, y, x = problems.coded_diffraction((8, 8), 4, 5)
    np.save("masks.npy", A.masks)
    assert solves("masks.npy y.npy --operator masks", y.reshape(4, 8, 8), x)
    A, y, x = problems.partial_fourier(128, 100, 4)
    np.savetxt("rows.txt", A.bins)
    assert solves("rows.txt y.npy --operator rows --shape 128 --signal real -s 4", y, x, "fourier")
    A, coef = problems.normal(rng, (200, 64)), problems.sparse_signal(64, 4, rng)
    np.save("A.npy", A)
    np.save("basis.npy", grahtp.Cosine((8, 8)) @ np.eye(64))
    for flags, basis in {
        "wavelet --levels 2": grahtp.Wavelet((8, 8), levels=2),
        "cosine": grahtp.Cosine((8, 8)),
        "basis.npy": grahtp.Cosine((8, 8)),
    }.items():
        x = (basis @ coef).reshape(8, 8)
        assert solves(f"A.npy y.npy --shape 8x8 --basis {flags}", abs(A @ x.ravel()) ** 2, x)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required"),
        ("solve A.npy", "Y_FILE"),
        ("solve A.npy absent.npy", "absent.npy: No such file"),
        ("solve A.npy .", "not a regular file"),
        ("solve y.npy A.npy", "must be a matrix"),
        ("solve A.npy y.npy -s 2.5", "-s"),
        ("solve A.npy y.npy -s 99", "0 to 50"),
        ("solve A.npy y.npy --method best", "grahtp"),
        ("solve A.npy y.npy --step 0.1", "no setting --step"),
        ("solve A.npy y.npy --centered", "--centered"),
        ("solve A.npy y.npy --shape 7x7", "50 entries"),
        ("solve A.npy y.npy -o ./y.npy", "is an input"),
        ("solve A.npy y.npy -o x.xlsx", ".csv"),
        ("solve A.npy y.npy -o absent/x.npy", "does not exist"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, small, line, words):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (2, "", 1) and words in err
    assert np.array_equal(np.load("y.npy"), small[1])


@pytest.mark.parametrize(
    ("module", "flags"), [("h5py", "-o x.h5"), ("matplotlib.figure", "--plot x.png")]
)
def test_a_missing_extra_says_how_to_install_it(run, monkeypatch, module, flags):
    monkeypatch.setitem(sys.modules, module, None)
    code, _, err = run(f"solve A.npy y.npy {flags}")
    assert code == 2 and f"pip install {module.split('.')[0]}" in err


def test_the_priors(run, rng):
    A, image = problems.normal(rng, (300, 64)), np.add.outer(np.arange(8.0), np.arange(8) > 3)
    np.save("A.npy", A)
    np.save("y.npy", [abs(A @ image.ravel()) ** 2] * 2)
    for flags in ("--prior dense", "--prior image --shape 8x8 --signal real"):
        assert run(f"solve A.npy y.npy {flags} -o x.npy --plot x.png")[0] == 0
        assert relative_error(load("x.npy")[1], image) < 1e-12
    np.save("inside.npy", image > 0)
    np.save("guess.npy", image)
    flags = "--prior image --shape 8x8 --support inside.npy --x0 guess.npy"
    assert run(f"solve A.npy y.npy {flags}")[0] == 0
    assert run("solve A.npy y.npy --prior image --shape 8x9")[0] == 2
