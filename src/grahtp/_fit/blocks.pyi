from grahtp._problem.noise_model import NoiseModel
from grahtp._types import Array, Estimate, Indices

def explained_by_pairs(
    noise: NoiseModel, intensity: Array, background: float, columns: Array
) -> tuple[float, float, int]: ...
def turned_misfits(fields: Array, groups: Array, angles: Array, amplitudes: Array) -> Array: ...
def swaps(
    columns: Array,
    support: Indices,
    values: Array,
    scales: Array,
    strengths: Array,
    most: int,
    hopeless: float,
) -> list[Estimate]: ...
def variance_of_signal(atoms: Array, values: Array, covariance: Array) -> float: ...
def signals(array: Array, estimates: list[Estimate], normalised: bool) -> Array: ...
