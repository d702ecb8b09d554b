"""The problems that the user may have meant instead: other units, a background, a freer signal.

The distribution of the readings may make one likely. diagnosis.py proves it by a fit.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import erf, kolmogi

from grahtp._problem import detector
from grahtp._problem.problem import Problem
from grahtp._search.centre import misplaced_centre
from grahtp._types import Array, power
from grahtp.priors import Dense
from grahtp.sensing.protocol import ROUND_OFF

# Kolmogorov's distances from speckle, times the root of the count, that chance seldom exceeds.
UNLIKE_SPECKLE, LIKE_SPECKLE = kolmogi(1e-4), kolmogi(1e-3)
CLOSER = 0.6  # an alternative must bring the readings this much closer to speckle

INVERTED = "weights leaves out most readings; it must be 0 for the bad ones and 1 for the good."
UNITS = {
    "amplitude": 'y seems to hold amplitudes |Ax|; pass data="amplitude".',
    "intensity": 'y seems to hold intensities |Ax|^2; pass data="intensity".',
    "db": 'y seems to be in decibels; pass data="db".',
}
BACKGROUND = 'y seems to have a background; give it as background, or pass fit="background".'
COMPLEX = 'x seems to be complex; pass signal="complex".'
SIGNED = 'x seems to have entries of both signs; pass signal="real".'
OUTSIDE = "x seems to have entries outside the support; widen that."
MOST_DECIBELS, LEAST_DECIBEL_RANGE = 300, 10
MOST_LEVEL_RATIO = 1.3  # between a reference and an empty field, that a background could explain


class Alternative(NamedTuple):
    advice: str
    build: Callable[[], Problem]
    is_likely: bool = False  # the readings look more like speckle under it
    is_evident: bool = False  # A must give speckle, and the readings are speckle only under it
    frees_signal: bool = False  # it frees a part of x, whose intensity would pass for noise
    changes_units: bool = False
    share: float = 0.0  # of the effort, for which it is searched beyond a refit of the best fit
    # The solver may switch to the problem if this is "background", "complex" or "any" terms.
    term: str = ""


def evident_fault(problem: Problem) -> str:
    """Return advice on a fault that needs no fit to prove it, or an empty string."""
    if problem.rows is not None and problem.sees_only_a_gap:
        return INVERTED
    linear = problem.setup.data != "db" and not problem.setup.fit_background
    if linear and problem.unit and problem.raw.max() <= 0:
        return "No reading is positive, so " + UNITS["db"]
    corrects_centre = problem.prior.family == "object"
    return "" if corrects_centre else misplaced_centre(problem)


def misjudged_reference(problem: Problem) -> str:
    """Return advice if a hologram's empty field is far from the intensity of its reference."""
    if (reference := problem.setup.terms.reference) is None or not problem.is_bright_field:
        return ""
    given, seen = power(reference).mean(), detector.quantile(problem.y, 0.5) * problem.unit
    if 1 / MOST_LEVEL_RATIO < given / seen < MOST_LEVEL_RATIO:
        return ""
    return (
        f"The reference has an intensity of {given:.3g}, but the empty field reads about "
        f'{seen:.3g}. Give it as an amplitude, or pass fit="reference" instead.'
    )


def alternatives_to(problem: Problem) -> list[Alternative]:
    """Return all alternatives, the likeliest first."""
    energy, diffraction = problem.gains, problem.A.traits.diffraction
    rows = problem.inliers & (energy > ROUND_OFF)

    def from_speckle(y: Array, is_complex: bool = problem.complex_fields) -> float:
        return _from_speckle(y[rows] / energy[rows], is_complex)

    as_given = from_speckle(problem.y)
    if not (problem.A.is_complex or problem.real):  # x may be nearly real
        as_given = min(as_given, from_speckle(problem.y, False))
    ranked = [(from_speckle(y), one) for one, y in _other_readings(problem)]
    for one in freer_signals(problem):
        gives_complex_fields = one.advice == COMPLEX and not problem.A.is_complex
        ranked.append((from_speckle(problem.y, True) if gives_complex_fields else math.inf, one))
    found = []
    for distance, one in sorted(ranked, key=lambda pair: pair[0]):
        likely = as_given > LIKE_SPECKLE / 2 and distance < CLOSER * as_given
        evident = likely and as_given > UNLIKE_SPECKLE and distance < LIKE_SPECKLE
        # Coded patterns that are off centre fit a complex signal.
        likely |= one.advice == COMPLEX and bool(diffraction and diffraction.masks is not None)
        evident = evident and problem.diagnostics.gives_speckle
        found.append(one._replace(is_likely=likely, is_evident=evident))
    uses_few = problem.rows is not None and 2 * len(problem.rows) < problem.setup.sensor.shape[0]
    if uses_few and not problem.setup.measured:
        found.insert(0, Alternative(INVERTED, lambda: _with_other_rows(problem), is_likely=True))
    return found


