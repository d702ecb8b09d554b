"""The initial estimates of the published methods.

To compute one from `A` and `y`, call `grahtp.kernels.start`.
"""

from collections.abc import Callable

from grahtp._model import Model
from grahtp._types import Array
from grahtp.starts.modified import modified_start
from grahtp.starts.orthogonality import orthogonality_start
from grahtp.starts.spectral import spectral_start
from grahtp.starts.thresholded import thresholded_start

STARTS: dict[str, Callable[[Model], Array]] = {
    "spectral": spectral_start,
    "modified": modified_start,
    "orthogonality": orthogonality_start,
    "thresholded": thresholded_start,
}
"""The function for each name of an initial estimate. It takes a `methods.Model`."""

__all__ = ["STARTS"]
