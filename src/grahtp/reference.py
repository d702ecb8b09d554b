"""GraHTP in plain NumPy, following Algorithm 1 of Dai, Lu and You.

This module is meant for reading, and for testing the compiled code. Its functions take NumPy
arrays, and do not check them.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

__all__ = ["gauss_newton_step", "gradient", "iterates", "largest", "solve", "spectral_start"]

Array = NDArray[Any]


def largest(v: Array, s: int) -> Array:
    """Return the sorted indices of the `s` largest entries. The lower index wins a tie."""
    return np.sort(np.argsort(-v, kind="stable")[:s])


def spectral_start(A: Array, y: Array, s: int, real: bool) -> Array:
    """Return the spectral initial estimate with `s` nonzeros, which is real if `real` is true."""
    squares = np.abs(A) ** 2
    S = largest(y @ squares, s)
    Y = A[:, S].conj().T @ (y[:, None] * A[:, S])
    z = np.zeros(A.shape[1], float if real else complex)
    z[S] = np.linalg.eigh(Y.real if real else Y)[1][:, -1] * np.sqrt(y.mean() / squares.mean())
    return z


def gradient(A: Array, y: Array, z: Array) -> Array:
    """Return the gradient at `z` of the loss `sum((abs(A @ z)**2 - y)**2) / (4 * m)`."""
    u = A @ z
    g = (((np.abs(u) ** 2 - y) * u).conj() @ A).conj() / len(y)
    return g if np.iscomplexobj(z) else g.real


def gauss_newton_step(B: Array, y: Array, v: Array) -> Array:
    """Return the values `v` after one Gauss-Newton step that fits `abs(B @ v)**2` to `y`.

    `B` holds the columns of `A` on the support.
    """
    u = B @ v
    F, C = np.abs(u) ** 2 - y, 2 * u.conj()[:, None] * B
    if not np.iscomplexobj(v):
        return v - np.linalg.lstsq(C.real, F, rcond=None)[0]
    # J is singular along the global phase; the shortest solution makes no move there.
    d = np.linalg.lstsq(np.hstack([C.real, -C.imag]), F, rcond=1e-10)[0]
    return v - (d[: len(v)] + 1j * d[len(v) :])


def iterates(
    A: Array, y: Array, s: int, z: Array, step: float = 0.35, inner_steps: int = 3
) -> Iterator[Array]:
    """Yield the iterates that follow the initial estimate `z`, without end.

    They are real if `z` is. `step` and `inner_steps` are as for `GraHTP`.
    """
    mu = step / (y.mean() * np.linalg.norm(A) ** 2 / A.size)
    while True:
        u = z - mu * gradient(A, y, z)
        S = largest(np.abs(u), s)
        z = np.zeros_like(u)
        z[S] = u[S]
        for _ in range(inner_steps):
            z[S] = gauss_newton_step(A[:, S], y, z[S])
        yield z


def solve(
    A: Array,
    y: Array,
    s: int,
    *,
    signal: str | None = None,
    x0: Array | None = None,
    step: float = 0.35,
    inner_steps: int = 3,
    tol: float = 1e-14,
    max_iter: int = 100,
) -> Array:
    """Return the estimate of x once its residual is at most `tol`, or after `max_iter` iterations.

    The arguments have the same meanings as for `grahtp.solve` and `GraHTP`.
    """
    real = signal == "real" or (signal is None and not np.iscomplexobj(A))
    z = spectral_start(A, y, s, real) if x0 is None else x0.astype(float if real else complex)
    for new in islice(iterates(A, y, s, z, step, inner_steps), max_iter):
        z, S = new, np.flatnonzero(new)
        if np.linalg.norm(np.abs(A[:, S] @ z[S]) ** 2 - y) <= tol * np.linalg.norm(y):
            break
    return z
