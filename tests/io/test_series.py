"""Folders and globs of numbered frames."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from files import hdf5, refused, same
from numpy.testing import assert_array_equal

from grahtp.io import limits, load
from grahtp.io.stacks import parts

STACK = np.random.default_rng(0).integers(0, 2**16, (12, 6, 8), np.uint16)

pytestmark = pytest.mark.usefixtures("folder")


def write(pattern, numbers=range(12), frames=STACK):
    for number, frame in zip(numbers, frames, strict=False):
        path = Path(pattern.format(number))
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, frame)


@pytest.mark.parametrize(
    "name",
    ["img_{}.tif", "{:04}.tif", "scan_12_{:04}.tif", "2024-05-01_{}_50ms.ome.tif", "img.{:03}"],
)
def test_frames_go_in_numeric_order(name):
    write(f"run 7/{name}", range(3, 15))
    for source in ("run 7", "run 7/", Path("run 7").resolve(), "run 7/*", "run ?/*"):
        same(source, STACK)


def test_the_number_may_be_in_the_name_of_a_folder():
    write("run/position_{}/frame.tif")
    same("run/position_*/frame.tif", STACK)


def test_side_files_are_passed_over():
    write("run/img_{}.tif")
    write("run/dark.tif", [0])
    write("run/thumbnails/img_{}.tif")
    notes = "Thumbs.db .DS_Store ._img_1.tif metadata.txt 2024-05-01.log settings_2.txt img_0.txt"
    for name in (*notes.split(), *(f"img_{k}.json" for k in range(12))):
        Path("run", name).write_text("exposure 0.1")
    for source in ("run", "run/*", "run/*.tif"):
        same(source, STACK)


def test_gaps_and_duplicates_are_named():
    write("run/img_{}.tif", [1, 2, 4, 10])
    refused("run", r"frame 3 is missing, between run.img_2.tif and run.img_4.tif")
    write("run/img_{}.tif", [3])
    refused("run/img_*.tif", "frames 5 to 9 are missing")
    same("run/img_[1-2].tif", STACK[:2])
    write("run/img_{:02}.tif", [2])
    refused("run", r"img_02.tif and run.img_2.tif have the same number")


@pytest.mark.parametrize(
    "other",
    [
        "dark_{}.tif",
        "img_2_{}.tif",
        "img_1_{}.png",
        "img_1_7 copy.tif",
        "img.tif",
        "img_1_4.tif.gz",
    ],
)
def test_two_series_need_a_glob(other):
    write("run/img_1_{}.tif", range(4))
    write(f"run/{other}", range(2))
    refused("run", r"more than one series.*pick one series with a glob, such as run.img_1_\*.tif")
    same("run/img_1_?.tif", STACK[:4])


def test_a_faulty_frame_is_named():
    write("run/img_{}.tif")
    write("run/img_{}.tif", [5], [STACK[5].T])
    refused("run", r"img_5.tif: its frames have shape \(8, 6\), but run.img_0.tif has \(6, 8\)")
    Path("run/img_5.tif").write_bytes(b"")
    refused("run", "img_5.tif: it is empty")


def test_nothing_to_stack():
    Path("run").mkdir()
    refused("run", "nor a folder of numbered frames")
    with pytest.raises(FileNotFoundError, match=r"No file matches: 'run/\*.edf'"):
        load("run/*.edf")
    write("run/img_{}.tif", [1])
    same("run", STACK[:1])


def test_names_apply_to_each_file_and_stacks_are_concatenated():
    for number, frames in enumerate((STACK[:6], STACK[6:11], STACK[11])):
        hdf5(f"data_{number}.h5", counts=frames, dark=STACK[0])
    for source in ("data_*.h5:counts", "data_*:counts", "./:counts"):
        same(source, STACK)
    assert_array_equal(load(".", "dark"), STACK[[0, 0, 0]])
    write("run/{}.tif", frames=np.stack([STACK, STACK // 2, STACK // 3], -1))
    same("run:green", STACK // 2)


def test_tables_are_frames_and_types_are_widened():
    for number in (1, 2):
        Path(f"y{number}.csv").write_text(f"pixel,counts\n1,{number}.5\n2,7\n")
    same("y*.csv:counts", np.array([[1.5, 7], [2.5, 7]]))
    write("run/{}.tif", frames=[STACK[0], STACK[1] / 4])
    same("run", np.stack([STACK[0], STACK[1] / 4]))
    assert [part.dtype for part in parts("run", 1)] == [np.uint16, float]


def test_a_path_that_exists_is_no_glob():
    write("run[1]/img_{}.tif")
    write("run1/img_{}.tif", frames=STACK // 2)
    write("img[{}].tif", [1])
    same("run[1]", STACK)
    same("run[1]/img_*.tif", STACK)
    same("img[1].tif", STACK[0])


def test_the_size_limit_holds_for_the_total(monkeypatch):
    write("run/{}.tif", frames=np.zeros((12, 512, 512), "u1"))
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", 2**21)
    assert load("run/0.tif").shape == (512, 512)
    refused("run", "the series of 12 files needs")


@pytest.mark.filterwarnings("error")
def test_the_files_of_one_ome_stack_are_not_repeated():
    planes = "".join(
        f'<TiffData FirstT="{k}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="t{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(3)
    )
    for k in range(3):
        description = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels '
            'DimensionOrder="XYTCZ" Type="uint16" SizeX="8" SizeY="6" SizeT="3" SizeC="1" '
            f'SizeZ="1">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"t{k}.ome.tif", STACK[k], description=description, metadata=None)
    same("t0.ome.tif", STACK[:3])
    assert_array_equal(np.concatenate(list(parts("t0.ome.tif", 1))), STACK[:3])
    refused("t*.ome.tif", "t0.ome.tif: it includes the frames of the other files")
