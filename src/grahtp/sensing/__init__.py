"""The sensing operators A. Every method uses A only through the `Sensing` protocol."""

from grahtp.sensing.bases import Cosine, Wavelet
from grahtp.sensing.coded import CodedDiffraction
from grahtp.sensing.convert import prepare
from grahtp.sensing.focal import FocalStack
from grahtp.sensing.fourier import Fourier, PartialFourier
from grahtp.sensing.hadamard import Hadamard
from grahtp.sensing.propagation import Propagation
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import Traits

__all__ = [
    "CodedDiffraction",
    "Cosine",
    "FocalStack",
    "Fourier",
    "Hadamard",
    "PartialFourier",
    "Propagation",
    "Sensing",
    "Traits",
    "Wavelet",
    "prepare",
]
