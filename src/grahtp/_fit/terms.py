"""Which terms of the instrument a fit needs.

A term enters by a score test: the whitened residuals are regressed on its derivatives at no effect.
That costs one product with the residuals, so clean readings pay little for it.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import fdtrc

from grahtp._fit import sums
from grahtp._fit.fit import Regression
from grahtp._problem.problem import Problem
from grahtp._problem.terms import (
    Background,
    Blur,
    Instrument,
    Power,
    Reference,
    ReferencePower,
    Term,
)
from grahtp._types import TINY, Array
from grahtp.sensing.protocol import scatter

# The false-alarm rates, which add up to under 1% of clean solves. A background gets most of that,
# because even a faint one shifts x, while the others only add to the noise.
FALSE_ALARMS = {"background": 5e-3, "reference": 1e-4, "power": 1e-4, "blur": 1e-4}
DRIFT_BLOCKS = 8  # of flat readings, whose factors stand for a smooth drift in the quick test
# A term must also gain this share of the chi-squared that x takes from the noise. A smaller one
# moves x by less than its error, and the uncertainty of a large x can imitate it.
NEGLIGIBLE_SHARE = 0.05
# The least excess of chi-squared over its mean that such rates allow, with a margin.
LEAST_EXCESS = {name: -math.log(rate) for name, rate in FALSE_ALARMS.items()}
CONSTANT_COLUMN = 0.95  # a correlation with a constant field
TESTED = tuple(FALSE_ALARMS)


def without_effect(problem: Problem, name: str, modes: int = 1) -> Term:
    """Return the term of this name, with the values at which it changes nothing."""
    if name == "reference":
        return Reference(np.zeros(modes, complex if problem.complex_fields else float))
    if name == "background":
        return Background()
    if name == "power" and problem.setup.measured and problem.setup.terms.reference is not None:
        return ReferencePower(
            problem.known_instrument.with_reference(np.zeros(problem.setup.A.shape[0]))
        )
    return Blur(problem.layouts[0]) if name == "blur" else Power(problem.layouts[1])


def optional_terms(problem: Problem) -> list[str]:
    """Return the names of the tested terms that may enter, and that have a meaning here."""
    terms, diffraction = problem.setup.terms, problem.A.traits.diffraction
    names = [name for name in TESTED if name in terms.optional]
    if diffraction is not None and diffraction.masks is None:  # a pixel of x would do the same
        return [name for name in names if name in ("background", "blur")]
    return [name for name in names if name != "reference" or terms.reference is None]


def identifiable_terms(problem: Problem) -> list[str]:
    """Return the optional terms, without a reference if something simpler would look the same.

    That may be a column of A. Or it may be a background, if each column lights only a few rows.
    """
    names, A = optional_terms(problem), problem.A
    if "reference" in names:
        overlaps = abs(A.backward(np.ones(A.shape[0]))) * A.column_scales
        is_a_column = overlaps.max() > CONSTANT_COLUMN * np.sqrt(A.gains[0]).sum()
        if is_a_column or (problem.prior.sparse and problem.diagnostics.is_heavy_tailed):
            names.remove("reference")
    return names


def significance(name: str, chi_squared: float, degrees: int, fit: Regression) -> float:
    """Return a number that exceeds 1 if a term is significant: its false-alarm rate over the
    p-value of this chi-squared."""
    beyond = chi_squared - NEGLIGIBLE_SHARE * fit.unknowns * fit.likelihood.count / fit.spare
    if not beyond > degrees > 0 or fit.spare <= 2 * degrees:
        return 0.0
    return FALSE_ALARMS[name] / (float(fdtrc(degrees, fit.spare, beyond / degrees)) + TINY)


def lacking_terms(problem: Problem, fit: Regression, beyond_background: bool = False) -> list[str]:
    """Return the optional terms that a plain fit lacks, by one compiled pass over its residuals.

    With `beyond_background`, only what no background could explain is tested. A posterior mean is
    tested on its held-out predictions, because its own shrinkage would pass for a background.
    """
    fields, layout, m = fit.fields, problem.layouts[0], len(problem.y)
    if fields is None:
        x = scatter(fit.estimate.values, fit.estimate.support, problem.space.n)
        fields = np.ascontiguousarray(problem.A.forward(x))
    blocks = min(layout.frames if layout.frames > 1 else DRIFT_BLOCKS, m)
    is_image = len(layout.frame) > 1 and m == layout.size
    has_one = problem.setup.fit_background or beyond_background
    strides = layout.strides if is_image else (1,)
    negligible = 0.0
    if fit.predicted is not None:  # predictions have absorbed neither the noise nor a term
        fit, negligible = fit.held_out, NEGLIGIBLE_SHARE * fit.unknowns
    state = fit.likelihood, fit.intensity, fit.background, has_one
    misfit, *gains = sums.term_scores(*state, fields, blocks, strides)
    degrees, variance = (1, fields.itemsize // 8, blocks - 1, 1), misfit / fit.likelihood.count
    return [
        name
        for name, gain, count in zip(TESTED, gains, degrees, strict=True)
        if gain > (count + LEAST_EXCESS[name]) * variance  # the quick answer
        and _passes(name, gain - negligible * variance, count, misfit, fit)
        and name in optional_terms(problem)
        and not (has_one and name == "background")
    ]


def _passes(name: str, gain: float, degrees: int, misfit: float, fit: Regression) -> bool:
    """Return whether a score test is significant, given the squared residuals that it explains."""
    gain *= fit.likelihood.count / fit.spare  # the rest of x would absorb its share of the term
    level = max(misfit - gain, misfit / fit.spare) / max(fit.spare - degrees, 1)
    return significance(name, gain / (level + TINY), degrees, fit) > 1


def significant_terms(
    problem: Problem, fit: Regression, instrument: Instrument, fields: Array, names: Iterable[str]
) -> list[str]:
    """Return those of the named terms that a fit of any model lacks significantly."""
    new = [without_effect(problem, name, len(fields)) for name in names]
    larger = instrument.with_terms(*new)
    _, whitened, slope = fit.likelihood.linearise(fit.intensity, fit.background)
    rows = np.concatenate([larger.derivatives(fields), [fit.intensity]])
    rows *= slope
    gram, scores, misfit = rows @ rows.T, rows @ whitened, float(whitened @ whitened)
    np.fill_diagonal(gram, gram.diagonal() * (1 + 1e-9) + TINY)
    # The scale of x and the terms in the fit are free, and so are projected out.
    owners = np.array([term.name for term in larger for _ in term.values] + [""])
    free = ~np.isin(owners, [term.name for term in new])
    _, taken, fault = dposv(gram[free][:, free], gram[free])
    if fault:
        return []
    gram, scores = gram - gram[:, free] @ taken, scores - scores[free] @ taken
    found = []
    for term in new:
        own, degrees = owners == term.name, len(term.values)
        _, step, fault = dposv(gram[own][:, own], scores[own])
        if not fault and _passes(term.name, float(step @ scores[own]), degrees, misfit, fit):
            found.append(term.name)
    return found
