"""Does an estimate explain the data? The rule needs no ground truth.

1. Evidence: the fit must say more about the readings than it takes to state the fit. Choosing
   among many columns can fit anything a little, and this charges for the choice.
2. Unless the fit is exact, no more than a tenth of the signal's energy may be missing from it.
3. Nor may the noise leave the signal too uncertain.
"""

import math
from typing import NamedTuple

import numpy as np

from grahtp._problem import Problem
from grahtp.fitting import errors
from grahtp.fitting.fitter import Fit, Fitter
from grahtp.fitting.noise import base_weights

LEAST_EVIDENCE = 8.0  # nats
MOST_MISSING = 0.1
MOST_UNCERTAIN = 0.175


class Verdict(NamedTuple):
    exact: bool
    evidence: float
    missing: float = 0.0
    uncertainty: float = 0.0

    @property
    def complete(self) -> bool:
        """What is left over looks like noise."""
        return self.evidence > LEAST_EVIDENCE and self.missing <= MOST_MISSING

    @property
    def success(self) -> bool:
        return self.complete and self.uncertainty <= MOST_UNCERTAIN

    @property
    def rank(self) -> tuple[bool, float, bool]:
        """Of two fits, the one with the higher rank is the better answer."""
        return self.exact and self.complete, self.evidence, self.exact


def evidence(problem: Problem, size: int, unexplained: float, share: float, aside: int) -> float:
    """In nats, for a fit that leaves `unexplained` of the variance of a `share` of the readings."""
    (m, n), unknowns = problem.A.shape, problem.unknowns(size)
    spare = share * (problem.A.independent_readings(problem.real) - aside) - unknowns
    if spare <= 0 or not size:
        return -math.inf
    gain = -spare / 2 * math.log(max(unexplained, 1e-32) * (spare + unknowns) / spare)
    choices = math.lgamma(n + 1) - math.lgamma(size + 1) - math.lgamma(n - size + 1)
    return gain - choices - unknowns / 2 * math.log(m / unknowns) - aside * math.log(m)


def exact_verdict(problem: Problem, size: int, residual: float, aside: int = 0) -> Verdict:
    return Verdict(True, evidence(problem, size, (2 * residual) ** 2, 1.0, aside))


def is_exact(problem: Problem, residual: float, tol: float) -> bool:
    # Cancellation in A x can leave more than plain rounding; single precision has no such room.
    return residual <= max(tol, problem.rounding, 1e-12)


def judge(fitter: Fitter, fit: Fit, tol: float) -> Verdict:
    problem = fitter.problem
    if is_exact(problem, fit.residual, tol):
        return exact_verdict(problem, fit.size, fit.residual, len(problem.y) - fit.loss.count)
    found = noisy_evidence(problem, fit)
    # Structured readings say less than their number suggests, which a dense fit would exploit.
    dense = fit.size > max(problem.A.shape[1] / 2, problem.s or 16)
    if found <= LEAST_EVIDENCE or fit.block is None or dense:
        return Verdict(False, min(found, LEAST_EVIDENCE), 1.0, 1.0)
    return Verdict(False, found, errors.missing(problem, fit), errors.uncertainty(fitter, fit))


def noisy_evidence(problem: Problem, fit: Fit) -> float:
    """From the amplitudes' misfit, relative to their scatter about what the row gains predict."""
    gain, aside = problem.A.gains[0], len(problem.y) - fit.loss.count
    seen = np.sqrt(np.maximum(fit.loss.y - (fit.background or 0.0), 0))
    miss, found = (abs(fit.u) - seen) ** 2, -math.inf
    # Of uneven rows, the dim ones may hold nothing but noise.
    for share in (1.0,) if gain.min() == 1 else (1.0, 0.5, 0.25):
        bright = gain >= max(np.quantile(gain, 1 - share) if share < 1 else 0, 1e-20)
        weights = bright * fit.loss.used * base_weights(problem) / np.maximum(gain, 1e-20)
        flat = np.sqrt(gain)
        flat *= (weights * flat) @ seen / (weights @ gain + 1e-300)
        unexplained = weights @ miss / (weights @ (flat - seen) ** 2 + 1e-300)
        found = max(found, evidence(problem, fit.size, unexplained, bright.mean(), aside))
    return found
