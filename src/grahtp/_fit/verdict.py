"""Can an answer be trusted? `assess` is the only place that says so, for every method.

It needs no ground truth, and it is a pure function of the problem and the answer. docs/verdict.md
states the rule.
"""

import math
from typing import NamedTuple

from grahtp._fit import phasing, remainder
from grahtp._fit.doubts import NONE, TYPICAL, Doubts, doubts, is_typical
from grahtp._fit.evidence import (
    LEAST_EVIDENCE,
    WEAK_EVIDENCE,
    evidence,
    gains_by_chance,
    net_evidence,
)
from grahtp._fit.fit import Agreement, Candidate, Fit, Settling
from grahtp._fit.remainder import Remainder
from grahtp._fit.symmetries import distance
from grahtp._fit.uncertainty import UNKNOWN, Uncertainty, beside, uncertainty
from grahtp._fit.whole import criteria
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp.sensing.protocol import DOUBLE

# These were set on the TUNED kinds of bench/kinds.py.
MOST_MISSING, MOST_OFFSET = 0.1, 0.2  # of the signal's energy, and of its light
MOST_ERROR = 0.2  # relative, as the fit itself expects it
MOST_WHOLE_ERROR = 0.25  # the same for a signal that is not sparse, where no entry was chosen
AS_EXACT = 1e-6  # the error that the paper calls recovery


class Verdict(NamedTuple):
    status: Status
    success: bool = False
    explains: bool = False  # what is left may be noise; the answer may still be too uncertain
    exact: bool = False
    evidence: float = -math.inf
    uncertainty: Uncertainty = UNKNOWN
    left: Remainder | None = None
    doubts: Doubts = NONE

    @property
    def rank(self) -> tuple[bool, float, bool]:
        """Of two answers, the one with the higher rank is the better."""
        return self.exact and self.explains, self.evidence, self.exact


def assess(
    problem: Problem, answer: Fit | Candidate, earlier: tuple[Fit, Verdict] | None = None
) -> Verdict:
    """`earlier` only saves time: it may be this fit before the search learnt more of it."""
    if problem.rows is not None and problem.sees_only_a_gap:
        return Verdict(Status.MODEL_ERROR)
    if not problem.unit:
        return Verdict(Status.CONVERGED, True, True, True, uncertainty=Uncertainty(0.0))
    if problem.limit == 0:
        return Verdict(Status.SPARSITY_LIMIT)
    if isinstance(answer, Fit) and isinstance(answer.phasing, Agreement):
        return _of_object(problem, answer, answer.phasing)
    if isinstance(answer, Fit) and isinstance(answer.phasing, Settling):
        return _of_crystal(problem, answer, answer.phasing)
    if isinstance(answer, Fit) and answer.whole is not None:
        return _of_whole(problem, answer)
    if isinstance(answer, Fit) and answer.relaxed is not None:
        verdict = _beside(problem, answer, answer.relaxed, earlier)
    elif answer.residual <= problem.exact:
        verdict = _of_exact(problem, answer)
    elif isinstance(answer, Fit):
        verdict = _of_noisy(problem, answer, earlier)
    else:
        verdict = Verdict(Status.NO_FIT)
    if problem.limit and problem.space.unknowns(problem.limit) >= len(problem.y):  # any data fit
        return verdict._replace(status=Status.UNDERDETERMINED, success=False, uncertainty=UNKNOWN)
    return verdict


def _of_exact(problem: Problem, answer: Fit | Candidate) -> Verdict:
    fit, size = answer if isinstance(answer, Fit) else None, len(answer.estimate.support)
    unexplained = (2 * answer.residual) ** 2  # an upper bound, for the amplitudes of speckle
    count = problem.A.independent_readings(problem.real)
    found = net_evidence(problem, fit, size, count, unexplained, 1.0)
    if found <= LEAST_EVIDENCE or (fit and fit.one_of_many):
        return Verdict(Status.UNDERDETERMINED, exact=True, evidence=found)
    if fit and fit.covariance is not None:  # the user stated noise, though these readings show none
        left = remainder.remainder(problem, fit)._replace(missing=0.0, offset=0.0, tied=False)
        known = uncertainty(problem, fit, left, _threshold(problem, size))
        return Verdict(Status.CONVERGED, True, True, True, found, known, left)
    return Verdict(Status.CONVERGED, True, True, True, found, Uncertainty(answer.residual + DOUBLE))


