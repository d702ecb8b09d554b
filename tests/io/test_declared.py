"""Files that say how to read them. What they declare is applied, or they are refused."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
from files import hdf5, needs_posix, refused, same
from numpy.testing import assert_allclose
from PIL import Image
from scipy import io

from grahtp.io import load

pytestmark = pytest.mark.usefixtures("folder")
GREY = np.random.default_rng(0).integers(256, size=(12, 16)).astype("u1")
COUNTS = np.random.default_rng(0).poisson(300, (12, 16)).astype(float)
Y = COUNTS[0]


def annotated(path, attributes, **members):
    """An HDF5 file, with attributes by the name of their node."""
    hdf5(path, **members)
    with h5py.File(path, "a") as file:
        for name, given in attributes.items():
            (file[name] if name in file else file.create_group(name)).attrs.update(given)


# ---- netCDF and NeXus ----


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"scale_factor": 0.5}, [-1, 0.5, 50]),
        ({"scale_factor": [0.5], "add_offset": [3.0]}, [2, 3.5, 53]),
        ({"add_offset": 3.0, "_FillValue": np.int16(-2)}, [np.nan, 4, 103]),
        ({"missing_value": [1, 100]}, [-2, np.nan, np.nan]),
        ({"valid_range": [0, 99]}, [np.nan, 1, np.nan]),
        ({"valid_min": 0, "scale_factor": 2}, [np.nan, 2, 200]),
        ({"_Unsigned": "true"}, np.uint16([65534, 1, 100])),
        ({"scaling_factor": 2.0}, [-4.0, 2, 200]),
        ({"scaling_factor": 2.0, "offset": 1.0}, [-2.0, 4, 202]),
        ({"scale_factor": 1.0, "_FillValue": 5, "offset": [0, 0, 1]}, np.int16([-2, 1, 100])),
    ],
    ids=str,
)
def test_attributes_that_unpack_an_array(attributes, expected):
    annotated("y.nc", {"y": attributes}, y=np.int16([-2, 1, 100]))
    same("y.nc", np.array(expected))


@pytest.mark.parametrize("prefix", ["", "data_"])
@pytest.mark.parametrize("factor", [0.5, np.arange(1.0, 13), COUNTS[::-1]], ids=np.shape)
def test_the_scale_fields_of_nexus(prefix, factor):
    hdf5("raw.h5", d=COUNTS)
    fields = {"data": h5py.ExternalLink("raw.h5", "d"), f"{prefix}scaling_factor": factor}
    annotated("run.nxs", {"/": {"signal": "data"}}, **fields, **{f"{prefix}offset": 3})
    for source in ("run.nxs", "run.nxs:data"):
        assert_allclose(load(source), ((COUNTS + 3).T * np.transpose(factor)).T)


def test_scales_that_could_mean_two_things_are_refused():
    annotated("y.nc", {"y": {"scale_factor": 2, "scaling_factor": 3}}, y=Y)
    refused("y.nc", "both a scale_factor and a scaling_factor")
    annotated("y.nxs", {"/": {"signal": "y"}}, y=COUNTS, y_scaling_factor=np.ones(5))
    refused("y.nxs", r"scaling_factor of y has shape \(5,\)")
    io.netcdf_file("old.nc", "w").close()
    refused("old.nc", "classic netCDF")


def test_a_coordinate_of_netcdf_is_not_the_data():
    hdf5("y.nc", y=Y, angle=np.arange(16.0))
    with h5py.File("y.nc", "a") as file:
        file["angle"].make_scale()
    same("y.nc", Y)


def nexus(default=None, **more):
    groups = {f"{e}/data": {"NX_class": "NXdata", "signal": "y", "axes": ["t"]} for e in "ab"}
    members = {"a/data/y": Y, "b/data/y": 2 * Y, "a/data/t": np.arange(17.0), "a/dark": COUNTS}
    annotated("run.nxs", groups | {"/": {"default": default} if default else {}}, **members | more)


def test_the_default_signal_of_nexus():
    nexus(default="b")
    same("run.nxs", 2 * Y)
    for name in ("a", "a/data", "a/data/y"):
        same(f"run.nxs:{name}", Y)
    same("run.nxs:a/data/t", np.arange(17.0))
    nexus()
    refused("run.nxs", r"several arrays: a/data/y \(16,\), b/data/y")
    annotated("old.nxs", {"data/y": {"signal": 1}}, **{"data/y": Y, "data/t": np.arange(16.0)})
    same("old.nxs", Y)


@pytest.mark.parametrize(
    "signal", [h5py.ExternalLink("gone.h5", "d"), h5py.SoftLink("/gone"), np.zeros(16, "i4,i4,i4")]
)
def test_nothing_stands_in_for_a_signal_that_cannot_be_read(signal):
    nexus(default="a", **{"a/data/y": signal})
    for source in ("run.nxs", "run.nxs:a/data"):
        refused(source, "missing|no array of numbers")
    with h5py.File("run.nxs", "a") as file:
        del file["a/data/y"]
    refused("run.nxs", "a/data/y cannot be opened")


@pytest.mark.parametrize("other", [633.0, [633.0], np.linspace(0, 1, 50)], ids=np.shape)
@pytest.mark.parametrize("odd", [np.zeros((6, 4), "f8,f8,f8"), np.array([b"1.5", b"2.5"])], ids=str)
def test_a_scalar_or_an_axis_is_not_picked_beside_what_cannot_be_read(odd, other):
    hdf5("A.h5", A=odd, other=other)
    refused("A.h5", r"several arrays: A \(unreadable\), other")


def test_an_axis_is_not_picked_beside_a_struct_that_holds_the_data():
    io.savemat("run.mat", {"edges": np.arange(17.0), "scan": {"y": Y}})
    refused("run.mat", "several arrays")
    hdf5("d.h5", d=Y)
    hdf5("run.h5", y=h5py.ExternalLink("d.h5", "d"), t=np.arange(40.0))
    refused("run.h5", "several arrays")


def test_complex_fields_named_in_full():
    pairs = np.rec.fromarrays([COUNTS, -COUNTS], names="Real,Imaginary")
    hdf5("A.h5", A=pairs)
    same("A.h5", COUNTS * (1 - 1j))


# ---- Unwritten and virtual data ----


def test_unwritten_chunks_take_a_fill_value_that_was_chosen():
    with h5py.File("w.h5", "w") as file:
        file.create_dataset("w", (64, 64), "u1", chunks=(16, 16), fillvalue=1)[30:34, 30:34] = 0
    assert load("w.h5").sum() == 64 * 64 - 16


def virtual(count):
    layout = h5py.VirtualLayout((count, 8), "f8")
    for k in range(count):
        hdf5(f"{k}.h5", d=np.ones(8))
        layout[k] = h5py.VirtualSource(f"{k}.h5", "d", (8,))
    with h5py.File("run.h5", "w") as file:
        file.create_virtual_dataset("y", layout)


@needs_posix("limit on open files that can be set")
def test_more_sources_than_may_be_open():
    virtual(100)
    code = """
