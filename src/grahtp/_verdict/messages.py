"""The message of a result: what was found, which check failed, and what to try next."""

from collections.abc import Callable
from typing import Any

import numpy as np

from grahtp._fit.fit import Regression
from grahtp._fit.minima import Minima
from grahtp._fit.noise import is_drowned, is_saturated
from grahtp._problem.budget import PLENTY_OF_READINGS
from grahtp._problem.problem import Problem
from grahtp._result import MESSAGES, Check, Status
from grahtp._types import NO_ROWS, squeezed
from grahtp._verdict.verdict import Verdict

LIMITS = Status.MAX_ITER, Status.MAX_TIME, Status.CALLBACK
MANY_CLIPPED = 0.1  # of the readings
TERMS: dict[str, Callable[[Any], str]] = {
    "background": lambda level: f"a background of {level:.3g}",
    "reference": lambda field: f"a reference field of modulus {np.linalg.norm(field):.3g}",
    "power": lambda factors: (
        f"a power that varies by {np.std(factors):.1%}"
        if np.size(factors) > 1
        else f"a power of {np.mean(factors):.3g} times that of the calibration"
    ),
    "blur": lambda width: f"a blur of {width:.2f} pixels",
    "modes": lambda count: f"{count} incoherent modes",
    "complex": lambda share: f"an imaginary part with {share:.0%} of the energy",
    "distance": lambda change: f"a distance corrected by {max(np.ravel(change), key=abs):+.4g}",
}


def shown_status(verdict: Verdict, minima: Minima, stop: Status | None) -> Status:
    """Return the reason for stopping, unless the verdict says more."""
    status = verdict.status
    if stop is None or stop is Status.CONVERGED or minima.answer.is_exact:
        return status
    if stop is Status.MAX_TIME and verdict.explains and status is not Status.NO_FIT:
        return status
    return status if status is Status.UNDERDETERMINED and stop not in LIMITS else stop


def message(
    problem: Problem, minima: Minima, verdict: Verdict, status: Status, more: str
) -> list[str]:
    """Return the sentences on the verdict. `more` is the kind of further search to suggest."""
    said = [MESSAGES[status]] if status is not verdict.status else []
    if verdict.success:
        said.append(_of_success(minima, verdict))
    else:
        check = next(check for check in verdict.checks if not check.passed)
        said.append(f"The {check.name} check failed.")
        if advice := minima.diagnosis.advice:
            return [*said, MESSAGES[Status.MODEL_ERROR], advice]
        said.append(_of_failure(problem, minima, verdict, check, more))
    return [*said, minima.diagnosis.advice] if minima.diagnosis.advice else said


def of_terms(fitted: dict[str, Any]) -> str:
    """Return a sentence on the terms of the instrument that were fitted."""
    *others, last = (TERMS[name](value) for name, value in fitted.items())
    return f"The fit includes {', '.join(others)}{' and ' * bool(others)}{last}."


def of_readings(problem: Problem, fit: Regression) -> list[str]:
    """Return the sentences on the readings that were set aside."""
    aside, said = fit.likelihood.aside, []
    top = np.intersect1d(aside, problem.at_ceiling) if is_saturated(problem, fit) else NO_ROWS
    bottom = np.intersect1d(aside, problem.at_floor)
    if len(top):
        count, ceiling = len(problem.at_ceiling), problem.raw.max()
        said.append(f"{count} readings are clipped at {ceiling:.6g}, and count only as bounds.")
    if len(bottom):
        count, floor = len(problem.at_floor), problem.raw.min()
        said.append(f"{count} readings are at a floor of {floor:.6g}, and count only as bounds.")
    if count := len(problem.markers):
        said.append(f"{count} negative reading{' marks' if count == 1 else 's mark'} a gap.")
    if others := len(aside) - len(top) - len(bottom):
        said.append(f"{others} reading{' was' if others == 1 else 's were'} set aside as outliers.")
    return said


def _of_success(minima: Minima, verdict: Verdict) -> str:
    if verdict.status is Status.NOISE_FLOOR and minima.answer.residuals.are_correlated:
        return "The estimate fits the data but for a part that is not noise."
    if verdict.status is Status.APPROXIMATION and minima.criteria.truncates:
        return "A run has settled on a crystal."
    return MESSAGES[verdict.status]


