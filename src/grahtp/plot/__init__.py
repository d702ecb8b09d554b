"""Figures of results and calibrations, drawn with Matplotlib."""

from grahtp.plot._batches import maps
from grahtp.plot._diagnostics import convergence, fit, prtf
from grahtp.plot._figures import answer, comparison, summary
from grahtp.plot._panels import figure
from grahtp.plot._signals import signal

__all__ = [
    "answer",
    "comparison",
    "convergence",
    "figure",
    "fit",
    "maps",
    "prtf",
    "signal",
    "summary",
]
