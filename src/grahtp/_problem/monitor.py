"""The limits of a solve, and its history."""

import math
from array import array
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

import numpy as np

from grahtp._parallel.interrupts import checkpoint, watched_by
from grahtp._problem.problem import Problem
from grahtp._problem.progress import Show
from grahtp._problem.watch import Deadline
from grahtp._result import HISTORY, Iterate, Status
from grahtp._types import Estimate, Seed

Callback = Callable[[Iterate], object]


class Limits(NamedTuple):
    max_iter: int | None = None
    max_time: float | None = None
    callback: Callback | None = None
    rng: Seed = 0
    abandoned: Callable[[], bool] | None = None  # tells a worker that its result is not needed


class Stopped(Exception):
    """The exception that stops a method when a limit is reached."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Monitor:
    """A record of the outer iterations and the best estimate, which also enforces the limits."""

    def __init__(
        self,
        problem: Problem,
        limits: Limits,
        began: float,
        show: Show | None = None,
        watch: Deadline | None = None,
    ) -> None:
        self.problem, self.limits, self.began, self.show = problem, limits, began, show
        self.watch = watch
        self.max_iter = math.inf if limits.max_iter is None else limits.max_iter
        self.deadline = math.inf if limits.max_time is None else began + limits.max_time
        self.iterations, self.history = 0, array("d")  # the residual and the time of each, in turn
        self.unlimited = limits[:3] == (None, None, None) and not (limits.abandoned or show)
        self.best: Estimate | None = None
        self.best_residual = math.inf

    def cap(self, iterations: int) -> None:
        """Set `max_iter`, unless the user has given one."""
        if self.limits.max_iter is None:
            self.max_iter, self.unlimited = iterations, False

    def offer(self, estimate: Estimate, residual: float) -> None:
        """Keep an estimate, such as a start, if it is the best so far. Count no iteration."""
        if residual < self.best_residual:
            self.best, self.best_residual = estimate, residual

    def record(self, estimate: Estimate, residual: float) -> None:
        """Record an outer iteration. Raise Stopped if a limit is reached before the tolerance."""
        if residual < self.best_residual:
            self.best, self.best_residual = estimate, residual
        if self.iterations < self.max_iter:  # an exact fit is still searched for twins after that
            self.iterations += 1
            self.history.append(residual)
            self.history.append(perf_counter() - self.began)
        if self.unlimited:
            return
        self._report()
        told_to_stop = self._call_back(estimate, residual, self.history[-1] if self.history else 0)
        if residual > self.problem.tol:
            if told_to_stop:
                self._call_off()
                raise Stopped(Status.CALLBACK)
            self.check()

    def check(self, share_of_effort: float = 0.0) -> None:
        if self.unlimited:
            return
        self._report(share_of_effort)
        if self.iterations >= self.max_iter:
            raise Stopped(Status.MAX_ITER)
        if perf_counter() > self.deadline:
            raise Stopped(Status.MAX_TIME)
        checkpoint()
        if self._is_called_off():
            raise Stopped(Status.CALLBACK)

    def pulse(self, call_back: bool) -> None:
        """Report the best estimate so far to the progress bar and callback, between iterations."""
        self._report()
        estimate, residual = (
            (self.best, self.best_residual) if self.best else (self.problem.empty(), 1.0)
        )
        if call_back and self._call_back(estimate, residual, perf_counter() - self.began):
            self._call_off()

    def share_of_time(self) -> float:
        max_time = self.limits.max_time
        return (perf_counter() - self.began) / max_time if max_time else 0.0

    def quiet(self, problem: Problem) -> "Monitor":
        """Return a monitor with the same deadline, whose iterations are not shown to the user."""
        limits = self.limits._replace(max_iter=None, callback=None)
        show = self.show and (lambda *_: self._report())
        return Monitor(problem, limits, self.began, show, self.watch)

    def table(self) -> np.recarray:
        """Return the history. NumPy's usual record constructor takes 5% of a small solve."""
        return np.ndarray.__new__(np.recarray, self.iterations, HISTORY, self.history)

    def _report(self, share_of_effort: float = 0.0) -> None:
        if self.show:
            shares = share_of_effort, self.share_of_time(), self.iterations / (self.max_iter or 1)
            self.show(max(shares), self.iterations, self.best_residual)

    def _call_back(self, estimate: Estimate, residual: float, elapsed: float) -> bool:
        if (callback := self.limits.callback) is None:
            return False
        if self._is_called_off():
            return True
        try:
            with watched_by(None):  # it may use operators, or solve something else
                coef = self.problem.coef(estimate)
                x = self.problem.setup.signal(coef)
                return bool(callback(Iterate(x, coef, residual, self.iterations, elapsed)))
        except StopIteration:
            return True
        finally:
            if self.watch:
                self.watch.mark_reported()

    def _is_called_off(self) -> bool:
        return self.watch is not None and self.watch.status is Status.CALLBACK

    def _call_off(self) -> None:
        if self.watch:
            self.watch.call_off()
