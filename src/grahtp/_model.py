"""The problem in the papers' notation, where the entries of A have unit mean square."""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from grahtp import _core
from grahtp._parallel import cores
from grahtp._parallel.interrupts import LONG_CALL_OPERATIONS, checkpoint, run_interruptibly
from grahtp._problem.problem import Problem
from grahtp._types import Array, Estimate, Indices, NotFinite, lazy, nonzeros, norm, power
from grahtp._unstored import Unstored
from grahtp.sensing.cache import ColumnCache, most_stored
from grahtp.sensing.guards import indices, vector
from grahtp.sensing.protocol import BLOCK_ENTRIES, spans, units

LANCZOS_FROM = 512  # columns; from this size Lanczos is far faster than a dense eigensolver
GRAM_BAND = 192  # rows; fewer would slow BLAS down


class Model:
    """The problem as `Method.update` receives it, in the notation of the papers.

    `A` is scaled so that its entries have a mean square of 1, and the intensities so that their
    mean is 1. The iterates are in these scaled units, and `solve` converts them back. Below, `A` is
    the scaled matrix, and `S` is an array of distinct column indices.

    Attributes
    ----------
    m
        The number of readings.
    n
        The number of entries of the signal.
    s
        The largest number of nonzeros.
    real
        Whether the signal is real.
    y
        The measured intensities.
    b
        The measured amplitudes, `sqrt(maximum(y, 0))`.
    nu
        The mean of `y`, which estimates the squared norm of the signal.
    sigma
        The root mean square of the entries of the original matrix, by which it was divided.
    marginals
        The values `y @ abs(A)**2 / m`, which tend to be largest at the nonzeros of the signal.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.limit is not None
        self.problem, self.A, self.y = problem, problem.A, problem.y
        (self.m, self.n), self.s, self.real = problem.A.shape, problem.limit, problem.real
        self.nu = max(float(self.y.mean()), 1e-3)  # noise alone may leave the mean at zero
        weighted, plain = self.A.energies(self.y)
        self.A.require_in_range(plain)
        self.sigma = float(np.sqrt(plain.mean() / self.m)) or 1.0
        self.marginals = weighted / (self.m * self.sigma**2)
        self.is_complex = self.A.is_complex or not self.real
        self._cache = ColumnCache(self.A, 1 / self.sigma, self.is_complex)
        self._most_stored = most_stored(self.A)

    @lazy
    def b(self) -> Array:
        return np.sqrt(np.maximum(self.y, 0))

    def columns(self, S: Indices) -> Array:
        """Return the columns `A[:, S]`."""
        block, places = self._placed(S)
        return block.T[places].T

    def field(self, z: Array) -> Array:
        """Return the fields `A @ z`. If z has few nonzeros, only their columns are read."""
        z = vector("z", z, self.n)
        S = nonzeros(z)
        if len(S) > min(max(2 * self.s, self.n // 16), self._most_stored):
            return self.A.forward(z) / self.sigma
        block, S = self._cache(S)
        return _core.block_field(block, z[S])

    def back(self, r: Array) -> Array:
        """Return the adjoint product `A.H @ r / m`, or its real part if the signal is real."""
        return self.A.backward(r, self.real) / (self.m * self.sigma)

    def gram(self, S: Indices, w: Array | None = None) -> Array:
        """Return the weighted Gram matrix `B.H @ diag(w) @ B / m` of the columns `B = A[:, S]`.

        If the signal is real, only the real part is returned. The weights default to 1.
        """
        if B := self.unstored(S):
            k, w = len(B.S), np.ones(self.m) if w is None else w
            bands = (units(np.arange(k)[span], k) for span in spans(k, self.m))
            return np.vstack([B.back(w * B.field(band)) for band in bands]).T
        block, places = self._placed(S)
        return _gram(block, w, self.real)[places][:, places]

    def fit(self, S: Indices, c: Array) -> Array:
        """Return the least-squares solution of `A @ z = c` in which z is zero outside `S`."""
        if B := self.unstored(S):
            return self.vector(B.S, B.solve(lambda u: u, B.back(c)))
        block, S = self._cache(S)
        right = _core.block_backward(block, c, self.real) / self.m
        return self.vector(S, solve_symmetric(_gram(block, None, self.real), right))

    def lead(self, S: Indices, w: Array) -> Array:
        """Return the leading eigenvector of `gram(S, w)` as a signal of norm `sqrt(nu)`."""
        if B := self.unstored(S):
            v = _leading(B.gram(w), w, self.real, self.A.is_complex)
            return self.vector(B.S, v * np.sqrt(self.nu))
        block, S = self._cache(S)
        v = leading_direction(block, w, self.real, self.A.is_complex)
        return self.vector(S, v * np.sqrt(self.nu))

    def gauss_newton(self, S: Indices, z: Array, steps: int) -> Array:
        """Return `z` after Gauss-Newton steps on the intensities, with zeros outside `S`."""
        z = vector("z", z, self.n)
        if B := self.unstored(S):
            values = z[B.S]
            for _ in range(steps):
                values = B.gauss_newton_step(values, self.y)
            return self.vector(B.S, values)
        block, S = self._cache(S)
        return self.vector(S, newton_steps(block, self.y, z[S], steps))

    def unstored(self, S: Indices) -> Unstored | None:
        """Return A_S as an operator if its columns would take too much memory, or else None."""
        if len(S) <= self._most_stored:
            return None
        return Unstored(self.A, indices("S", S, self.n, distinct=True), self.sigma, self.real)

    def vector(self, S: Indices, values: Array) -> Array:
        """Return the signal that has `values` at the indices `S`, and zeros elsewhere."""
        z = np.zeros(self.n, np.float64 if self.real else np.complex128)
        z[S] = values
        return z

    def residual(self, u: Array) -> float:
        """Return the relative misfit `norm(abs(u)**2 - y) / norm(y)` of the fields `u`."""
        return norm(power(u) - self.y) / norm(self.y)

    def estimate(self, z: Array) -> Estimate:
        """Return an iterate as an estimate in the units of the problem."""
        return Estimate.of(z / self.sigma)

    def _placed(self, S: Indices) -> tuple[Array, Indices]:
        """Return the cached block of columns for S, and the position of each index of S in it."""
        block, held = self._cache(S)
        order = held.argsort()
        return block, order[held[order].searchsorted(S)]


def _gram(columns: Array, w: Array | None, real: bool) -> Array:
    B = columns.T
    if real and B.dtype.kind == "c":  # the real part alone takes half the work
        B, w = B.view(np.float64), w if w is None else np.repeat(w, 2)
    if B.size * len(B) < LONG_CALL_OPERATIONS / 8:
        return _weighted(B, w, real) @ B.T / len(columns)
    Y = np.zeros((len(B), len(B)), B.dtype)
    for span in spans(B.shape[1], len(B), 4 * BLOCK_ENTRIES):
        for first in range(0, len(B), GRAM_BAND):  # the upper triangle alone
            checkpoint()
            rows = slice(first, first + GRAM_BAND)
            left = _weighted(B[rows, span], w if w is None else w[span], real)
            Y[rows, first:] += cores.matmul(left, B[first:, span].T)
    return (np.triu(Y) + np.triu(Y, 1).conj().T) / len(columns)


def _weighted(B: Array, w: Array | None, real: bool) -> Array:
    left = B if real else B.conj()
    return left if w is None else left * w


def newton_steps(columns: Array, y: Array, values: Array, steps: int) -> Array:
    """Return the values after Gauss-Newton steps on the intensities, for Fortran-order columns."""
    unknowns = values.size * (1 + (values.dtype.kind == "c"))
    work = (unknowns**2 + 10 * unknowns + 100) * (len(y) + unknowns)
    if steps * work < LONG_CALL_OPERATIONS:
        return _core.newton_steps(columns, y, values, steps)
    for _ in range(steps):
        checkpoint()
        values = run_interruptibly(work, _core.newton_steps, columns, y, values, 1)
    return values


def leading_direction(columns: Array, w: Array, real: bool, complex_matrix: bool) -> Array:
    """Return the leading unit eigenvector of P(B^H diag(w) B), for columns B in Fortran order."""
    Y = _gram(columns, w, real)
    if not np.isfinite(Y).all():
        raise NotFinite("no finite start")
    return _leading(Y, w, real, complex_matrix)


def _leading(Y: Array | LinearOperator, w: Array, real: bool, complex_matrix: bool) -> Array:
    k = Y.shape[0]
    if not k:
        raise ValueError("S must not be empty")
    rank = min(1 if real or complex_matrix else 2, k)
    if not isinstance(Y, np.ndarray) and k <= rank + 2:  # too few for Lanczos's method
        Y = Y @ np.eye(k)
    if isinstance(Y, np.ndarray) and k < LANCZOS_FROM:
        Y = Y.real if rank == 2 else Y
        solver = lapack.zheevr if Y.dtype.kind == "c" else lapack.dsyevr  # eigh's checks are slow
        strengths, vectors, *_ = solver(Y, range="I", lower=1, il=k - rank + 1, iu=k)
    else:
        strengths, vectors = _by_lanczos(Y, rank)
    v = vectors[:, rank - 1]
    if rank == 2:
        # With a real A, the real and the imaginary part of the signal are two eigenvectors. Both
        # are needed, because the iterates from a real start would stay real.
        share = np.clip((strengths[0] - w.mean()) / abs(strengths[1] - w.mean()), 0.05, 1)
        v = v + 1j * np.sqrt(share) * vectors[:, 0]
    return v / norm(v)


def _by_lanczos(Y: Array | LinearOperator, rank: int) -> tuple[Array, Array]:
    """Return the top `rank` eigenvalues, ascending, and their vectors. Rank 2 uses Re(Y)."""

    def product(v: Array) -> Array:
        checkpoint()
        return (Y @ v).real if rank == 2 else Y @ v

    operator = LinearOperator(Y.shape, product, dtype=float if rank == 2 else Y.dtype)
    try:
        return eigsh(operator, rank, which="LA", v0=np.sin(np.arange(Y.shape[0]) + 1), tol=1e-12)
    except ArpackError:
        raise NotFinite("no finite start") from None


def top(v: Array, k: int) -> Indices:
    """Return the sorted indices of the k entries of largest modulus."""
    return _core.top(abs(v), k)


def hard_threshold(v: Array, k: int) -> Array:
    """Return a copy of `v` with all but its `k` entries of largest modulus set to zero."""
    return _core.thresholded(v, k)[0]


def solve_symmetric(H: Array, right: Array) -> Array:
    """Solve H x = right, where H may be indefinite, or singular through equal or zero columns."""
    ridged = H + 1e-13 * abs(H.diagonal()).max() * np.eye(len(H))
    factor, solve = lapack.get_lapack_funcs(("getrf", "getrs"), (H, right))
    *lu, singular = run_interruptibly(4 * len(H) ** 3, factor, ridged)
    if singular:
        return np.zeros_like(right)
    solution = solve(*lu, right)[0]
    return solution + solve(*lu, right - H @ solution)[0]  # undoes the ridge's bias
