"""Finds the cause of a poor fit, by running the same search on altered problems.

If the readings fit far better with further terms of the instrument, that search takes over. If they
fit far better with other options, that is a fault. The diagnosis then gives advice and changes
nothing, and the distance between the two fits counts as an error of the model.
"""

import math
from collections.abc import Iterable
from functools import partial

from grahtp import metrics
from grahtp._fit.minima import Diagnosis
from grahtp._fit.noise import is_drowned
from grahtp._fit.stepwise import round_cost
from grahtp._problem.detector import FEWEST_NONZERO_READINGS
from grahtp._search import alternatives, centre, terms
from grahtp._search.alternatives import Alternative
from grahtp._search.loop import Search
from grahtp._search.strategies import SMALL
from grahtp._search.strategy import LATE
from grahtp._search.trials import Trial, in_place_of

CHEAP_ROUND = 2e8  # operations
# Of the effort, for a fault that the law of the readings shows. That proves nothing without a fit,
# because a sum of a few speckle patterns has nearly the law of an amplitude.
EVIDENT_SHARE = 0.3


def completed(search: Search) -> Search:
    """Run a search to its end and finish it, or the search with more terms that replaces it.

    It pauses for a diagnosis while it has no answer.
    """
    minima = search.minima
    shares = () if search.problem.lacks_its_object else search.strategy.diagnosed_at
    for share in shares:
        search.run(search.until(partial(_has_fits_after, search, share)))
        if search.is_over:
            break
        if not search.meets_tolerance and (other := diagnose(search, thorough=share >= LATE)):
            return completed(other)
    search.run(search.until())
    is_open = minima.ranked and shares and not minima.diagnosis.advice
    other = check_residuals(search) if is_open else None
    if search.strategy is SMALL and minima.ranked:
        check_units(search)
    return completed(other) if other else search.finish()


def _has_fits_after(search: Search, share: float) -> bool:
    return bool(search.minima.ranked) and search.budget.has_used(share)


def diagnose(search: Search, thorough: bool) -> Search | None:
    """Search the alternatives that the readings point to, or all if `thorough`.

    Return the search that should take over, if the readings need further terms.
    """
    problem = search.problem
    if search.has_sound_fit:
        return decide(search, terms.likely_terms(search))
    if advice := alternatives.evident_fault(problem):
        _conclude(search, Diagnosis(advice, math.inf))
        return None
    found = alternatives.alternatives_to(problem)
    shared = [
        one._replace(share=_share(search, one, thorough))
        for one in found
        if one.term != "background"  # which is among the likely terms
    ]
    if other := decide(search, terms.likely_terms(search, thorough) + shared):
        return other
    # Without a term that the law of the readings shows, the search could find nothing.
    is_needed = found and found[0].is_evident and found[0].term
    if is_needed and not (search.is_over or search.has_sound_fit):
        return in_place_of(search, found[0].build())
    return None


def _share(search: Search, alternative: Alternative, thorough: bool) -> float:
    """Return the share of the effort for which an alternative is searched."""
    if alternative.term in search.tried and not thorough:  # an earlier diagnosis has searched it
        return 0.0
    if alternative.is_evident and not alternative.term:
        return EVIDENT_SHARE
    return search.strategy.diagnosis_share * (thorough or alternative.is_likely)


