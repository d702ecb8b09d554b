"""The solver, which checks the options once, runs a method on a frame within limits and reports."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter

import numpy as np

from grahtp import _checks
from grahtp._options import SharedOptions
from grahtp._parallel import cores
from grahtp._parallel.interrupts import Timeout, watched_by
from grahtp._problem.monitor import Limits, Monitor
from grahtp._problem.problem import Problem
from grahtp._problem.progress import Show
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup
from grahtp._problem.specification import NO_TERMS
from grahtp._problem.watch import Deadline
from grahtp._report import report, unjudged
from grahtp._result import Result
from grahtp._search import selection
from grahtp._search.trivial import needs_search, without_search
from grahtp._types import MatrixLike, Seed
from grahtp.methods import PUBLISHED, Method
from grahtp.sensing.convert import outline
from grahtp.sensing.diagnostics import diagnostics_of

AUTO = "auto"
METHODS = (AUTO, *PUBLISHED)
UNSPLIT_ENTRIES = 2**16  # of A, up to which BLAS runs screening on one thread by itself
UNJUDGED_MESSAGE = "That came before any estimate had been judged."
_SETUP_OPTIONS = itemgetter(
    *("prior", "support", "signal", "basis", "data", "noise"),
    *("fit_background", "fit", "reference", "detector", "modes"),
)

Build = Callable[[Frame], Problem | Result]


class Solver:
    """Everything about a solve but the frame. `solve_many` makes one and sends it to workers.

    With `alone`, it serves one frame, and the time to build it counts towards `max_time`.
    """

    def __init__(
        self, A: MatrixLike, s: int | None, options: SharedOptions, alone: bool = False
    ) -> None:
        method, callback, rng = options["method"], options["callback"], options["rng"]
        tol, max_iter, max_time = options["tol"], options["max_iter"], options["max_time"]
        if method is not AUTO and not isinstance(method, Method):
            _checks.one_of("method", method, METHODS)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of one Iterate, got {callback!r}")
        if type(rng) is not int or rng < 0:
            rng = checked_seed(rng)
        self.threads = checked_threads(options["threads"])
        self.tol = None if tol is None else _checks.positive("tol", tol, zero=True)
        self.limits = Limits(
            None if max_iter is None else _checks.integer("max_iter", max_iter, 0),
            None if max_time is None else _checks.positive("max_time", max_time, zero=True),
            callback,
            rng,
        )
        self.watch = self._watch() if alone and max_time is not None else None
        with cores.using(self.threads, tiny=options["basis"] is None):
            if self.watch is None:
                self.setup = Setup(A, s, *_SETUP_OPTIONS(options))
            else:
                self.setup = _in_time(self.watch, A, s, options)
        self.published = None
        if method != "auto":
            self.published = method if isinstance(method, Method) else PUBLISHED[method]
            self.published.accept(self.setup)
            self.setup.terms = NO_TERMS

    def problem(self, frame: Frame) -> Problem:
        default_tol = 0.0 if self.published is None else self.published.default_tol
        return Problem(self.setup, frame, self.tol, default_tol)

    def __call__(
        self, frame: Frame, began: float, show: Show | None = None, build: Build | None = None
    ) -> Result:
        """Solve one frame. `build` replaces `problem`, and may return a Result for a bad frame."""
        limits, monitor, build = self.limits, None, build or self.problem
        if limits.max_time is limits.callback is limits.abandoned is show is None:
            built = build(frame)
            return built if isinstance(built, Result) else self._run(Monitor(built, limits, began))
        watch = self.watch or self._watch()
        try:
            with watched_by(watch):
                if isinstance(built := build(frame), Result):
                    return built
                monitor = Monitor(built, limits, began, show, watch)
                watch.pulse = partial(monitor.pulse, call_back=self.published is None)
                watch()  # the time may have run out, leaving A only a placeholder
                return self._run(monitor)
        except Timeout as overdue:
            status = overdue.status
        finally:
            watch.pulse = None  # or the cycle would keep A until the next collection
        return unjudged(self.setup, self.strategy, status, UNJUDGED_MESSAGE, monitor)

    def _watch(self) -> Deadline:
        return Deadline(self.limits.max_time, self.limits.abandoned)

    def _run(self, monitor: Monitor) -> Result:
        problem, method = monitor.problem, self.published
        (m, n), run = problem.A.shape, selection.solve if method is None else method.run
        tiny = m * n <= UNSPLIT_ENTRIES and not method and self.setup.basis is None
        with cores.using(self.threads, tiny):
            search = (
                run(problem, monitor)
                if needs_search(problem)
                else without_search(monitor, self.strategy)
            )
            return report(search, monitor, 'method="auto"' if method else "")

    @property
    def strategy(self) -> str:
        """The name of the strategy, as far as it is known before any search."""
        family = self.setup.prior.family
        return self.published.name if self.published else family.replace("structured", "sparse")

    @property
    def stacks(self) -> bool:
        """Whether frames are solved together. Limits apply to single frames, so any prevents it."""
        setup = self.setup
        plain = setup.terms.has_only_modes or not setup.is_joint
        plain = plain and setup.prior.is_gaussian(setup.space)
        plain = plain and not diagnostics_of(setup.given).is_propagator
        return plain and self.limits[:3] == (None,) * 3

    def together(self, problems: list[Problem], began: float) -> list[Result]:
        monitors = [Monitor(problem, self.limits, began) for problem in problems]
        deadline = self.limits.abandoned and self._watch()
        with cores.using(self.threads), watched_by(deadline), np.errstate(all="ignore"):
            rest = [monitor for monitor in monitors if needs_search(monitor.problem)]
            solved = dict(zip(rest, selection.solve_together(rest) if rest else (), strict=True))
            searches = [solved.get(one) or without_search(one, self.strategy) for one in monitors]
            return list(map(report, searches, monitors))


def _in_time(watch: Deadline, A: MatrixLike, s: int | None, options: SharedOptions) -> Setup:
    """Return the setup. On a timeout it has a placeholder for A, enough to shape a result."""
    try:
        with watched_by(watch):
            return Setup(A, s, *_SETUP_OPTIONS(options))
    except Timeout:
        return Setup(outline(A), s, *_SETUP_OPTIONS(options))


def checked_threads(threads: int | None) -> int | None:
    return None if threads is None else _checks.integer("threads", threads, 1, cores.MOST_THREADS)


def shared_seed(rng: Seed) -> Seed:
    """Return a seed for many solves. A generator's state would depend on their order."""
    return int(rng.integers(2**63)) if isinstance(rng, np.random.Generator) else rng


def checked_seed(rng: Seed) -> Seed:
    if isinstance(rng, (list, tuple)):
        return [_checks.integer("rng", part, 0) for part in rng]
    if rng is None or isinstance(rng, (np.random.Generator, np.random.SeedSequence)):
        return rng
    return _checks.integer("rng", rng, 0)
