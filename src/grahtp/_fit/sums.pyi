from grahtp._problem.noise_model import NoiseModel
from grahtp._types import Array

def peak_miss(y: Array, weights: Array | None, intensity: Array, background: float) -> float: ...
def unexplained(
    noise: NoiseModel,
    weights: Array | None,
    intensity: Array,
    background: float,
    energy: Array,
    least: float,
) -> tuple[float, float]: ...
def missing_intensity(
    noise: NoiseModel, intensity: Array, energy: Array
) -> tuple[float, float]: ...
def term_scores(
    noise: NoiseModel,
    intensity: Array,
    background: float,
    has_background: bool,
    fields: Array,
    blocks: int,
    strides: tuple[int, ...],
) -> tuple[float, float, float, float, float]: ...
def repeats(noise: NoiseModel, intensity: Array) -> tuple[int, int]: ...
def peak_residual(noise: NoiseModel, intensity: Array) -> float: ...
def kurtosis(noise: NoiseModel, intensity: Array, background: float) -> float: ...
def shared_by_repeats(
    noise: NoiseModel, intensity: Array, background: float
) -> tuple[float, float, int, int]: ...
def ties_and_levels(
    y: Array, intensity: Array, background: float, tied: float
) -> tuple[int, int]: ...
def regression(rows: Array) -> tuple[list[float], float, float]: ...
