"""What the engines, the fit and the verdict may ask of a prior."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from grahtp._types import Array, Indices


class Space(NamedTuple):
    """The vectors that a prior is asked about."""

    n: int
    real: bool
    nonnegative: bool

    @property
    def parts(self) -> int:
        """The real numbers in one entry."""
        return 1 if self.real else 2

    def unknowns(self, nonzeros: int) -> int:
        """The real numbers that fix a signal on a given support, the global phase aside."""
        return nonzeros if self.real else max(2 * nonzeros - 1, 0)


class Posterior(NamedTuple):
    """Of a stack of signals: one row, or one number, for each."""

    mean: Array
    variance: Array  # summed over the entries


class Prior(ABC):
    """A prior knows nothing of A or y.

    The size of a signal is its number of nonzeros. A stack holds a signal in each row, in single
    precision, scaled so that the true one has about unit norm.
    """

    @abstractmethod
    def limit(self, space: Space) -> int | None:
        """The largest size that an answer may have; None leaves it to the data."""

    @abstractmethod
    def typical_size(self, space: Space, readings: int) -> int:
        """The size that a search among so many readings should aim at."""

    @abstractmethod
    def project(self, space: Space, stack: Array, size: int, allowed: Indices) -> Array:
        """The nearest signals of this size that are zero outside `allowed`."""

    @abstractmethod
    def posterior(self, space: Space, noisy: Array, noise: Array, size: int) -> Posterior:
        """Of signals of about `size`, each seen through Gaussian noise of variance `noise`."""

    @abstractmethod
    def cost(self, space: Space, size: int) -> float:
        """The nats that it takes to say which entries of an answer are its nonzeros."""

    @abstractmethod
    def thresholds(self, space: Space, most: int) -> Array:
        """For sizes 0 to `most`: the chi-squared that one more entry must take off the misfit.

        The fit tries and keeps entries by these.
        """
