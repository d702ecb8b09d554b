"""Matrices that are not Gaussian. Each maker takes a generator and returns A."""

import os
from pathlib import Path

import numpy as np
from scipy import io, linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import grahtp
from grahtp.problems import normal

DATA = Path(os.environ.get("GRAHTP_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
QPSK = [1, 1j, -1, -1j]
SHAPE = (300, 256)


def fibre(rng):
    return np.load(DATA / "fibre" / "transmission_matrix.npy")


def codebook(rng):
    beams = io.loadmat(DATA / "mmwave" / "random_probe_cb_16x16.mat")["cb"]
    return beams[rng.choice(len(beams), 150, replace=False)] @ np.kron(*[linalg.dft(16)] * 2)


def qpsk(rng):
    return rng.choice(QPSK, SHAPE)


def signs(rng):
    return rng.choice([-1.0, 1.0], SHAPE)


def binary(rng):
    return rng.choice([0.0, 1.0], SHAPE)


def coded(rng):
    return grahtp.sensing.CodedDiffraction(rng.choice(QPSK, (2, 256)))


def column_gains(rng):
    return normal(rng, SHAPE) * 10 ** rng.uniform(-1, 1, SHAPE[1])


def row_gains(rng):
    return normal(rng, SHAPE) * 10 ** rng.uniform(-1, 1, (SHAPE[0], 1))


def correlated(rng):
    """Neighbouring columns have correlation 0.9."""
    return normal(rng, SHAPE) @ linalg.cholesky(linalg.toeplitz(0.9 ** np.arange(SHAPE[1])))


def thin(rng):
    """A tenth of the entries are nonzero."""
    return sparse.csr_array(normal(rng, (400, 256)) * (rng.random((400, 256)) < 0.1))


def operator(rng):
    return aslinearoperator(normal(rng, SHAPE))


MEASURED = (fibre, codebook)