def freer_signals(problem: Problem) -> Iterator[Alternative]:
    """Yield the alternatives that drop one of the user's constraints on x."""
    setup = problem.setup
    if setup.nonnegative:
        yield altered(problem, SIGNED, nonnegative=False)
    if setup.real and setup.A.takes_complex:
        # A posterior mean would smooth away an imaginary part that a real A hardly sees.
        is_default = "complex" in setup.terms.optional and not setup.signal_is_given
        prior = Dense() if hides_imaginary_part(problem) and not is_default else problem.prior
        freed = altered(problem, COMPLEX, real=False, nonnegative=False, prior=prior)
        yield freed._replace(term="complex" * is_default)
    if setup.support is not None:
        yield altered(problem, OUTSIDE, support=None)


def hides_imaginary_part(problem: Problem) -> bool:
    """Return whether a dense fit could absorb an imaginary part that the readings would fix."""
    return (
        not (problem.prior.sparse or problem.A.is_complex) and len(problem.y) > 2 * problem.space.n
    )


def _other_readings(problem: Problem) -> Iterator[tuple[Alternative, Array]]:
    """Yield the alternatives that read y in another way, each with the intensities then."""
    setup, y, raw = problem.setup, problem.y, problem.raw
    if not setup.fit_background:
        term = "background" * ("background" in setup.terms.optional)
        yield (
            altered(problem, BACKGROUND, fit_background=True)._replace(term=term),
            y - problem.darkest,
        )
    if setup.data == "intensity":
        yield altered(problem, UNITS["amplitude"], data="amplitude"), raw * abs(raw)
    if setup.data != "intensity" and np.median(raw) > 0:
        yield altered(problem, UNITS["intensity"], data="intensity"), raw
    if setup.data != "db" and abs(raw).max() < MOST_DECIBELS and np.ptp(raw) > LEAST_DECIBEL_RANGE:
        yield altered(problem, UNITS["db"], data="db"), 10 ** (raw / 10)


def altered(problem: Problem, advice: str, **changes: object) -> Alternative:
    units = "data" in changes
    frame = problem.frame._replace(x0=None, sigma=None) if units else problem.frame
    frame = frame._replace(x0=None) if advice else frame
    return Alternative(
        advice,
        lambda: Problem(problem.setup.but(**changes), frame, problem.tol),
        frees_signal=not (units or "fit_background" in changes),
        changes_units=units,
    )


def _with_other_rows(problem: Problem) -> Problem:
    others = np.isfinite(y := np.asarray(problem.frame.y, float).ravel())
    others[problem.rows] = False
    return Problem(problem.setup, problem.frame._replace(y=y, weights=others, x0=None))


def _from_speckle(y: Array, is_complex: bool) -> float:
    """Return Kolmogorov's statistic of the readings against the law of speckle."""
    if len(y) < detector.FEWEST_NONZERO_READINGS or not 0 < y.mean() < math.inf:
        return math.inf
    ordered = np.maximum(np.sort(y), 0) / y.mean()
    law = -np.expm1(-ordered) if is_complex else erf(np.sqrt(ordered / 2))
    return float(abs(law - (np.arange(len(y)) + 0.5) / len(y)).max() * math.sqrt(len(y)))
