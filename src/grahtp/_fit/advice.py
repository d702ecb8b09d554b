"""The message of a result."""

from grahtp._fit import phasing
from grahtp._fit.fit import Agreement, Candidate, Fit
from grahtp._fit.outcome import LIMITS, Outcome
from grahtp._fit.verdict import MOST_WHOLE_ERROR
from grahtp._fit.whole import criteria
from grahtp._problem.problem import Problem
from grahtp._result import MESSAGES, NoiseReport, Status
from grahtp._types import NO_ROWS

UNEXPLAINED = Status.NO_FIT, Status.MODEL_ERROR
PLENTY = 40  # readings for each unknown, from which a search hardly ever fails
NEAR_CEILING = 0.8
NOISY = "The noise leaves x too uncertain. More light would help."


def message(
    problem: Problem,
    outcome: Outcome,
    noise: NoiseReport | None,
    ambiguities: tuple[str, ...],
    published: bool,
) -> str:
    verdict, status, answer = outcome.verdict, outcome.status, outcome.answer
    said = [] if status in (Status.NOISE_FLOOR, *UNEXPLAINED) else [MESSAGES[status]]
    if status is Status.UNDERDETERMINED and not problem.prior.sparse:
        said = [_what_is_open(problem)]
    if isinstance(answer, Fit) and answer.phasing and not verdict.exact:
        said = said[: status in LIMITS]
        said += [_what_is_open(problem)] * (verdict.status is Status.UNDERDETERMINED)
        said += phasing.account(answer.phasing, verdict.status, verdict.uncertainty.error)
        said += [NOISY] * (verdict.status is Status.NOISE_FLOOR and not verdict.success)
    elif not verdict.success:
        said += _of_failure(problem, outcome, noise, published)
    elif verdict.status is Status.APPROXIMATION:
        said += [MESSAGES[verdict.status]] * (status is not verdict.status)
    elif verdict.left is not None and not verdict.exact and verdict.left.tied:
        said.append("The estimate fits the data but for a small part that is not noise.")
    elif not verdict.exact:
        said.append("It fits the data to their noise." if said else MESSAGES[status])
    if turned_dense(problem, outcome.answer):
        said.append('x is not sparse, so it was solved as with prior="dense".')
    if isinstance(answer, Fit) and isinstance(answer.phasing, Agreement) and problem.prior.sparse:
        said.append('x is an extended object, so it was solved as with prior="compact".')
    said += [outcome.cause] * bool(outcome.cause) + _of_readings(problem, outcome)
    if ambiguities and verdict.explains:
        said.append(f"Other signals fit as well: {', '.join(ambiguities)}.")
    return " ".join(said)


def turned_dense(problem: Problem, answer: Fit | Candidate) -> bool:
    return isinstance(answer, Fit) and answer.whole is not None and problem.prior.sparse


def _what_is_open(problem: Problem) -> str:
    unknowns, count = problem.space.unknowns(problem.space.n), len(problem.y)
    why = f"{count} readings cannot fix {unknowns} real unknowns"
    if problem.spectrum is not None and phasing.is_a_line(problem):
        why = "in one dimension, many objects share a Fourier pattern"
    elif count > unknowns:
        why = "other signals fit as well, as when A has dependent rows or columns"
    return f"The readings leave x open: {why}. Take more, or give a support or a stronger prior."


def _of_failure(
    problem: Problem, outcome: Outcome, noise: NoiseReport | None, published: bool
) -> list[str]:
    verdict, error = outcome.verdict, outcome.verdict.uncertainty.error
    said = []
    if verdict.status is Status.NOISE_FLOOR and _best(outcome).whole and error <= MOST_WHOLE_ERROR:
        return ["Too few readings are to spare to rule out a false minimum. More would help."]
    if verdict.status is Status.NOISE_FLOOR:
        return [
            f"The noise leaves x too uncertain: expect an error of about {error:.0%}. "
            "More or cleaner readings would help."
        ]
    chi_squared = noise and problem.stated and noise.chi_squared
    if (
        verdict.explains
        and chi_squared
        and (chi_squared > 2 or verdict.left and verdict.left.too_large)
    ):
        said.append(
            f"The reduced chi-squared is {chi_squared:.3g}, so what is left is an error of the "
            "model and not the stated noise."
        )
    if verdict.status is Status.SPARSITY_LIMIT is not outcome.status:
        said.insert(0, MESSAGES[verdict.status])
    if verdict.status not in UNEXPLAINED:
        return said
    if outcome.cause or verdict.status is Status.MODEL_ERROR:
        said = said or [MESSAGES[Status.MODEL_ERROR]]
        if verdict.explains and not outcome.cause and (best := _best(outcome)).whole:
            agreed = f"Independent starts agree on this x, which may be {error:.0%} off or more."
            said += [agreed] * best.upheld
        return said
    if not verdict.explains:
        head = "The estimate does not explain the data."
        return [head, _likeliest_cause(problem, outcome, published)]
    if verdict.doubts.open and not _best(outcome).upheld:
        cut = outcome.stop in LIMITS and not published
        why = "the search was stopped before it could tell" if cut else "no other start confirms it"
        return [*said, f"The estimate may be a false minimum: {why}."]
    return [*said, f'A better fit lies about {error:.2g} away, relative to x; try method="auto".']


def _best(outcome: Outcome) -> Fit:
    assert isinstance(outcome.answer, Fit)
    return outcome.answer.freest


def _likeliest_cause(problem: Problem, outcome: Outcome, published: bool) -> str:
    """Where no fit has proved one."""
    verdict, m = outcome.verdict, len(problem.y)
    more = 'method="auto"' if published else "a longer max_time"
    if problem.prior.sparse and problem.spectrum is not None and problem.spectrum.shows_an_object:
        return 'The pattern seems to be that of an extended object; try prior="compact".'
    if verdict.doubts.noise_free:
        return (
            "The readings seem free of noise, so only an exact fit will do. If they were averaged "
            f"or copied, state their noise with sigma or noise; if not, try {more}."
        )
    if isinstance(outcome.answer, Fit) and criteria.is_drowned(problem, outcome.answer):
        return "The noise drowns the signal. More light, or more readings, would help."
    if len(problem.at_ceiling) > m / 10:
        return f"{len(problem.at_ceiling)} readings are clipped; lower the exposure."
    if problem.setup.support is not None:
        return "Nothing within the support fits, so x may have entries outside the support."
    unknowns = problem.space.unknowns(problem.limit or 0)
    if unknowns and m >= PLENTY * unknowns and not published and outcome.stop is None:
        return (
            f"{m} readings are plenty for {problem.limit} nonzeros, so either x has many more, the "
            "noise is overwhelming, or y does not belong to this A: check the order of its rows."
        )
    return f"No fault was found in the readings. More readings would help, and so may {more}."


def _of_readings(problem: Problem, outcome: Outcome) -> list[str]:
    """Those that were set aside."""
    fit = outcome.answer
    aside = fit.likelihood.aside if isinstance(fit, Fit) else NO_ROWS
    if not len(aside):
        return []
    assert isinstance(fit, Fit)
    top, said = problem.at_ceiling, []
    fitted = fit.intensity[top] + fit.background
    bright = fitted > NEAR_CEILING * problem.y[top]
    clipped = len(top) if len(aside) >= len(top) and 2 * bright.sum() > len(top) else 0
    if clipped:
        said.append(
            f"{clipped} readings are clipped at {problem.raw.max():.6g}, and were set aside."
        )
    if others := len(aside) - clipped:
        said.append(f"{others} reading{' was' if others == 1 else 's were'} set aside as outliers.")
    return said
