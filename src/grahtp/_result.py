"""What a solve returns."""

import enum
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
    MODEL_ERROR = "model_error"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    CALLBACK = "callback"
    BAD_FRAME = "bad_frame"
    APPROXIMATION = "approximation"
    REPRODUCIBLE = "reproducible"


MESSAGES = {
    Status.CONVERGED: "The estimate fits the data to the tolerance.",
    Status.NOISE_FLOOR: "The estimate fits the data as well as their noise allows.",
    Status.APPROXIMATION: (
        "x is only compressible in this basis, and the estimate is an approximation with s "
        "nonzeros. A larger s, or s=None, would come closer."
    ),
    Status.REPRODUCIBLE: (
        "The estimate is reproducible, but misses the readings by more than their noise. That is "
        "an error of the model, which most measured patterns have."
    ),
    Status.STALLED: "The iteration stalled.",
    Status.DIVERGED: "The iteration diverged; try a smaller step.",
    Status.NO_FIT: "The estimate does not explain the data.",
    Status.MODEL_ERROR: "The readings do not follow the model that was given.",
    Status.SPARSITY_LIMIT: "The data need more than s nonzeros; raise s, or pass s=None.",
    Status.UNDERDETERMINED: (
        "The readings leave x open: too few of them are independent, so a fit proves nothing. "
        "Lower s, or take more readings."
    ),
    Status.MAX_ITER: "Stopped by max_iter; raise it to go on.",
    Status.MAX_TIME: "Stopped by max_time; raise it to go on.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.BAD_FRAME: "This frame was not solved:",
}


CHECKS = (
    "evidence",
    "identifiability",
    "noise",
    "missing_signal",
    "lack_of_fit",
    "reproducibility",
    "accuracy",
)


class Check(NamedTuple):
    """One of the seven checks of the verdict. A result is a success if all have passed.

    Attributes
    ----------
    name : what it checks; docs/verdict.md describes each one
    passed : whether the statistic is on the right side of the limit
    statistic, limit : what was measured, and the bound on it
    applies : False if there was nothing to check. It then passes, and both numbers are 0.
    """

    name: str
    passed: bool
    statistic: float
    limit: float
    applies: bool = True

    def __str__(self) -> str:
        if not self.applies:
            return f"{self.name}: does not apply"
        outcome = "passed" if self.passed else "failed"
        return f"{self.name}: {outcome}, {self.statistic:.3g} against a limit of {self.limit:.3g}"


class NoiseReport(NamedTuple):
    """The noise that the last fit assumed.

    Attributes
    ----------
    model : "gaussian", "poisson", or "none" for an exact fit
    level : for "gaussian" the standard deviation, as a root mean square over the readings; for
        "poisson" the variance for each unit of intensity, which is 1 for counts
    units : of the level: "intensity", "amplitude" or "db"
    chi_squared : reduced, where the level was stated or the readings are counts; else None
    """

    model: str
    level: float = 0.0
    units: str = "intensity"
    chi_squared: float | None = None

    def __str__(self) -> str:
        units = "" if self.units == "intensity" else f" {self.units}"
        test = "" if self.chi_squared is None else f", chi-squared {self.chi_squared:.3g}"
        return f"{self.model}({self.level:.2g}{units}{test})"


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The answer of `grahtp.solve`.

    Attributes
    ----------
    x : the signal, in the shape that the basis or the operator gives it, else (n,)
    coef, support : the flat sparse vector, and the sorted indices of its nonzeros. For a wavefront,
        `coef` holds the Zernike terms.
    success : whether all the checks have passed
    status, message : why the solve stopped, and what to try next
    residual : the norm of the fitted readings less y, over that of y, for the readings in use
    nit, history : outer iterations; `history.residual` and `history.time` after each
    background : the fitted constant intensity; 0 if none was fitted
    outliers : the indices of readings that were set aside unasked: clipped, hot or dead
    stderr : for each entry of `coef`, its root mean square error once the global phase is aligned.
        It is 0 off the support, and NaN on it if the estimate explains nothing.
    expected_error : the relative error of x to expect; infinite if nothing can be said
    noise : a `NoiseReport`, or None if nothing was fitted
    ambiguities : names for the other signals that are known to fit as well: "conjugate", "shift",
        "reversal", "mixing" of the modes, "unseen" for entries on columns of zeros, or "twin"
    reconstructions : for an extended object, the aligned results of the independent starts that
        agree, each in the shape of `x`, which is their mean; else None
    checks : the seven `Check`s of the verdict, in order; empty if an earlier release saved this
    strategy : what ran: "sparse", "dense", "image", "object", "crystal", "hologram", "wavefront",
        or a method's name
    fitted : the terms of the instrument that were fitted, by name, with their values in the units
        of the readings; empty for the plain model. docs/instrument.md describes each one.
    modes : if there are several, all modes in the shape of `x`, the strongest first; else None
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
    stderr: Array | None = None
    expected_error: float = math.nan
    noise: NoiseReport | None = None
    ambiguities: tuple[str, ...] = ()
    reconstructions: Array | None = None
    checks: tuple[Check, ...] = ()
    strategy: str = ""
    fitted: dict[str, Any] = field(default_factory=dict)
    modes: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"fitted": {}} | state)  # the pickles of release 0.2.0 have no terms

    def __repr__(self) -> str:
        shown = [
            f"success={self.success}, status={self.status.name}, nonzeros={len(self.support)}",
            f"residual={self.residual:.2g}, nit={self.nit}",
        ]
        if self.stderr is not None:
            shown.append(f"expected_error={self.expected_error:.2g}")
        if self.stderr is not None and self.noise and self.noise.model != "none":
            shown.append(f"stderr<={self.stderr.max(initial=0):.2g}, noise={self.noise}")
        if self.fitted:
            shown.append(f"fitted={tuple(self.fitted)}")
        if self.ambiguities:
            shown.append(f"ambiguities={self.ambiguities}")
        return f"Result({', '.join(shown)})"


@dataclass(frozen=True, repr=True, eq=False)
class Iterate:
    """What a callback receives after each outer iteration. The fields are those of `Result`."""

    x: Array
    coef: Array
    residual: float
    nit: int
    time: float
