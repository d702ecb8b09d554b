"""From a rough estimate to the best fit near it: GraHTP with no step size and no fixed sparsity.

Each round adds the columns with the largest gradient, fits by Gauss-Newton, and keeps the entries
that are significant. The loss is that of the amplitudes at first, and in the end the likelihood of
the noise that the residuals show.
"""

import numpy as np

from grahtp import _core
from grahtp._monitor import Monitor
from grahtp._types import Estimate
from grahtp.auto.balance import Balance
from grahtp.fitting.fitter import Fit, Fitter
from grahtp.fitting.noise import likeliest_loss, outliers
from grahtp.fitting.pruning import bar, price, prune
from grahtp.fitting.verdict import is_exact, noisy_evidence


class Finisher:
    def __init__(self, fitter: Fitter, balance: Balance, monitor: Monitor) -> None:
        self.fitter, self.balance, self.monitor = fitter, balance, monitor
        self.problem = problem = fitter.problem
        readings = problem.A.independent_readings(problem.real)
        room = max(1, min(problem.A.shape[1], int(readings / (1.5 if problem.real else 3))))
        # Going past s shows whether s is too small, and helps out of false minima.
        self.most = room if problem.s is None else min(room, max(2 * problem.s, problem.s + 8))

    def finish(self, estimate: Estimate, trusted: bool = False) -> Fit:
        """A `trusted` estimate already fits the amplitudes well, and skips their stage."""
        problem, fitter = self.problem, self.fitter
        fit = fitter.refit(estimate, self.balance.loss, 0 if trusted else 6)
        if not trusted:
            fit = self.pursue(fit, self.most)
        background = self.balance.floor if problem.instrument.fit_background else None
        mu = fit.mu + self.balance.floor
        for turn in range(6):
            believed, used = ~outliers(problem, mu, fit.loss, fit.estimate.support), fit.loss.used
            same = np.array_equal(believed, used)
            if same and self.is_exact(fit) and fit.background == background and fit.block:
                break
            doubtful = not (turn or trusted) and (believed >= used).all()
            if doubtful and noisy_evidence(problem, fit) < -0.05 * len(mu):
                break
            loss = likeliest_loss(problem, mu, believed)
            if turn and same and loss.surprise(mu) > fit.loss.surprise(mu) - 3:
                break
            fit = self.pursue(fitter.refit(fit.estimate, loss, 15, background), self.most)
            mu, background = fit.mu, fit.background
        return fit

    def pursue(self, fit: Fit, most: int) -> Fit:
        fit = self.trimmed(fit, most)
        cost, eager = price(self.problem, fit), True
        self.record(fit)
        for _ in range(60):
            if self.is_exact(fit):
                break
            wide = self.widened(fit, eager)
            if wide is None:
                break
            kept = prune(self.problem, wide, most)
            if np.array_equal(kept.support, fit.estimate.support):
                # Nothing came of it, unless the values were still on their way.
                settled = wide.misfit > 0.9 * fit.misfit
                trial = fit if settled else self.fitter.refit(kept, fit.loss, 8, wide.background)
            else:
                trial = self.trimmed(self.fitter.refit(kept, fit.loss, 6, wide.background), most)
            gain = cost - price(self.problem, trial)
            # If the residuals have hardly moved, neither has the gradient.
            spent = self.is_clear(fit) and trial.misfit > 0.8 * fit.misfit
            spent &= wide.size < fit.size + self.few
            if gain > 0:
                fit, cost = trial, cost - gain
                self.record(fit)
            if spent or gain < 1 + 0.02 * fit.size:
                if not eager or wide.size <= fit.size + self.few:
                    break
                eager = False  # so many candidates may have fitted the noise together
        return fit

    @property
    def few(self) -> int:
        return min(max(self.problem.A.shape[0] // 40, 2), 8)

    def widened(self, fit: Fit, eager: bool) -> Fit | None:
        """The fit with the most promising columns added."""
        problem, (support, v) = self.problem, fit.estimate
        gains, descent = self.fitter.gains_from(fit)
        if problem.nonnegative:
            gains[descent < 0] = 0
        gains[support] = 0
        likely = int(np.count_nonzero(gains > 0.8 * bar(problem, fit.size))) if eager else 0
        room = (fit.loss.count - fit.unknowns) // (2 if problem.real else 4)
        # Where the gains can be believed, columns far below the bar need no trial.
        few = int(np.sum(gains > 0.65 * bar(problem, fit.size))) if self.is_clear(fit) else self.few
        count = min(
            max(min(likely, fit.size), min(few, self.few)), room, int(np.count_nonzero(gains))
        )
        if count < 1:
            return None
        new = _core.top(gains, count)
        estimate = Estimate(np.r_[support, new], np.r_[v, np.zeros(count)])
        return self.fitter.refit(estimate, fit.loss, 3, fit.background)

    def trimmed(self, fit: Fit, most: int) -> Fit:
        """Without the entries that the data do not support."""
        for _ in range(4):
            kept = prune(self.problem, fit, most)
            if np.array_equal(kept.values, fit.estimate.values):
                break
            fit = self.fitter.refit(kept, fit.loss, 8, fit.background)
        return fit

    def is_clear(self, fit: Fit) -> bool:
        return (
            self.fitter.large_and_even and fit.residual < 0.4 and fit.unknowns < fit.loss.count / 8
        )

    def is_exact(self, fit: Fit) -> bool:
        return is_exact(self.problem, fit.residual, self.monitor.tol)

    def background(self, fit: Fit) -> float:
        return self.balance.floor if fit.background is None else fit.background

    def residual(self, fit: Fit) -> float:
        """Against y as it came, also for a fit to the readings less their floor."""
        if fit.background is not None or not self.balance.floor:
            return fit.residual
        used = fit.loss.used
        return fit.residual * float(
            np.linalg.norm(fit.loss.y) / np.linalg.norm(self.problem.y[used])
        )

    def record(self, fit: Fit) -> None:
        self.latest = fit
        self.monitor.record(self.fitter.outward(fit.estimate), self.residual(fit))
