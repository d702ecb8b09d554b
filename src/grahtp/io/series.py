"""Finding the numbered files of a folder or a glob, and putting them in order."""

import errno
import glob
import os
import re
from itertools import pairwise
from pathlib import Path

NUMBER, SUFFIXES = re.compile("[0-9]+"), re.compile(r"(\.[A-Za-z][A-Za-z0-9]*)+$")
ZARR_MARKERS = "zarr.json", ".zarray", ".zgroup"
# Cameras write notes of these kinds beside the frames, often one for each frame.
NOTE_SUFFIXES = {".log", ".json", ".xml", ".yaml", ".yml", ".ini", ".inf", ".metadata", ".mdoc"}


def is_zarr(path: str | Path) -> bool:
    return any(os.path.isfile(os.path.join(path, marker)) for marker in ZARR_MARKERS)


def is_glob(path: str) -> bool:
    return any(sign in path for sign in "*?[") and not os.path.exists(path)


def is_series(path: str) -> bool:
    """Return whether a path is a glob, or a folder other than a Zarr store."""
    return is_glob(path) or os.path.isdir(path) and not is_zarr(path)


def matches(path: str) -> list[Path]:
    """Return the files and Zarr stores in a folder or matched by a glob, except hidden ones."""
    pattern = Path(path) if is_glob(path) else Path(path, "*")
    # A folder that exists is taken as it is, even with a bracket in its name.
    root = next(filter(os.path.isdir, pattern.parents), Path())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root)
    found = (root / name for name in sorted(names))
    return [one for one in found if not os.path.isdir(one) or is_zarr(one)]


def numbered(path: str) -> list[Path]:
    """Return the one series of files that a folder or a glob holds, in the order of its numbers."""
    files = matches(path)
    if is_glob(path) and not files:
        raise FileNotFoundError(errno.ENOENT, "No file matches", path)
    if is_glob(path) and len(files) == 1:
        return files
    alike: dict[str, list[Path]] = {}
    for file in files:
        if file.suffix.lower() not in NOTE_SUFFIXES:
            alike.setdefault(NUMBER.sub("0", str(file).lower()), []).append(file)
    groups = sorted(alike.values(), key=lambda group: (-len(group), not _has_number(group[0])))
    if not groups or len(groups[0]) == 1 and not _has_number(groups[0][0]):
        what = "matches no" if is_glob(path) else "is not a regular file, nor a folder of"
        raise ValueError(f"{path}: it {what} numbered frames")
    series, *others = groups
    for other in others:
        if len(other) > 1 or _may_be_frame(other[0], series):
            raise _several(path, series[0], other[0])
    return _in_order(path, series)


def _has_number(file: Path) -> bool:
    return bool(NUMBER.search(file.stem) or NUMBER.fullmatch(file.suffix[1:]))


def _may_be_frame(file: Path, series: list[Path]) -> bool:
    """Return whether a file that is alone of its kind cannot be passed over as a side file."""
    first = series[0]
    if file.suffix.lower() != first.suffix.lower():
        # A frame may have been compressed, or be still on its way: img_9.edf.gz, img_9.edf.part.
        own, *others = (SUFFIXES.sub("", one.name) for one in (file, *series))
        is_next = own not in others and NUMBER.sub("0", own) == NUMBER.sub("0", others[0])
        return is_next or len(series) == 1 and _has_number(file)
    # Some cameras leave the number off the first file: run.tif, run_1.tif, run_2.tif.
    is_first = re.fullmatch(re.escape(file.name.split(".")[0]) + r"[\W_]*[0-9].*", first.name)
    return _has_number(file) or bool(is_first)


def _in_order(path: str, series: list[Path]) -> list[Path]:
    numbers = [[int(digits) for digits in NUMBER.findall(str(file))] for file in series]
    ranked = sorted(zip(numbers, series, strict=True))
    varying = [k for k, column in enumerate(zip(*numbers, strict=True)) if len(set(column)) > 1]
    if len(varying) > 1:
        (start, first), k = ranked[0], varying[0]
        raise _several(path, first, next(file for own, file in ranked if own[k] != start[k]))
    for (low, before), (high, after) in pairwise(ranked):
        if low == high:
            raise ValueError(f"{path}: {before} and {after} have the same number")
        first_absent, last_absent = low[varying[0]] + 1, high[varying[0]] - 1
        if first_absent <= last_absent:
            gap = f"frames {first_absent} to {last_absent} are"
            gap = f"frame {first_absent} is" if first_absent == last_absent else gap
            raise ValueError(f"{path}: {gap} missing, between {before} and {after}")
    return [file for _, file in ranked]


def _several(path: str, one: Path, other: Path) -> ValueError:
    example = one.with_name(re.sub(r"[0-9]+(?=[^0-9]*$)", "*", one.stem) + one.suffix)
    return ValueError(
        f"{path}: it holds more than one series, since {one} and {other} differ in more than "
        f"one number; pick one series with a glob, such as {example}"
    )
