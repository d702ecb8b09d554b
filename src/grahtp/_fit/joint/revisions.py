"""The changes to the terms of a joint regression. Each returns None if it would change nothing."""

from collections.abc import Sequence

from grahtp._fit.joint.jacobian import STEP_GAIN
from grahtp._fit.joint.point import Point
from grahtp._fit.joint.uncertainty import Uncertainty
from grahtp._fit.terms import significance, significant_terms, without_effect


def with_more_terms(point: Point, names: Sequence[str]) -> Point | None:
    """Return the point with those of the named terms whose score test is significant."""
    problem, instrument = point.problem, point.instrument
    names = [name for name in names if name not in instrument.fitted]
    if not names or point.residual <= max(problem.exact, problem.tol):
        return None
    names = significant_terms(problem, point.regression(), instrument, point.fields, names)
    new = [without_effect(problem, name, len(point.modes)) for name in names]
    return point.but(instrument=instrument.with_terms(*new)) if new else None


def with_one_term_less(point: Point) -> Point | None:
    """Return the point without its least significant term, unless that is needed or was forced."""
    terms, found = point.instrument.fitted, point.regression()
    if not (names := sorted(terms.keys() - point.problem.setup.terms.forced)):
        return None
    rises = Uncertainty(point, STEP_GAIN).chi_squared()
    significances = {
        name: significance(name, rises[name] / point.variance, len(terms[name].values), found)
        * terms[name].is_physical
        for name in names
    }
    # Of terms that mask each other, a background is the simplest, and so leaves last.
    weakest = min(names, key=lambda name: (significances[name], name == "background"))
    if significances[weakest] > 1:
        return None
    return point.but(instrument=point.instrument.without(weakest))
