"""The model of the instrument, with one file for each term:

mean = power * detector(blur(sum over modes k of |A x_k + reference|^2)) + background
"""

from grahtp._problem.terms.background import Background
from grahtp._problem.terms.base import Term
from grahtp._problem.terms.blur import Blur
from grahtp._problem.terms.detector import Detector, InUse
from grahtp._problem.terms.distance import Distance
from grahtp._problem.terms.instrument import Instrument
from grahtp._problem.terms.layout import Layout
from grahtp._problem.terms.power import Power
from grahtp._problem.terms.reference import KnownReference, Reference, ReferencePower

__all__ = [
    "Background",
    "Blur",
    "Detector",
    "Distance",
    "InUse",
    "Instrument",
    "KnownReference",
    "Layout",
    "Power",
    "Reference",
    "ReferencePower",
    "Term",
]
