from grahtp._fit.columns import Columns
from grahtp._problem.noise_model import NoiseModel
from grahtp._types import Array, Estimate, Indices

class Newton:
    background: float
    misfit: float
    residual: float
    def __init__(self, columns: Columns, rounding: float) -> None: ...
    def start(
        self,
        support: Indices,
        values: Array,
        noise: NoiseModel,
        background: float,
        free_background: bool,
        steps: int,
    ) -> None: ...
    def converge(self, steps: int, goal: float) -> bool: ...
    def estimate(self) -> Estimate: ...
    def intensities(self) -> Array: ...
    def covariance(self) -> Array: ...
