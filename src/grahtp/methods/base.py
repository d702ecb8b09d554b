"""The iteration loop that the published methods share."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np

from grahtp import _checks
from grahtp._fit.fit import Candidate
from grahtp._model import Model
from grahtp._problem.monitor import Monitor, Stopped
from grahtp._problem.problem import Problem
from grahtp._problem.setup import Setup
from grahtp._result import Status
from grahtp._search.loop import Search
from grahtp._types import Array, NotFinite, norm
from grahtp.methods.review import reviewed
from grahtp.starts import STARTS

Update = Callable[[Array, Array], Array]


class Method:
    """The base class of the published methods, which you can subclass to define your own.

    Write the subclass as a frozen dataclass whose fields are its settings, and define `update`.
    `solve` supplies the initial estimate, the loop and the verdict, and returns the iterate with
    the smallest residual.

    The loop stops when the residual is at most `tol`, when an iterate changes by at most `tol`
    times its norm, when the iterates enter a cycle, or when they diverge.

    Attributes
    ----------
    start
        The initial estimate, as one of the names that `kernels.start` accepts. The default is
        `"spectral"`. It is not used if `solve` is given `x0`.
    fits
        The quantity whose squared error the method minimises: `"amplitude"`, which is the default,
        or `"intensity"`.
    default_tol
        The tolerance to use if `solve` is given no `tol`. The default is 1e-10.
    default_max_iter
        The limit on iterations to use if `solve` is given no `max_iter`. The default is 100.
    """

    start: str = "spectral"
    fits: ClassVar[str] = "amplitude"
    default_tol: ClassVar[float] = 1e-10
    default_max_iter: ClassVar[int] = 100

    @property
    def name(self) -> str:
        """The name that `Result.strategy` reports, by default the class's name in lower case."""
        return type(self).__name__.lower()

    def update(self, model: Model, z: Array, u: Array) -> Array:
        """Return the iterate that follows `z`, given the fields `u = model.field(z)`."""
        raise NotImplementedError

    def updater(self, model: Model) -> Update:
        """Return the function `(z, u)` that computes the updates of one solve.

        Override this instead of `update` to keep state between iterations, such as a momentum.
        """
        return partial(self.update, model)

    def __post_init__(self) -> None:
        _checks.one_of("start", self.start, STARTS)
        if hasattr(self, "step"):
            _checks.positive("step", self.step)

    def accept(self, setup: Setup) -> None:
        """Raise for an option that the published method does not support."""
        if setup.prior.family != "sparse":
            self._refuse(f"prior={setup.prior!r}")
        if setup.s is None:
            self._refuse("s=None")
        if setup.nonnegative:
            self._refuse("signal='nonnegative'")
        if setup.measured and setup.is_joint:
            self._refuse("a calibration's stray field or second polarisation")
        for name in sorted(setup.terms.forced - {"complex"}):
            self._refuse("fit_background=True" if name == "background" else f"fit={name!r}")
        if setup.is_joint:
            self._refuse("a reference, a detector or several modes")
        own_noise = setup.noise == "gaussian" and setup.data == self.fits
        if setup.noise != "auto" and not own_noise:
            self._refuse(f"noise={setup.noise!r}")

    def run(self, problem: Problem, monitor: Monitor) -> Search:
        with np.errstate(all="ignore"):  # overflow on the way to divergence becomes a status
            return self._run(problem, monitor)

    def _run(self, problem: Problem, monitor: Monitor) -> Search:
        if problem.weights is not None:
            self._refuse("weights, or a sigma, of different sizes (it can only leave readings out)")
        monitor.cap(self.default_max_iter)
        try:
            status = self._iterate(Model(problem), monitor)
        except Stopped as stop:
            status = stop.status
        except NotFinite:
            status = Status.DIVERGED
        answer = Candidate(problem.empty(), 1.0)
        if monitor.best is not None and len(monitor.best.support):
            answer = Candidate(monitor.best, monitor.best_residual)
        return reviewed(problem, monitor, self.name, answer, status)

    def _iterate(self, model: Model, monitor: Monitor) -> Status:
        given, tol = model.problem.start, model.problem.tol
        z = STARTS[self.start](model) if given is None else given * model.sigma
        u = model.field(z)
        residual = model.residual(u)
        if np.count_nonzero(z) <= model.s:
            monitor.offer(model.estimate(z), residual)
        update, seen = self.updater(model), list[float]()
        while monitor.best_residual > tol:
            monitor.check()
            previous, z = z, update(z, u)
            size = norm(z)
            if not size <= 1e6 * math.sqrt(model.nu):
                return Status.DIVERGED
            u = model.field(z)
            residual = model.residual(u)
            monitor.record(model.estimate(z), residual)
            cycling = any(abs(residual - earlier) <= 1e-13 * residual for earlier in seen[-20:])
            seen.append(residual)
            still = norm(z - previous) <= tol * size * self._stillness(residual)
            if residual > tol and (cycling or still):
                return Status.STALLED
        return Status.CONVERGED

    @staticmethod
    def _stillness(residual: float) -> float:
        # A slow method near a fit takes steps smaller than its residual; that is not a stall.
        return 0.01 if residual < 1e-5 else 1.0

    def _refuse(self, option: str) -> None:
        raise ValueError(f"{type(self).__name__} cannot honour {option}; use method='auto'")
