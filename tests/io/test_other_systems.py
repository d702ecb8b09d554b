"""What Windows and macOS do differently, imitated where the tests run on another system."""

import ntpath
import os
import subprocess
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest
from files import hdf5, refused, same

from grahtp.io import limits, reading

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (r"C:\data\lab.mat:A", (r"C:\data\lab.mat", "A")),
        (r"C:\data\absent.npy", (r"C:\data\absent.npy", None)),
        ("C:/run/img_*.tif", ("C:/run/img_*.tif", None)),
        (r"C:\run\*.h5:entry/counts", (r"C:\run\*.h5", "entry/counts")),
        (r"\\?\C:\data\absent.npy", (r"\\?\C:\data\absent.npy", None)),
        (r"\\lab.example\share\absent.mat:A", (r"\\lab.example\share\absent.mat", "A")),
        ("C:green", ("C", "green")),
    ],
)
def test_a_drive_is_not_taken_for_a_folder_of_the_same_name(monkeypatch, source, expected):
    exists = {"C", r"C:\data\lab.mat"}.__contains__
    path = SimpleNamespace(**vars(ntpath) | {"exists": exists})
    monkeypatch.setattr(reading, "os", SimpleNamespace(path=path, fspath=os.fspath))
    assert reading.split_name(source) == expected


@pytest.mark.parametrize(
    ("system", "resident", "virtual"),
    [("win32", 7, 1), ("darwin", 1, 400)],  # with 6 GiB of a mapped file; with a vast reserve
)
def test_the_free_memory(monkeypatch, system, resident, virtual):
    used = SimpleNamespace(rss=resident * 2**30, vms=virtual * 2**30)
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8 * 2**30))
    with pytest.raises(ValueError, match="the limit is 7.0 GiB"):
        limits.require_room("it", 8 * 2**30)


def test_a_file_that_is_in_use_is_not_called_damaged(monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError(13, "Permission denied")

    np.save("y.npy", np.ones(3))
    monkeypatch.setattr(np, "load", refuse)
    refused("y.npy", "another program has it open")


def virtual_copy(source):
    hdf5("data.h5", d=np.ones(8))
    layout = h5py.VirtualLayout((8,), "f8")
    layout[:] = h5py.VirtualSource(source, "d", (8,))
    with h5py.File("run.h5", "w") as file:
        file.create_virtual_dataset("y", layout)


def test_a_source_is_found_beside_a_file_that_was_copied_from_linux():
    virtual_copy("/beamline/visit/data.h5")
    same("run.h5", np.ones(8))


def test_the_limit_on_open_files_need_not_rise_as_far_as_it_claims(monkeypatch):
    def refuse(*arguments):
        raise ValueError("current limit exceeds maximum limit")

    resource = pytest.importorskip("resource", reason="Windows has no such limit")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (32, 2**63 - 1))
    monkeypatch.setattr(resource, "setrlimit", refuse)
    virtual_copy("data.h5")
    same("run.h5", np.ones(8))


def test_a_name_that_a_pipe_cannot_encode_is_no_error():
    script = "from grahtp import cli; cli.main = lambda: print('\\u03bb.png'); cli.script()"
    western = os.environ | {"PYTHONIOENCODING": "cp1252"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=western)
    assert printed.strip() == rb"\u03bb.png"
