"""Turns a finished search into a `Result`, in the user's units."""

import math
from typing import Any

import numpy as np

from grahtp import _core
from grahtp._fit import error_bars
from grahtp._fit.fit import Fit, Landscape, Regression
from grahtp._fit.minima import DISTINCT
from grahtp._fit.residuals import reduced_chi_squared
from grahtp._fit.stepwise import feasible, is_feasible
from grahtp._fit.symmetries import symmetries
from grahtp._problem.monitor import Monitor
from grahtp._problem.noise_model import Noise
from grahtp._problem.problem import Problem
from grahtp._problem.setup import Setup
from grahtp._problem.specification import TERMS
from grahtp._problem.stated import NEPERS
from grahtp._result import HISTORY, MESSAGES, NoiseReport, Result, Status
from grahtp._search.loop import Search
from grahtp._types import NO_ROWS, TINY, Array, norm, phase
from grahtp._verdict import messages
from grahtp._verdict.error_budget import standard_errors
from grahtp._verdict.verdict import WITHOUT_A_FIT
from grahtp.priors import Wavefront
from grahtp.sensing.protocol import ROUND_OFF, scatter

NO_NOISE, CONVERGED = NoiseReport("none"), MESSAGES[Status.CONVERGED]
SERIOUS_ODDS = 0.1  # from which a distinct rival is named as a twin


def report(search: Search, monitor: Monitor, more: str = "") -> Result:
    """Return the result. `more` replaces the strategy's suggestion for a failure."""
    problem, minima, verdict = search.problem, search.minima, search.verdict
    setup, fit, found = problem.setup, minima.answer, minima.answer.regression
    coef = problem.coef(found.estimate)
    x, error = setup.signal(coef), verdict.budget.error if verdict.explains else math.inf
    support, stderr = error_bars.of_exact(coef, error if error < math.inf else math.nan)
    ambiguities: tuple[str, ...] = ()
    noise: NoiseReport | None = NO_NOISE
    fitted, modes = dict[str, Any](), None
    status, aside, said = verdict.status, NO_ROWS, CONVERGED
    plain = setup.basis is None and not setup.fit_background
    if not (minima.is_plainly_exact and verdict.success and plain):
        if (
            verdict.explains
            and (errors := standard_errors(problem, minima, verdict.budget)) is not None
        ):
            stderr[_places(problem, fit)] = errors * math.sqrt(problem.unit)
        status, aside = messages.shown_status(verdict, minima, search.stop), found.likelihood.aside
        ambiguities, noise = _ambiguities(search, x, error), _noise(problem, fit)
        fitted, modes = _instrument(problem, found, coef)
        said = _message(search, status, ambiguities, fitted, more or search.strategy.more)
    copies = search.estimator.reconstructions if fit.size else None
    if isinstance(setup.prior, Wavefront):
        coef, stderr = search.estimator.parameters or _unknown_terms(setup.prior)
        support, stderr = np.flatnonzero(coef), stderr if verdict.explains else stderr * math.nan
    fields = {
        "x": x,
        "coef": coef,
        "support": support,
        "success": verdict.success,
        "status": status,
        "message": said,
        "residual": float(found.residual),
        "nit": monitor.iterations,
        "history": monitor.table(),
        "background": found.background * problem.unit,
        "outliers": aside
        if problem.rows is None
        else np.union1d(problem.rows[aside], problem.markers),
        "stderr": stderr,
        "expected_error": error,
        "noise": noise,
        "ambiguities": ambiguities,
        "reconstructions": None if copies is None else _reconstructions(problem, fit, copies, coef),
        "checks": verdict.checks,
        "strategy": search.strategy.name,
        "fitted": fitted,
        "modes": modes,
    }
    result = object.__new__(Result)  # a frozen dataclass would set its fields slowly, one by one
    object.__setattr__(result, "__dict__", fields)
    return result


def unjudged(
    setup: Setup, strategy: str, status: Status, detail: str, monitor: Monitor | None = None
) -> Result:
    """Return the result of a frame that came to no fit, with its best estimate or with zeros."""
    coef, residual = np.zeros(setup.n, float if setup.real else complex), math.inf
    if monitor is not None:
        problem, best, residual = monitor.problem, monitor.best, 1.0
        if best is not None and len(best.support):
            residual = monitor.best_residual
            if problem.prior.sparse and not is_feasible(problem, best):
                allowed = feasible(problem, best)
                best, residual = allowed.estimate, allowed.residual
            coef = problem.coef(best)
    history = np.recarray(0, HISTORY) if monitor is None else monitor.table()
    support, stderr = error_bars.of_exact(coef, math.nan)
    said = f"{MESSAGES[status]} {detail.rstrip('.')}. Without a fit, the evidence check failed."
    x = setup.signal(coef)
    if isinstance(setup.prior, Wavefront):
        (coef, stderr), support = _unknown_terms(setup.prior), NO_ROWS
    found = x, coef, support, False, status, said, float(residual)
    rest = len(history), history, 0.0, NO_ROWS, stderr, math.inf
    return Result(*found, *rest, checks=WITHOUT_A_FIT, strategy=strategy)


def _unknown_terms(prior: Wavefront) -> tuple[Array, Array]:
    """Return the coefficients and errors of a wavefront that was not fitted."""
    return np.zeros(prior.terms), np.full(prior.terms, math.nan)


