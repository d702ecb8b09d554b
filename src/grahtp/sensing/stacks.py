"""Products of an operator with many vectors at once, in single precision."""

import numpy as np

from grahtp._parallel import cores
from grahtp._types import Array
from grahtp.sensing.protocol import Sensing, spans
from grahtp.sensing.traits import Traits

# The entries up to which an operator is copied. The first two bound the memory; a fast transform
# beats a matrix product beyond the third.
MOST_COPIED_ARRAY, MOST_COPIED_OPERATOR, MOST_COPIED_TRANSFORM = 2**26, 2**22, 2**16


def most_copied(traits: Traits) -> int:
    if traits.remote:
        return 0
    if traits.in_memory:
        return MOST_COPIED_ARRAY
    return MOST_COPIED_TRANSFORM if traits.fast else MOST_COPIED_OPERATOR


def dots(first: Array, second: Array) -> Array:
    """Return the real inner product of each pair of rows."""
    return np.einsum("ij,ij->i", first.view(np.float32), second.view(np.float32))


def squared_norms(stack: Array) -> Array:
    return dots(stack, stack)


class Stacks:
    """Products of A with rows of vectors. With `copy`, A is stored and each is one BLAS call."""

    def __init__(self, A: Sensing, real: bool, copy: bool) -> None:
        self.real, (m, n) = real, A.shape
        self.signal_type = np.float32 if real else np.complex64
        self.field_type = np.complex64 if A.is_complex or not real else np.float32
        self.lines: Array | None = None  # the columns, one in each row
        if copy:
            self.lines = np.empty((n, m), np.complex64 if A.is_complex else np.float32)
            for span in spans(n, m):
                self.lines[span] = A.columns(np.arange(n)[span]).T
        else:
            self.A = A

    def forward(self, X: Array) -> Array:
        if self.lines is None:
            return np.ascontiguousarray(self.A.forward(X), self.field_type)
        if self.real:  # a complex A acts as 2m real rows
            return cores.matmul(X, self.lines.view(np.float32)).view(self.field_type)
        return (
            cores.matmul(X, self.lines)
            if self.lines.dtype.kind == "c"
            else _by_parts(X, self.lines)
        )

    def backward(self, R: Array) -> Array:
        if self.lines is None:
            return np.ascontiguousarray(self.A.backward(R, self.real), self.signal_type)
        if self.real:
            return cores.matmul(R.view(np.float32), self.lines.view(np.float32).T)
        if self.lines.dtype.kind == "f":
            return _by_parts(R, self.lines.T)
        return cores.matmul(R.conj(), self.lines.T).conj()


def _by_parts(stack: Array, matrix: Array) -> Array:
    """Return complex stack @ real matrix. Taking real and imaginary parts apart halves the work."""
    parts = cores.matmul(np.concatenate([stack.real, stack.imag]), matrix)
    product = np.empty((len(stack), matrix.shape[1]), stack.dtype)
    product.real, product.imag = parts[: len(stack)], parts[len(stack) :]
    return product