def _of_noisy(problem: Problem, fit: Fit, earlier: tuple[Fit, Verdict] | None) -> Verdict:
    if earlier and earlier[1].explains and _has_same_traces(earlier[0], fit):
        before, (*_, found, known, left, doubt) = earlier
        assert left is not None
        as_certain = before.rivals is fit.rivals and not fit.bias
        return _of_sound(problem, fit, found, left, doubt, known if as_certain else None)
    found = evidence(problem, fit)
    if fit.covariance is None or phasing.is_smeared(problem, fit):
        return Verdict(Status.NO_FIT, evidence=found)
    left = remainder.remainder(problem, fit)
    if left.repeats and (found > 0 or problem.A.traits.diffraction):
        found = evidence(problem, fit, left)
    if found <= LEAST_EVIDENCE or _lacks_light(left):
        doubt = TYPICAL if is_typical(problem, fit) else NONE
        return Verdict(Status.NO_FIT, evidence=found, left=left, doubts=doubt)
    doubt = doubts(problem, fit, left)
    if doubt.refuted:
        return Verdict(Status.NO_FIT, evidence=found, left=left, doubts=doubt)
    return _of_sound(problem, fit, found, left, doubt)


def _of_whole(problem: Problem, fit: Fit) -> Verdict:
    """Of a signal that is not sparse. Unless A is random, only other starts can vouch for it."""
    assert fit.whole is not None
    doubt = Doubts(typical=fit.whole.random, open=not fit.whole.random)
    if criteria.is_left_open(problem, fit):
        return Verdict(Status.UNDERDETERMINED)
    if fit.whole.predicted is None and fit.residual <= problem.exact:
        verdict = _of_exact(problem, fit._replace(covariance=None))
        if not verdict.success:
            return verdict
        known, left = criteria.of_exact(problem, fit)
        if doubt.open and not fit.upheld:  # the search for a twin was cut short
            verdict = verdict._replace(status=Status.NO_FIT, success=False)
        return verdict._replace(uncertainty=known, left=left, doubts=doubt)
    left = None if fit.covariance is None else criteria.left_by(problem, fit)
    found = criteria.evidence_of(problem, fit, left)
    if left is None or found <= LEAST_EVIDENCE or (_lacks_light(left) and not fit.bias):
        return Verdict(Status.NO_FIT, evidence=found, left=left)
    known = criteria.uncertainty_of(problem, fit, left)
    plain = criteria.is_known_noise(problem, fit, left)
    by_chance = found < LEAST_EVIDENCE + criteria.evidence_by_chance(problem, fit, plain)
    vague = found < WEAK_EVIDENCE or (
        not plain and (by_chance or criteria.is_vague(problem, known.error))
    )
    doubt = doubt._replace(plain=plain, open=doubt.open or vague or left.too_large)
    certain = known.error <= MOST_WHOLE_ERROR and not by_chance
    status = Status.NO_FIT if doubt.open and not fit.upheld else Status.NOISE_FLOOR
    # Starts that agree on a fit far from the readings have found the limits of the model.
    rough = criteria.roughness(problem, fit) and (fit.residual > criteria.ROUGH or not certain)
    status = Status.MODEL_ERROR if left.too_large or (rough and fit.upheld) else status
    success = status is Status.NOISE_FLOOR and certain
    return Verdict(status, success, True, False, found, known, left, doubt)


def _of_object(problem: Problem, fit: Fit, agreement: Agreement) -> Verdict:
    """A Fourier pattern has false minima that fit well, so only other starts can vouch for one."""
    if phasing.unknowns_per_reading(problem, fit) >= 1 or phasing.is_a_line(problem):
        return Verdict(Status.UNDERDETERMINED)
    if not phasing.is_confirmed(len(agreement.copies), agreement.rivalled, agreement.structured):
        return Verdict(Status.NO_FIT)
    if fit.residual <= problem.exact:
        known = Uncertainty(fit.residual + DOUBLE)
        return Verdict(Status.CONVERGED, True, True, True, uncertainty=known)
    known = phasing.uncertainty_of_object(problem, fit, agreement)
    success, status = known.error <= MOST_WHOLE_ERROR, Status.NOISE_FLOOR
    if phasing.is_beyond_noise(problem, fit, agreement):
        status = Status.REPRODUCIBLE if success else Status.MODEL_ERROR
    return Verdict(status, success, True, uncertainty=known)


