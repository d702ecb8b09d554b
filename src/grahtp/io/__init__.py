"""Reading and writing arrays: .npy, .npz, MATLAB v5 and v7.3, HDF5, and text tables."""

from grahtp.io.reading import load
from grahtp.io.writing import save

__all__ = ["load", "save"]
