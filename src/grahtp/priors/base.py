"""The interface through which the engines, the fit and the verdict use a prior."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from grahtp._types import Array, Indices, Shape


class Space(NamedTuple):
    """The description of the signal that each method of a `Prior` receives.

    Attributes
    ----------
    n
        The number of unknown entries. With a `support`, only the entries inside it count.
    real
        Whether the entries are real.
    nonnegative
        Whether the entries are also nonnegative.
    shape
        The shape of the whole signal.
    pixels
        With a `support`, the flat indices of the n entries in the whole signal. Otherwise this is
        `None`.
    unit
        The factor that converts the scaled signals that a prior receives to the units of x.
    """

    n: int
    real: bool
    nonnegative: bool
    shape: Shape = ()
    pixels: Indices | None = None
    unit: float = 1.0

    @property
    def parts(self) -> int:
        """The number of real numbers in one entry."""
        return 1 if self.real else 2

    def unknowns(self, nonzeros: int) -> int:
        """Return the real degrees of freedom on a given support, not counting the global phase."""
        return nonzeros if self.real else max(2 * nonzeros - 1, 0)


class Posterior(NamedTuple):
    """The posterior means and variances that `Prior.posterior` returns.

    Attributes
    ----------
    mean
        The posterior mean of each signal, with one signal in each row.
    variance
        For each signal, the sum of the posterior variances of its entries.
    """

    mean: Array
    variance: Array


class Prior(ABC):
    """The base class of the priors, which you can subclass to define your own.

    A prior describes x alone, and knows nothing of `A` or `y`. A subclass must define `posterior`.
    A prior that also defines `thresholds` counts as sparse: the solver then searches for the
    nonzeros, and also uses `project`, `cost`, `limit` and `typical_size`. To change only a part of
    the sparse prior, subclass `Sparse`.

    The methods receive stacks, which are single-precision arrays with one signal in each row. The
    signals are scaled so that the true one would have unit norm if `A` were a Gaussian random
    matrix. The size of a signal is its number of nonzeros.

    Attributes
    ----------
    spatial
        Whether the prior relates neighbouring entries to each other. If so, the entries must be
        pixels, and `solve` refuses a `basis`.
    """

    spatial: ClassVar[bool] = False

    @abstractmethod
    def posterior(self, space: Space, noisy: Array, noise: Array, size: int) -> Posterior:
        """Return the posterior mean and variance of signals that are observed in Gaussian noise.

        Parameters
        ----------
        space
            The description of the signal.
        noisy
            A stack of signals, each with white Gaussian noise added.
        noise
            For each signal, the variance of the noise in one entry. For a complex entry, this is
            the sum over its real and imaginary parts.
        size
            The approximate number of nonzeros in each signal.
        """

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
        """Return the shape of the signal, given the shape `natural` that the operator implies."""
        return natural

    def is_gaussian(self, space: Space) -> bool:
        """Return whether the prior is a plain Gaussian, so the maximum-likelihood fit is wanted."""
        return False

    # ---- What a sparse prior overrides. ----

    def limit(self, space: Space) -> int | None:
        """Return the largest allowed number of nonzeros, or `None` to let the readings decide."""
        return None

    def typical_size(self, space: Space, readings: int) -> int:
        """Return the number of nonzeros that a search with this many readings should aim for."""
        return space.n

    def project(self, space: Space, stack: Array, size: int, allowed: Array) -> Array:
        """Return the nearest signals to those of `stack` that have at most `size` nonzeros.

        They must be zero wherever the mask `allowed`, which holds zeros and ones, is zero.
        """
        kept = stack * allowed
        return np.maximum(kept, 0) if space.nonnegative else kept

    def cost(self, space: Space, size: int) -> float:
        """Return minus the natural logarithm of the prior probability of one support of `size`."""
        return 0.0

    def thresholds(self, space: Space, most: int) -> Array:
        """Return how far one more nonzero must lower chi-squared to be kept in the fit.

        The array has one threshold for each current number of nonzeros, from 0 to `most`.
        """
        return np.zeros(most + 1)


@lru_cache
def _overrides(own: type, base: type, methods: tuple[str, ...]) -> bool:
    return any(getattr(own, name) is not getattr(base, name) for name in methods)
