"""Feeds the file readers with mutated files: python tests/fuzz.py FOLDER [libFuzzer's flags]

Each must give numbers or a ValueError, within seconds and within 2 GiB. FORMATS in the environment,
such as "mat csv", narrows it to some suffixes.
"""

import gzip
import logging
import os
import sys
import warnings
from pathlib import Path

import atheris
import numpy as np
from scipy import io, sparse

with atheris.instrument_imports(include=["grahtp.io"]):
    import grahtp
    from grahtp.io import journal, limits

SUFFIXES = os.environ.get(
    "FORMATS", "mat csv txt mtx gz npz partial tif png edf cbf mrc fits"
).split()
OCTAVE = (
    "# name: s|# type: scalar struct|# ndims: 2| 1 1|# length: 2|"
    "# name: t|# type: string|# elements: 1|# length: 2|hi|"
    "# name: S|# type: sparse complex matrix|# nnz: 1|# rows: 2|# columns: 3|1 1 (1,2)||"
    "# name: r|# type: range|# base, limit, increment|1 4 1|"
    "# name: c|# type: cell|# rows: 1|# columns: 1|"
    "# name: e|# type: diagonal matrix|# rows: 2|# columns: 2|1|2|"
).replace("|", "\n")
NAMES = None, "s", "c/1", "r", "2", "A"


def write_seeds(folder):
    import mrcfile
    import tifffile
    from astropy.io import fits
    from fabio import cbfimage, edfimage
    from PIL import Image

    A, y, _ = grahtp.problems.gaussian(4, 12, 1)
    cell, frame = np.empty(2, object), np.arange(48, dtype="u2").reshape(6, 8)
    cell[:] = frame[:2], "note"
    held = {"A": A[:2], "s": {"S": sparse.csc_array(A[:2]), "t": "hi"}, "c": cell}
    io.savemat(folder / "plain.mat", held)
    io.savemat(folder / "packed.mat", held, do_compression=True)
    io.savemat(folder / "old.mat", {"A": A[:2], "s": sparse.csc_array(A[:2])}, format="4")
    io.mmwrite(folder / "dense.mtx", A[:2])
    io.mmwrite(folder / "sparse.mtx", sparse.coo_array(np.eye(3) + 1))
    (folder / "sparse.gz").write_bytes(gzip.compress((folder / "sparse.mtx").read_bytes()))
    (folder / "octave.txt").write_text(OCTAVE)
    (folder / "table.csv").write_text('Run 3\nk;y\n1;2,5\n\n2;"1 + 2i"\n3;NA\n')
    (folder / "column.csv").write_text('y\n410.3\n""\n\n398.2\n')
    tifffile.imwrite(folder / "stack.tif", np.stack([frame] * 2), imagej=True)
    tifffile.imwrite(folder / "tiled.tif", frame, compression="zlib", tile=(16, 16))
    Image.fromarray(frame).save(folder / "frame.png")
    edfimage.EdfImage(frame, {"Dummy": "7"}).write(str(folder / "frame.edf"))
    cbfimage.CbfImage(frame).write(str(folder / "frame.cbf"))
    mrcfile.write(folder / "stack.mrc", np.stack([frame] * 2), overwrite=True)
    fits.writeto(folder / "frame.fits", frame, overwrite=True)
    result = grahtp.solve(A, y, 1)
    grahtp.io.save_result(folder / "result.npz", [result])
    kept = journal.Journal(folder / "batch.partial", str, print)
    kept.add(journal.of_result(result))
    kept.close()
    for path in list(folder.glob("*.*")):
        if path.suffix[1:] not in SUFFIXES:
            path.unlink()


def read(data):
    FILE.write_bytes(data)
    for attempt in (
        lambda: grahtp.io.load(FILE, NAMES[len(data) % 6]),
        lambda: grahtp.io.load_result(FILE),
    ):
        try:
            attempt()
        except ValueError as error:
            assert str(FILE) in str(error)


if __name__ == "__main__":
    corpus = Path(sys.argv[1], "corpus")
    corpus.mkdir(parents=True, exist_ok=True)
    FILE = corpus.with_name("input.mat" if SUFFIXES == ["mat"] else "input")
    write_seeds(corpus)
    warnings.simplefilter("ignore")
    logging.disable()
    limits.MAX_ARRAY_BYTES = 2**27
    caps = [
        "-rss_limit_mb=2048",
        "-timeout=10",
        "-max_len=8192",
        f"-artifact_prefix={corpus.parent}/",
    ]
    atheris.Setup([sys.argv[0], str(corpus), *caps, *sys.argv[2:]], read)
    atheris.Fuzz()