def check_residuals(search: Search) -> Search | None:
    """Refit the best fit under the alternatives that could account for its residuals.

    A fault may leave a fair fit. So that less time cannot hide it, a sparse refit has no limit.
    Return the search that should take over, if the readings need further terms.
    """
    problem, fit, budget = search.problem, search.minima.best, search.budget
    if search.meets_tolerance or fit.spare_readings <= 0:
        return None
    cheap = problem.prior.sparse and round_cost(budget, fit.size) < CHEAP_ROUND
    has_time = cheap or not search.stop
    lacking = terms.likely_terms(search, thorough=True) if has_time else []
    suspicious = lacking or fit.residuals.are_correlated or not search.verdict.success
    if fit.residuals.are_noise and not suspicious:
        return decide(search, terms.in_place_of_background(search)) if has_time else None
    if advice := alternatives.evident_fault(problem):
        _conclude(search, Diagnosis(advice, math.inf))
        return None
    if not has_time or (suspicious and is_drowned(problem, fit)):
        return None
    if suspicious:
        searches = not (search.stop or search.has_sound_fit or budget.has_used(LATE))
        share = search.strategy.diagnosis_share * searches
        found = [
            one._replace(share=share * (one.is_likely or one.frees_signal))
            for one in alternatives.alternatives_to(problem)
            if (cheap or one.is_likely or not one.changes_units) and one.term != "background"
        ]
        if problem.setup.is_joint and search.has_sound_fit and not cheap:  # each refit is slow
            found = [one for one in found if one.advice == alternatives.COMPLEX]
        return decide(search, lacking + found)
    if cheap or _is_rough(search) or alternatives.hides_imaginary_part(problem):
        return decide(search, alternatives.freer_signals(problem))
    return None


def check_units(search: Search) -> None:
    """Try other units if a small problem's fit is poor. Its readings could prove no other fault."""
    problem, is_biased = search.problem, search.minima.best.residuals.are_correlated
    if len(problem.y) < FEWEST_NONZERO_READINGS or (
        problem.setup.data == "db" and problem.has_negatives
    ):
        return
    if not search.meets_tolerance and (is_biased or not search.verdict.success):
        others = (one for one in alternatives.alternatives_to(problem) if one.changes_units)
        decide(search, [one._replace(share=1.0) for one in others if is_biased or one.is_likely])


def decide(search: Search, options: Iterable[Alternative]) -> Search | None:
    """Try the alternatives, and act on the best one if it fits far better.

    A fault becomes the diagnosis. For a term, return the search that should take over.
    """
    if not (trial := _best_trial(search, list(options))):
        return None
    trial.carry_back()
    if not trial.is_far_better():
        return None
    if trial.alternative.term:
        return terms.without_needless_background(trial).taking_over()
    problem, (_, alternative, other) = search.problem, trial
    found = other.problem.coef(trial.fit.estimate)
    bias = metrics.relative_error(problem.coef(search.minima.best.estimate), found)
    advice = alternative.frees_signal and centre.tilt(problem, found) or alternative.advice
    # Readings that fit exactly without the fault deserve better than an approximation.
    ruled_out = alternative.changes_units or trial.fit.is_exact
    _conclude(search, Diagnosis(advice, math.inf if ruled_out else bias))
    return None


def _best_trial(search: Search, options: list[Alternative]) -> Trial | None:
    """Return the trial with the most evidence. A fault must also beat a fit of all terms."""
    best: Trial | None = None
    for option in options:
        if option.term == "any" and best and terms.is_complete(best.other):
            continue
        trial = Trial.of(search, option)
        # Even if it needs no term, a trial may have found the answer that the search has not.
        if trial and (trial.is_far_better() or (option.term and not search.has_sound_fit)):
            best = trial if not best or trial.fit.evidence > best.fit.evidence else best
        if trial and (trial.fit.is_exact or (option.share and option.is_evident)):
            break
        if best and best.fit.residuals.are_noise and terms.is_complete(best.other):
            break
    if not best or best.alternative.term or best.fit.is_exact:
        return best
    if not terms.may_enter(search.problem) or any(option.term == "any" for option in options):
        return best
    rival = _best_trial(search, [terms.any_terms(search)])
    return rival if rival and rival.fit.evidence > best.fit.evidence else best


def _is_rough(search: Search) -> bool:
    """Return whether the residual or the error of a fit is large enough to hide a part of x."""
    size = max(search.minima.best.regression.residual, search.verdict.budget.error)
    return size > search.minima.criteria.most_error / 2


def _conclude(search: Search, diagnosis: Diagnosis) -> None:
    """Add the diagnosis to the minima. It ends the search unless its effect is small."""
    search.minima.diagnosis = diagnosis
    search.update_verdict()
    search.is_over |= not search.has_sound_fit
