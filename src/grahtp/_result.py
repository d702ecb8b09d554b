"""What a solve returns."""

import enum
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from grahtp._types import Array, Indices

HISTORY = np.dtype((np.record, [("residual", "f8"), ("time", "f8")]))


class Status(enum.Enum):
    """The reason why a solve stopped.

    To decide whether to trust an estimate, read `Result.success`, because some statuses occur with
    both successes and failures. The value of each member is its name in lower case.

    Attributes
    ----------
    CONVERGED
        The estimate fits the readings to within `tol`. This is a success.
    NOISE_FLOOR
        The residuals look like noise, apart from at most a small error of the model. This is a
        success unless the noise leaves x too uncertain.
    APPROXIMATION
        The signal has more than `s` coefficients in its `basis`, but the `s` largest come close to
        it. A crystal usually has this status too, because its atoms have faint tails. This is a
        success.
    REPRODUCIBLE
        An object or a hologram was reconstructed reliably, although the misfit is larger than the
        noise. That is usual for measured patterns. This is a success.
    STALLED
        A published method stopped making progress. This is a success if its best estimate passes
        the checks.
    MAX_ITER
        The solve reached `max_iter`. This is a success if its best estimate passes the checks.
    MAX_TIME
        The solve reached `max_time`. This is a success if its best estimate passes the checks.
    CALLBACK
        The callback stopped the solve. This is a success if its best estimate passes the checks.
    NO_FIT
        No estimate was found that explains the readings and could be confirmed. This is a failure.
    DIVERGED
        The iterates of a published method grew without bound, usually because its step is too
        large. This is a failure.
    MODEL_ERROR
        The readings contradict the options or the stated noise. This is a failure.
    SPARSITY_LIMIT
        The readings need more than `s` nonzeros. This is a failure.
    UNDERDETERMINED
        There are too few independent readings to determine x. This is a failure.
    BAD_FRAME
        This frame of a batch is invalid, for example because it holds a NaN, and was not solved.
        This is a failure.
    """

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
    """The outcome of one of the seven checks that decide `Result.success`.

    Attributes
    ----------
    name
        The name of the check: `"evidence"`, `"identifiability"`, `"noise"`, `"missing_signal"`,
        `"lack_of_fit"`, `"reproducibility"` or `"accuracy"`. The manual's page on the verdict
        describes each one.
    passed
        Whether the estimate passed the check.
    statistic
        The quantity that the check measured.
    limit
        The bound on the statistic. It is a lower bound for `"evidence"`, `"identifiability"` and
        `"reproducibility"`, and an upper bound for the others.
    applies
        Whether there was anything to check. If not, the check passes and both numbers are 0.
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
    """The model of the noise that the final fit used.

    Attributes
    ----------
    model
        The distribution of the noise: `"gaussian"`, `"poisson"`, or `"none"` for an exact fit.
    level
        For Gaussian noise, this is the standard deviation, as a root mean square over the readings.
        For Poisson noise, it is the detector's gain: the variance per unit of intensity, which is 1
        for photon counts.
    units
        The units of `level`: `"intensity"`, `"amplitude"` or `"db"`.
    chi_squared
        The reduced chi-squared of the fit, which is near 1 if the noise explains the misfit. It is
        `None` unless you stated the level of the noise or the readings are counts.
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
    """The estimate that a solve returns, with its error bars and a verdict on it.

    Attributes
    ----------
    x
        The estimate of the signal. It has the shape that the operator, the basis or the prior
        implies, and is otherwise a vector of n entries.
    coef
        The coefficients of `x` in the basis, as a vector. Without a basis, this is `x` flattened.
        For a wavefront, it holds the Zernike coefficients.
    support
        The indices of the nonzeros of `coef`, in increasing order.
    success
        Whether the estimate passed all seven checks. If so, it explains the readings, and is
        probably close to the true signal or to an equivalent one that `ambiguities` names.
    status
        The reason why the solve stopped.
    message
        The outcome in words. After a failure, it names the first check that failed and says what to
        try.
    residual
        The relative misfit of the intensities, `norm(fitted - measured) / norm(measured)`, over the
        readings in use.
    nit
        The number of outer iterations.
    history
        A record for each iteration. `history.residual` holds the residuals, and `history.time` the
        seconds since the solve began.
    background
        The constant background intensity that was fitted, or 0 if none was.
    outliers
        The flat indices of the readings that the solver itself set aside, such as those of
        saturated, hot or dead pixels.
    stderr
        The standard error of each entry of `coef`, once the global phase is aligned. It is 0
        outside the support. On the support, it is NaN if the estimate does not explain the
        readings.
    expected_error
        An estimate of the relative error of `x`, made without knowing the true signal. It is
        infinite if the estimate does not explain the readings.
    noise
        The model and the level of the noise, or `None` if no fit was made.
    ambiguities
        The names of other signals that are known to fit the readings equally well. An empty tuple
        means only that none was found. The names are:

        - `"conjugate"`, the complex conjugate of `x`;
        - `"shift"` and `"reversal"`, a shifted copy of `x`, and a reversed and conjugated one;
        - `"mixing"`, unitary mixtures of the modes;
        - `"unseen"`, signals that differ only where `A` has a column of zeros;
        - `"twin"`, any other signal that fits.
    reconstructions
        For an extended object, the aligned reconstructions from the independent starts that agree,
        along a first axis. `x` is their mean. For other signals, this is `None`.
    checks
        The outcomes of the seven checks, in order. It is empty for a result that was saved by a
        release without them.
    strategy
        The kind of solver that ran: `"sparse"`, `"dense"`, `"image"`, `"object"`, `"crystal"`,
        `"hologram"`, `"wavefront"`, or the name of a published method.
    fitted
        The values of the instrument's terms that were fitted, by their names in the `fit` option of
        `solve`. It is empty if there were none. The manual's page on the instrument gives the form
        and the units of each.
    modes
        If there are several modes, all of them along a first axis, the strongest first. `x` is the
        first. With one mode, this is `None`.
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
    """The state of a solve, which the callback receives after each outer iteration.

    Attributes
    ----------
    x
        The current estimate of the signal.
    coef
        The coefficients of that estimate in the basis, or the flattened estimate if there is none.
    residual
        The relative misfit of its intensities.
    nit
        The number of iterations so far.
    time
        The seconds since the solve began.
    """

    x: Array
    coef: Array
    residual: float
    nit: int
    time: float
