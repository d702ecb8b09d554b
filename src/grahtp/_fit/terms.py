"""Which terms of the instrument a fit needs.

A term enters by a score test: the whitened residuals are regressed on its derivatives at no effect.
That costs one product with the residuals, so clean readings pay little for it.
"""

from collections.abc import Iterable

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.special import fdtrc

from grahtp._fit.fit import Regression
from grahtp._problem.problem import Problem
from grahtp._problem.terms import Background, Blur, Instrument, Power, Reference, Term
from grahtp._types import TINY, Array
from grahtp.sensing.cache import most_stored
from grahtp.sensing.protocol import scatter

TERM_FALSE_ALARM = 1.5e-3  # for each of four terms, so that one enters under 1% of clean solves
# A term must also gain this share of the chi-squared that x takes from the noise. A smaller one
# moves x by less than its error, and the uncertainty of a large x can imitate it.
NEGLIGIBLE_SHARE = 0.05
CONSTANT_COLUMN = 0.95  # a correlation with a constant field
TESTED = "background", "reference", "power", "blur"


def without_effect(problem: Problem, name: str, modes: int = 1) -> Term:
    """Return the term of this name, with the values at which it changes nothing."""
    if name == "reference":
        return Reference(np.zeros(modes, complex if problem.complex_fields else float))
    if name == "background":
        return Background()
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
        sums = abs(A.backward(np.ones(A.shape[0]))) * A.column_scales
        is_a_column = sums.max() > CONSTANT_COLUMN * np.sqrt(A.gains[0]).sum()
        if is_a_column or (problem.prior.sparse and problem.diagnostics.is_heavy_tailed):
            names.remove("reference")
    return names


def chance_of(chi_squared: float, degrees: int, fit: Regression) -> float:
    """Return how often noise would give a term with so many unknowns this chi-squared."""
    beyond = chi_squared - NEGLIGIBLE_SHARE * fit.unknowns * fit.likelihood.count / fit.spare
    return float(fdtrc(degrees, fit.spare, beyond / degrees)) if beyond > 0 else 1.0


def lacking_terms(problem: Problem, fit: Regression, names: Iterable[str]) -> list[str]:
    """Return `significant_terms` for the fit of any estimator."""
    A, (support, values) = problem.setup.A, fit.estimate
    if problem.prior.sparse and len(support) <= most_stored(A):
        fields = A.columns(support) @ values
    else:
        fields = A.forward(scatter(values, support, problem.space.n))
    instrument = problem.known_instrument.with_terms(*fit.terms.fitted.values())
    return significant_terms(problem, fit, instrument, fields[None], names)


def significant_terms(
    problem: Problem, fit: Regression, instrument: Instrument, fields: Array, names: Iterable[str]
) -> list[str]:
    """Return those of the named terms that a fit lacks significantly, the surest first."""
    new = [without_effect(problem, name, len(fields)) for name in names]
    larger = instrument.with_terms(*new)
    _, whitened, slope = fit.likelihood.linearise(fit.intensity, fit.background)
    rows = np.concatenate([larger.derivatives(fields), [fit.intensity]])
    rows *= slope
    gram, scores, misfit = rows @ rows.T, rows @ whitened, whitened @ whitened
    gram.flat[:: len(gram) + 1] *= 1 + 1e-9
    # The scale of x and the terms in the fit are free, and so are projected out.
    owners = np.array([term.name for term in larger for _ in term.values] + [""])
    free = ~np.isin(owners, [term.name for term in new])
    taken = dposv(gram[free][:, free] + TINY, gram[free])[1]
    gram, scores = gram - gram[:, free] @ taken, scores - scores[free] @ taken
    found = []
    for term in new:
        own, degrees = owners == term.name, len(term.values)
        _, step, fault = dposv(gram[own][:, own], scores[own])
        gain = 0.0 if fault else float(step @ scores[own])
        # The rest of x would absorb its share of the derivative.
        gain *= fit.likelihood.count / fit.spare
        level = max(misfit - gain, misfit / fit.spare) / max(fit.spare - degrees, 1)
        if (
            fit.spare > 2 * degrees
            and chance_of(gain / (level + TINY), degrees, fit) < TERM_FALSE_ALARM
        ):
            found.append((degrees * level - gain, term.name))
    return [name for _, name in sorted(found)]
