"""Files: the ordinary read like the clean, and the damaged or ambiguous are refused."""

import os
import pickle
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

from grahtp.io import load, save

TABLE = np.array([[1.5 + 2j, -3e-7 - 0.25j], [4, 0.125j], [-7.75 + 1j, 12]])
THETA = np.arange(9)[None] * np.pi / 4
B = np.array([[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]])
COUNTING = np.arange(1, 21).reshape(5, 4).T


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "table.csv"

    def written_and_read(text, *name, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(path, *name, **options)

    return written_and_read


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "csv"])
@pytest.mark.parametrize("array", [TABLE, TABLE.real, TABLE[:, :1] / 3, TABLE.astype("F")])
def test_what_is_saved_loads_again(tmp_path, suffix, array):
    save(tmp_path / f"x.{suffix}", array)
    assert_array_equal(load(tmp_path / f"x.{suffix}"), array)
    assert os.listdir(tmp_path) == [f"x.{suffix}"]


def test_sparse_stays_sparse(tmp_path):
    sparse.save_npz(tmp_path / "A.npz", sparse.csr_array(TABLE))
    assert_array_equal(load(tmp_path / "A.npz").toarray(), TABLE)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("testcomplex_7.4_GLNX86.mat", np.exp(1j * THETA)),
        ("testcomplex_6.1_SOL2.mat", np.exp(1j * THETA)),
        ("testsparse_7.4_GLNX86.mat", B),
        ("testsparsecomplex_7.4_GLNX86.mat", B + 1j * (B == 1)),
        ("testmulti_7.4_GLNX86.mat:a", B),
        ("testhdf5_7.4_GLNX86.mat", THETA),
        ("complex_v73.mat", [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]]),
        ("matio_test_cases_hdf_le.mat:var1", COUNTING),
        ("matio_test_cases_hdf_le.mat:var11", COUNTING + 1j * (COUNTING + 20)),
        ("matio_test_cases_hdf_le.mat:var12", COUNTING + 1j * (COUNTING + 20)),
        ("matio_test_cases_hdf_le.mat:var22", np.diag(np.arange(1, 6) + 1j * np.arange(6, 11))),
    ],
)
def test_files_written_by_matlab(data, source, expected):
    value = load(data / "matlab" / source)
    assert value.dtype.kind in "fc"
    assert_allclose(value.toarray() if sparse.issparse(value) else value, expected, atol=1e-15)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_several_variables_are_listed(tmp_path, suffix):
    path, variables = tmp_path / f"both.{suffix}", {"A": TABLE, "y": TABLE.real[:1]}
    if suffix == "h5":
        with h5py.File(path, "w") as file:
            file.update(variables)
    else:
        np.savez(path, **variables) if suffix == "npz" else io.savemat(path, variables)
    for source in (path, f"{path}:B"):
        with pytest.raises(ValueError, match=r"A \(3, 2\), y \(1, 2\)"):
            load(source)
    assert_array_equal(load(f"{path}:A"), TABLE)


SPELLINGS = ["{!r}{}{!r}i", "{!r}{}{!r}j", "({!r}{}{!r}j)", "{!r} {} {!r}i", "{!r}", "{:.17E}"]
DIALECTS = [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("   ", ".")]
TOPS = ["", "\ufeff", "Run 3, measured at 21 C\n\n", "# made by a script\n", "header"]


