"""What the engines, the fit and the verdict may ask of a prior."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from grahtp._types import Array, Indices, Shape


class Space(NamedTuple):
    """The vectors that a prior is asked about."""

    n: int
    real: bool
    nonnegative: bool
    shape: Shape = ()  # of the whole signal
    pixels: Indices | None = None  # with a support, where the n entries stand in that
    unit: float = 1.0  # what an entry of 1 in a stack is in the user's units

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
    """A prior knows nothing of A or y. It needs only a `posterior`, unless it is `sparse`.

    A stack holds a signal in each row, in single precision. They are scaled so that the true one
    would have unit norm behind a Gaussian matrix. The size of a signal is its number of nonzeros.
    """

    spatial: ClassVar[bool] = False  # whether it compares entries, which must then be pixels

    @abstractmethod
    def posterior(self, space: Space, noisy: Array, noise: Array, size: int) -> Posterior:
        """Of signals of about `size`, each entry seen through Gaussian noise of that variance."""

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
        return any(getattr(type(self), name) is not getattr(base, name) for name in methods)

    def shape_of(self, natural: Shape) -> Shape:
        """Of the signal, if the operator gives it the `natural` one."""
        return natural

    def is_gaussian(self, space: Space) -> bool:
        """Whether it says nothing but the signal's size, so that the likeliest fit is wanted."""
        return False

    # ---- What a sparse prior overrides. ----

    def limit(self, space: Space) -> int | None:
        """The largest size that an answer may have; None leaves it to the data."""
        return None

    def typical_size(self, space: Space, readings: int) -> int:
        """The size that a search among so many readings should aim at."""
        return space.n

    def project(self, space: Space, stack: Array, size: int, allowed: Array) -> Array:
        """The nearest signals of this size that are zero where `allowed` is 0, and not 1."""
        kept = stack * allowed
        return np.maximum(kept, 0) if space.nonnegative else kept

    def cost(self, space: Space, size: int) -> float:
        """The nats that it takes to say which entries of an answer are its nonzeros."""
        return 0.0

    def thresholds(self, space: Space, most: int) -> Array:
        """For sizes 0 to `most`: the chi-squared that one more entry must take off the misfit.

        The fit tries and keeps entries by these.
        """
        return np.zeros(most + 1)