def _of_failure(problem: Problem, minima: Minima, verdict: Verdict, check: Check, more: str) -> str:
    fit, value, limit = minima.answer, check.statistic, check.limit
    if verdict.status is Status.SPARSITY_LIMIT:
        return MESSAGES[verdict.status]
    if check.name == "identifiability":
        return _what_is_open(problem)
    if check.name == "noise":
        if value * problem.exact**2 > fit.regression.residual**2:
            residual = fit.regression.residual
            return f"The stated noise demands an exact fit, but the residual is {residual:.2g}."
        cause = "an error of the model" + ("" if verdict.explains else ", or a false minimum,")
        return f"The reduced chi-squared is {value:.3g}, so {cause} adds to the stated noise."
    if check.name == "reproducibility" and minima.best.is_exact:
        return "The fit is exact, but the search for other exact fits was cut short."
    if check.name == "reproducibility":
        return (
            f"The estimate may be a false minimum: {value:.0f} of {len(minima.starts)} starts "
            f"reached it, and {limit:.0f} must. Try {more}."
        )
    if check.name == "accuracy" and verdict.budget.truncation > limit**2:
        away = verdict.budget.truncation**0.5
        return f"A better fit lies about {away:.2g} away, relative to x; try {more}."
    if check.name == "accuracy" and problem.exact < fit.regression.residual <= problem.tol:
        return f"The fit stopped at tol, which leaves an error of about {value:.0%}; lower that."
    if check.name == "accuracy":
        cause = "Other fits are nearly as likely, which leaves"
        if verdict.budget.competing < max(verdict.budget):
            cause = "The noise leaves" if fit.residuals.are_noise else "The misfit leaves"
        return (
            f"{cause} x too uncertain: expect an error of about {value:.0%}. "
            "More or cleaner readings would help."
        )
    if verdict.explains:
        error = verdict.budget.error
        agreed = f" Independent starts agree on this x, which may be {error:.0%} off or more."
        return MESSAGES[Status.MODEL_ERROR] + agreed * ("reproducibility" not in verdict.failed)
    return f"{MESSAGES[Status.NO_FIT]} {_likeliest_cause(problem, minima, more)}"


def _what_is_open(problem: Problem) -> str:
    if problem.prior.sparse:
        return MESSAGES[Status.UNDERDETERMINED]
    unknowns, count = problem.space.unknowns(problem.space.n), len(problem.y)
    why = f"{count} readings cannot fix {unknowns} real unknowns"
    if problem.spectrum is not None and len(squeezed(problem.space.shape)) == 1:
        why = "in one dimension, many objects share a Fourier pattern"
    elif count > unknowns:
        why = "other signals fit as well, as when A has dependent rows or columns"
    return f"The readings leave x open: {why}. Take more, or give a support or a stronger prior."


def _likeliest_cause(problem: Problem, minima: Minima, more: str) -> str:
    """Return what the readings show of why nothing fits, where no refit has proved a fault."""
    m, spectrum = len(problem.y), problem.spectrum
    if minima.criteria.truncates:
        return "No run has settled on a crystal. A longer max_time may help, or another s."
    if problem.prior.sparse and spectrum is not None and spectrum.shows_an_object:
        return 'The pattern seems to be that of an extended object; try prior="compact".'
    if problem.lacks_its_object:
        return (
            "Neighbouring readings are unrelated, as in noise. An object that is surrounded by "
            "empty space would give speckles of several pixels."
        )
    if minima.answer.residuals.predictable == 1:
        return (
            "The readings seem free of noise, so only an exact fit will do. If they were averaged "
            f"or copied, state their noise with sigma or noise; if not, try {more}."
        )
    if is_drowned(problem, minima.answer):
        return "The noise drowns the signal. More photons, or more readings, would help."
    if len(problem.at_ceiling) > MANY_CLIPPED * m:
        return f"{len(problem.at_ceiling)} readings are clipped; lower the exposure."
    unknowns = problem.space.unknowns(problem.limit or 0)
    if unknowns and m >= PLENTY_OF_READINGS * unknowns and minima.work == float("inf"):
        return f"No fault was proved, but {m} readings are plenty for {problem.limit} nonzeros."
    return (
        f"No fault was proved. More readings may help, or {more}. No test can show readings that "
        "are out of order."
    )
