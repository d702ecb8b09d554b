"""From an outcome to a `Result`, in the user's units."""

import math

import numpy as np

from grahtp._fit import error_bars
from grahtp._fit.advice import message, turned_dense
from grahtp._fit.finish import feasible, is_feasible
from grahtp._fit.fit import Agreement, Candidate, Fit
from grahtp._fit.outcome import Outcome
from grahtp._fit.remainder import Remainder, reduced_chi_squared
from grahtp._fit.symmetries import symmetries
from grahtp._problem.monitor import Monitor
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._problem.setup import Setup
from grahtp._problem.stated import NEPERS
from grahtp._result import HISTORY, MESSAGES, NoiseReport, Result, Status
from grahtp._types import NO_ROWS, Array, norm

NO_NOISE, CONVERGED = NoiseReport("none"), MESSAGES[Status.CONVERGED]


def report(problem: Problem, outcome: Outcome, monitor: Monitor, published: bool) -> Result:
    answer, verdict, status = outcome.answer, outcome.verdict, outcome.status
    setup, (error, errors) = problem.setup, verdict.uncertainty
    coef = problem.coef(answer.estimate)
    x = setup.signal(coef)
    support, stderr = error_bars.of_exact(coef, error if error < math.inf else math.nan)
    if errors is not None:
        places, within = answer.estimate.support, setup.support
        stderr[places if within is None else within[places]] = errors * math.sqrt(problem.unit)
    background, aside, names = 0.0, NO_ROWS, []
    noise = NO_NOISE if verdict.exact else None
    if problem.A.traits.diffraction or not (setup.given.is_complex or x.dtype.kind == "f"):
        names = symmetries(problem, answer.estimate, x, error)
    if isinstance(answer, Fit):
        background, aside = answer.background * problem.unit, answer.likelihood.aside
        rivals = answer.freest.rivals
        names += [rival.name or "twin" for rival in rivals if rival.name or rival.is_serious]
        if verdict.explains and answer.size != problem.limit and not problem.A.column_scales.all():
            names.append("unseen")
        if not verdict.exact or problem.stated is not None:
            noise = _noise(problem, answer, verdict.left)
    ambiguities = tuple(dict.fromkeys(names)) if names else ()
    said = CONVERGED
    if (
        names
        or len(aside)
        or not (verdict.success and verdict.exact)
        or turned_dense(problem, answer)
    ):
        said = message(problem, outcome, noise, ambiguities, published)
    fields = {
        "x": x,
        "coef": coef,
        "support": support,
        "success": bool(verdict.success),
        "status": status,
        "message": said,
        "residual": float(answer.residual),
        "nit": monitor.iterations,
        "history": monitor.table(),
        "background": background,
        "outliers": aside if problem.rows is None else problem.rows[aside],
        "stderr": stderr,
        "expected_error": error,
        "noise": noise,
        "ambiguities": ambiguities,
        "reconstructions": _reconstructions(problem, answer, coef),
    }
    result = object.__new__(Result)  # a frozen dataclass would set its fields slowly, one by one
    object.__setattr__(result, "__dict__", fields)
    return result


def unjudged(setup: Setup, status: Status, detail: str, monitor: Monitor | None = None) -> Result:
    """The result of a frame that came to no verdict: its best estimate, or zeros."""
    coef, residual = np.zeros(setup.n, float if setup.real else complex), math.inf
    if monitor is not None:
        problem, best, residual = monitor.problem, monitor.best, 1.0
        if best is not None and len(best.support):
            as_it_is = not problem.prior.sparse or is_feasible(problem, best)
            best, residual = (best, monitor.best_residual) if as_it_is else feasible(problem, best)
            coef = problem.coef(best)
    history = np.recarray(0, HISTORY) if monitor is None else monitor.table()
    support, stderr = error_bars.of_exact(coef, math.nan)
    said = f"{MESSAGES[status]} {detail}"
    found = setup.signal(coef), coef, support, False, status, said, float(residual)
    return Result(*found, len(history), history, 0.0, NO_ROWS, stderr, math.inf)


def _reconstructions(problem: Problem, answer: Fit | Candidate, coef: Array) -> Array | None:
    if not (isinstance(answer, Fit) and isinstance(answer.phasing, Agreement) and answer.size):
        return None
    (support, values), within = answer.estimate, problem.setup.support
    places = support if within is None else within[support]
    copies = np.zeros((len(answer.phasing.copies), len(coef)), coef.dtype)
    copies[:, places] = answer.phasing.copies * (np.vdot(values, coef[places]) / norm(values) ** 2)
    return np.stack([problem.setup.signal(copy) for copy in copies])


def _noise(problem: Problem, fit: Fit, left: Remainder | None) -> NoiseReport:
    if problem.stated is not None and not fit.likelihood.level:  # it never came near
        fit, left = fit._replace(likelihood=problem.stated.without(fit.likelihood.aside)), None
    likelihood, unit, chi_squared = fit.likelihood, problem.unit, None
    level = likelihood.level
    if level:
        own = left is not None and fit.relaxed is None
        chi_squared = left.chi_squared if left and own else reduced_chi_squared(problem, fit)
    else:
        level = fit.misfit / fit.spare(problem.space)
    if likelihood.weights is not None:
        used = likelihood.weights[likelihood.weights > 0]
        level *= float(np.mean(1 / used[used > 1e-20 * used.max()]))
    if likelihood.kind is Noise.POISSON:
        return NoiseReport("poisson", level * unit, "intensity", chi_squared)
    units, scale = "amplitude", math.sqrt(unit)
    if likelihood.kind is Noise.INTENSITY:
        units, scale = "intensity", unit
    elif likelihood.kind is Noise.DECIBEL:
        units, scale = "db", 1 / NEPERS
    return NoiseReport("gaussian", math.sqrt(level) * scale, units, chi_squared)
