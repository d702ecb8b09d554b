"""Algorithm 1 of Dai, Lu and You in plain NumPy: to read, and to test the compiled path against."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def largest(v: Array, s: int) -> Array:
    """The indices of the s largest entries; the lower index wins a tie."""
    return np.sort(np.argsort(-v, kind="stable")[:s])


def spectral_start(A: Array, y: Array, s: int, real: bool) -> Array:
    squares = np.abs(A) ** 2
    S = largest(y @ squares, s)
    Y = A[:, S].conj().T @ (y[:, None] * A[:, S])
    z = np.zeros(A.shape[1], float if real else complex)
    z[S] = np.linalg.eigh(Y.real if real else Y)[1][:, -1] * np.sqrt(y.mean() / squares.mean())
    return z


def gradient(A: Array, y: Array, z: Array) -> Array:
    """The gradient of f(z) = sum((|Az|^2 - y)^2) / 4m."""
    u = A @ z
    g = (((np.abs(u) ** 2 - y) * u).conj() @ A).conj() / len(y)
    return g if np.iscomplexobj(z) else g.real


def gauss_newton_step(B: Array, y: Array, v: Array) -> Array:
    """Minimise |J d + F|, the linearised misfit on the columns B, and return v + d."""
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
    """Yields z^1, z^2, ... from the start z. The iterates are real if z is."""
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
    """The estimate of x, once it fits to `tol` or after `max_iter` iterations. Checks nothing."""
    real = signal == "real" or (signal is None and not np.iscomplexobj(A))
    z = spectral_start(A, y, s, real) if x0 is None else x0.astype(float if real else complex)
    for new in islice(iterates(A, y, s, z, step, inner_steps), max_iter):
        z, S = new, np.flatnonzero(new)
        if np.linalg.norm(np.abs(A[:, S] @ z[S]) ** 2 - y) <= tol * np.linalg.norm(y):
            break
    return z
