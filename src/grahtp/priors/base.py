"""The interface through which the engines, the fit and the verdict use a prior."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from grahtp._types import Array, Indices, Shape


class Space(NamedTuple):
    """The space of signals on which a prior acts."""

    n: int
    real: bool
    nonnegative: bool
    shape: Shape = ()  # of the full signal
    pixels: Indices | None = None  # with a support, the flat indices of the n entries in that shape
    unit: float = 1.0  # the factor from a stack's units to the user's

    @property
    def parts(self) -> int:
        """The number of real numbers in one entry."""
        return 1 if self.real else 2

    def unknowns(self, nonzeros: int) -> int:
        """Return the real degrees of freedom on a given support, not counting the global phase."""
        return nonzeros if self.real else max(2 * nonzeros - 1, 0)


class Posterior(NamedTuple):
    """The posterior of a stack of signals: a row of means and one variance for each signal."""

    mean: Array
    variance: Array  # summed over the entries


class Prior(ABC):
    """A prior on x, independent of A and y. It needs only a `posterior`, unless it is `sparse`.

    A stack holds a signal in each row, in single precision. They are scaled so that the true one
    would have unit norm if A were Gaussian. The size of a signal is its number of nonzeros.
    """

    spatial: ClassVar[bool] = False  # whether it compares entries, which must then be pixels

    @abstractmethod
    def posterior(self, space: Space, noisy: Array, noise: Array, size: int) -> Posterior:
        """Return the posterior of signals of about `size` in Gaussian noise of variance `noise`."""

    @property
    def sparse(self) -> bool:
        """Whether the search has to choose the nonzeros, for which it needs `thresholds`."""
        return type(self).thresholds is not Prior.thresholds

    @property
    def family(self) -> str:
        """The name by which the solver chooses its strategy."""
        return "structured" if self.sparse else "image" if self.spatial else "dense"

    def overrides(self, base: type["Prior"], *methods: str) -> bool:
        """Return whether this prior has its own version of any of these methods of `base`.

        A strategy that is built for `base` need not call them, so such a prior cannot use it.
        """
        return _overrides(type(self), base, methods)

    def shape_of(self, natural: Shape) -> Shape:
        """Return the shape of the signal, given the `natural` shape that the operator implies."""
        return natural

    def is_gaussian(self, space: Space) -> bool:
        """Return whether the prior is a plain Gaussian, so the maximum-likelihood fit is wanted."""
        return False

    # ---- What a sparse prior overrides. ----

    def limit(self, space: Space) -> int | None:
        """Return the most nonzeros that a solution may have, or None to let the data decide."""
        return None

    def typical_size(self, space: Space, readings: int) -> int:
        """Return the number of nonzeros that a search with this many readings should aim at."""
        return space.n

    def project(self, space: Space, stack: Array, size: int, allowed: Array) -> Array:
        """Return the nearest signals of this size that are zero where the 0/1 mask `allowed` is."""
        kept = stack * allowed
        return np.maximum(kept, 0) if space.nonnegative else kept

    def cost(self, space: Space, size: int) -> float:
        """Return the code length, in nats, of a support with `size` nonzeros."""
        return 0.0

    def thresholds(self, space: Space, most: int) -> Array:
        """Return for sizes 0 to `most` the drop in chi-squared that one more entry must achieve.

        The fit uses these thresholds to decide which entries to try and to keep.
        """
        return np.zeros(most + 1)


@lru_cache
def _overrides(own: type, base: type, methods: tuple[str, ...]) -> bool:
    return any(getattr(own, name) is not getattr(base, name) for name in methods)
