"""Does an estimate explain the data? The rule needs no ground truth.

1. Evidence: the fit must say more about the readings than it takes to state the fit. Choosing
   among many columns can fit anything a little, and this charges for the choice.
2. Unless the fit is exact, no more than a tenth of the signal's energy may be missing from it.
   Missing signal adds light where the fit predicts none, which noise of zero mean does not.
3. Nor may the noise leave the values more than 30% uncertain.
"""

import math
from typing import NamedTuple

import numpy as np

from grahtp._problem import Problem
from grahtp._types import power
from grahtp.fitting.fitter import Fit
from grahtp.fitting.noise import base_weights, photon

LEAST_EVIDENCE = 8.0  # nats
MOST_MISSING = 0.1
MOST_UNCERTAIN = 0.3


class Verdict(NamedTuple):
    exact: bool
    evidence: float
    missing: float = 0.0
    uncertainty: float = 0.0

    @property
    def complete(self) -> bool:
        """No other search would do better."""
        return self.evidence > LEAST_EVIDENCE and self.missing <= MOST_MISSING

    @property
    def rank(self) -> tuple[bool, float]:
        """Of two fits, the one with the higher rank is the better answer."""
        return self.exact and self.complete, self.evidence

    @property
    def success(self) -> bool:
        return self.complete and self.uncertainty <= MOST_UNCERTAIN


def evidence(problem: Problem, size: int, unexplained: float, aside: int = 0) -> float:
    """In nats, for a fit that leaves the share `unexplained` of the amplitudes' variance."""
    (m, n), unknowns = problem.A.shape, problem.unknowns(size)
    spare = problem.A.independent_readings(problem.real) - aside - unknowns
    if spare <= 0 or not size:
        return -math.inf
    gain = -spare / 2 * math.log(max(unexplained, 1e-32) * (spare + unknowns) / spare)
    choices = math.lgamma(n + 1) - math.lgamma(size + 1) - math.lgamma(n - size + 1)
    return gain - choices - unknowns / 2 * math.log(m / unknowns) - aside * math.log(m)


def exact_verdict(problem: Problem, size: int, residual: float, aside: int = 0) -> Verdict:
    return Verdict(True, evidence(problem, size, (2 * residual) ** 2, aside))


def is_exact(problem: Problem, residual: float, tol: float) -> bool:
    # Cancellation in A x can leave more than plain rounding; single precision has no such room.
    return residual <= max(tol, problem.rounding, 1e-12)


def judge(problem: Problem, fit: Fit, tol: float) -> Verdict:
    aside = len(problem.y) - fit.loss.count
    if is_exact(problem, fit.residual, tol):
        return exact_verdict(problem, fit.size, fit.residual, aside)
    found = evidence(problem, fit.size, _unexplained(problem, fit), aside)
    # Structured readings say less than their number suggests, which a dense fit would exploit.
    dense = fit.size > max(problem.A.shape[1] / 2, problem.s or 16)
    if found <= LEAST_EVIDENCE or fit.block is None or dense:
        return Verdict(False, min(found, LEAST_EVIDENCE), 1.0, 1.0)
    C = fit.block.covariance()
    spread = (C if C.ndim == 1 else C.diagonal())[: fit.unknowns].sum() * fit.variance
    uncertainty = math.sqrt(abs(spread) / power(fit.estimate.values).sum())
    return Verdict(False, found, _missing(problem, fit), uncertainty)


def _unexplained(problem: Problem, fit: Fit) -> float:
    """The amplitudes' misfit, relative to their variance about what the row gains predict."""
    gain, floor = problem.A.gains[0], max(fit.background or 0.0, 0.0)
    seen = np.sqrt(np.maximum(fit.loss.y - floor, 0))
    # Dim rows count for less once noise is all that they hold.
    noise = 0.0 if gain.min() == 1 else float(np.median(abs(fit.mu - fit.loss.y)))
    level = float(np.mean(seen**2))
    weights = fit.loss.used * base_weights(problem) / (gain * level + noise + 1e-300)
    flat = np.sqrt(gain)
    flat *= (weights * flat) @ seen / (weights @ gain)
    return float(weights @ (abs(fit.u) - seen) ** 2 / (weights @ (flat - seen) ** 2 + 1e-300))


def _missing(problem: Problem, fit: Fit) -> float:
    """The share of the signal's energy that the fit lacks, less two standard errors."""
    gain, used = problem.A.gains[0], fit.loss.used
    light, miss = power(fit.u), fit.loss.y - fit.mu
    level = float(light[used].mean() / gain[used].mean())
    if fit.background is None:
        # Regress the miss on the fit and on the row gains; the second share is the missing light.
        smooth = np.maximum(fit.mu, 0.3 * level * gain)
        root, target, unit = fit.loss.linearise(smooth)[1], miss, level
    else:
        # The background has taken up that light. What remains of it is scatter in step with the
        # fit, beyond that of counting photons.
        root, target = used / (gain + 0.1) ** 2, miss**2 - photon(problem) * fit.mu
        light, gain = np.ones(len(gain)), light * gain
        unit = level * (2 if fit.u.dtype.kind == "c" else 4)
    first, second, target = light * root, gain * root, target * root
    second -= first * (first @ second) / (first @ first)
    spread = second @ second + 1e-300
    error = math.sqrt(target @ target / fit.loss.count / spread)
    return float((second @ target / spread - 2 * error) / unit)
