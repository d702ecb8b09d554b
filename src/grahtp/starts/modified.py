"""The modified spectral start (Cai, Li and You 2023).

j = the largest marginal,  S = the s largest entries of column j of P(A^H diag(y) A),
z = the leading eigenvector on S, from the readings with amplitudes of 0.5 to 10 times their RMS
"""

import numpy as np

from grahtp._model import Model, top
from grahtp._types import Array


def modified_start(model: Model) -> Array:
    anchor = model.columns(np.array([model.marginals.argmax()]))[:, 0]
    S = top(model.back(model.y * anchor), model.s)
    level = model.b / np.sqrt(model.nu)
    return model.lead(S, np.where((level >= 0.5) & (level <= 10), model.y, 0))
