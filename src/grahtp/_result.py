"""What a solve returns."""

import enum
from dataclasses import dataclass

import numpy as np

from grahtp._types import Array, Indices

HISTORY = np.dtype((np.record, [("residual", "f8"), ("time", "f8")]))


class Status(enum.Enum):
    """Why a solve stopped. Whether its answer explains the data is `Result.success`."""

    CONVERGED = "converged"
    NOISE_FLOOR = "noise_floor"
    STALLED = "stalled"
    DIVERGED = "diverged"
    NO_FIT = "no_fit"
    SPARSITY_LIMIT = "sparsity_limit"
    UNDERDETERMINED = "underdetermined"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    CALLBACK = "callback"
    BAD_FRAME = "bad_frame"


MESSAGES = {
    Status.CONVERGED: "The estimate fits the data to the tolerance.",
    Status.NOISE_FLOOR: "The estimate fits the data as well as their noise allows.",
    Status.STALLED: "The iteration stalled.",
    Status.DIVERGED: "The iteration diverged; try a smaller step.",
    Status.NO_FIT: "No fit was found; a longer max_time buys more search.",
    Status.SPARSITY_LIMIT: "The data need more than s nonzeros; raise s, or pass s=None.",
    Status.UNDERDETERMINED: (
        "There are so few readings that any data would fit; lower s or take more readings."
    ),
    Status.MAX_ITER: "Stopped by max_iter; raise it to go on.",
    Status.MAX_TIME: "Stopped by max_time; raise it to go on.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.BAD_FRAME: "This frame was not solved:",
}


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The answer of `grahtp.solve`.

    Attributes
    ----------
    x : the signal, in the shape that the basis or the operator gives it, else (n,)
    coef, support : the flat sparse vector, and the sorted indices of its nonzeros
    success : whether the estimate explains the data
    status, message : why the solve stopped, and what to try next
    residual : norm(abs(A @ x)**2 + background - y) / norm(y) over the readings in use
    nit, history : outer iterations; `history.residual` and `history.time` after each
    background : the fitted constant intensity; 0 without `fit_background`
    outliers : the indices of readings that were set aside unasked
    """

    x: Array
    coef: Array
    support: Indices
    success: bool
    status: Status
    message: str
    residual: float
    nit: int
    history: np.recarray
    background: float
    outliers: Indices

    def __repr__(self) -> str:
        return (
            f"Result(success={self.success}, status={self.status.name}, "
            f"nonzeros={len(self.support)}, residual={self.residual:.2g}, nit={self.nit})"
        )


@dataclass(frozen=True, repr=True, eq=False)
class Iterate:
    """What a callback receives after each outer iteration. The fields are those of `Result`."""

    x: Array
    coef: Array
    residual: float
    nit: int
    time: float
