"""The files that instruments write. Sound ones are read, and absent data are never zeros."""

import gzip
import os
import struct
import sys
import zlib
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy
import tifffile
from files import hdf5, refused, same
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import io, sparse

from grahtp.io import limits, load, variables

FRAME = np.arange(48, dtype=np.uint16).reshape(6, 8) * 1361 + 7
STACK = np.stack([FRAME + k for k in range(5)])
MATRIX = np.array([[1 + 2j, 0, 3], [0, -4.5j, 0]])


pytestmark = pytest.mark.usefixtures("folder")


# ---- HDF5 ----


def virtual(path="run.h5", frames=5, fill=None):
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    layout[:2] = h5py.VirtualSource("first.h5", "data", (2, 6, 8))
    layout[2:frames] = h5py.VirtualSource("second.h5", "data", (4, 6, 8))[: frames - 2]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("y", layout, fill)


def test_a_virtual_dataset_needs_all_of_its_sources(tmp_path, monkeypatch):
    virtual()
    hdf5("first.h5", data=STACK[:2])
    refused("run.h5", "data in second.h5, but that file is missing")
    hdf5("second.h5", other=1)
    refused("run.h5", "data in second.h5, which is missing")
    hdf5("second.h5", data=STACK[2:4])
    refused("run.h5", "second.h5, where 48 are missing")
    with h5py.File("second.h5", "w") as file:
        file.create_dataset("data", (4, 6, 8), "u2", chunks=(1, 6, 8))[:2] = STACK[2:4]
    refused("run.h5", r"second.h5 were never written.*\[2, 0, 0\]")
    with h5py.File("second.h5", "a") as file:
        file["data"][2] = STACK[4]  # the fourth is not needed
    monkeypatch.chdir(tmp_path.parent)
    same(tmp_path / "run.h5", STACK)


def test_a_gap_in_a_virtual_dataset_needs_a_fill_value():
    hdf5("first.h5", data=STACK[:2])
    hdf5("second.h5", data=STACK[1:])
    virtual(frames=4)
    refused("run.h5", "48 of the 240 entries of /y are missing")
    virtual(frames=4, fill=65535)
    assert (load("run.h5")[4] == 65535).all()


def test_a_virtual_dataset_without_an_end():
    space = h5py.h5s.create_simple((0, 6, 8), (h5py.h5s.UNLIMITED, 6, 8))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (1, 1, 1), (1, 6, 8))
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_virtual(space, b"frame_%b.h5", b"data", h5py.h5s.create_simple((6, 8)))
    for k, frame in enumerate(STACK):
        hdf5(f"frame_{k}.h5", data=frame)
    with h5py.File("run.h5", "w") as file:
        h5py.h5d.create(file.id, b"y", h5py.h5t.NATIVE_UINT16, space, settings)
    same("run.h5", STACK)
    with h5py.File("frame_3.h5", "w") as file:
        file.create_dataset("data", (6, 8), "u2")
    refused("run.h5", "frame_3.h5 claims shape .* no data were written")


def test_data_that_were_never_written():
    with h5py.File("run.h5", "w") as file:
        file.create_dataset("none", STACK.shape, "u2")
        file.create_dataset("some", STACK.shape, "u2", chunks=(1, 6, 8))[:3] = STACK[:3]
        file.create_dataset("dark", data=0 * STACK, chunks=(2, 4, 4), compression="gzip")
        file.create_dataset("raw", data=STACK, external="frames.bin")
    refused("run.h5:none", "no data were written")
    refused("run.h5:some", r"2 of the 5 chunks of /some were never written.*\[3, 0, 0\]")
    same("run.h5:dark", 0 * STACK)
    same("run.h5:raw", STACK)
    os.truncate("frames.bin", 100)
    refused("run.h5:raw", "frames.bin, which is missing or too short")


