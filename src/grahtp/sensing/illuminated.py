"""The patterns as they reach a medium: at each shot's own power, and beside a constant field."""

import numpy as np
from scipy.sparse.linalg import lsqr

from grahtp._types import Array, Indices, norm, power
from grahtp.sensing.dense import Dense
from grahtp.sensing.guards import guarded
from grahtp.sensing.protocol import SINGLE, Sensing, spans

IMITATED_WITHIN = 1e-3  # n random micromirrors imitate a constant within 1 / sqrt(n)


def illuminated(
    patterns: Sensing, amplitudes: Array, constant: float, single: bool = False
) -> Sensing:
    """Return diag(amplitudes) [patterns, constant]. A constant of 0 adds no column.

    Of an array it makes a copy, which is in single precision if `single` is set.
    """
    A = Illuminated(patterns, amplitudes, constant)
    if patterns.traits.in_memory is None:
        return A
    lines = np.empty(A.shape[::-1], ("F" if A.is_complex else "f") if single else A.dtype)
    for span in spans(*lines.shape):
        lines[span] = A.columns(np.arange(len(lines))[span]).T
    return Dense(lines.T, name="patterns")


@guarded
class Illuminated(Sensing):
    def __init__(self, patterns: Sensing, amplitudes: Array, constant: float) -> None:
        m, self.n = patterns.shape
        super().__init__((m, self.n + bool(constant)), patterns.is_complex)
        self.patterns, self.amplitudes, self.constant = patterns, amplitudes, constant
        self.precision, self.traits = patterns.precision, patterns.traits.wrapped()

    def forward(self, x: Array) -> Array:
        fields = self.patterns.forward(np.ascontiguousarray(x[..., : self.n]))
        if self.constant:
            fields = fields + self.constant * x[..., -1:]
        return fields * self.amplitudes.astype(fields.real.dtype)

    def backward(self, r: Array, real: bool = False) -> Array:
        r = r * self.amplitudes.astype(r.real.dtype)
        g = self.patterns.backward(r, real)
        last = self.constant * (r.real if real else r).sum(axis=-1, keepdims=True)
        return np.concatenate([g, last], axis=-1) if self.constant else g

    def columns(self, support: Indices) -> Array:
        block = self.patterns.columns(np.minimum(support, self.n - 1))
        block[:, support == self.n] = self.constant
        block *= self.amplitudes[:, None]
        return block

    def energies(self, w: Array) -> tuple[Array, Array]:
        weighted, plain = (
            np.append(self.patterns.energies(v)[0], self.constant**2 * v.sum())[: self.shape[1]]
            for v in (w * power(self.amplitudes), power(self.amplitudes))
        )
        return weighted, plain

    def row_energies(self) -> Array:
        return (self.patterns.row_energies() + self.constant**2) * power(self.amplitudes)


def constant_for(patterns: Sensing) -> float:
    """Return the value that fills the constant column, or 0 if the patterns already span one.

    The column has the energy of all the others together, so that its coefficient adds little to the
    norm of a solution.
    """
    ones = np.ones(patterns.shape[0])
    left = lsqr(patterns, ones.astype(patterns.dtype), atol=SINGLE, btol=SINGLE, iter_lim=200)[3]
    is_imitated = left < IMITATED_WITHIN * norm(ones)
    return 0.0 if is_imitated else float(np.sqrt(patterns.row_energies().mean()))
