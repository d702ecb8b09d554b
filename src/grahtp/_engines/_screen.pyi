from collections.abc import Callable

from grahtp._types import Array, Estimate, Indices

class Screen:
    def __init__(
        self,
        by_rows: Array,
        by_columns: Array,
        rows: Indices | None,
        y: Array,
        s: int,
        real: bool,
        tol: float,
        threads: int,
    ) -> None: ...
    def start(self) -> bool: ...
    def resume(self, support: Indices, values: Array) -> bool: ...
    def run(
        self, record: Callable[[Estimate, float], None], plenty: bool
    ) -> tuple[Estimate | None, float]: ...

def spectral_weights(y: Array) -> Array: ...
