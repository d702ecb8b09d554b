"""The sensing operators A. Every method uses A only through the `Sensing` protocol."""

from grahtp.sensing.bases import Cosine, Wavelet
from grahtp.sensing.coded import CodedDiffraction
from grahtp.sensing.convert import prepare
from grahtp.sensing.fourier import Fourier, PartialFourier
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import Traits

__all__ = [
    "CodedDiffraction",
    "Cosine",
    "Fourier",
    "PartialFourier",
    "Sensing",
    "Traits",
    "Wavelet",
    "prepare",
]