@given(
    arrays(
        complex,
        st.tuples(st.integers(1, 5), st.integers(2, 4)),
        elements=st.complex_numbers(max_magnitude=1e12, allow_nan=False),
    ),
    st.sampled_from(SPELLINGS),
    st.sampled_from(DIALECTS),
    st.sampled_from(TOPS),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_any_spelling_of_a_table_reads_the_same(read, table, spelling, dialect, top, newline):
    (separator, mark), table = dialect, table if "}i" in spelling or "j" in spelling else table.real
    cells = [
        [spelling.format(v.real, "+-"[v.imag < 0], abs(v.imag)) for v in row]
        for row in table.tolist()
    ]
    top = separator.join("abcd"[: table.shape[1]]) + "\n" if top == "header" else top
    text = top + "".join(separator.join(c.replace(".", mark) for c in row) + "\n" for row in cells)
    try:
        assert_array_equal(read(text.replace("\n", newline)), table)
    except ValueError as error:
        assert mark == "," and "decimal mark" in str(error)  # such as a table of 1,125 alone


@given(st.text('0123456789.,;+-eij() \t\n"x', max_size=40))
def test_any_text_gives_numbers_or_a_clear_error(read, text):
    try:
        assert read(text).dtype.kind in "fc"
    except ValueError as error:
        assert "table.csv" in str(error) and "damaged" not in str(error)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y\n1.5\n2\n", [[1.5], [2]]),
        ("1 -2i\n3 +4i\n", None),
        ("0,05\n1,25\n3\n", [[0.05], [1.25], [3]]),
        ('"1,5","2,25"\n"3,5","4"\n', [[1.5, 2.25], [3.5, 4]]),
        ('"1,234.5",2\n3,4\n', [[1234.5, 2], [3, 4]]),
        ("1,17\n2,40\n3,9\n4,12\n", [[1, 17], [2, 40], [3, 9], [4, 12]]),
        ("1,,3\n4,5,6\n,,\n", [[1, np.nan, 3], [4, 5, 6]]),
        ("#DIV/0!,2.5\n,4.5\n5.5,\n", [[np.nan, 2.5], [np.nan, 4.5], [5.5, np.nan]]),
        ("k,y\n1,\n2,\n", [[1, np.nan], [2, np.nan]]),
        ("1.234,5;2\n3,25;4\n", [[1234.5, 2], [3.25, 4]]),
        ("k,y\n-,-\n1,2.5\n", [[1, 2.5]]),
        ("1;2;\n3;4;\n", [[1, 2], [3, 4]]),
        ("1.0D+02\t\u22122.5\n".encode("utf-16"), [[100, -2.5]]),
        ("Intensit\xe9\n1\n".encode("cp1252"), [[1]]),
        (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", [[1.5, 2.5], [3.5, 4.5]]),
        (",0\n0,1.5\n1,3.5\n", [[1.5], [3.5]]),
    ],
)
def test_tables_as_people_save_them(read, text, expected):
    assert_array_equal(read(text), [[1, -2j], [3, 4j]] if expected is None else expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,5\n7,25\n3,5\n", "line 1.*decimal"),
        ("1,234;5\n2,500;6\n", "1,234.*decimal"),
        ("1.5 2\n3\n", "line 2 has 1 values"),
        ("1.5\n2.5\noops\n3.5\n", "line 3: 'oops'"),
        ("1.5x\n2.5\n3.5\n", "line 1: '1.5x'"),
        ("1,1.5\n2,2.5\nTotal,4\n", "line 3: 'Total'"),
        ("1.5,2.5,oops\n1.5,2.5,3.5\n", "line 1: 'oops'"),
        ("only words\n", "no row of numbers"),
        ("", "empty"),
        (b"\x00\x01\x02", "not text"),
    ],
)
def test_tables_that_are_refused(read, text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


def test_choosing_a_column_and_a_decimal_mark(read):
    text = "index,Reading\n1,0.5\n2,0.75\n"
    assert read(text, "reading").tolist() == read(text, "2").tolist() == [0.5, 0.75]
    assert read("when,y,note\n12:00,0.5,fine\n12:01,0.75,dim\n", "y").tolist() == [0.5, 0.75]
    assert read("1,5\n7,25\n", decimal=",").tolist() == [[1.5], [7.25]]
    assert read("1,5\n7,25\n", decimal=".").tolist() == [[1, 5], [7, 25]]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "b.npz", x=np.array([Trap()]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Trap()))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="pickle"):
            load(path)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5"])
@pytest.mark.parametrize("kept", [0.001, 0.1, 0.9])
def test_truncated_files(tmp_path, rng, suffix, kept):
    path = tmp_path / f"x.{suffix}"
    save(path, rng.random((40, 40)))
    os.truncate(path, int(kept * path.stat().st_size))
    with pytest.raises(ValueError, match=f"x.{suffix}: "):
        load(path)


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_huge_claims_are_refused_under_a_memory_cap(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (2**14, 2**15)}
    with open(tmp_path / "claim.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "claim.npz", "w") as archive:
        archive.write(tmp_path / "claim.npy", "A.npy")
    with h5py.File(tmp_path / "claim.h5", "w") as file:
        file.create_dataset("A", header["shape"], "f8", chunks=True)[0, 0] = 1
    (tmp_path / "claim.csv").write_text("1.5\n" * 200)
    os.truncate(tmp_path / "claim.csv", 2**31)
    script = (
        "import resource, sys, h5py, grahtp.cli\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)\n"
        "print([grahtp.cli.main(['solve', path, path]) for path in sys.argv[1:]])"
    )
    paths = sorted(tmp_path.iterdir())
    run = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert run.stdout.strip() == "[2, 2, 2, 2]"
    causes = ["1 GiB at most", "needs 4.0 GiB", "header claims", "header claims"]
    assert all(cause in line for cause, line in zip(causes, run.stderr.splitlines(), strict=True))


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(file, array):
        file.write(b"half")
        raise OSError("no space left")

    save(tmp_path / "x.npy", TABLE)
    monkeypatch.setattr(np, "save", fail)
    with pytest.raises(OSError):
        save(tmp_path / "x.npy", 2 * TABLE)
    assert os.listdir(tmp_path) == ["x.npy"]
    assert_array_equal(load(tmp_path / "x.npy"), TABLE)
