"""Priors on the signal x. Each is in its own file; subclass `Prior` to add your own."""

from grahtp.priors.base import Posterior, Prior, Space
from grahtp.priors.compact import Compact
from grahtp.priors.denoiser import Denoiser
from grahtp.priors.dense import Dense
from grahtp.priors.image import Image
from grahtp.priors.sparse import Sparse
from grahtp.priors.wavefront import Wavefront

NAMED: dict[str, Prior] = {
    "sparse": Sparse(),
    "dense": Dense(),
    "image": Image(),
    "compact": Compact(),
    "wavefront": Wavefront(),
}
"""The prior that each name stands for in the `prior` option of `solve`."""

__all__ = [
    "NAMED",
    "Compact",
    "Denoiser",
    "Dense",
    "Image",
    "Posterior",
    "Prior",
    "Space",
    "Sparse",
    "Wavefront",
]
