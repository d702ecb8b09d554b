"""Which terms of the instrument a search should try.

Every estimator can fit a background, and a complex signal is a problem like any other. All other
terms take the joint regression, which adds and drops them itself.
"""

import math

from grahtp import _core
from grahtp._fit.fit import Fit
from grahtp._fit.joint import modes
from grahtp._fit.noise import likeliest
from grahtp._fit.terms import FALSE_ALARMS, lacking_terms
from grahtp._problem import detector
from grahtp._problem.problem import Problem
from grahtp._search.alternatives import Alternative, altered, freer_signals
from grahtp._search.loop import Search
from grahtp._search.strategies import OBJECT
from grahtp._search.strategy import MIDDLE
from grahtp._search.trials import Trial

# Coherent light has dark readings: in speckle, the darkest are under 0.03 of the median.
LOW_CONTRAST = 0.1
OUTDATED_EVIDENCE = 1.1  # the factor by which the best fit must gain for terms to be tried again


def likely_terms(search: Search, thorough: bool = False) -> list[Alternative]:
    """Return the problems with further terms that the best fit or the readings point to.

    A large term leaves no fit to test. So after a failure, all terms are tried if the readings have
    a low contrast, or if the diagnosis is `thorough`.
    """
    problem, fit = search.problem, search.minima.best
    if not may_enter(problem) or search.meets_tolerance:
        return []
    lacking = _lacking(search) if fit.size and fit.regression.misfit < math.inf else []
    if "background" in lacking and not thorough and _needs_further_starts(search):
        # Signal that the fit misses would pass the tests for a background and for a blur.
        lacking = lacking_terms(problem, fit.regression, beyond_background=True)
    sound, are_noise = search.has_sound_fit, fit.residuals.are_noise
    if sound and are_noise and not (lacking or fit.regression.background):  # the quick answer
        return []
    # Even a sound fit may imitate a background, as one bright pixel of an object does.
    may_imitate = not are_noise and _core.extremes(problem.y)[0] > 0
    low_contrast = (may_imitate or not sound) and _has_low_contrast(problem)
    failed = not sound or not (are_noise or search.verdict.success)
    try_all, found = (low_contrast and not sound) or (thorough and failed), []
    is_optional = "background" in problem.setup.terms.optional and not problem.setup.fit_background
    if is_optional and (lacking == ["background"] or low_contrast or try_all):
        found.append(_with_share(search, altered(problem, "", fit_background=True), "background"))
    if {*lacking} - {"background"} or try_all or modes.may_lack_one(problem, fit.regression):
        found.append(any_terms(search))
    # A second trial from much the same fit would end the same way.
    return [one for one in found if search.tried.get(one.term, -math.inf) < _outdated_below(fit)]


def _needs_further_starts(search: Search) -> bool:
    """Return whether the best fit may be a false minimum, and the search has so far cost less than
    one with further terms would."""
    misses_signal = bool({"evidence", "missing_signal"} & {*search.verdict.failed})
    is_early = MIDDLE in search.strategy.diagnosed_at and not search.budget.has_used(MIDDLE)
    return misses_signal and is_early and not search.is_over


def _outdated_below(fit: Fit) -> float:
    return max(fit.evidence, 0.0) / OUTDATED_EVIDENCE


def any_terms(search: Search) -> Alternative:
    """Return the problem for the joint regression, which finds out which terms it needs."""
    forced = "background" in search.problem.setup.terms.forced
    return _with_share(
        search, altered(search.problem, "", is_joint=True, fit_background=forced), "any"
    )


def in_place_of_background(search: Search) -> list[Alternative]:
    """Return the complex problem, if the best fit's background may be an imaginary part.

    Behind a real A, such a part adds its intensity to that of the real part.
    """
    problem, setup = search.problem, search.problem.setup
    if search.minima.best.regression.background <= 0 or problem.A.is_complex:
        return []
    forced = "background" in setup.terms.forced
    plain = altered(problem, "", real=False, fit_background=forced).build
    return [one._replace(build=plain) for one in freer_signals(problem) if one.term == "complex"]


def may_enter(problem: Problem) -> bool:
    """Return whether the problem could be replaced by one with more terms."""
    terms = problem.setup.terms
    return bool(terms.optional) and not (problem.setup.is_joint or terms.has_only_modes)


def is_complete(search: Search) -> bool:
    """Return whether the best fit of a search points to no further term."""
    return search.has_sound_fit and not likely_terms(search)


def without_needless_background(trial: Trial) -> Trial:
    """Return the trial of a complex signal without a background, if that only stood in for it."""
    other, setup = trial.other, trial.other.problem.setup
    entered = setup.fit_background and "background" not in setup.terms.forced
    if not (entered and trial.alternative.term == "complex"):
        return trial
    plain = Trial.of(other, altered(other.problem, "", fit_background=False))
    return trial._replace(other=plain.other) if plain and is_complete(plain.other) else trial


def _lacking(search: Search) -> list[str]:
    problem, found = search.problem, search.minima.best.regression
    if search.strategy is OBJECT:  # whose fits have no noise model yet
        found = found._replace(likelihood=likeliest(problem, found, found.likelihood.aside)[0])
    return lacking_terms(problem, found)


def _with_share(search: Search, alternative: Alternative, term: str) -> Alternative:
    return alternative._replace(term=term, share=search.strategy.term_share * (not search.stop))


def _has_low_contrast(problem: Problem) -> bool:
    even = problem.y if problem.has_equal_gains else problem.y / problem.energies
    # Among few readings, speckle lacks dark ones by chance. That is a false alarm.
    by_chance = -math.log2(FALSE_ALARMS["background"]) / len(even)
    return detector.darkest(even) > max(LOW_CONTRAST, by_chance) * detector.quantile(even, 0.5) > 0
