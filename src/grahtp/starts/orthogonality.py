"""The start of SPARTA (Wang, Zhang, Giannakis, Akcakaya and Chen 2018).

S = the s largest marginals,  z = the direction on S closest to the sixth of the rows of A_S,
each of unit norm, that gave the largest readings
"""

import math

import numpy as np

from grahtp import _core
from grahtp._model import Model
from grahtp._types import Array, power
from grahtp.sensing.protocol import spans


def orthogonality_start(model: Model) -> Array:
    S = _core.top(model.marginals, model.s)
    parts = (S[span] for span in spans(len(S), model.m))
    norms = np.maximum(sum(power(model.columns(part)).sum(axis=1) for part in parts), 1e-100)
    aligned = _core.top(model.y / norms, math.ceil(model.m / 6))
    w = np.zeros(model.m)
    w[aligned] = 1 / norms[aligned]
    return model.lead(S, w)
