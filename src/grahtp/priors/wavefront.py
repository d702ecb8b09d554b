"""A pupil whose phase is a sum of Zernike polynomials."""

from dataclasses import dataclass

from grahtp import _checks
from grahtp.priors.base import Space
from grahtp.priors.dense import Dense

MOST_ZERNIKE_TERMS = 496  # radial order 30


@dataclass(frozen=True)
class Wavefront(Dense):
    """The prior for a pupil whose phase is a sum of Zernike polynomials.

    It needs a `FocalStack` as `A`. `result.x` is the field in the pupil. `result.coef[j - 1]` and
    `result.stderr[j - 1]` are the coefficient of term j in Noll's order and its standard error, in
    radians rms.

    Parameters
    ----------
    terms
        The number of Zernike terms to report, from 3 to 496.
    """

    terms: int = 22

    def __post_init__(self) -> None:
        terms = _checks.integer("terms", self.terms, 3, MOST_ZERNIKE_TERMS)
        object.__setattr__(self, "terms", terms)

    @property
    def family(self) -> str:
        return "wavefront"

    def is_gaussian(self, space: Space) -> bool:
        return False