def _places(problem: Problem, fit: Fit) -> Array:
    """Return where the entries of a fit stand in `coef`."""
    within = problem.setup.support
    return fit.estimate.support if within is None else within[fit.estimate.support]


def _instrument(
    problem: Problem, fit: Regression, coef: Array
) -> tuple[dict[str, Any], Array | None]:
    """Return the fitted terms and the modes, in the user's units and with the phase of `coef`."""
    setup, (support, values), modes = problem.setup, fit.estimate, None
    by_default = not (setup.signal_is_given or setup.has_complex_fields)
    is_freed = not setup.real and (by_default or "complex" in setup.terms.forced)
    has_terms = setup.is_joint or setup.fit_background or fit.background or fit.instrument
    if not (is_freed or has_terms):  # the quick answer
        return {}, None
    fitted: dict[str, Any] = {"background": 0.0} if setup.fit_background else {}
    fitted |= {name: term.reported(problem.unit) for name, term in fit.terms.fitted.items()}
    if "reference" in fitted or fit.modes is not None:
        places = support if setup.support is None else setup.support[support]
        turn = phase(np.array(np.vdot(values, coef[places]))).item() or 1.0
    if "reference" in fitted:
        fitted["reference"] *= turn
    if fit.modes is not None:
        others = scatter(fit.modes[1:] * (turn * math.sqrt(problem.unit)), places, setup.n)
        modes = np.stack([setup.signal(mode) for mode in (coef, *others)])
        fitted["modes"] = len(modes)
    if is_freed:
        fitted["complex"] = float(1 - abs(coef @ coef) / (norm(coef) ** 2 + TINY)) / 2
    return {name: fitted[name] for name in TERMS if name in fitted}, modes


def _message(
    search: Search, status: Status, ambiguities: tuple[str, ...], fitted: dict[str, Any], more: str
) -> str:
    problem, minima, verdict = search.problem, search.minima, search.verdict
    said = messages.message(problem, minima, verdict, status, more)
    if verdict.explains or status is Status.SPARSITY_LIMIT:
        said += search.estimator.notes
    said += [*search.notes, messages.of_terms(fitted)] if fitted else search.notes
    if len(minima.answer.regression.likelihood.aside) or len(problem.markers):
        said += messages.of_readings(problem, minima.answer.regression)
    if ambiguities and verdict.explains:
        said.append(f"Other signals fit as well: {', '.join(ambiguities)}.")
    return " ".join(said)


def _ambiguities(search: Search, x: Array, error: float) -> tuple[str, ...]:
    problem, fit = search.problem, search.minima.answer
    has_symmetries = problem.A.traits.diffraction or x.dtype.kind == "c"
    names = symmetries(problem, fit.estimate, x, error) if has_symmetries else []
    for rival in search.minima.rivals():
        if rival.name or (rival.odds > SERIOUS_ODDS and rival.distance > DISTINCT):
            names.append(rival.name or "twin")
    if fit.regression.modes is not None:
        names.append("mixing")
    has_room = fit.size not in (0, problem.limit) and fit.landscape is not Landscape.UNIQUE
    has_room &= search.estimator.parameters is None
    if search.verdict.explains and has_room and not problem.A.column_scales.all():
        names.append("unseen")
    return tuple(dict.fromkeys(names))


def _reconstructions(problem: Problem, fit: Fit, values: Array, coef: Array) -> Array:
    places, mean = _places(problem, fit), fit.estimate.values
    copies = np.zeros((len(values), len(coef)), coef.dtype)
    copies[:, places] = values * (np.vdot(mean, coef[places]) / norm(mean) ** 2)
    return np.stack([problem.setup.signal(copy) for copy in copies])


def _noise(problem: Problem, fit: Fit) -> NoiseReport | None:
    """Return the noise model of the answer, in the user's units."""
    found, chi_squared = fit.regression, None
    if fit.is_exact and (problem.stated is None or fit.errors.variances is None):
        return NO_NOISE
    if found.misfit == math.inf:
        return None
    if problem.stated is not None and not found.likelihood.level:  # it never came near
        found = found._replace(likelihood=problem.stated.without(found.likelihood.aside))
    likelihood, unit = found.likelihood, problem.unit
    level = likelihood.level or found.misfit / found.spare
    if likelihood.level:
        own = 0.0 if fit.errors.truncation else fit.residuals.chi_squared
        chi_squared = own or reduced_chi_squared(problem, found)
    if likelihood.weights is not None:
        used = likelihood.weights[
            likelihood.weights > ROUND_OFF * _core.extremes(likelihood.weights)[1]
        ]
        level *= _core.moments(1 / used)[0]
    if likelihood.kind is Noise.POISSON and likelihood.is_fading:
        return NoiseReport("gaussian", math.sqrt(level * likelihood.fading) / NEPERS, "db")
    if likelihood.kind is Noise.POISSON:
        floor = float(np.mean(likelihood.offset)) + found.background if likelihood.fading else 0.0
        gain = level * (1 + 2 * likelihood.fading * floor)  # the variance's slope at no intensity
        return NoiseReport("poisson", gain * unit, "intensity", chi_squared)
    units, scale = "amplitude", math.sqrt(unit)
    if likelihood.kind is Noise.INTENSITY:
        units, scale = "intensity", unit
    elif likelihood.kind is Noise.DECIBEL:
        units, scale = "db", 1 / NEPERS
    return NoiseReport("gaussian", math.sqrt(level) * scale, units, chi_squared)
