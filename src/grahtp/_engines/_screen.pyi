from collections.abc import Callable

from grahtp._types import Array, Estimate, Indices
from grahtp.sensing.traits import InMemory

class Screen:
    residual: float
    work: float
    def __init__(
        self,
        in_memory: InMemory,
        y: Array,
        s: int,
        real: bool,
        tol: float,
        threads: int,
        tried: int,
    ) -> None: ...
    def start(self) -> bool: ...
    def resume(self, support: Indices, values: Array) -> bool: ...
    def run(
        self,
        record: Callable[[Estimate, float], None],
        plenty: bool,
        rounds: int = ...,
        hasty: bool = ...,
        enough: float = ...,
    ) -> tuple[Estimate | None, float]: ...

def spectral_weights(y: Array) -> Array: ...
