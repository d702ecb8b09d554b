"""The fit of a pupil's unknowns to the readings, and their covariance.

The gradient costs two transforms and the Jacobian one for each unknown. So the descent is
quasi-Newton, and the Gauss-Newton matrix is only renewed when it has become too poor a guide.
"""

import copy
import math
from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri

from grahtp._fit.fit import Regression
from grahtp._fit.joint.jacobian import inverse_of_gram
from grahtp._fit.quasi_newton import minimised
from grahtp._fit.wavefronts.model import PupilModel, State
from grahtp._problem.likelihood import Likelihood
from grahtp._types import TINY, Array, Estimate, norm
from grahtp.sensing.protocol import SINGLE, scatter
from grahtp.sensing.zernike import zernikes

STEPS_PER_MATRIX, MOST_MATRICES = 15, 6
PUPIL_FALSE_ALARM = 0.01  # for a group of unknowns; one that enters by chance costs little
FEWEST_BLOCKS = 8  # for the jackknife; fewer frames are split into sectors
LEAST_RESIDUAL = 30 * SINGLE  # the rounding error of the frames


class PupilFit:
    """A vector of unknowns under one noise model. Only those in the mask `free` are fitted."""

    unknowns: Array
    state: State
    whitened: Array  # the residuals
    slope: Array  # of each residual, by its intensity

    def __init__(
        self, model: PupilModel, unknowns: Array, likelihood: Likelihood, free: Array
    ) -> None:
        self.model, self.problem, self.free = model, model.budget.problem, free
        self.likelihood, self.matrix = likelihood, np.empty((0, 0))
        self._evaluate(unknowns)

    def under(self, likelihood: Likelihood) -> "PupilFit":
        return PupilFit(self.model, self.unknowns, likelihood, self.free)

    def with_terms(self, terms: int) -> "PupilFit":
        """Return the fit with further Zernike terms, which are zero and free."""
        places = np.full(terms - self.model.terms, self.model.terms - 1)
        unknowns, free = np.insert(self.unknowns, places, 0), np.insert(self.free, places, True)
        return PupilFit(PupilModel(self.model.budget, terms), unknowns, self.likelihood, free)

    def __getitem__(self, group: str) -> Array:
        return self.unknowns[self.model.places[group]]

    @property
    def variance(self) -> float:
        """The variance of a whitened residual, which is at least that of rounding."""
        rounding = (LEAST_RESIDUAL * norm(self.slope * self.problem.y)) ** 2
        return max(self.misfit, rounding) / max(self.likelihood.count - self.free.sum(), 1)

    def descend(self, chi_squared: float, damping: float = 0.0) -> None:
        """Fit until steps gain less than this chi-squared. `damping` shortens the first ones."""
        for turn in range(MOST_MATRICES):
            if turn or not self.matrix.size:
                self.renew_matrix()
            ridge = np.diag(self.matrix.diagonal() * damping)
            inverse, least = self._inverse(self.matrix + ridge) / 2, chi_squared * self.variance
            unknowns, is_settled = minimised(
                self._cost, self.unknowns, inverse.dot, STEPS_PER_MATRIX, least
            )
            self._evaluate(unknowns)
            self.model.budget.monitor.record(self.estimate(), self.residual)
            if is_settled or self.residual <= self.problem.tol:
                return

    def drop_insignificant(self, groups: Iterable[Array]) -> None:
        """Hold at zero each group of contrasts, one in each row, that fails Wald's test."""
        for contrasts in groups:
            spread = self._inverse(self.matrix) @ contrasts.T
            weights = inverse_of_gram(contrasts @ spread) @ (contrasts @ self.unknowns)
            limit = chdtri(len(contrasts), PUPIL_FALSE_ALARM) * self.variance
            if weights @ contrasts @ self.unknowns < limit:
                self.free = self.free & ~contrasts.any(axis=0)
                self.unknowns = np.where(contrasts.any(axis=0), 0, self.unknowns - spread @ weights)
        self._evaluate(self.unknowns)

    def further_size(self, terms: int) -> float:
        """Return the rms phase that further terms would fit beyond chance, by a score test."""
        model, last = self.model, self.model.terms
        gradient = model.pupil_gradient(self.state, self._on_frames(self.slope * self.whitened))[0]
        maps = zernikes(range(last + 1, terms + 1), model.optics.radius, model.optics.angle)
        scores = maps.reshape(len(maps), -1) @ gradient.sum(axis=0)
        # Further terms have about the information of the last ones.
        information = np.median(self.matrix.diagonal()[last // 2 - 1 : last - 1]) + TINY
        by_chance = chdtri(len(scores), PUPIL_FALSE_ALARM) * self.variance
        return math.sqrt(max(scores @ scores / information - by_chance, 0) / information)

    def variances(self, are_correlated: bool) -> Array:
        """Return the variance of each unknown.

        Correlated residuals are an error of the model. The variances are then at least those of
        the fits that each leave out one block (the jackknife), and at least their mean multiple.
        """
        noise, phase = (
            self.variance * self._inverse(self.matrix).diagonal(),
            self.model.places["phase"],
        )
        if not are_correlated:
            return noise
        total = sum(score for _, score in self.blocks)
        steps = np.array(
            [self._inverse(self.matrix - own) @ (total - score) for own, score in self.blocks]
        )
        spread = (len(steps) - 1) * steps.var(axis=0)
        return np.maximum(spread, noise * max(np.mean(spread[phase] / (noise[phase] + TINY)), 1))

    def renew_matrix(self) -> None:
        """Set the Gauss-Newton matrix, and its part and the gradient's for each block."""
        model, slopes, self.blocks = self.model, self._on_frames(self.slope), []
        residuals, count = self._on_frames(self.whitened), len(slopes)
        shared = model.size - count
        for frame, slope in enumerate(slopes):
            J, places = model.jacobian(self.state, frame), np.r_[:shared, shared + frame]
            J *= slope.ravel()
            # Consecutive rows, each with an equal share of the frame's information.
            information = np.cumsum(
                np.einsum("ij,ij->j", J[: model.terms - 1], J[: model.terms - 1])
            )
            parts = math.ceil(FEWEST_BLOCKS / count) if count < FEWEST_BLOCKS / 2 else 1
            ends = np.searchsorted(information, np.arange(1, parts) / parts * information[-1])
            for part, miss in zip(
                np.split(J, ends, 1), np.split(residuals[frame].ravel(), ends), strict=True
            ):
                own = np.zeros((model.size, model.size))
                own[np.ix_(places, places)] = part @ part.T
                self.blocks.append((own, scatter((part @ miss).astype(float), places, model.size)))
        self.matrix = sum((own for own, _ in self.blocks), np.zeros(()))

    def estimate(self) -> Estimate:
        """Return the field in the pupil at each wavelength, at the mean power of the frames."""
        model, unknowns = self.model, self.unknowns.copy()
        unknowns[model.places["distance"]], unknowns[model.places["drift"]] = -1, 0
        (phase, *_), logarithm = model.exponents(unknowns)
        size = math.sqrt(self.state.powers.mean()) / norm(model.optics.aperture)
        field = np.exp(logarithm + 1j * (model.ratios * phase).astype(float)) * (model.aperture > 0)
        return Estimate.of(size * field.ravel())

    def regression(self) -> Regression:
        state = self.residual, self["background"].item(), self.likelihood, self.intensity.clip(0)
        return Regression(self.estimate(), *state, self.misfit, int(self.free.sum()))

    def twin(self, reverses_z: bool = False) -> "PupilFit":
        """Return the turned and conjugated pupil that has the same image at the mean z, or at
        every z if their sign is reversed too."""
        other, maps = copy.copy(self), self.model.maps[: self.model.terms - 1]
        unknowns = self.unknowns.copy()
        unknowns[: len(maps)] *= -np.sign(np.sum(maps * maps[:, ::-1], axis=1))
        inside, defocus = self.model.aperture > 0, self.model.maps[len(maps)]
        shapes = np.r_[maps, np.ones((1, len(defocus)), "f")][:, inside].T
        if reverses_z:
            unknowns[self.model.places["distance"]] = -2 - self["distance"]
        elif self.model.z.sum():
            unknowns[: len(maps)] -= (
                2 * self.model.z.mean() * np.linalg.lstsq(shapes, defocus[inside], None)[0][:-1]
            )
        other._evaluate(unknowns)
        return other

    def _inverse(self, matrix: Array) -> Array:
        """Return the inverse for the free unknowns. One that nothing fixes gets a huge variance."""
        free = np.ix_(*[self.free & (matrix.diagonal() > 0)] * 2)
        part, inverse = matrix[free], np.zeros(matrix.shape)
        inverse[free] = np.linalg.inv(part + np.diag(LEAST_RESIDUAL * part.diagonal()))
        return inverse

    def _cost(self, unknowns: Array) -> tuple[float, Array]:
        self._evaluate(unknowns)
        weights = self._on_frames(2 * self.slope * self.whitened)
        return self.misfit, self.model.gradient(self.state, weights)

    def _evaluate(self, unknowns: Array) -> None:
        rows, likelihood = self.problem.rows, self.likelihood
        self.unknowns, self.state = unknowns, self.model.state(unknowns)
        self.intensity = self.state.frames.ravel()[slice(None) if rows is None else rows].astype(
            float
        )
        linearised = likelihood.linearise(self.intensity, self["background"].item())
        self.misfit, self.whitened, self.slope = linearised

    @property
    def residual(self) -> float:
        y, in_use = self.problem.y, self.likelihood.in_use
        return norm(in_use(self.intensity + self["background"] - y)) / norm(in_use(y))

    def _on_frames(self, values: Array) -> Array:
        rows, shape = self.problem.rows, self.state.frames.shape
        values = values if rows is None else scatter(values, rows, math.prod(shape))
        return values.astype(np.float32).reshape(shape)