import grahtp, resource
for hard in (1000, 64):
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, hard))
    print(grahtp.io.load("run.h5").sum())
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stdout == "800.0\n" and "100 source files cannot be open at once" in run.stderr


def test_a_virtual_dataset_does_not_hide_the_scale_of_a_source():
    virtual(3)
    annotated("1.h5", {"d": {"scale_factor": 2.0}}, d=np.ones(8))
    refused("run.h5", "d in 1.h5, but not their scale")


@pytest.mark.parametrize("missing", [None, 0, 2])
def test_a_gap_among_numbered_sources(missing):
    space = h5py.h5s.create_simple((0, 8), (h5py.h5s.UNLIMITED, 8))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (1, 1), (1, 8))
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_virtual(space, b"f_%b.h5", b"d", h5py.h5s.create_simple((8,)))
    for k in set(range(5)) - {missing}:
        hdf5(f"f_{k}.h5", d=np.ones(8))
    with h5py.File("y.h5", "w") as file:
        h5py.h5d.create(file.id, b"y", h5py.h5t.NATIVE_DOUBLE, space, settings)
    if missing is None:
        same("y.h5", np.ones((5, 8)))
    else:
        refused("y.h5", f"f_{missing}.h5 is missing")


# ---- TIFF and PNG ----


def test_the_calibration_of_imagej():
    def write(stored, **calibration):
        tifffile.imwrite("y.tif", stored.astype("u2"), imagej=True, metadata=calibration)

    signed = np.stack([GREY, GREY // 2]).astype("i2") - 20
    write(signed.astype(int) + 32768, cf=0, c0=-32768.0, c1=1.0)
    same("y.tif", signed)
    write(GREY, cf=1, c0=1.0, c1=0.5, c2=2.0)
    same("y.tif", 1 + 0.5 * GREY + 2.0 * GREY * GREY)
    write(GREY, cf=4, c0=1.0, c1=0.5)
    refused("y.tif", "no polynomial")


def test_a_palette_is_applied_unless_it_is_imagejs():
    Image.fromarray(GREY).convert("RGB").quantize(256).save("y.tif")
    same("y.tif", GREY)
    fire = (np.arange(256) * np.array([[257], [100], [0]])).astype("u2")
    tifffile.imwrite("y.tif", GREY, colormap=fire)
    refused("y.tif", "in colour")
    tifffile.imwrite("y.tif", GREY, colormap=fire, imagej=True)
    same("y.tif", GREY)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("path", ["y.tif", "y.png"])
def test_an_orientation_is_refused(path, orientation):
    (exif := Image.Exif())[274] = orientation
    Image.fromarray(GREY).save(path, exif=exif)
    if orientation == 1:
        same(path, GREY)
    else:
        refused(path, f"orientation is {orientation}")


def test_colours_in_separate_planes():
    planes, planar = np.stack([GREY, GREY // 2, GREY // 3]), {"planarconfig": "separate"}
    tifffile.imwrite("y.tif", planes, photometric="rgb", metadata=None, **planar)
    same("y.tif:green", GREY // 2)
    refused("y.tif", "in colour")
    tifffile.imwrite("y.tif", planes, photometric="rgb", **planar)  # its default for a stack of 3
    same("y.tif", planes)
    same("y.tif:blue", GREY // 3)


@pytest.mark.parametrize(
    ("picture", "options", "words"),
    [
        (GREY, {"compression": "jpeg"}, "compressed as JPEG"),
        (np.dstack([GREY] * 3), {"compression": "webp"}, "compressed as WEBP"),
        (GREY, {"photometric": "miniswhite"}, "zero is white"),
        (np.dstack([GREY] * 4), {"photometric": "separated"}, "colours are SEPARATED"),
        (np.dstack([GREY] * 3), {"photometric": "cielab"}, "colours are CIELAB"),
    ],
)
def test_pixels_that_are_not_the_readings(picture, options, words):
    tifffile.imwrite("y.tif", picture, **options)
    refused("y.tif", words)


@pytest.mark.parametrize("packed", [[1, 3, 5], [0, 1], [4]], ids=str)
@pytest.mark.parametrize("count", [6, 12])
def test_pages_keep_their_order_however_they_are_stored(packed, count):
    stack = np.stack([GREY + k for k in range(count)])
    with tifffile.TiffWriter("y.tif") as file:
        for k, frame in enumerate(stack):
            file.write(frame, compression="zlib" if k in packed else None, metadata=None)
    same("y.tif", stack)


def test_pages_that_are_numbered_out_of_order():
    with tifffile.TiffWriter("y.tif") as file:
        for k in (1, 0, 2):
            file.write(GREY, metadata=None, extratags=[(297, "H", 2, (k, 3), True)])
    refused("y.tif", "not in the order of their numbers")


# ---- Tables ----


@pytest.mark.parametrize("values", [COUNTS, COUNTS.astype(int), COUNTS[:, :2] / 7], ids=np.shape)
@pytest.mark.parametrize("index", [None, np.arange(12), np.arange(12)[::-1] * 3, np.arange(12) / 8])
@pytest.mark.parametrize("separator", ",;\t")
def test_the_header_and_index_of_pandas(values, index, separator):
    pd.DataFrame(values, index).to_csv("y.csv", index=index is not None, sep=separator)
    same("y.csv", values.astype(float))


def test_an_index_that_repeats_is_refused():
    pd.concat([pd.DataFrame(COUNTS)] * 2).to_csv("y.csv")
    refused("y.csv", "first column has no name and may be an index")


@pytest.mark.parametrize("values", [Y, COUNTS[:, :3].astype(int)], ids=np.shape)
def test_a_short_header_that_may_be_readings_is_refused(values):
    pd.DataFrame(values).to_csv("y.csv", index=False)
    refused("y.csv", "line 1 may be readings or the header")


@pytest.mark.parametrize(
    "table",
    [
        np.arange(48.0).reshape(6, 8),
        np.arange(8.0)[None],
        np.c_[np.arange(6.0), [1, 0.5, 3, 2, 7, 1]],
        np.c_[[0.0, 5, 17]],
        np.c_[[0, 1.5, 0, 2.5]],
        np.array([[0.0, 1, 2], [1, 1, 0], [1, 0, 0]]),
    ],
    ids=np.shape,
)
def test_readings_that_begin_like_a_header(table):
    np.savetxt("y.csv", table, "%g", ",")
    same("y.csv", table)


@pytest.mark.parametrize("axis", [np.arange(16) * 0.055, np.geomspace(900, 400, 16).round(1)])
def test_axes_in_the_margins(axis):
    pd.DataFrame(COUNTS, axis[:12], axis).to_csv("y.csv")
    same("y.csv", COUNTS)
    Path("y.csv").write_text("0" + Path("y.csv").read_text("utf-8"))
    refused("y.csv", "first row and column look like axes")


def test_a_header_that_counts_from_one_is_refused():
    np.savetxt("y.csv", np.vstack([np.arange(1, 17), COUNTS]), "%g", ",")
    refused("y.csv", "first row looks like an index")


# ---- MATLAB ----


@pytest.mark.parametrize("compressed", [False, True])
def test_no_damaged_byte_of_a_mat_file_crashes_scipy(compressed):
    held = {"s": {"a": np.ones((2, 2)), "c": np.array(["x", 1j], object)}, "z": np.arange(3.0)}
    io.savemat("whole.mat", held, do_compression=compressed)
    whole, refusals = Path("whole.mat").read_bytes(), 0
    for at in range(128, len(whole)):
        for flip in (0x08, 0x81):
            Path("y.mat").write_bytes(whole[:at] + bytes([whole[at] ^ flip]) + whole[at + 1 :])
            try:
                load("y.mat:s/a")
            except ValueError:
                refusals += 1
    assert refusals > 100
