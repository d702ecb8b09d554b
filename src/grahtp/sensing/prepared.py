"""What repeated solves with one operator share."""

import numpy as np

from grahtp import _core
from grahtp._parallel import cores
from grahtp._types import Array
from grahtp.sensing.bases import Cosine, Wavelet
from grahtp.sensing.composed import compose
from grahtp.sensing.dense import Dense
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.rounding import rounded


class Prepared(Dense):
    """A dense matrix that promises not to change. It keeps its product with the last basis."""

    def __init__(self, plain: Dense) -> None:
        super().__init__(plain.array, plain.rows, plain.name, rounded(plain))
        self.precision, self.gains = plain.precision, plain.gains
        self.last: tuple[Array | Sensing, Sensing] | None = None

    def times(self, basis: Sensing) -> Sensing:
        """A plain array may have changed since, so it is compared with a copy."""
        plain = basis.array if type(basis) is Dense and basis.rows is None else None
        if plain is None and type(basis) not in UNCHANGING:
            return compose(self, basis)
        if (last := self.last) and (last[0] is basis or _core.same_array(last[0], plain)):
            return last[1]
        product = prepared(compose(self, basis))
        self.last = basis if plain is None else plain.copy("K"), product
        return product


UNCHANGING = Prepared, Wavelet, Cosine


def prepared(A: Sensing) -> Sensing:
    with cores.using(cores.current()), np.errstate(all="ignore"):
        A = Prepared(A) if type(A) is Dense else A
        _ = A.column_scales, A.is_large_and_random
    return A
