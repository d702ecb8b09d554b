"""The start of thresholded Wirtinger flow (Cai, Li and Ma 2016).

S = the marginals above (1 + alpha sqrt(log(mn) / m)) nu,  z = the leading eigenvector on S
"""

import numpy as np

from grahtp import _core
from grahtp._model import Model
from grahtp._types import Array

ALPHA = 1.5


def thresholded_start(model: Model) -> Array:
    bar = (1 + ALPHA * np.sqrt(np.log(model.m * model.n) / model.m)) * model.nu
    count = max(int(np.sum(model.marginals > bar)), 1)
    return model.lead(_core.top(model.marginals, count), model.y)
