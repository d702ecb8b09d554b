"""Initial estimates for the published methods. `grahtp.kernels.start` computes one on its own."""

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
