"""Stacks that are read in parts, and the files that they consist of."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from files import hdf5, refused
from numpy.testing import assert_array_equal
from scipy import io, sparse

from grahtp.io import hdf5_storage, limits, load
from grahtp.io.stacks import files_of, parts

STACK = np.random.default_rng(0).integers(0, 2**16, (11, 6, 8), np.uint16)
FRAME_BYTES = STACK[0].nbytes

pytestmark = pytest.mark.usefixtures("folder")


def npy(array):
    with open("y", "wb") as file:
        np.save(file, array)


def tiff(array, **options):
    tifffile.imwrite("y", array, **options)


def pages(array, **options):
    with tifffile.TiffWriter("y") as writer:
        for frame in array:
            writer.write(frame, **options)


def dataset(array, attributes=(), **options):
    with h5py.File("y", "w") as file:
        file.create_dataset("y", data=array, **options).attrs.update(attributes)


def matlab_73(array):
    dataset(array.T, {"MATLAB_class": "uint16"})


def folder_of_frames(array):
    Path("y").mkdir()
    for k, frame in enumerate(array):
        np.save(f"y/frame_{k}.npy", frame)


def folder_of_stacks(array):
    Path("y").mkdir()
    for k, stack in enumerate(np.array_split(array, 2)):
        hdf5(f"y/data_{k}.h5", y=stack)


WRITERS = {
    "npy": npy,
    "npy, big-endian": lambda array: npy(array.astype(">u2")),
    "npy, Fortran order": lambda array: npy(np.asfortranarray(array)),
    "TIFF": tiff,
    "TIFF, big-endian": lambda array: tiff(array, byteorder=">"),
    "TIFF, compressed": lambda array: tiff(array, compression="zlib"),
    "TIFF, one page": lambda array: tiff(array, truncate=True),
    "ImageJ": lambda array: tiff(array, imagej=True),
    "OME": lambda array: tiff(array, ome=True),
    "OME, compressed": lambda array: tiff(array, ome=True, compression="zlib"),
    "TIFF, appended": pages,
    "TIFF, plain pages": lambda array: pages(array, metadata=None, compression="zlib"),
    "HDF5": dataset,
    "HDF5, chunked": lambda array: dataset(array, chunks=(2, 6, 8), compression="gzip"),
    "MATLAB 7.3": matlab_73,
    "folder of frames": folder_of_frames,
    "folder of stacks": folder_of_stacks,
}


def in_parts(source, expected, most_bytes):
    found = list(parts(source, most_bytes))
    assert all(part.nbytes <= most_bytes or len(part) == 1 for part in found)
    assert_array_equal(np.concatenate(found), expected, strict=True)
    assert_array_equal(load(source), expected, strict=True)
    return found


@pytest.mark.parametrize("kind", WRITERS)
def test_the_parts_make_up_the_stack(kind):
    WRITERS[kind](STACK)
    assert len(in_parts("y", STACK, 1)) == len(STACK)
    assert len(in_parts("y", STACK, 4 * FRAME_BYTES + 5)) <= 4
    assert len(in_parts("y", STACK, 2**20)) == 1


@pytest.mark.parametrize("kind", WRITERS)
def test_a_stack_over_the_size_limit_is_read_in_parts(kind, monkeypatch):
    large = np.broadcast_to(np.arange(64, dtype="u2")[:, None, None], (64, 256, 256)).copy()
    WRITERS[kind](large)
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", 2**21)
    if not kind.startswith("npy"):
        refused("y", "GiB of memory")
    next(parts("y", 2**18))  # so that imports are not counted
    tracemalloc.start()
    found = [frame.mean() for part in parts("y", 2**18) for frame in part]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == list(range(64))
    assert peak < large.nbytes / 3


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}])
def test_hyperstacks_colours_and_calibrations_in_parts(options):
    volumes = np.stack([STACK, STACK[::-1], STACK // 2])
    tiff(volumes, imagej=True, **options)
    assert len(in_parts("y", volumes, 1)) == 3
    tiff(np.moveaxis(volumes, 0, -1), photometric="rgb", **options)
    assert len(in_parts("y:green", STACK[::-1], 1)) == 11
    tiff(volumes[:, 0], photometric="rgb", planarconfig="separate", **options)
    in_parts("y:blue", STACK[0] // 2, 1)
    tiff(STACK, imagej=True, metadata={"cf": 0, "c0": 3, "c1": 0.5}, **options)
    in_parts("y", 3 + STACK / 2, 8 * FRAME_BYTES)


def test_scales_and_marks_follow_their_frames():
    scale = np.arange(1.0, 12)
    dataset(STACK, {"scale_factor": scale, "_FillValue": STACK[7, 1, 2]})
    expected = np.where(STACK[7, 1, 2] == STACK, np.nan, STACK * scale[:, None, None])
    in_parts("y", expected, 8 * FRAME_BYTES)
    dataset(STACK, {"add_offset": STACK[0]})
    in_parts("y", STACK + STACK[0].astype(float), 8 * FRAME_BYTES)


def test_the_storage_is_checked_once_and_a_deep_chunk_is_decoded_once(monkeypatch):
    dataset(STACK, chunks=(6, 2, 2), compression="gzip")
    calls = []
    as_numbers = hdf5_storage._as_numbers
    monkeypatch.setattr(hdf5_storage, "_require_chunks", lambda *_: calls.append("check"))
    monkeypatch.setattr(
        hdf5_storage, "_as_numbers", lambda found: calls.append(len(found)) or as_numbers(found)
    )
    assert len(list(parts("y", FRAME_BYTES))) == 11
    assert calls == ["check", 6, 5]


def test_other_formats_are_loaded_whole_and_divided():
    np.savez("y.npz", y=STACK, dark=STACK[0])
    assert len(in_parts("y.npz:y", STACK, 4 * FRAME_BYTES)) == 3
    io.savemat("y.mat", {"y": STACK})
    assert len(in_parts("y.mat", STACK, 4 * FRAME_BYTES)) == 3
    Path("y.csv").write_text("1,500\n2,250\n")
    assert [part.tolist() for part in parts("y.csv", 1, decimal=",")] == [[[1.5]], [[2.25]]]
    sparse.save_npz("A.npz", sparse.csr_array(np.eye(3)))
    assert_array_equal(next(parts("A.npz")), np.eye(3))
    npy(np.zeros((0, 4)))
    assert [part.shape for part in parts("y")] == [(0, 4)]


def test_parts_are_checked_as_the_whole_is():
    with h5py.File("y.h5", "w") as file:
        file.create_dataset("y", STACK.shape, "u2", chunks=(1, 6, 8))[:10] = STACK[:10]
    with pytest.raises(ValueError, match=r"y.h5: 1 of the 11 chunks .* never written"):
        next(parts("y.h5", 1))
    npy(STACK)
    stream = parts("y", 1)
    next(stream)
    Path("y").write_bytes(Path("y").read_bytes()[:-1])
    with pytest.raises(ValueError, match="y: it is truncated"):
        list(stream)


def test_the_files_of_a_source():
    folder_of_stacks(STACK)
    Path("y/notes.txt").write_text("Run 3")
    both = [Path("y/data_0.h5"), Path("y/data_1.h5")]
    for source in ("y", Path("y"), "y/:y", "y/data_*.h5", "y/*.h5:y"):
        assert files_of(source) == both
    assert files_of("y/data_0.h5") == files_of("y/data_0.h5:y") == both[:1]
    for source in ("", "fourier", "1.5", "z.h5:y", "z/*.h5", "y/*.tif", "x" * 5000):
        assert files_of(source) == []
    hdf5("y/data_3.h5", y=STACK)
    assert files_of("y/*.h5") == [*both, Path("y/data_3.h5")]
