from grahtp._problem.noise_model import NoiseModel
from grahtp._types import Array

def variance_function(
    y: Array,
    intensity: Array,
    background: float,
    weights: Array | None,
    known: Array | None,
    energy: Array | None,
    floor: float,
) -> tuple[float, float, float, float]: ...
def without_leverage(
    noise: NoiseModel, y: Array, intensity: Array, background: float, absorbed: float
) -> Array: ...
def leverage_scale(information: Array, unknowns: float, spare: float) -> float: ...
def slope_of_squares(intensity: Array, amplitude: Array, variance: Array, most: float) -> float: ...
