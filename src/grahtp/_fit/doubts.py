"""May a fit be a false minimum?

Not where its columns are like those of a Gaussian matrix: there a wrong fit leaves light missing.
Elsewhere the remainder is searched for traces, which refute the fit or call for a second opinion.
"""

from typing import NamedTuple

from grahtp._fit import traces
from grahtp._fit.fit import Fit
from grahtp._fit.remainder import Remainder, share_in_repeats
from grahtp._problem.problem import Problem
from grahtp._types import COHERENT, HEAVY_TAILED_KURTOSIS, UNIMODULAR_KURTOSIS

# These were set on the TUNED kinds of bench/kinds.py.
ROOMY, CRAMMED = 4, 3  # readings for each unknown
CHANCE_LIKENESS = 12  # times k / m: the largest of some hundred squared correlations
CROWDED, CRAMPED = 0.2, 0.3  # the fit's share of the rank of A
MOST_PATTERN, MOST_PATTERNED = 0.75, 0.2  # a share of the remainder; that part as a residual
ROUGH = 0.25  # a residual, in which the trace of a false minimum could hide
FEW = 3  # entries, which have false minima behind any matrix of one modulus


class Doubts(NamedTuple):
    typical: bool = False  # near the fit, A is like a Gaussian matrix
    refuted: bool = False  # the remainder is not noise
    noise_free: bool = False  # nor could any be, for the readings have none
    plain: bool = False  # it is more like the noise model than like a missing signal
    open: bool = False  # the fit needs a second opinion


NONE, TYPICAL = Doubts(), Doubts(typical=True)


def doubts(problem: Problem, fit: Fit, left: Remainder) -> Doubts:
    if not left.repeats and is_typical(problem, fit):
        return TYPICAL
    roomy, independent = is_roomy(problem, fit), has_independent_columns(problem, fit)
    if roomy and traces.is_rounding(problem, fit):
        return Doubts(plain=True, open=not _are_distinct(problem, fit))
    if traces.is_noise_free(problem, fit, left):
        return Doubts(refuted=True, noise_free=True)
    pattern = max(traces.share_in_pairs(problem, fit), share_in_repeats(fit, left)[1])
    patterned = pattern > min(MOST_PATTERN, (MOST_PATTERNED / fit.residual) ** 2)
    if patterned or traces.is_light_of_patches(problem, fit, left):
        return Doubts(refuted=True)
    plain = not (pattern or left.tied) and traces.beats_missing_signal(problem, fit, left, roomy)
    crammed = CRAMMED * problem.space.unknowns(fit.size) > fit.likelihood.count
    if not (plain or roomy) and (
        not independent or (crammed and problem.diagnostics.has_shift_structure)
    ):
        return Doubts(refuted=True)
    cramped = fit.column_statistics.crowding > CRAMPED and not independent
    rough = fit.residual > ROUGH and problem.setup.data != "db"
    sound = plain and not (cramped or rough)
    if sound and traces.shows_noise(problem, left):
        return Doubts(plain=True)
    # What a fit lacks of like columns or of echoes is no random field, and may pass for noise.
    clear = sound and _are_distinct(problem, fit)
    clear |= independent and roomy and fit.size > FEW and not pattern
    return Doubts(plain=plain, open=not clear or problem.diagnostics.has_shift_structure)


def is_typical(problem: Problem, fit: Fit) -> bool:
    gaussian = (
        fit.column_statistics.kurtosis > UNIMODULAR_KURTOSIS
        and problem.A.traits.diffraction is None
    )
    return gaussian and is_roomy(problem, fit) and has_independent_columns(problem, fit)


def has_independent_columns(problem: Problem, fit: Fit) -> bool:
    """Whether they light all readings, and are unlike the others."""
    # A real matrix lets part of a complex signal be conjugated at little cost.
    mirrored = not problem.real and (
        not problem.A.is_complex or any(rival.name == "conjugate" for rival in fit.rivals)
    )
    even = (
        fit.column_statistics.kurtosis < HEAVY_TAILED_KURTOSIS
        and problem.diagnostics.has_similar_rows
    )
    return even and not mirrored and _are_distinct(problem, fit)


def _are_distinct(problem: Problem, fit: Fit) -> bool:
    """Whether its columns are no more like the others than chance makes them."""
    (likeness, crowding, _), chance = fit.column_statistics, fit.size / fit.likelihood.count
    if likeness > max(COHERENT, CHANCE_LIKENESS * chance) or crowding > max(CROWDED, 2 * chance):
        return False
    # Chance may have hidden like columns.
    return likeness <= COHERENT or not problem.diagnostics.has_coherent_columns


def is_roomy(problem: Problem, fit: Fit) -> bool:
    roomy = ROOMY * problem.space.unknowns(fit.size) <= fit.likelihood.count
    return roomy or (problem.diagnostics.is_large_and_random and problem.start is None)
