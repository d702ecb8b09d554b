from collections.abc import Iterable

from grahtp._fit.fit import Regression
from grahtp._fit.pursuit import Pursuit
from grahtp._problem.noise_model import NoiseModel
from grahtp._types import Array, Estimate

MOVE_STEPS: int

def refitted(
    pursuit: Pursuit,
    fit: Regression,
    starts: Iterable[Estimate],
    free_background: bool,
    exact: float,
    unlikely: float,
    most_rise: float,
) -> list[tuple[int, Estimate, float, float, float]]: ...
def best_subsets(
    pursuit: Pursuit,
    noise: NoiseModel,
    background: float,
    scores: Array,
    most: int,
    starts: int,
    enough: float,
    window: float,
    count: int,
) -> list[tuple[float, Estimate]]: ...
