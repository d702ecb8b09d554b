"""Functions that read arrays from common file formats, and write arrays and results."""

from grahtp.io.reading import load
from grahtp.io.results import load_result, save_result
from grahtp.io.writing import save

__all__ = ["load", "load_result", "save", "save_result"]