def test_links():
    hdf5("data.h5", **{"entry/data": STACK})
    outside, inside = h5py.ExternalLink("data.h5", "/entry"), h5py.SoftLink("/entry/detector/data")
    hdf5("run.nxs", **{"entry/detector": outside, "entry/signal/data": inside})
    with h5py.File("run.nxs", "a") as file:
        file["entry/loop"], file["nowhere"] = file["entry"], h5py.SoftLink("/gone")
    for name in ("", ":entry/signal/data", ":/entry/detector", ":entry/loop/loop/signal/data"):
        same(f"run.nxs{name}", STACK)
    refused("run.nxs:nowhere", "a link to /gone, which is missing")
    os.remove("data.h5")
    refused("run.nxs", "a link to /entry in data.h5, which is missing")
    refused("run.nxs:entry/detector/data", "data.h5, which is missing")
    hdf5("run.nxs", data=outside, exposure=0.1)
    refused("run.nxs", r"data \(missing\), exposure \(\)")


@pytest.mark.parametrize("block", [0, 512, 8192])
def test_a_user_block_and_odd_neighbours(block):
    with h5py.File("run.dat", "w", userblock_size=block) as file:
        file["#1: y.µ"], file["title"], file["nothing"] = FRAME, "a run", h5py.Empty("f")
        file["kind"], file[b"caf\xe9"] = np.dtype("f4"), np.zeros(2, "i4,S3")
        h5py.h5d.create(file.id, b"when", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((1,)))
    with open("run.dat", "r+b") as file:
        file.write(b"1 2 3\n"[:block])
    same("run.dat", FRAME)
    same("run.dat:#1: y.µ", FRAME)


def test_the_parts_of_a_complex_number_go_by_their_names():
    pairs = np.rec.fromarrays([MATRIX.imag, MATRIX.real], names="Imag,Real")
    hdf5("run.h5", A=pairs)
    same("run.h5", MATRIX)


@pytest.mark.parametrize("compression", [hdf5plugin.Bitshuffle(), hdf5plugin.LZ4()], ids=repr)
def test_compression_by_a_plugin(compression):
    with h5py.File("run.h5", "w") as file:
        file.create_dataset("y", data=STACK, **compression)
    same("run.h5", STACK)  # tests/test_package.py reads it in a process that has not loaded them


def test_a_filter_that_nobody_has():
    with h5py.File("run.h5", "w") as file:
        odd = {"compression": 40000, "allow_unknown_filter": True, "chunks": FRAME.shape}
        file.create_dataset("y", FRAME.shape, "u2", **odd).id.write_direct_chunk((0, 0), b"?" * 9)
    refused("run.h5", "filter 40000")


# ---- TIFF and PNG ----


@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize(
    "array", [FRAME, STACK, STACK[:3], FRAME / 7, (STACK / 7).astype("f4"), FRAME.astype("i4") - 99]
)
def test_tiff(array, compression):
    tifffile.imwrite(
        "y.tif", array, compression=compression, byteorder=">", photometric="minisblack"
    )
    same("y.tif", array)


@pytest.mark.parametrize("writer", ["appended", "ImageJ", "OME", "Pillow"])
def test_a_stack_is_whole_or_refused(writer):
    if writer == "Pillow":
        first, *rest = map(Image.fromarray, STACK)
        first.save("y.tif", save_all=True, append_images=rest)
    elif writer == "appended":
        for frame in STACK:
            tifffile.imwrite("y.tif", frame, append=True)
    else:
        tifffile.imwrite("y.tif", STACK, imagej=writer == "ImageJ", ome=writer == "OME")
    same("y.tif", STACK)
    for size in range(os.path.getsize("y.tif") - 1, 0, -41):
        os.truncate("y.tif", size)
        try:
            same("y.tif", STACK)
        except ValueError as error:
            assert "y.tif: " in str(error)


def test_tiles_that_were_never_written():
    tiles = iter([np.ones((16, 16), "u2"), None])
    tifffile.imwrite("y.tif", tiles, shape=(16, 32), dtype="u2", tile=(16, 16))
    refused("y.tif", "a part of frame 1 is missing")


def test_pictures_of_several_sizes_are_listed():
    tifffile.imwrite("y.tif", FRAME)
    tifffile.imwrite("y.tif", FRAME[:5], append=True)
    refused("y.tif", r"1 \(6, 8\), 2 \(5, 8\)")
    same("y.tif:2", FRAME[:5])


