import enum

from grahtp._types import Array

class Noise(enum.IntEnum):
    INTENSITY = 0
    AMPLITUDE = 1
    SIGNED_AMPLITUDE = 2
    DECIBEL = 3
    POISSON = 4

class NoiseModel:
    m: int
    count: int
    fading: float
    def __init__(
        self,
        kind: Noise,
        y: Array,
        weights: Array | None,
        offset: Array | float,
        fading: float = ...,
    ) -> None: ...
    def linearise(
        self, intensity: Array, background: float = ...
    ) -> tuple[float, Array, Array]: ...
    def at_fields(
        self, fields: Array, background: float
    ) -> tuple[Array, float, float, Array, Array]: ...
    def amplitude_variances(self, intensity: Array, level: float) -> Array: ...
    def negative_log_likelihood(self, intensity: Array, background: float = ...) -> float: ...
