"""What the rungs share: the evened problem, the budget, and the best fit so far."""

from functools import cached_property

import numpy as np

from grahtp import _core
from grahtp._monitor import Monitor, Stopped
from grahtp._problem import Problem
from grahtp._types import Estimate
from grahtp.auto.balance import Balance
from grahtp.auto.effort import Effort
from grahtp.auto.finish import Finisher
from grahtp.fitting.fitter import Fit, Fitter
from grahtp.fitting.losses import Intensity
from grahtp.fitting.noise import is_shot_noise
from grahtp.fitting.verdict import Verdict, judge
from grahtp.sensing.coded import CodedDiffraction
from grahtp.sensing.fourier import Fourier

SECOND_OPINION = 1.5e9  # operations


class Search:
    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        self.fitter = Fitter(problem)
        self.balance = Balance(self.fitter)
        self.finisher = Finisher(self.fitter, self.balance, monitor)
        self.effort = Effort(problem, monitor)
        self.diffracts = isinstance(problem.instrument.A, Fourier | CodedDiffraction)
        self.noise_free = False  # a rung may find that out; then only an exact fit will do
        self.best: tuple[Fit, Verdict] | None = None

    @cached_property
    def rng(self) -> np.random.Generator:
        return self.monitor.generator()

    def settles(self, estimate: Estimate, trusted: bool = False) -> bool:
        """Finishes a candidate, and says whether the search can end."""
        if not len(estimate.support) or not np.isfinite(estimate.values).all():
            return False
        try:
            fit = self.finisher.finish(estimate, trusted)
        except (FloatingPointError, np.linalg.LinAlgError):
            fit = None
        except Stopped:
            self.consider(self.finisher.latest, finished=False)
            raise
        if fit is not None and self.consider(fit, finished=True):
            return True
        self.effort.spend(10 * self.effort.product, calls=300)
        return False

    def consider(self, fit: Fit, finished: bool) -> bool:
        """Keeps the fit if it is the best so far, and says whether it is final."""
        verdict = self.verdict(fit) if finished else self.verdict(fit)._replace(missing=1.0)
        if self.best is not None and verdict.rank <= self.best[1].rank:
            return False
        news = self.best is None or verdict.evidence > self.best[1].evidence + 3
        self.best = fit, verdict
        too_many = fit.size > (self.problem.s or fit.size)
        if self.fitter.large_and_even:
            # Such a matrix has no false minima near the answer, and more searching cannot help a
            # signal that is found but needs more nonzeros.
            return verdict.complete or (fit.size >= self.finisher.most and verdict.missing < 0.3)
        if not verdict.complete:
            self.effort.limit = self.effort.budget
        elif news:
            opinion = max(SECOND_OPINION, 100 * self.effort.product * self.diffracts)
            self.effort.wind_down(opinion * (10 if too_many else 1))
        if verdict.exact or not verdict.complete:
            return verdict.complete
        return self.plainly_noise(fit) and not self.diffracts

    def verdict(self, fit: Fit) -> Verdict:
        verdict = judge(self.fitter, fit, self.monitor.tol)
        if verdict.exact:
            return verdict
        # Diffraction has false minima that explain much, and leave no light missing.
        told = self.problem.instrument.noise != "auto" or self.problem.instrument.data == "db"
        suspect = self.diffracts and fit.residual > 0.25 and not (told or self.plainly_noise(fit))
        suspect |= self.noise_free and fit.residual > 3e3 * self.problem.rounding
        return verdict._replace(missing=1.0) if suspect else verdict

    def plainly_noise(self, fit: Fit) -> bool:
        """Whether what the fit leaves is unlike the trace of a false minimum.

        That trace grows with the light. Some noise does too, and then gets a second opinion.
        """
        return type(fit.loss) is Intensity or is_shot_noise(self.problem, fit.mu, fit.loss.used)

    def given_start(self) -> Estimate:
        assert self.problem.start is not None
        start = self.fitter.inward(Estimate.of(self.problem.start))
        return start.keep(_core.top(abs(start.values), self.problem.s or self.finisher.most // 2))
