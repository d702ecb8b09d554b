"""The options of all solving functions. `solve` gives their defaults and their meanings."""

from collections.abc import Iterable, Sequence
from typing import TypedDict

from numpy.typing import ArrayLike

from grahtp._problem.monitor import Callback
from grahtp._types import MatrixLike, Seed
from grahtp.methods import Method
from grahtp.priors import Prior


class SharedOptions(TypedDict, total=False):
    """The options that are the same for all frames."""

    method: str | Method
    prior: str | Prior | None
    support: ArrayLike | None
    signal: str | None
    basis: MatrixLike | None
    data: str
    noise: str
    fit_background: bool
    fit: str | Sequence[str]
    reference: ArrayLike | None
    detector: MatrixLike | None
    modes: int | None
    tol: float | None
    max_iter: int | None
    max_time: float | None
    callback: Callback | None
    threads: int | None
    rng: Seed


class Options(SharedOptions, total=False):
    weights: ArrayLike | None
    x0: ArrayLike | None
    sigma: ArrayLike | None
    background: ArrayLike | None


def refuse_unknown(names: Iterable[str]) -> None:
    for name in names:
        if name not in Options.__annotations__:
            allowed = ", ".join([*Options.__annotations__, "progress"])
            raise TypeError(f"unknown option {name!r}; the options are {allowed}")
