"""The product of A with a basis or a support: the operator that acts on the coefficients."""

import numpy as np

from grahtp._types import Array, Indices
from grahtp.sensing.dense import Dense
from grahtp.sensing.guards import guarded
from grahtp.sensing.protocol import MARGINAL_ROWS, Sensing, scatter, spans
from grahtp.sensing.traits import Traits

MAX_PRODUCT_BYTES = 2**29


@guarded
class Selection(Sensing):
    """The columns `pixels` of the n x n identity."""

    def __init__(self, n: int, pixels: Indices) -> None:
        super().__init__((n, len(pixels)), False)
        self.pixels, self.traits = pixels, Traits(fast=True, pixels=pixels)

    def forward(self, x: Array) -> Array:
        return scatter(x, self.pixels, self.shape[0])

    def backward(self, r: Array, real: bool = False) -> Array:
        return (r.real if real else r)[..., self.pixels]


def as_selection(basis: Sensing) -> Sensing:
    """Return the basis as a `Selection` if it only selects or permutes entries, else unchanged."""
    m, n = basis.shape
    if n > m or basis.traits.orthonormal or basis.traits.pixels is not None:
        return basis
    labels = np.random.default_rng(0).permutation(n) + 1.0
    placed = basis.forward(labels)
    nonzero = np.flatnonzero(placed)
    if len(nonzero) != n or not np.array_equal(np.sort(placed[nonzero]), np.arange(1, n + 1)):
        return basis
    selection = Selection(m, nonzero[np.argsort(placed[nonzero].real)][labels.astype(np.intp) - 1])
    probe = np.random.default_rng(1).random(n, np.float32)
    return selection if np.array_equal(basis.forward(probe), selection.forward(probe)) else basis


@guarded
class Composed(Sensing):
    """The product A @ basis, applied one factor after the other."""

    def __init__(self, A: Sensing, basis: Sensing) -> None:
        shape = A.shape[0], basis.shape[1]
        super().__init__(shape, A.is_complex or basis.is_complex, None, A.pattern_shape)
        self.A, self.basis, self.picked = A, basis, basis.traits.pixels
        self.precision = max(A.precision, basis.precision)
        self.takes_complex = A.takes_complex and basis.takes_complex
        outer, diffraction = A.traits, A.traits.diffraction
        if diffraction is not None:
            before = diffraction.basis
            combined = Composed(before, basis) if isinstance(before, Sensing) else basis
            diffraction = diffraction._replace(basis=combined)
        picks_twice = outer.pixels is not None and self.picked is not None
        self.traits = Traits(
            fast=outer.fast and basis.traits.fast,
            remote=outer.remote or basis.traits.remote,
            foreign=outer.foreign or basis.traits.foreign,
            diffraction=diffraction,
            coded=outer.coded,
            pixels=np.asarray(outer.pixels)[self.picked] if picks_twice else None,
        )

    def forward(self, x: Array) -> Array:
        return self.A.forward(self.basis.forward(x))

    def backward(self, r: Array, real: bool = False) -> Array:
        return self.basis.backward(self.A.backward(r, real and not self.basis.is_complex), real)

    def columns(self, support: Indices) -> Array:
        if self.picked is None:
            return super().columns(support)
        return self.A.columns(self.picked[support])

    def energies(self, w: Array) -> tuple[Array, Array]:
        if self.picked is None or self.shape[1] <= min(self.shape[0], self._affordable):
            return super().energies(w)
        weighted, plain = self.A.energies(w)
        return weighted[self.picked], plain[self.picked]

    def looks_even(self) -> float | None:
        is_part = self.picked is not None and self.A.traits.propagation
        return self.A.looks_even() if is_part else super().looks_even()

    @property
    def _walks_far(self) -> bool:
        return self.picked is None and min(self.shape) > 2 * MARGINAL_ROWS

    def independent_readings(self, real: bool) -> int:
        return self.A.independent_readings(real and not self.basis.is_complex)


def compose(A: Sensing, basis: Sensing) -> Sensing:
    """Return A @ basis. For a dense A of moderate size it is formed, which is much faster."""
    lazy = Composed(A, as_selection(basis))
    m, n = lazy.shape
    lazy.precision = max(A.precision, basis.precision)
    too_large = m * n * lazy.dtype.itemsize > MAX_PRODUCT_BYTES
    if not isinstance(A, Dense) or A.rows is not None or not basis.takes_complex or too_large:
        return lazy
    product = np.empty((m, n), lazy.dtype)
    for span in spans(m, 8 * max(n, A.shape[1])):
        rows = A.array[span] if lazy.picked is None else A.array[span, lazy.picked]
        rows = np.asarray(rows, A.dtype)
        if not np.isfinite(rows.sum()):
            A.report_bad_entry()
        product[span] = basis.backward(rows.conj()).conj() if lazy.picked is None else rows
    formed = Dense(product)
    formed.precision = lazy.precision
    return formed
