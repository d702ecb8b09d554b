"""How well the readings fix a point of a joint regression: its errors, and its terms' significance.

The error of x is what noise would cause if the terms were known, plus what the errors of the terms
cause. So a term that the readings can hardly tell from the signal gives a large error.
"""

import math

import numpy as np
from scipy import linalg

from grahtp._fit.dense.variances import DRAW_DEGREES, MOST_DRAWS, random_signs
from grahtp._fit.joint.jacobian import LEAST_RIDGE, Jacobian, inverse_of_gram
from grahtp._fit.joint.point import Point
from grahtp._types import TINY, Array, lazy, norm, power
from grahtp.sensing.protocol import SINGLE, scatter

DRAW_PRECISION = 1e-4  # of conjugate gradients; an error needs the directions that converge late
OPEN_SHARE = 1e-6  # a direction with this share of the usual curvature is not fixed by the readings
BLOCKS, BLOCK_DRAWS = 24, 8  # of consecutive readings, with and without a stored Jacobian


class Uncertainty:
    """Variances are for whitened residuals of variance 1."""

    def __init__(self, point: Point, precision: float = DRAW_PRECISION) -> None:
        self.free = point.modes != 0 if point.problem.space.nonnegative else 1.0
        self.point, self.J, self.precision = point, Jacobian(point, self.free), precision

    @lazy
    def samples(self) -> Array:
        """A stack of errors of the modes, whose outer products add up to their covariance."""
        return np.concatenate([self._with_known_terms, self.due_to_terms])

    @lazy
    def due_to_terms(self) -> Array:
        """The samples that the errors of the terms cause."""
        shares, directions = self._term_directions
        steps = directions.T @ self._absorbed / np.sqrt(np.maximum(shares, LEAST_RIDGE))[:, None]
        return self._aligned(steps)

    @property
    def is_open(self) -> bool:
        """Whether a term can trade with the signal, or one entry with another."""
        if self.point.columns is not None and self.J.size:
            curvatures = np.linalg.eigvalsh(self._normal_matrix(holds_symmetries=True))
            if curvatures[0] < OPEN_SHARE**2 * curvatures[-1]:
                return True
        return bool(self._term_directions[0].min(initial=1) < OPEN_SHARE)

    def relative(self, samples: Array) -> float:
        """Return the squared error of the signal that these samples make, relative to it."""
        point, setup = self.point, self.point.problem.setup
        if setup.basis is None or setup.basis.traits.orthonormal:
            return norm(samples) ** 2 / (norm(point.modes) ** 2 + TINY)
        return norm(signals(point, samples)) ** 2 / (norm(signals(point, point.modes)) ** 2 + TINY)

    def variances(self) -> Array:
        """Return the variance of each entry of each mode."""
        own = power(self._with_known_terms).sum(axis=0)
        if self.point.columns is None:  # a few draws only fix the total
            profile = self.J.scales**2
            own = profile * (own.sum() / (profile.sum() + TINY))
        return own + power(self.due_to_terms).sum(axis=0)

    def chi_squared(self) -> dict[str, float]:
        """Return for each fitted term how much the misfit would rise without it (Wald's test)."""
        found, information, first = {}, self._information, 0
        for name, term in self.point.instrument.fitted.items():
            own = np.zeros(len(information), bool)
            own[first : first + len(term.values)], first = True, first + len(term.values)
            shared = information[~own][:, own] @ term.values
            others_held = term.values @ information[own][:, own] @ term.values
            absorbed = shared @ inverse_of_gram(information[~own][:, ~own]) @ shared
            found[name] = others_held - absorbed
        return found

    def by_blocks(self) -> Array:
        """Return samples of the error from the fits that each leave out one frame, or one block of
        flat readings (the jackknife). They hold for any correlation within a block."""
        point, layout = self.point, self.point.problem.layouts[1]
        count = BLOCK_DRAWS if point.columns is None else BLOCKS
        count = layout.frames if 2 < layout.frames <= BLOCKS else count
        labels = point.problem.positions * count // layout.size
        blocks = (np.flatnonzero(labels == label) for label in np.unique(labels))
        instrument = point.instrument.with_known_power()  # whose mean needs every block
        rests = (point.but(None, instrument, point.likelihood.without(block)) for block in blocks)
        steps = np.concatenate([self._step_from(rest) for rest in rests])
        return self._aligned(steps - steps.mean(axis=0)) * math.sqrt(1 - 1 / len(steps))

    def _step_from(self, point: Point) -> Array:
        J = Jacobian(point, self.free)
        return J.solve(point.whitened[None], point.ridge, precision=self.precision)

    @lazy
    def _with_known_terms(self) -> Array:
        point, J = self.point, self.J
        if point.columns is not None:
            # A fitted reference, being held like every term, already fixes the global phase.
            H = self._normal_matrix(holds_symmetries="reference" not in point.instrument.fitted)
            curvatures, directions = np.linalg.eigh(H)
            least = LEAST_RIDGE * curvatures.max(initial=TINY)
            return self._aligned((directions / np.sqrt(np.maximum(curvatures, least))).T)
        draws = min(math.ceil(4 * DRAW_DEGREES / J.size), MOST_DRAWS)
        noise = random_signs(draws, len(point.slope)) * (point.slope != 0)
        steps = J.solve(noise, point.ridge, holds_terms=True, precision=self.precision)
        return self._aligned(steps) / math.sqrt(draws)

    def _normal_matrix(self, holds_symmetries: bool) -> Array:
        """Return the curvature of the misfit in the signal, when the terms are known."""
        J, point = self.J, self.point
        H = J.matrix @ J.matrix.T
        usual = H.trace() / max(J.size, 1)
        H.flat[:: J.size + 1] += point.ridge + usual * (H.diagonal() == 0)
        if holds_symmetries:
            turns = linalg.orth(J.unknowns(point.rotations @ point.modes).T, SINGLE)
            H += usual * turns @ turns.T
        return np.nan_to_num(H)

    @lazy
    def _absorbed(self) -> Array:
        """The change of the signal that best imitates each unknown of the terms."""
        if not len(self.J.T):
            return np.empty((0, self.J.size))
        return self.J.solve(self.J.T, self.point.ridge, True, self.precision)

    @lazy
    def _information(self) -> Array:
        """The Fisher information on the terms, when the signal is free."""
        J, steps = self.J, self._absorbed
        left = J.T - J.forward(steps) if len(steps) else J.T
        return left @ left.T + self.point.ridge * steps @ steps.T

    @lazy
    def _term_directions(self) -> tuple[Array, Array]:
        """The combinations of the terms' unknowns, and the share of each that x cannot imitate."""
        lengths = np.linalg.norm(self.J.T, axis=1) + TINY
        information = np.nan_to_num(self._information / np.outer(lengths, lengths))
        shares, directions = np.linalg.eigh(information)
        # A fitted reference turns with the global phase of x, which is no error.
        point = self.point
        is_free = "reference" in point.instrument.fitted and not point.ridge
        is_free &= point.problem.setup.terms.reference is None
        turns = (len(point.modes) * point.problem.space.parts - 1) * is_free
        return shares[turns:], directions[:, turns:] / lengths[:, None]

    def _aligned(self, steps: Array) -> Array:
        """Return steps as changes of the modes, less their part along the symmetries."""
        point, changes = self.point, self.J.values(steps)
        turns = np.ascontiguousarray(point.rotations @ point.modes, changes.dtype)
        basis = linalg.orth(turns.reshape(len(turns), -1).view(float).T, SINGLE)
        flat = changes.reshape(len(changes), point.modes.size).view(float)
        return (flat - flat @ basis @ basis.T).view(changes.dtype).reshape(changes.shape)


def signals(point: Point, values: Array) -> Array:
    """Return the flat signal for each row of values on the point's support."""
    setup = point.problem.setup
    coef = point.in_full(values)
    coef = coef if setup.support is None else scatter(coef, setup.support, setup.n)
    return coef if setup.basis is None else setup.basis.forward(coef)
