"""The published methods, one in each file. Subclass `Method` to add your own."""

from grahtp._model import Model, hard_threshold
from grahtp.methods.base import Method
from grahtp.methods.copram import CoPRAM
from grahtp.methods.grahtp import GraHTP
from grahtp.methods.ht_newton import HTNewton
from grahtp.methods.htp import HTP
from grahtp.methods.sparta import SPARTA
from grahtp.methods.thwf import ThWF

PUBLISHED: dict[str, Method] = {
    "grahtp": GraHTP(),
    "htp": HTP(),
    "ht-newton": HTNewton(),
    "copram": CoPRAM(),
    "sparta": SPARTA(),
    "thwf": ThWF(),
}
"""The method that each name stands for in the `method` option of `solve`."""

__all__ = [
    "HTP",
    "PUBLISHED",
    "SPARTA",
    "CoPRAM",
    "GraHTP",
    "HTNewton",
    "Method",
    "Model",
    "ThWF",
    "hard_threshold",
]
