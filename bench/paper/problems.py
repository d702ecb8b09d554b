"""The problems of the experiments, as `sweep.run` asks for them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

import grahtp
from grahtp import problems

SIGNALS = {"ecg": (problems.electrocardiogram, 80), "photograph": (problems.photograph, 400)}


@lru_cache(maxsize=2)
def _entries(count, matrix, single):
    entries = problems.normal(np.random.default_rng(2026), (count,), matrix)
    return entries.astype(np.complex64) if single else entries


@dataclass(frozen=True)
class OneMatrix:
    """Gaussian problems whose matrices all are views of the same `entries` numbers.

    Drawing a matrix takes longer than most solves. A trial's random support picks other columns.
    `single` halves the time of a product with a complex A; y is exact, and the fits stay double.
    """

    entries: int
    single: bool = False

    def __call__(self, n, m, s, rng, matrix="complex", signal="real", snr=None):
        A = _entries(self.entries, matrix, self.single)[: m * n].reshape(m, n)
        x = problems.sparse_signal(n, s, rng, signal)
        y = abs(A[:, x != 0] @ x[x != 0]) ** 2
        return A, y if snr is None else problems.add_noise(y, snr, rng), x


def in_wavelets(name, s, rng):
    """Every method gets the same matrix A times the basis, so its time is its own."""
    A, y, x = SIGNALS[name][0](s=s, rng=rng)
    basis = grahtp.Wavelet(x.shape)
    return basis.backward(A), y, basis.backward(x.ravel())


def truth(name):
    make, s = SIGNALS[name]
    return make(m=1, s=s).x
