"""Zarr stores: arrays and groups, declared scales, and chunks that are absent or damaged."""

import base64
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from files import refused, same
from numpy.testing import assert_array_equal

from grahtp.io import limits, load
from grahtp.io.stacks import files_of, parts

zarr = pytest.importorskip("zarr")

STACK = np.random.default_rng(0).integers(1, 2**16, (5, 6, 8), np.uint16)

pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture(params=[2, 3])
def version(request):
    return request.param


def store(array, version, path="y", name=None, **options):
    options = {"shape": array.shape, "dtype": array.dtype, "fill_value": 0} | options
    made = zarr.create_array(path, name=name, zarr_format=version, overwrite=True, **options)
    made[tuple(map(slice, array.shape))] = array
    return made


def test_an_array_whole_and_in_parts(version, monkeypatch):
    store(STACK.astype(">u2" if version == 2 else "u2"), version, chunks=(2, 4, 4))
    same("y", STACK)
    found = list(parts("y/", STACK[0].nbytes))
    assert len(found) == 5
    assert_array_equal(np.concatenate(found), STACK, strict=True)
    refused("y:data", "drop ':data'")
    assert set(files_of("y")) == set(filter(Path.is_file, Path("y").rglob("*")))
    store(np.arange(20, dtype="i2").repeat(2**16).reshape(20, -1), version, chunks=(1, 2**16))
    monkeypatch.setattr(limits, "MAX_ARRAY_BYTES", 2**21)
    refused("y", "GiB of memory")
    assert [frame.mean() for part in parts("y", 2**18) for frame in part] == list(range(20))


def test_shards():
    store(STACK, 3, chunks=(1, 3, 4), shards=(2, 6, 8))
    same("y", STACK)


@pytest.mark.filterwarnings("error")
def test_a_group(version):
    def along(*axes):
        return {"attributes": {"_ARRAY_DIMENSIONS": axes}} if version == 2 else {}

    store(STACK, version, name="scan/counts")
    Path("y/.DS_Store").write_bytes(b"\0")
    same("y", STACK)
    store(np.arange(5.0), version, name="time", **along("time") or {"dimension_names": ["time"]})
    same("y", STACK)
    store(STACK[0], version, name="dark")
    refused("y", r"several arrays: dark \(6, 8\), scan/counts \(5, 6, 8\); choose one as y:NAME")
    for source in ("y:scan/counts", "y/:scan", "y/scan/counts"):
        same(source, STACK)
    same("y:time", np.arange(5.0))
    refused("y:flat", "no array of numbers named 'flat'")


def test_scales_and_marks(version):
    mark = int(STACK[1, 2, 3])
    expected = np.where(mark == STACK, np.nan, STACK * 0.5 - 3)
    scales = {"scale_factor": 0.5, "add_offset": -3}
    store(STACK, version, attributes=scales | {"_FillValue": mark})
    same("y", expected)
    store(STACK, version, attributes={"scale_factor": [1, 2]})
    refused("y", "one number each")
    if version == 2:  # the two ways in which xarray stores the mark
        store(STACK, 2, fill_value=mark, attributes=scales | {"_ARRAY_DIMENSIONS": list("tyx")})
    else:
        encoded = base64.b64encode(struct.pack("<d", mark)).decode()
        store(STACK.astype(float), 3, attributes=scales | {"_FillValue": encoded})
    same("y", expected)


def test_a_fill_value_of_zero_is_a_mark_only_in_data_that_xarray_packed():
    counts, axes = np.uint16([0, 1, 2]), {"_ARRAY_DIMENSIONS": ["x"]}
    store(counts, 2, attributes=axes)
    same("y", counts)
    store(counts, 2, attributes=axes | {"add_offset": 10})
    same("y", np.array([np.nan, 11, 12]))


def test_dark_regions_load_but_unwritten_frames_do_not(version):
    dark = STACK.copy()
    dark[1], dark[:, 3:] = 0, 0
    store(dark, version, chunks=(1, 3, 4))
    same("y", dark)
    store(dark[0], version, chunks=(1, 8))
    same("y", dark[0])
    store(STACK[:3], version, shape=STACK.shape, chunks=(1, 3, 4))
    refused("y", "only the first 3 of the 5 frames")
    dark[-1] = 0
    store(dark, version, chunks=(1, 6, 8), config={"write_empty_chunks": True})
    same("y", dark)
    store(STACK[:3] / 2, version, shape=STACK.shape, chunks=(1, 6, 8), fill_value=np.nan)
    same("y", np.concatenate([STACK[:3] / 2, np.full((2, 6, 8), np.nan)]))
    zarr.create_array("z", shape=(10**6,) * 3, chunks=(1, 8, 8), dtype="u2", zarr_format=version)
    refused("z", "no data were written")


@pytest.mark.parametrize("codec", ["none", "zstd", "blosc", "gzip"])
@pytest.mark.parametrize("spread", [4, 2**16])
def test_a_truncated_chunk_is_an_error(version, codec, spread):
    import numcodecs

    codecs = {
        2: {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc, "gzip": numcodecs.GZip},
        3: {
            name.lower(): getattr(zarr.codecs, f"{name}Codec") for name in ("Zstd", "Blosc", "Gzip")
        },
    }
    frame = np.random.default_rng(1).integers(0, spread, (64, 64), np.uint16)
    compressor = None if codec == "none" else codecs[version][codec]()
    store(frame, version, chunks=frame.shape, compressors=compressor)
    same("y", frame)
    chunk = Path("y/0.0" if version == 2 else "y/c/0/0")
    content = chunk.read_bytes()
    for length in (len(content) - 2, len(content) // 2, 0):
        chunk.write_bytes(content[:length])
        refused("y", "damaged or truncated")


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    store(STACK, 3)
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match=r"pip install zarr.*\[zarr\]"):
        load("y")
