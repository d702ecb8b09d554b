"""What the verdict asks of an extended object and of a crystal, and what it says of them."""

import math

import numpy as np

from grahtp._fit import remainder
from grahtp._fit.fit import Agreement, Fit, Settling
from grahtp._fit.uncertainty import Uncertainty
from grahtp._problem.problem import Problem
from grahtp._result import MESSAGES, Status
from grahtp._types import TINY, Array, norm, power

# Set on the TUNED problems of bench/objects.py and bench/crystals.py.
FEWEST_AGREEING = 3
QUIET, ROUGH = 0.5, 0.2  # a structured misfit: over the noise; and outright
SINGLE = 1e-4  # a misfit that a fit in single precision may leave
SETTLED = 0.55  # a gap, over that of a scrambled pattern
SPARSE = 0.25  # of a box
MOST_TAILS = 0.02  # of the power, for which s is not to blame
# The squared error that a squared misfit brings. The phases that it moves cannot be seen.
OF_NOISE, OF_STRUCTURE = 4.0, 3.0


def is_confirmed(agreeing: int, rivalled: bool, structured: float) -> bool:
    return agreeing >= FEWEST_AGREEING and not rivalled and structured <= ROUGH


def is_noise(noise: float, structured: float) -> bool:
    return structured < max(QUIET * noise, SINGLE)


def has_settled(gap: float) -> bool:
    return gap < SETTLED


def scatter(copies: Array) -> float:
    """The relative error of one reconstruction, as their differences show it."""
    mean = copies.mean(axis=0)
    return norm(copies - mean) / (norm(mean) * math.sqrt(max(len(copies) - 1, 1)) + TINY)


def unknowns_per_reading(problem: Problem, fit: Fit) -> float:
    return problem.space.unknowns(fit.size) / problem.A.independent_readings(problem.real)


def is_a_line(problem: Problem) -> bool:
    """In one dimension most patterns have many objects (Hofstetter 1964)."""
    return sum(side > 1 for side in problem.space.shape) == 1


def is_smeared(problem: Problem, fit: Fit) -> bool:
    """Whether a sparse fit has spread over the box, where it can mimic any extended object."""
    spread = fit.size > SPARSE * math.prod(problem.space.shape)
    return spread and problem.spectrum is not None and problem.spectrum.shows_an_object


def is_beyond_noise(problem: Problem, fit: Fit, agreement: Agreement) -> bool:
    if problem.stated is not None and fit.likelihood.level:
        chi_squared = remainder.reduced_chi_squared(problem, fit)
        return remainder.exceeds(chi_squared, fit.spare(problem.space))
    return not is_noise(agreement.noise, agreement.structured)


def uncertainty_of_object(problem: Problem, fit: Fit, agreement: Agreement) -> Uncertainty:
    """The starts share the error that the misfit causes, and differ by the rest."""
    copies, values = agreement.copies, fit.estimate.values
    share = unknowns_per_reading(problem, fit)
    shared = OF_NOISE * agreement.noise**2 * share / (1 - share)
    shared += OF_STRUCTURE * agreement.structured**2
    variance = power(copies - values).sum(axis=0) / (len(copies) - 1)
    variance += shared * power(values).mean()
    return Uncertainty(math.sqrt(variance.sum()) / norm(values), np.sqrt(variance))


def uncertainty_of_crystal(fit: Fit, settling: Settling) -> Uncertainty:
    squared = OF_STRUCTURE * settling.misfit**2
    each = math.sqrt(squared * power(fit.estimate.values).mean())
    return Uncertainty(math.sqrt(settling.tails + squared), np.full(fit.size, each))


def account(phasing: Agreement | Settling, status: Status, error: float) -> list[str]:
    said = []
    if phasing.displacement.any():
        place = ", ".join(f"{along:.2f}" for along in phasing.displacement)
        said.append(f"Zero frequency is ({place}) pixels off, which was allowed for.")
    if isinstance(phasing, Settling):
        return [_of_crystal(phasing, status), *said]
    return _of_object(phasing, status, error) + said


def _of_object(phasing: Agreement, status: Status, error: float) -> list[str]:
    agreeing, starts, said = len(phasing.copies), phasing.starts, []
    if status is Status.NO_FIT:
        said.append(f"The estimate is not confirmed: {_doubt(phasing)}.")
    elif status is not Status.UNDERDETERMINED:
        misfit = math.hypot(phasing.noise, phasing.structured)
        said += [
            MESSAGES[status],
            f"It is the mean of {agreeing} of {starts} independent starts, which agree. Its "
            f"amplitudes are {_percent(misfit)} off, and x about {_percent(error)}.",
        ]
    return said


def _doubt(agreement: Agreement) -> str:
    if agreement.structured > ROUGH:
        return f"its amplitudes are {_percent(agreement.structured)} off, and no start came closer"
    if agreement.rivalled:
        return "another object fits as well. A tighter support or a stricter signal may decide"
    return (
        f"{len(agreement.copies)} of {agreement.starts} starts found it, and {FEWEST_AGREEING} "
        "must. A tighter support would help, and so may a longer max_time"
    )


def _of_crystal(settling: Settling, status: Status) -> str:
    if status is Status.NO_FIT:
        return "No run has settled on a crystal. A longer max_time may help, or another s."
    tails = f"{_percent(settling.tails)} of the power"
    if status is Status.SPARSITY_LIMIT:
        return f"The phases are found, but {tails} lies outside s pixels. Raise s, or pass s=None."
    return f"The run has settled on a crystal. The tails of its atoms, with {tails}, are left out."


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.995 else f"{share:.0%}"
