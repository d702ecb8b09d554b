"""Equilibration: views of A that look more like a Gaussian matrix. They copy nothing."""

import numpy as np

from grahtp._types import Array, Indices, power
from grahtp.sensing.protocol import SINGLE, Sensing

# A direction is shared when it holds this much of the energy, and three times the largest share
# that a random matrix has (the edge of the Marchenko-Pastur law).
SHARED_ENERGY_FRACTION, CENTRING_POWER_STEPS = 0.1, 6


class Scaled(Sensing):
    """The operator diag(row) A diag(column), whose scales give every column a mean square of 1."""

    def __init__(self, A: Sensing, row: Array, column: Array) -> None:
        super().__init__(A.shape, A.is_complex)
        self.A, self.row, self.column, self.traits = A, row, column, A.traits.wrapped()

    def forward(self, x: Array) -> Array:
        return self.A.forward(x * self.column) * self.row

    def backward(self, r: Array, real: bool = False) -> Array:
        return self.A.backward(r * self.row, real) * self.column

    def columns(self, support: Indices) -> Array:
        return np.asfortranarray(self.A.columns(support) * self.row[:, None] * self.column[support])

    def energies(self, w: Array) -> tuple[Array, Array]:
        # Taken about the mean of w, so that errors in the column scales cancel.
        excess = self.A.marginals((w - w.mean()) * self.row**2) * self.column**2
        return excess + w.sum(), np.full(self.shape[1], float(len(w)))


class Centred(Sensing):
    """The operator A with its columns' common part (the mean of 0/1 masks, say) as a last column.

    A x = (A - common share^H) x + common (share^H x). Taking share^H x as one more unknown
    leaves columns that do not correlate.
    """

    def __init__(self, A: Sensing, common: Array, share: Array) -> None:
        super().__init__((A.shape[0], A.shape[1] + 1), A.is_complex)
        self.A, self.common, self.share, self.traits = A, common, share, A.traits.wrapped()
        self.column = 1 / np.sqrt(np.maximum(1 - power(share), SINGLE))

    def forward(self, x: Array) -> Array:
        inner = x[..., :-1] * self.column
        along = x[..., -1] - inner @ self.share.conj()
        return self.A.forward(inner) + np.multiply.outer(along, self.common)

    def backward(self, r: Array, real: bool = False) -> Array:
        along = (r @ self.common.conj())[..., None]
        along = along.real if real else along
        inner = (self.A.backward(r, real) - along * self.share) * self.column
        return np.concatenate([inner, along], axis=-1)

    def columns(self, support: Indices) -> Array:
        last = support == self.A.shape[1]
        inner = np.where(last, 0, support)
        block = self.A.columns(inner) - np.outer(self.common, self.share[inner].conj())
        block *= self.column[inner]
        block[:, last] = self.common[:, None]
        return np.asfortranarray(block)

    def energies(self, w: Array) -> tuple[Array, Array]:
        excess = w - w.mean()
        along = excess @ power(self.common)
        cross = (self.A.backward(excess * self.common) * self.share.conj()).real
        inner = self.A.energies(excess)[0] - 2 * cross + along * power(self.share)
        weighted = np.append(inner * self.column**2, along) + w.sum()
        return weighted, np.full(self.shape[1], float(len(w)))


def centred(A: Sensing, real: bool) -> Centred | None:
    """Return A centred if one direction holds far more energy than by chance, else None."""
    m, n = A.shape
    share = np.random.default_rng(0).standard_normal(n) + 1
    for turn in range(CENTRING_POWER_STEPS):
        common = A.forward(share)
        common = common / (np.sqrt(power(common).mean()) or 1)
        share = A.backward(common, real) / m
        if turn and power(share).mean() < max(SHARED_ENERGY_FRACTION, 3 * (m**-0.5 + n**-0.5) ** 2):
            return None
    sign = 1 if share.real.sum() >= 0 else -1  # so that a nonnegative signal stays so
    return Centred(A, sign * common, sign * share)


class Equilibration:
    """The equilibrated and centred operator, and the map from its signals back to those of A."""

    def __init__(self, A: Sensing, row_energies: Array, column_scales: Array, real: bool) -> None:
        scaled = Scaled(A, 1 / np.sqrt(row_energies), column_scales)
        view = centred(scaled, real)
        self.A: Sensing = view or scaled
        self.scales = column_scales * (view.column if view else 1)
        self.shared = self.A.shape[1] - A.shape[1]  # the columns added at the end: 0 or 1

    def original(self, z: Array) -> Array:
        """Return the vector that gives, through the original A, the fields that z gives here."""
        return z[: len(self.scales)] * self.scales
