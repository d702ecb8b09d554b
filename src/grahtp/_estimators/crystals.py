"""The estimator for a crystal: the atoms of the run that has settled, without their tails."""

import math
from collections.abc import Iterator

import numpy as np

from grahtp._engines.crystals import SETTLED_GAP, Snapshot
from grahtp._estimators.base import Estimator
from grahtp._estimators.objects import ERROR_OF_STRUCTURE
from grahtp._fit.fit import Candidate, Errors, Fit, Landscape, Residuals
from grahtp._problem.spectrum import FEWEST_PIXELS
from grahtp._types import TINY, power

# These were set on the TUNED crystals of bench/crystals.py.
WITH_TAILS, DESCENT_ROUNDS = 1.5, 30  # times as many pixels, and rounds, for the last fit
PIXEL_SIGMAS = 3  # deviations of the noise, for a pixel to be kept where s is not given
SHARP_MISFIT, SHARP_DROP = 0.01, 2.0  # the drop is the ratio of a pixel to the next in size


class SettledRun(Estimator):
    has_sharp_atoms = False  # whether they fit closely, or their sizes drop, as blurred ones do not

    def refine(self, candidate: Candidate) -> Iterator[Fit]:
        assert isinstance(candidate, Snapshot)
        # The gap of a wandering run is what chance gives.
        nats = len(self.problem.y) / 2 * math.log(SETTLED_GAP / (candidate.gap + TINY))
        found = candidate.run.frame.regression(candidate.estimate, candidate.misfit)
        yield Fit(found, False, nats, nats, found.spare, Landscape.RUGGED, errors=Errors(None, 0.0))
        self.budget.monitor.record(candidate.estimate, candidate.residual)

    def answer(self) -> Fit:
        """Return the largest pixels of a fit with tails. The rest count as missing signal."""
        problem, (best, snapshot) = self.problem, self.minima.ranked[0]
        assert isinstance(snapshot, Snapshot)
        run, frame = snapshot.run, snapshot.run.frame
        keep = run.keeping(round(WITH_TAILS * run.size))
        (density,) = boxes = run.measured.descend(snapshot.atoms, keep, DESCENT_ROUNDS)[0]
        (seen,), (misfit,) = run.measured.nearest(boxes)
        threshold = PIXEL_SIGMAS**2 * power(seen - density).mean()
        size = problem.limit or max(int(np.sum(power(density) > threshold)), 1)
        (x,) = run.keeping(size)(boxes.copy())
        sizes = np.sort(abs(density[density != 0]))[::-1][: size + 1]
        drop = (sizes[:-1] / sizes[1:])[FEWEST_PIXELS // 2 :].max(initial=1.0)
        self.has_sharp_atoms = math.sqrt(misfit) < SHARP_MISFIT or drop > SHARP_DROP
        tails = float(power(density - x).sum() / (power(density).sum() + TINY))
        self.notes = (
            f"The tails of the atoms, {tails:.1%} of the energy, are left out.",
            *frame.notes(),
        )
        found, noise = frame.fitted(x), frame.pure_error() if run.signal != "complex" else 0.0
        # The misfit beyond the noise is due to atoms or tails that the fit lacks.
        missing = tails + ERROR_OF_STRUCTURE * max(float(misfit) - noise**2, 0)
        residuals = Residuals(frame.chi_squared(found, noise or math.sqrt(misfit)), missing=missing)
        squared = ERROR_OF_STRUCTURE * min(float(misfit), noise**2) + TINY
        errors = Errors(
            np.full(found.size, (squared + missing) * power(found.estimate.values).mean()), squared
        )
        return best._replace(regression=found, residuals=residuals, errors=errors)