def png(rows, width, bits, kind=0, height=None):
    def chunk(name, body):
        return (
            struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        )

    header = struct.pack(">IIBBBBB", width, height or len(rows), bits, kind, 0, 0, 0)
    data = zlib.compress(b"".join(b"\0" + bytes(row) for row in rows))
    parts = chunk(b"IHDR", header), chunk(b"IDAT", data), chunk(b"IEND", b"")
    Path("y.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))


def test_png_keeps_every_bit():
    Image.fromarray(FRAME).save("y.png")
    same("y.png", FRAME)
    png([[0x1F, 0x72]], 4, 4)
    same("y.png", np.uint8([[1, 15, 7, 2]]))
    png([row.astype(">u2").repeat(3).tobytes() for row in FRAME], 8, 16, kind=2)
    same("y.png", FRAME)
    png([row.astype(">u2").tobytes() for row in FRAME], 8, 16, height=7)
    refused("y.png", "last rows are missing")
    first, *rest = map(Image.fromarray, STACK.astype("u1"))
    first.save("y.png", save_all=True, append_images=rest)
    same("y.png", STACK.astype("u1"))


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_colours_are_never_mixed(suffix):
    grey, path = FRAME.astype("u1"), f"y.{suffix}"
    for mode in ("RGB", "RGBA", "LA", "P"):
        Image.fromarray(grey).convert(mode).save(path)
        same(path, grey)
    Image.fromarray(np.dstack([grey, grey + 1, grey])).save(path)
    refused(path, "in colour; choose a channel")
    same(f"{path}:green", grey + 1)
    Image.fromarray(grey).save("y.jpg")
    refused("y.jpg", "JPEG")


# ---- MATLAB and Octave ----


@pytest.mark.parametrize("compressed", [False, True])
def test_structs_and_cells(compressed):
    cell, runs = np.empty(3, object), np.zeros(2, [("y", object)])
    cell[:], runs["y"] = ["note", FRAME, {"S": sparse.csc_array(MATRIX)}], [STACK, FRAME]
    held = {"gain": 2.0, "exp": {"name": "x", "A": MATRIX}, "c": cell, "runs": runs}
    io.savemat("run.mat", held, do_compression=compressed)
    for name in ("exp/A", "exp.A", "exp", "c/3/S", "c{3}.S"):
        same(f"run.mat:{name}", MATRIX)
    same("run.mat:c/2", FRAME)
    same("run.mat:runs(1).y", STACK)
    refused("run.mat:exp/name", r"no array of numbers named 'exp/name'; it holds gain \(1, 1\)")
    io.savemat("run.mat", {"gain": 2.0, "exp": {"A": MATRIX}}, do_compression=compressed)
    refused("run.mat", r"gain \(1, 1\), exp/A \(2, 3\)")
    io.savemat("run.mat", {"A": MATRIX, "settings": {"gain": 2.0}}, do_compression=compressed)
    same("run.mat", MATRIX)


def test_objects_are_never_taken_for_data(data):
    folder = data / "matlab"
    same(folder / "string_and_matrix_v7.mat", np.eye(3))
    refused(folder / "string_and_matrix_v7.mat:note", r"it holds A \(3, 3\)$")
    for name in ("objects_v7.mat", "function_handles_v73.mat"):
        refused(folder / name, "it holds no array of numbers")
    same(folder / "matio_test_cases_hdf_le.mat:var57{2}", np.int32([[19, 20], [21, 22]]))
    assert load(folder / "matio_test_cases_hdf_le.mat:var28(2).field2").shape == (3, 4)


def test_a_string_in_version_73_is_not_its_bookkeeping():
    hdf5("run.mat", A=FRAME.T, note=np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]))
    with h5py.File("run.mat", "a") as file:
        file["A"].attrs["MATLAB_class"] = np.bytes_("uint16")
        file["note"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    same("run.mat", FRAME)


def arrays_in(value, name):
    if sparse.issparse(value):
        yield name, value.toarray()
    elif type(value) is np.ndarray and value.dtype.kind in "biufc" and value.size:
        yield name, value
    elif type(value) is np.ndarray and value.dtype.kind in "OV":
        for k, entry in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names or ():
                yield from arrays_in(entry[field], f"{name}{f'/{k}' * (value.size > 1)}/{field}")
            yield from () if value.dtype.names else arrays_in(entry, f"{name}/{k}")


@pytest.mark.filterwarnings("ignore")
def test_matlabs_own_files_read_as_scipy_reads_them():
    folder, count = Path(scipy.__file__).parent / "io/matlab/tests/data", 0
    if not folder.is_dir():
        pytest.skip("SciPy is installed without its tests")
    for path in {*folder.glob("test*.mat"), folder / "logical_sparse.mat"} - {
        *folder.glob("*hdf5*")
    }:
        for key, value in io.loadmat(path).items():
            for name, expected in () if key.startswith("__") else arrays_in(value, key):
                found, count = load(path, name), count + 1
                assert_array_equal(found.toarray() if sparse.issparse(found) else found, expected)
    assert count > 90
    for name in ("corrupted_zlib_checksum", "corrupted_zlib_data", "malformed1", "bad_miuint32"):
        refused(folder / f"{name}.mat", "damaged|truncated")


OCTAVE = {
    "A": (
        "complex matrix|# rows: 2|# columns: 3| (1,2) (0,0) (3,0)| (0,0) (-0,-4.5) (0,0)",
        MATRIX,
    ),
    "S": (
        "sparse complex matrix|# nnz: 3|# rows: 2|# columns: 3|1 1 (1,2)|2 2 (0,-4.5)|1 3 (3,0)",
        MATRIX,
    ),
    "s": ("string|# elements: 1|# length: 27|# name: no|# type: scalar|1", None),
    "y": ("global matrix|# rows: 3|# columns: 1| 1.5| NA| -Inf", [[1.5], [np.nan], [-np.inf]]),
    "i": ("int16 matrix|# ndims: 2| 2 2| 1| 3| 2| 4", np.int16([[1, 2], [3, 4]])),
    "h": ("function handle|@<anonymous>|@(x) x + k|# length: 1|# name: k|# type: scalar|3", None),
    "r": ("double_range|# base, limit, increment|1 2 0.5", [[1, 1.5, 2]]),
    "D": ("diagonal matrix|# rows: 2|# columns: 2|2|3", np.diag([2.0, 3])),
    "P": ("permutation matrix|# size: 3|# orient: c|2|3|1", np.eye(3)[:, [1, 2, 0]]),
    "t": (
        "scalar struct|# ndims: 2| 1 1|# length: 1|# name: v|# type: complex scalar|(1,2)",
        [[1 + 2j]],
    ),
    "c": ("cell|# rows: 1|# columns: 1|# name: <cell-element>|# type: bool|1", [[1.0]]),
}


def octave(names, newline, encoding):
    records = (f"# name: {name}|# type: {OCTAVE[name][0]}|||" for name in names)
    text = "# Created by Octave 7.3.0|" + "".join(records)
    Path("run.mat").write_bytes(text.replace("|", newline).encode(encoding))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \n"])
def test_octaves_text(newline, encoding):
    octave(OCTAVE, newline, encoding)
    for name, (_, expected) in OCTAVE.items():
        if expected is not None:
            same(f"run.mat:{name}", np.array(expected))
    refused("run.mat", r"arrays: A \(2, 3\), S \(2, 3\), y \(3, 1\), i \(2, 2\), r .* t/v .* c/1")
    octave("A", newline, "utf-8")
    same("run.mat:2", MATRIX[:, 1])
    os.truncate("run.mat", os.path.getsize("run.mat") - 12)
    refused("run.mat", "A should have 12 numbers")


@pytest.mark.parametrize(
    "matrix", [MATRIX, sparse.coo_array(MATRIX), sparse.coo_array(np.eye(3) + 1)]
)
def test_matrix_market(matrix):
    io.mmwrite("A.mtx", matrix)
    text, expected = Path("A.mtx").read_bytes(), sparse.coo_array(matrix).toarray()
    Path("A.txt").write_bytes(text.rstrip())
    Path("A.mtx.gz").write_bytes(gzip.compress(text))
    for path in ("A.mtx", "A.txt", "A.mtx.gz"):
        same(path, expected)
    Path("A.mtx").write_bytes(text[: text.rstrip().rindex(b"\n")])
    refused("A.mtx", "(?i)truncated")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("array real symmetric\n2 900\n" + "1\n" * 1800, "no symmetric matrix has shape"),
        ("array real symmetric\n3 3\n1\n2\n", "it has 2 of 6 entries"),
        ("array real general\n% a note\n2 1\n1,5\n2\n", "line 4: '1,5'"),
        ("coordinate real general\n2 2 1\n1 1 1 5\n", "line 3: '1 1 1 5'"),
        ("coordinate pattern general\n2 2 1\n3 1\n", "out of bounds"),
    ],
    ids=range(5),
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"], ids=["LF", "CRLF"])
def test_matrix_market_is_never_misread(text, words, newline):
    Path("A.mtx").write_text(f"%%MatrixMarket matrix {text}", newline=newline)
    refused("A.mtx", words)


