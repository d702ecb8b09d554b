from grahtp._fit.columns import Columns
from grahtp._fit.newton import Newton
from grahtp._types import Array

class Pursuit(Newton):
    finished: bool
    def __init__(
        self,
        columns: Columns,
        rounding: float,
        tol: float,
        nonnegative: bool,
        even: bool,
        random: bool,
    ) -> None: ...
    def demand(self, thresholds: Array) -> None: ...
    def trim(self, most: int) -> None: ...
    def advance(self, most: int) -> bool: ...
    def best_score(self) -> float: ...
    def likeness(self) -> float: ...
