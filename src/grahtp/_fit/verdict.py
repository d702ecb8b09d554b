"""Does an answer explain the data? `assess` is the only place that says so, for every method.

It needs no ground truth, and it is a pure function of the problem and the answer.
"""

import math
from typing import NamedTuple

from grahtp._fit import sums
from grahtp._fit.covariance import expected_error
from grahtp._fit.fit import Candidate, Fit
from grahtp._fit.noise import is_shot_noise
from grahtp._problem.detector import quantile
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp.sensing.protocol import DOUBLE, ROUND_OFF

# These were set on the mixed problems of bench/verdict.py.
LEAST_EVIDENCE = 8.0  # nats
MOST_MISSING = 0.1  # of the signal's energy
MOST_ERROR = 0.175  # relative, as the fit itself expects it
CLEARLY_MISSING = 3  # times its threshold, the score of a column that belongs in the fit
NEARLY_BEST = 1.5  # times the residual of the best fit on the same support
BRIGHTEST_SHARES = (1.0, 0.5, 0.25)  # of uneven rows; the dim ones may hold nothing but noise
MOST_DIFFRACTION_RESIDUAL = 0.25
RESOLUTION = DOUBLE**2
NOT_ROUNDING = 3e3  # times `problem.rounding`


class Verdict(NamedTuple):
    status: Status
    success: bool = False
    explains: bool = False  # what is left is noise; the answer may still be too uncertain
    exact: bool = False
    evidence: float = -math.inf
    missing: float = 1.0  # the share of the signal's energy

    @property
    def rank(self) -> tuple[bool, float, bool]:
        """Of two answers, the one with the higher rank is the better."""
        return self.exact and self.explains, self.evidence, self.exact


def assess(problem: Problem, answer: Fit | Candidate) -> Verdict:
    if not problem.unit:
        return Verdict(Status.CONVERGED, success=True, explains=True, exact=True)
    if problem.limit == 0:
        return Verdict(Status.SPARSITY_LIMIT)
    if answer.residual <= problem.exact:
        verdict = _of_exact(problem, answer)
    elif not isinstance(answer, Fit):
        verdict = Verdict(Status.NO_FIT)
    elif answer.relaxed is None:
        verdict = _of_noisy(problem, answer)
    else:
        verdict = _beside(problem, answer, answer.relaxed)
    if problem.limit and problem.space.unknowns(problem.limit) >= len(problem.y):  # any data fit
        return verdict._replace(status=Status.UNDERDETERMINED, success=False)
    return verdict


def _of_exact(problem: Problem, answer: Fit | Candidate) -> Verdict:
    aside = len(problem.y) - answer.likelihood.count if isinstance(answer, Fit) else 0
    unexplained = (2 * answer.residual) ** 2  # an upper bound, for the amplitudes of speckle
    found = _net_evidence(problem, len(answer.estimate.support), unexplained, 1.0, aside)
    explains = found > LEAST_EVIDENCE
    status = Status.CONVERGED if explains else Status.UNDERDETERMINED
    return Verdict(status, explains, explains, True, found, 0.0)


def _of_noisy(problem: Problem, fit: Fit) -> Verdict:
    found = evidence(problem, fit)
    if found <= LEAST_EVIDENCE or fit.covariance is None:
        return Verdict(Status.NO_FIT, evidence=found)
    missing, threshold = missing_light(problem, fit), _threshold(problem, fit.size)
    lacks_column = fit.best_score > CLEARLY_MISSING * threshold
    if missing > MOST_MISSING or lacks_column or _is_false_diffraction(problem, fit):
        return Verdict(Status.NO_FIT, evidence=found, missing=missing)
    certain = expected_error(problem, fit, threshold) <= MOST_ERROR
    return Verdict(Status.NOISE_FLOOR, certain, True, False, found, missing)


def _beside(problem: Problem, answer: Fit, relaxed: Fit) -> Verdict:
    """An answer that is nearly as good as the best fit near it shares that fit's verdict."""
    verdict, extra = assess(problem, relaxed), relaxed.size - answer.size
    if extra <= 0:
        if answer.residual > NEARLY_BEST * relaxed.residual:
            return Verdict(Status.NO_FIT, evidence=verdict.evidence)
    elif verdict.evidence > LEAST_EVIDENCE:
        # Further entries that only just passed their threshold were noise.
        by_chance = (extra + 1) * _threshold(problem, 1) / answer.likelihood.count
        if answer.misfit > math.exp(min(by_chance, math.log(2))) * relaxed.misfit:
            return verdict._replace(status=Status.SPARSITY_LIMIT, success=False)
    return verdict


def _threshold(problem: Problem, size: int) -> float:
    return problem.prior.thresholds(problem.space, size).item(size)


def is_plainly_noise(problem: Problem, fit: Fit) -> bool:
    """Whether what the fit leaves is unlike the trace of a false minimum, which grows with the
    light. Some noise does too, and then deserves a second opinion."""
    likelihood = fit.likelihood
    return likelihood.kind is Noise.INTENSITY or is_shot_noise(problem, fit, likelihood.aside)


def _is_false_diffraction(problem: Problem, fit: Fit) -> bool:
    """A pattern has false minima that explain much and leave no light missing."""
    if problem.A.traits.diffraction is None:
        return False
    instrument, spectrum = problem.instrument, problem.spectrum
    if spectrum and spectrum.noise_free:
        return fit.residual > NOT_ROUNDING * problem.rounding
    unknown_noise = instrument.noise == "auto" and instrument.data != "db"
    rough = fit.residual > MOST_DIFFRACTION_RESIDUAL
    return rough and unknown_noise and not is_plainly_noise(problem, fit)


def evidence(problem: Problem, fit: Fit) -> float:
    """From the amplitudes' misfit, relative to their scatter about what the rows alone predict."""
    energy, likelihood = problem.A.gains[0], fit.likelihood
    aside, found = len(energy) - likelihood.count, -math.inf
    bounds = [0.0] if problem.even_rows else [quantile(energy, 1 - s) for s in BRIGHTEST_SHARES]
    for least in bounds:
        left, share = sums.unexplained(
            likelihood, problem.weights, fit.light, fit.background, energy, max(least, ROUND_OFF)
        )
        found = max(found, _net_evidence(problem, fit.size, left, share, aside))
    return found


def missing_light(problem: Problem, fit: Fit) -> float:
    energy = problem.A.gains[0]
    if not problem.instrument.fit_background:
        return sums.missing_light(fit.likelihood, fit.light, energy)
    complex_fields = problem.A.is_complex or not problem.real
    return sums.missing_beside_background(
        fit.likelihood, fit.light, fit.background, energy, problem.photon, complex_fields
    )


def _net_evidence(
    problem: Problem, size: int, unexplained: float, share: float, aside: int
) -> float:
    """The nats that a fit says about the readings, less those that it takes to state the fit.

    It leaves `unexplained` of the variance of a `share` of the readings.
    """
    m, unknowns = len(problem.y), problem.space.unknowns(size)
    spare = share * (problem.A.independent_readings(problem.real) - aside) - unknowns
    if spare <= 0 or not size:
        return -math.inf
    said = -spare / 2 * math.log(max(unexplained, RESOLUTION) * (spare + unknowns) / spare)
    values = unknowns / 2 * math.log(m / unknowns)
    return said - problem.prior.cost(problem.space, size) - values - aside * math.log(m)
