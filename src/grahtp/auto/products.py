"""Products of the evened A with many vectors at once, in single precision."""

import numpy as np

from grahtp import _threads
from grahtp._model import Model
from grahtp._problem import Problem
from grahtp._types import Array
from grahtp.sensing.blocked import Blocked
from grahtp.sensing.dense import Dense
from grahtp.sensing.protocol import spans


def most_copied(problem: Problem) -> int:
    """The entries up to which A is copied."""
    if isinstance(problem.instrument.given, Blocked):
        return 0
    return 2**26 if isinstance(problem.A, Dense) else 2**16 if problem.A.fast else 2**22


class Products:
    """Vectors are rows of floats, in pairs where they are complex.

    A matrix of moderate size is copied, once, so that a product is one call of BLAS.
    """

    def __init__(self, model: Model, problem: Problem) -> None:
        self.model, self.real = model, model.real
        self.signal_type = np.float32 if model.real else np.complex64
        self.field_type = np.complex64 if model.is_complex else np.float32
        self.columns: Array | None = None  # one in each row
        if model.m * model.n <= most_copied(problem):
            self.columns = np.empty((model.n, model.m), self.field_type)
            for span in spans(model.n, model.m):
                self.columns[span] = model.A.columns(np.arange(model.n)[span]).T

    def forward(self, X: Array) -> Array:
        if self.columns is None:
            U = self.model.A.forward(X.view(self.signal_type))
            return np.ascontiguousarray(U, self.field_type).view(np.float32)
        matrix = self.columns.view(self.signal_type)  # a real signal sees 2m real rows
        return _threads.matmul(X.view(self.signal_type), matrix).view(np.float32)

    def backward(self, R: Array) -> Array:
        if self.columns is None:
            G = self.model.A.backward(R.view(self.field_type), self.real)
            return np.ascontiguousarray(G, self.signal_type).view(np.float32)
        if self.real:
            return _threads.matmul(R, self.columns.view(np.float32).T)
        return _threads.matmul(R.view(np.complex64).conj(), self.columns.T).conj().view(np.float32)
