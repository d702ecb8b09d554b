"""Every kind of A that a user may pass, for the tests that must hold for all of them."""

import dask.array
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import grahtp
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction, Fourier, PartialFourier

QPSK = [1, 1j, -1, -1j]
OPERATORS = {
    "array": lambda rng: normal(rng, (160, 64)),
    "Fortran, single": lambda rng: np.asfortranarray(normal(rng, (160, 64)), "F"),
    "prepared": lambda rng: grahtp.prepare(normal(rng, (160, 64))),
    "sparse": lambda rng: sparse.csr_array(normal(rng, (300, 64)) * (rng.random((300, 64)) < 0.4)),
    "operator": lambda rng: aslinearoperator(normal(rng, (160, 64))),
    "Dask": lambda rng: dask.array.from_array(normal(rng, (160, 64)), (80, 64)),
    "Fourier": lambda rng: Fourier(64, 128),
    "Fourier, 2-D": lambda rng: Fourier((8, 8), (16, 16), centered=True),
    "partial Fourier": lambda rng: PartialFourier(64, rng.choice(64, 60, replace=False)),
    "coded": lambda rng: CodedDiffraction(rng.choice(QPSK, (3, 8, 8))),
}
