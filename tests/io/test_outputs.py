"""Writing never destroys an input, another run's work, or a file's protection."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from files import hdf5, needs_posix
from numpy.testing import assert_array_equal

from grahtp import problems, solve
from grahtp.cli import main
from grahtp.io import journal, load, load_result, npy, save, save_result, writing

pytestmark = pytest.mark.usefixtures("inputs")
A, y, x = problems.gaussian(50, 200, 3)
BATCH = ["solve", "A.npy", "frames.npy", "-s", "3", "--threads", "1", "-o", "x.npy"]


@pytest.fixture
def inputs(folder):
    for name, array in {"A": A, "y": y, "frames": np.outer(np.arange(1, 9), y)}.items():
        np.save(name, array)


def during_the_batch(monkeypatch, action):
    """Runs the action once, after the third frame is in the journal."""
    add, outcomes = journal.Journal.add, []

    def and_act(self, values):
        add(self, values)
        if self.count == 3 and not outcomes:
            outcomes.append(action())

    monkeypatch.setattr(journal.Journal, "add", and_act)
    return outcomes


@pytest.mark.parametrize("flag", ["-o", "--result"])
@pytest.mark.parametrize("name", ["link", "virtual", "chain", "raw", "own"])
def test_data_that_an_input_links_to_are_not_replaced(name, flag, capsys):
    os.mkdir("run")
    hdf5("run/data.h5", d=y)
    hdf5("run/middle.h5", d=h5py.ExternalLink("data.h5", "d"))
    with h5py.File("run/master.nxs", "w") as file:
        if name == "virtual":
            layout = h5py.VirtualLayout(y.shape, y.dtype)
            layout[:] = h5py.VirtualSource("data.h5", "d", y.shape)
            file.create_virtual_dataset(name, layout)
        elif name == "raw":
            file.create_dataset(name, data=y, external=[("run/data.h5", 0, y.nbytes)])
        elif name == "own":
            file.update(own=y, unused=h5py.ExternalLink("data.h5", "/"))
        else:
            file[name] = h5py.ExternalLink("data.h5" if name == "link" else "middle.h5", "d")
    before, command = Path("run/data.h5").read_bytes(), ["solve", "A.npy", f"run/master.nxs:{name}"]
    assert main([*command, flag, "run/data.h5"]) == 2
    assert f"to which {Path('run/master.nxs')} links" in capsys.readouterr().err
    assert Path("run/data.h5").read_bytes() == before
    assert [main([*command, flag, "x.h5"]) for _ in range(2)] == [0, 0]


def test_a_write_protected_file_is_kept(capsys):
    for name in ("keep.npz", "keep.png"):
        Path(name).write_text("precious")
        os.chmod(name, 0o444)
    for write in (save, save_result):
        with pytest.raises(ValueError, match="write-protected"):
            write("keep.npz", solve(A, y))
    for output in (["-o", "keep.npz"], ["--result", "keep.npz"], ["--plot", "keep.png"]):
        assert main(["solve", "A.npy", "y.npy", *output]) == 2
    assert Path("keep.npz").read_text("utf-8") == Path("keep.png").read_text() == "precious"


@needs_posix("symbolic links for ordinary users")
def test_a_link_to_a_write_protected_file_is_refused():
    Path("keep.npz").touch(0o444)
    os.symlink("keep.npz", "link.npz")
    with pytest.raises(ValueError, match="write-protected"):
        save("link.npz", x)


@needs_posix("modes for the group and others")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_drafts_and_journals_have_the_permissions_of_the_output(monkeypatch, mode):
    def modes(pattern):
        return [stat.S_IMODE(path.stat().st_mode) for path in Path().glob(pattern)]

    Path("x.npy").touch()
    os.chmod("x.npy", mode)
    with writing.replacing(Path("x.npy")):
        assert modes(".*.part") == [mode]
    seen = during_the_batch(monkeypatch, lambda: modes("*.partial"))
    assert main(BATCH) == 0 and seen == [[mode]] and modes("x.npy") == [mode]


@needs_posix("way to sync a folder")
def test_the_folder_is_synced_before_the_journal_is_deleted(monkeypatch):
    seen = []

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            seen.append(sorted(path.suffix for path in Path().glob("x.*")))

    monkeypatch.setattr(os, "fsync", fsync)
    assert main(BATCH) == 0 and seen == [[".npy", ".partial"]]


def test_a_second_equal_command_leaves_the_journal_alone(monkeypatch, capsys):
    def second():
        (path,) = Path().glob("*.partial")
        before = path.read_bytes()
        return main(BATCH), path.read_bytes() == before

    outcomes = during_the_batch(monkeypatch, second)
    assert main(BATCH) == 0 and outcomes == [(2, True)] and len(load("x.npy")) == 8
    assert "the same command is still running" in capsys.readouterr().err


def test_a_journal_can_be_read_while_it_is_locked(monkeypatch):
    seen = during_the_batch(monkeypatch, lambda: len(load_result(*Path().glob("*.partial"))))
    assert main(BATCH) == 0 and seen == [3]


def test_a_journal_that_a_reader_keeps_from_being_deleted_is_no_error(monkeypatch):
    def unlink(path, missing_ok=False, delete=Path.unlink):
        if path.suffix == ".partial":
            raise PermissionError
        delete(path, missing_ok)

    monkeypatch.setattr(Path, "unlink", unlink)
    assert main(BATCH) == 0 and len(load("x.npy")) == 8


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows refuses to replace an open file")
def test_an_open_output_is_refused_before_the_work(capsys):
    save("x.npy", x)
    with open("x.npy", "rb"):
        assert main(BATCH) == 2
    out, error = capsys.readouterr()
    assert not out and "x.npy: it is open" in error and main(BATCH) == 0


def test_a_batch_outlasts_an_output_that_is_opened_meanwhile(monkeypatch, capsys):
    def refuse(*paths):
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refuse)
        assert main(BATCH) == 2 and not [*Path().glob(".*.part")]
    assert "x.npy: Access is denied; 8 frames are kept" in capsys.readouterr().err
    assert main(BATCH) == 0 and "after the 8 frames" in capsys.readouterr().err


def test_a_folder_that_only_seems_writable_is_refused_before_the_work(monkeypatch, capsys):
    def refuse(*arguments, **options):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "open", refuse)
    assert main(["solve", "A.npy", "y.npy", "-o", "x.npy"]) == 2
    assert "cannot be written to" in capsys.readouterr().err


def test_outputs_must_differ_in_more_than_case(capsys):
    assert main(["solve", "A.npy", "y.npy", "-o", "x.npz", "--result", "X.npz"]) == 2
    assert "differ only in case" in capsys.readouterr().err


def test_an_input_may_be_saved_again_during_a_batch(monkeypatch):
    during_the_batch(monkeypatch, lambda: np.save("frames.npy", np.ones(3)))
    assert main(BATCH) == 0
    np.testing.assert_allclose(np.sum(load("x.npy") ** 2, 1), np.arange(1, 9) * (x @ x))


@needs_posix("way to rewrite a mapped file")
def test_a_mapped_input_that_changes_gives_no_output(monkeypatch, capsys):
    monkeypatch.setattr(npy, "NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(npy, "free_memory", lambda: 0)
    os.utime("frames.npy", (0, 0))
    during_the_batch(monkeypatch, lambda: np.save("frames.npy", np.tile(y, (8, 1))))
    assert main(BATCH) == 2 and not Path("x.npy").exists()
    assert "frames.npy was changed while it was in use" in capsys.readouterr().err


@needs_posix("limit on the size of a file")
@pytest.mark.parametrize("readings", ["y.npy", "frames.npy"])
def test_a_full_disk_names_the_output(readings):
    import resource

    run = subprocess.run(
        [sys.executable, "-m", "grahtp", "solve", "A.npy", readings, "-o", "x.csv"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
    )
    assert run.returncode == 2 and run.stderr.startswith("grahtp: x.csv")
    assert not [*Path().glob("x.*"), *Path().glob(".*.part")]


@pytest.mark.parametrize(("flags", "stream"), [([], "out"), (["--json"], "err")])
def test_a_batch_counts_its_frames_of_zeros(capsys, flags, stream):
    np.save("frames.npy", np.outer([1, 2, 0, 3, 0], y))
    main(BATCH + flags)
    summary = getattr(capsys.readouterr(), stream).splitlines()[-1]
    assert "entirely zero" in summary and "2 of 5 frames" in summary


@pytest.mark.parametrize("path", ["r.mat", "r.h5", "r.npz"])
def test_the_support_of_a_saved_result_can_be_given_back(path):
    assert main(["solve", "A.npy", "y.npy", "--result", path]) == 0
    assert main(["solve", "A.npy", "y.npy", "--support", f"{path}:support", "-o", "x.npy"]) == 0
    assert_array_equal(np.flatnonzero(load("x.npy")), np.flatnonzero(x))


@pytest.mark.parametrize("source", ["y.h5", "y.csv:q", "y.npz", "no\x1b[31m.npy"])
def test_names_reach_the_terminal_as_text(source, capsys):
    named = {"a\x1b[31m": np.ones(3), "b\x9b": np.ones(3)}
    hdf5("y.h5", **named)
    np.savez("y.npz", **named)
    Path("y.csv").write_text("a\x1b[31m,b\n1,2\n3,4\n")
    assert main(["solve", "A.npy", source]) == 2
    message = capsys.readouterr().err.removesuffix("\n")
    assert message.isprintable() and "\\x1b[31m" in message
