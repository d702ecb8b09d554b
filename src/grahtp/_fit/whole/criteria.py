"""What `assess` needs to know of a fit in which every entry is unknown.

The likeliest fit is judged by what it leaves, as a sparse one is. A posterior mean may have as many
unknowns as readings, so it is judged by how it predicts each reading from the others.
"""

import math

import numpy as np

from grahtp._fit import remainder, sums
from grahtp._fit.evidence import evidence
from grahtp._fit.fit import Fit
from grahtp._fit.remainder import CERTAIN, SIGNIFICANT, Remainder
from grahtp._fit.uncertainty import OFFSET_BIAS, Uncertainty, with_rivals
from grahtp._problem.problem import Problem
from grahtp._types import TINY, Array, norm
from grahtp.sensing.protocol import DOUBLE, ROUND_OFF

# These were set on the TUNED kinds of bench/whole_kinds.py.
BY_CHANCE = 0.3, 1.1  # nats for each unknown: where phases are sought, and where signs are
DARK = 0.1  # of the mean light; a darker reading weighs no more
ROUGH = 0.15  # a residual, from which an error of the model may have taken x anywhere
VAGUE = 0.02, 0.1  # an error: where a real A may conjugate a part of x, and elsewhere
DROWNED = 0.5  # an error
MOST_UNSEEN = 0.1
ABSORBED = 2  # a fit takes in more of an error of the model than it leaves
MOST_SURPRISE = 2  # the squared miss of the predictions, over what they and the noise should have


def roughness(problem: Problem, fit: Fit) -> float:
    """The part of the amplitudes' energy that is missed alike by neighbouring readings.

    That is no noise but an error of the model, which more readings do not average away.
    """
    assert fit.whole is not None
    if fit.whole.random:
        return 0.0
    intensity, y = map(fit.likelihood.in_use, (fit.intensity, problem.y - fit.background))
    # As an amplitude, but linear in y, so that noise on dark readings stays without bias.
    amplitude = np.sqrt(intensity + DARK * intensity.mean() + TINY)
    miss = (y - intensity) / (2 * amplitude)
    miss -= amplitude * (miss @ amplitude / (amplitude @ amplitude))  # a prior shrinks x
    pairs = miss[1:] * miss[:-1]
    shared = float(pairs.sum())
    return shared / (float(intensity.sum()) + TINY) * (shared > SIGNIFICANT * norm(pairs))


def unseen(problem: Problem) -> float:
    """The share of x on columns of zeros, unless the prior fills those in."""
    return 0.0 if problem.prior.spatial else float(np.mean(problem.A.column_scales == 0))


def is_left_open(problem: Problem, fit: Fit) -> bool:
    """Whether the readings cannot fix a signal that the prior leaves free."""
    assert fit.whole is not None
    if fit.whole.predicted is not None:
        return False
    count = min(problem.A.independent_readings(problem.real), fit.likelihood.count)
    if not fit.whole.random and fit.size > 1:
        count = min(count, problem.diagnostics.distinct_readings(problem.real))
    return not fit.whole.full_rank or fit.whole.unknowns >= count or unseen(problem) > MOST_UNSEEN


def is_vague(problem: Problem, error: float) -> bool:
    """Whether a false minimum behind a random A could have so small an error by its own account."""
    return error > VAGUE[problem.real or problem.A.is_complex]


def evidence_by_chance(problem: Problem, fit: Fit, plain: bool) -> float:
    """What the best of the false minima may have. Their number grows with the unknowns."""
    assert fit.whole is not None
    if fit.whole.predicted is not None:
        return 0.0
    # Behind a real A they differ in signs, and fit more closely. Known noise would expose that.
    signs = not problem.A.is_complex and (problem.real or not plain)
    return BY_CHANCE[signs] * fit.whole.unknowns


def evidence_of(problem: Problem, fit: Fit, left: Remainder | None) -> float:
    assert fit.whole is not None
    if fit.whole.predicted is None:
        return evidence(problem, fit, left)
    energy = problem.A.gains[0]
    unexplained = max(  # a run that has diverged may predict well, yet not fit
        sums.unexplained(fit.likelihood, None, intensity, fit.background, energy, ROUND_OFF)[0]
        for intensity in (fit.whole.predicted, fit.intensity)
    )
    count = min(problem.A.independent_readings(problem.real), fit.likelihood.count)
    return -count / 2 * math.log(unexplained + TINY) - len(fit.likelihood.aside) * math.log(count)


def left_by(problem: Problem, fit: Fit) -> Remainder:
    assert fit.whole is not None
    predicted, surprise = fit.whole.predicted, fit.whole.surprise
    if predicted is None:
        left = remainder.remainder(problem, fit)
        own = left.level * fit.whole.variance  # the error that noise makes is missing light too
        left = left._replace(tied=left.tied and left.missing + left.offset > own)
    else:  # what a prediction lacks is the error of x, which is no fault
        excess, error = remainder.missing_intensity(problem, fit._replace(intensity=predicted))
        missing = max(excess - CERTAIN * error, 0.0)
        too_large = problem.stated is not None and surprise > MOST_SURPRISE
        chi_squared = surprise if fit.likelihood.level else None
        left = Remainder(1.0, chi_squared, too_large, missing, 0.0, False, 0, 0)
    return left._replace(tied=left.tied or roughness(problem, fit) > 0)


def is_known_noise(problem: Problem, fit: Fit, left: Remainder) -> bool:
    if left.chi_squared is None or left.tied:
        return False
    return not remainder.exceeds(left.chi_squared, fit.spare(problem.space))


def is_drowned(problem: Problem, fit: Fit) -> bool:
    """Whether the known noise would leave even the right fit far off."""
    if (
        fit.whole is None
        or fit.whole.predicted is not None
        or not problem.diagnostics.has_similar_rows
    ):
        return False
    known = problem.stated or problem.likelihood
    noise = (1 + problem.complex_fields) * known.amplitude_variance(np.ones(known.m)).mean()
    return bool(noise * fit.whole.unknowns / fit.spare(problem.space) > DROWNED**2)


def of_exact(problem: Problem, fit: Fit) -> tuple[Uncertainty, Remainder | None]:
    """It has a covariance if the user stated noise, though these readings show none."""
    assert fit.whole is not None
    if fit.covariance is None:
        error = max(fit.residual + DOUBLE, fit.whole.scatter)
        return Uncertainty(math.hypot(error, math.sqrt(unseen(problem)))), None
    left = left_by(problem, fit)._replace(missing=0.0, offset=0.0, tied=False)
    return uncertainty_of(problem, fit, left), left


def uncertainty_of(problem: Problem, fit: Fit, left: Remainder) -> Uncertainty:
    assert fit.whole is not None and fit.covariance is not None
    noise, bias = left.level * fit.whole.variance, ABSORBED * roughness(problem, fit)
    squared = max(noise, left.missing) + (OFFSET_BIAS * left.offset) ** 2 + bias
    if fit.bias:  # a fault explains the missing light, and its effect is known
        squared = max(noise, fit.bias**2) + bias
    if fit.whole.predicted is not None:  # a rigid prior may hold x at the wrong size
        y, intensity = map(fit.likelihood.in_use, (problem.y - fit.background, fit.intensity))
        squared = max(squared, ((y @ intensity / (intensity @ intensity + TINY) - 1) / 2) ** 2)
    squared = max(squared, fit.whole.scatter**2) + unseen(problem)
    stderr: Array = np.sqrt(fit.covariance * (squared / (fit.whole.variance + TINY)))
    return with_rivals(problem, fit, squared, stderr)
