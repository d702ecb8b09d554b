"""Functions that read arrays from common file formats, and write arrays, results and
calibrations."""

from grahtp.io.calibrations import load_calibration, save_calibration
from grahtp.io.reading import load
from grahtp.io.results import load_result, save_result
from grahtp.io.writing import save

__all__ = ["load", "load_calibration", "load_result", "save", "save_calibration", "save_result"]
