"""The unknowns of a joint regression, and the readings that they predict."""

import copy
from typing import Self

import numpy as np

from grahtp._fit.fit import Regression
from grahtp._problem.budget import Budget
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.problem import Problem
from grahtp._problem.terms import Instrument, Reference
from grahtp._types import TINY, Array, Estimate, Indices, norm
from grahtp.sensing.protocol import scatter

# Up to these sizes the columns and the Jacobian are stored, which beats conjugate gradients.
MOST_STORED_UNKNOWNS, MOST_JACOBIAN_ENTRIES = 300, 2**22
CALLS_PER_PRODUCT = 8  # for the budget


class Point:
    """The values of each mode on one support, and an instrument. A change makes a new point."""

    freedom = 1.0  # the share of the signal's unknowns that the readings decide, beside a prior
    ridge = 0.0  # the curvature that such a prior adds to the misfit, for values over `scales`

    def __init__(
        self,
        budget: Budget,
        support: Indices,
        modes: Array,
        instrument: Instrument,
        likelihood: Likelihood,
        problem: Problem | None = None,
    ) -> None:
        self.problem, self.budget = problem or budget.problem, budget
        self.support, self.columns = support, self._stored(support, modes.view(float).size)
        self._evaluate(modes, instrument, likelihood)

    @classmethod
    def of(cls, budget: Budget, fit: Regression) -> "Point":
        """Return the point of a fit by any estimator."""
        instrument = budget.problem.known_instrument.with_terms(*fit.terms.fitted.values())
        return cls(budget, fit.estimate.support, fit.all_modes, instrument, fit.likelihood)

    def but(
        self,
        modes: Array | None = None,
        instrument: Instrument | None = None,
        likelihood: Likelihood | None = None,
    ) -> Self:
        """Return a point on the same support, with the given parts replaced."""
        other = copy.copy(self)
        other._evaluate(
            self.modes if modes is None else modes,
            self.instrument if instrument is None else instrument,
            likelihood or self.likelihood,
        )
        return other

    def on(self, support: Indices) -> "Point":
        """Return the point on another support, where new entries are zero."""
        modes = np.ascontiguousarray(self.in_full(self.modes)[:, support])
        return Point(self.budget, support, modes, self.instrument, self.likelihood, self.problem)

    def in_full(self, values: Array) -> Array:
        return scatter(values, self.support, self.problem.space.n)

    def forward(self, values: Array) -> Array:
        """Return the fields on all rows of A, for a stack of values on the support."""
        if self.columns is not None:
            self.budget.charge(2.0 * values.nbytes * self.columns.shape[1], CALLS_PER_PRODUCT)
            return values @ self.columns
        self._charge(values)
        return self.problem.setup.A.forward(self.in_full(values))

    def backward(self, fields: Array) -> Array:
        """Return the product of a stack of fields with the adjoint of A, for all its columns."""
        self._charge(fields)
        return self.problem.setup.A.backward(fields, self.problem.real)

    @property
    def scales(self) -> Array:
        """The factors that equilibrate the columns. A prior on pixels needs them all equal."""
        scales = self.problem.A.column_scales[self.support]
        return np.full(len(scales), scales.mean()) if self.problem.prior.spatial else scales

    @property
    def rotations(self) -> Array:
        """Matrices that span the infinitesimal mixings of the modes which change no reading."""
        count, real = len(self.modes), self.problem.real
        units = np.eye(count * count).reshape(-1, count, count)
        mixings = units - units.swapaxes(1, 2)
        mixings = mixings if real else mixings + 1j * (units + units.swapaxes(1, 2))
        if self.problem.setup.fixes_phase:  # all modes share the reference
            centred = np.eye(count) - 1 / count
            mixings = centred @ mixings @ centred
        return mixings

    @property
    def unknowns(self) -> float:
        """The real numbers that are fitted, not counting those that no reading depends on."""
        mixed = len(self.modes) - (self.problem.setup.terms.reference is not None)
        symmetries = mixed * (mixed - 1) // 2 if self.problem.real else mixed**2
        own = np.count_nonzero(self.modes) * self.problem.space.parts
        return max(self.freedom * own - symmetries, 0) + self.instrument.unknowns

    @property
    def variance(self) -> float:
        """The variance of one whitened residual, which is at least that of rounding."""
        rounding = (self.problem.rounding * norm(self.slope * self.problem.y)) ** 2
        return max(self.misfit, rounding, TINY) / max(self.likelihood.count - self.unknowns, 1)

    def mixed(self, mixing: Array) -> Self:
        """Return the point with its modes, and their fitted references, mixed by a matrix."""
        instrument = self.instrument
        if isinstance(reference := instrument.fitted.get("reference"), Reference):
            instrument = instrument.with_terms(Reference(mixing @ reference.constants))
        return self.but(mixing @ self.modes, instrument)

    def regression(self) -> Regression:
        instrument, several = self.instrument, self.modes if len(self.modes) > 1 else None
        state = self.residual, instrument.background, self.likelihood, self.intensity.clip(0)
        rest = self.misfit, self.unknowns, instrument, several
        return Regression(Estimate(self.support, self.modes[0]), *state, *rest)

    def _evaluate(self, modes: Array, instrument: Instrument, likelihood: Likelihood) -> None:
        if modes is not getattr(self, "modes", None):
            self.modes, self.scattered = modes, self.forward(modes)
        self.instrument, self.likelihood = instrument, likelihood
        self.fields = instrument.with_reference(self.scattered)
        self.intensity, background = instrument.intensity(self.fields), instrument.background
        self.misfit, self.whitened, self.slope = likelihood.linearise(self.intensity, background)
        miss, y = map(likelihood.in_use, (self.intensity + background - likelihood.y, likelihood.y))
        self.residual = norm(miss) / (norm(y) + TINY)

    def _stored(self, support: Indices, unknowns: int) -> Array | None:
        """Return the columns of the support, one in each row, unless they are too many."""
        A = self.problem.setup.A
        if unknowns > min(MOST_STORED_UNKNOWNS, MOST_JACOBIAN_ENTRIES / A.shape[0]):
            return None
        return A.columns(support).T

    def _charge(self, stack: Array) -> None:
        self.budget.charge(stack.size / stack.shape[-1] * self.budget.product, CALLS_PER_PRODUCT)
        self.budget.monitor.check()
