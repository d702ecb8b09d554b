from grahtp._types import Array
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.traits import InMemory

class EquilibratedMatrix:
    m: int
    n: int
    count: int
    has_mean: bool
    work: float
    def __init__(
        self,
        A: Sensing,
        row_scales: Array,
        column_scales: Array,
        real: bool,
        most: int,
        threads: int,
        product: float,
    ) -> None: ...
    def read_from(self, in_memory: InMemory) -> None: ...
