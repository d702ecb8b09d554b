"""A seen through a basis: the operator that acts on the coefficients."""

import numpy as np

from grahtp._types import Array
from grahtp.sensing.dense import Dense
from grahtp.sensing.protocol import Sensing, spans

MAX_PRODUCT_BYTES = 2**29


class Composed(Sensing):
    """A @ basis, applied one after the other."""

    def __init__(self, A: Sensing, basis: Sensing) -> None:
        shape = A.shape[0], basis.shape[1]
        super().__init__(shape, A.is_complex or basis.is_complex, None, A.pattern_shape)
        self.A, self.basis = A, basis
        self.precision, self.fast = max(A.precision, basis.precision), A.fast and basis.fast
        self.takes_complex = A.takes_complex and basis.takes_complex

    def forward(self, x: Array) -> Array:
        return self.A.forward(self.basis.forward(x))

    def backward(self, r: Array, real: bool = False) -> Array:
        return self.basis.backward(self.A.backward(r, real and not self.basis.is_complex), real)

    def independent_readings(self, real: bool) -> int:
        return self.A.independent_readings(real and not self.basis.is_complex)


def compose(A: Sensing, basis: Sensing) -> Sensing:
    """A @ basis. For a dense A of moderate size the product is formed, which is much faster."""
    lazy = Composed(A, basis)
    m, n = lazy.shape
    dense = isinstance(A, Dense) and A.rows is None and basis.takes_complex
    if not dense or m * n * lazy.dtype.itemsize > MAX_PRODUCT_BYTES:
        return lazy
    assert isinstance(A, Dense)
    product = np.empty((m, n), lazy.dtype)
    for span in spans(m, 8 * max(n, A.shape[1])):
        rows = np.asarray(A.array[span], A.dtype)
        if not np.isfinite(rows.sum()):
            A.report_bad_entry()
        product[span] = basis.backward(rows.conj()).conj()
    formed = Dense(product)
    formed.precision = lazy.precision
    return formed