# ---- One column of text ----


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5\n2\n\n4\n", [1.5, 2, np.nan, 4]),
        ('y\n""\n2\n""\n4\n""\n', [np.nan, 2, np.nan, 4, np.nan]),
        ("Run 3\n\n1.5\n# a pause\n  \n2\n\n\n5\n\n\n", [1.5, 2, np.nan, np.nan, 5]),
        ("1.5\r\r\n2\r\r\n\r\r\n4\r\r\n", [1.5, 2, np.nan, 4]),
        ("# name: run 3\n# type: dark frame\n1.5\n2\n", [1.5, 2]),
        ("Channel 1\n1.5\n2\n", [1.5, 2]),
        ("Power at 632.8 nm\n600.5\n700\n", [600.5, 700]),
        ("Run 7.5\n1.5\n2\n", [1.5, 2]),
    ],
)
def test_an_empty_cell_keeps_its_place(text, expected):
    Path("y.csv").write_bytes(text.encode())
    same("y.csv:1", np.array(expected, float))


@pytest.mark.parametrize(
    "first", ["about 410.3", "~410", "<0.5", "ca. 12", "410.3 mW", "410 (dim)", "peak 410.3"]
)
def test_a_first_reading_with_words_is_no_heading(first):
    for text, line in (
        (f"{first}\n398.2\n405.1\n", 1),
        (f"y;k\n{first};1\n398.2;2\n405.1;3\n", 2),
        (f"{first}\t1\n398.2\t2\n405.1\t3\n", 1),
    ):
        Path("y.csv").write_text(text)
        refused("y.csv", f"line {line}: .* is not a number")