def _of_crystal(problem: Problem, fit: Fit, settling: Settling) -> Verdict:
    if not phasing.has_settled(settling.gap):
        return Verdict(Status.NO_FIT)
    known = phasing.uncertainty_of_crystal(fit, settling)
    if known.error <= MOST_WHOLE_ERROR:
        return Verdict(Status.APPROXIMATION, True, True, uncertainty=known)
    status = Status.SPARSITY_LIMIT if settling.tails > phasing.MOST_TAILS else Status.NOISE_FLOOR
    return Verdict(status, False, True, uncertainty=known)


def _lacks_light(left: Remainder) -> bool:
    return left.missing > MOST_MISSING or left.offset > MOST_OFFSET


def _has_same_traces(before: Fit, fit: Fit) -> bool:
    """A conjugate rival is a doubt of its own, and a new covariance may lift one."""
    mirrored = before.rivals is not fit.rivals and any(rival.name for rival in fit.rivals)
    same = before.intensity is fit.intensity and before.covariance is fit.covariance
    return same and not (mirrored or before.bias)


def _of_sound(
    problem: Problem,
    fit: Fit,
    found: float,
    left: Remainder,
    doubt: Doubts,
    known: Uncertainty | None = None,
) -> Verdict:
    """Of a fit that explains the readings."""
    known = known or uncertainty(problem, fit, left, _threshold(problem, fit.size))
    vague = known.error > MOST_ERROR / 2 and not doubt.typical  # it may be a blur of the signal
    if (
        found < WEAK_EVIDENCE
        or vague
        or (left.too_large and not problem.diagnostics.is_large_and_random)
    ):
        doubt = doubt._replace(open=True)
    status = Status.NOISE_FLOOR
    if left.too_large or fit.bias > MOST_ERROR:
        status = Status.MODEL_ERROR
    elif doubt.open and not fit.upheld:
        status = Status.NO_FIT
    # With weak evidence the search has fitted some noise, which no error bar knows of.
    certain = known.error**2 * (1 + WEAK_EVIDENCE / found) <= MOST_ERROR**2
    success = status is Status.NOISE_FLOOR and certain
    return Verdict(status, success, True, False, found, known, left, doubt)


def _beside(
    problem: Problem, answer: Fit, best: Fit, earlier: tuple[Fit, Verdict] | None
) -> Verdict:
    """An answer that was not free to move shares the verdict of the best fit, if it is near it."""
    verdict, exact = assess(problem, best, earlier), answer.residual <= problem.exact
    too_small = not exact and _needs_more_entries(problem, answer, best, verdict)
    # In a basis, a signal that no larger fit makes exact is compressible: s is the user's choice.
    compressible = problem.setup.basis is not None and verdict.success and not verdict.exact
    if too_small:
        verdict = verdict._replace(status=Status.SPARSITY_LIMIT, success=False)
    if verdict.uncertainty is UNKNOWN:
        return verdict._replace(exact=exact)
    twins = [best.estimate, *(rival.estimate for rival in best.freest.rivals if rival.name)]
    away = min(distance(problem, answer.estimate, twin) for twin in twins)
    known = beside(problem, answer.estimate, best.estimate, away, verdict.uncertainty)
    near = known.error <= MOST_ERROR
    if verdict.exact:
        near = away <= max(AS_EXACT, exact * math.sqrt(answer.residual))
    elif problem.stated is not None:
        spare = answer.spare(problem.space)
        near &= not remainder.exceeds(remainder.reduced_chi_squared(problem, answer), spare)
    if too_small and compressible and near:
        verdict = verdict._replace(status=Status.APPROXIMATION, success=True)
    if verdict.success and not near:
        verdict = verdict._replace(status=Status.NO_FIT, success=False)
    return verdict._replace(exact=exact, uncertainty=known)


def _needs_more_entries(problem: Problem, answer: Fit, best: Fit, verdict: Verdict) -> bool:
    larger = best.size > max(problem.limit or best.size, answer.size)
    if not larger or verdict.evidence <= LEAST_EVIDENCE:
        return False
    if gains_by_chance(problem, answer, best):
        return False
    return verdict.evidence > evidence(problem, answer, verdict.left)


def _threshold(problem: Problem, size: int) -> float:
    return problem.prior.thresholds(problem.space, size).item(size)
