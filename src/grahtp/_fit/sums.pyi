from grahtp._problem.noise_model import NoiseModel
from grahtp._types import Array

def peak_miss(y: Array, weights: Array | None, light: Array, background: float) -> float: ...
def unexplained(
    noise: NoiseModel,
    weights: Array | None,
    light: Array,
    background: float,
    energy: Array,
    least: float,
) -> tuple[float, float]: ...
def missing_light(noise: NoiseModel, light: Array, energy: Array) -> tuple[float, float]: ...
def missing_beside_background(
    noise: NoiseModel,
    light: Array,
    background: float,
    energy: Array,
    photon: float,
    complex_fields: bool,
) -> tuple[float, float]: ...
def repeats(noise: NoiseModel, light: Array) -> tuple[int, int]: ...
