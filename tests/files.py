"""Helpers for the tests that write a file and read it back."""

import sys

import h5py
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from grahtp.io import load


def needs_posix(what):
    return pytest.mark.skipif(sys.platform == "win32", reason=f"Windows has no {what}")


def refused(source, words):
    with pytest.raises(ValueError, match=words):
        load(source)


def same(source, expected):
    found = load(source)
    assert_array_equal(found.toarray() if sparse.issparse(found) else found, expected, strict=True)


def hdf5(path, **members):
    with h5py.File(path, "w") as file:
        file.update(members)
