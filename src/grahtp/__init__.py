"""Phase retrieval: recover a signal x from intensities y = |Ax|^2. Start with `grahtp.solve`."""

from importlib.metadata import version

from grahtp import (
    io,
    kernels,
    methods,
    metrics,
    plot,
    priors,
    problems,
    reference,
    sensing,
    starts,
    sweep,
)
from grahtp._calibrate import calibrate
from grahtp._calibration.calibration import Calibration
from grahtp._many import solve_each, solve_many
from grahtp._result import Check, Iterate, NoiseReport, Result, Status
from grahtp._solve import solve
from grahtp.methods import HTP, SPARTA, CoPRAM, GraHTP, HTNewton, ThWF
from grahtp.sensing import Cosine, Wavelet, prepare

__version__ = version("grahtp")

__all__ = [
    "HTP",
    "SPARTA",
    "Calibration",
    "Check",
    "CoPRAM",
    "Cosine",
    "GraHTP",
    "HTNewton",
    "Iterate",
    "NoiseReport",
    "Result",
    "Status",
    "ThWF",
    "Wavelet",
    "calibrate",
    "io",
    "kernels",
    "methods",
    "metrics",
    "plot",
    "prepare",
    "priors",
    "problems",
    "reference",
    "sensing",
    "solve",
    "solve_each",
    "solve_many",
    "starts",
    "sweep",
]