# ---- Limits ----


def test_sizes_are_checked_before_anything_is_inflated(monkeypatch):
    zeros = np.zeros((2000, 2000), "u1")
    tifffile.imwrite("y.tif", zeros, compression="zlib")
    Image.fromarray(zeros).save("y.png")
    io.savemat("y.mat", {"s": {"y": zeros}}, do_compression=True)
    Path("y.mtx").write_text("%%MatrixMarket matrix array real general\n2000 2000\n1\n")
    Path("y.gz").write_bytes(gzip.compress(b"%%MatrixMarket" + b" " * zeros.size))
    Path("y.txt").write_text("# name: r\n# type: range\n# base, limit, increment\n1 4e6 1\n")
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", 2**21)
    for path in os.listdir():
        refused(path, "needs .* of memory")


def test_a_walk_through_countless_cells_ends(monkeypatch):
    io.savemat("run.mat", {"c": np.full(30, "note", object), "A": MATRIX})
    monkeypatch.setattr(variables, "MAX_VARIABLES", 20)
    refused("run.mat", "over 20 parts; name the one")
    same("run.mat:A", MATRIX)


@pytest.mark.parametrize(
    ("module", "package"), [("tifffile", "tifffile"), ("PIL.PngImagePlugin", "Pillow")]
)
def test_a_missing_reader_says_how_to_install_it(monkeypatch, module, package):
    path = "y.png" if package == "Pillow" else "y.tif"
    Image.fromarray(FRAME).save(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install {package}'.*\[images\]"):
        load(path)
