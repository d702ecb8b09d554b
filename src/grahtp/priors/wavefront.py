"""A pupil whose phase is a sum of Zernike polynomials."""

from dataclasses import dataclass

from grahtp import _checks
from grahtp.priors.base import Space
from grahtp.priors.dense import Dense

MOST_ZERNIKE_TERMS = 496  # radial order 30


@dataclass(frozen=True)
class Wavefront(Dense):
    """The pupil of a `FocalStack`, with Noll's terms 1 to `terms`.

    `result.x` is then the field in the pupil. `coef[j - 1]` and `stderr[j - 1]` belong to term j,
    in radians rms.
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
