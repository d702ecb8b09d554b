"""The sparse spectral start (Jagatap and Hegde 2019).

S = the s largest marginals,  z = the leading eigenvector of P(A_S^H diag(y) A_S)
"""

from grahtp import _core
from grahtp._model import Model
from grahtp._types import Array


def spectral_start(model: Model) -> Array:
    return model.lead(_core.top(model.marginals, model.s), model.y)
