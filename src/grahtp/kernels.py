"""The compiled steps of GraHTP, as functions that check their arguments.

`A` may be anything that `grahtp.solve` accepts. If you use an operator or a sparse matrix many
times, pass `grahtp.prepare(A)`. The signal is taken to be real or complex according to the type of
the array `z`. Neither `A` nor `y` is rescaled. Cython code can cimport the same kernels from
`grahtp._core`.
"""

import numpy as np
from numpy.typing import ArrayLike

from grahtp import _checks, _core
from grahtp._core import instruction_set, instruction_sets, use_instruction_set
from grahtp._model import Model, newton_steps
from grahtp._parallel import cores
from grahtp._problem import readings
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup
from grahtp._types import Array, Indices, MatrixLike, NotFinite, power
from grahtp.sensing.convert import as_sensing
from grahtp.sensing.protocol import Sensing
from grahtp.starts import STARTS

__all__ = [
    "gauss_newton_step",
    "gradient",
    "hard_threshold",
    "instruction_set",
    "instruction_sets",
    "modified_spectral_start",
    "spectral_start",
    "start",
    "use_instruction_set",
]


def gradient(A: MatrixLike, y: ArrayLike, z: ArrayLike, *, threads: int | None = None) -> Array:
    """Return the gradient at `z` of the loss `sum((abs(A @ z)**2 - y)**2) / (4 * m)`.

    With `u = A @ z`, this is `A.H @ ((abs(u)**2 - y) * u) / m`, or its real part if `z` is real.
    `threads` is as for `solve`.
    """
    A, y, z = _checked(A, y, z)
    real = z.dtype.kind != "c"
    threads = (
        None if threads is None else _checks.integer("threads", threads, 1, cores.MOST_THREADS)
    )
    with cores.using(threads), np.errstate(all="ignore"):
        held = A.traits.in_memory if real or A.is_complex else None
        try:
            if held and held.rows is None and np.count_nonzero(z) <= len(z) // 8:
                return _core.intensity_gradient(held.array, y, z, real, cores.current())
            u = A.forward(z)
            return A.backward((power(u) - y) * u / len(y), real)
        except NotFinite:
            A.energies(np.ones(len(y)))  # this names a bad entry of A, if that is the cause
            raise ValueError("the gradient overflows; z or y is too large") from None


def hard_threshold(z: ArrayLike, s: int) -> Array:
    """Return a copy of `z` with all but its `s` entries of largest modulus set to zero.

    Of two entries with equal moduli, the one with the lower index is kept.
    """
    z = _checks.doubles("z", z)
    if z.ndim != 1 or not z.size:
        raise ValueError(f"z must be a vector that is not empty, got shape {z.shape}")
    return _core.thresholded(z, _checks.integer("s", s, 0, len(z)))[0]


def gauss_newton_step(
    A: MatrixLike, y: ArrayLike, z: ArrayLike, support: ArrayLike | None = None, *, steps: int = 1
) -> Array:
    """Return `z` after Gauss-Newton steps that fit `abs(A @ z)**2` to `y` on a support.

    For a complex `z`, a step does not change the global phase. If the normal equations have no
    solution, as at `z = 0`, the values stay as they are.

    Parameters
    ----------
    A
        The measurement matrix.
    y
        The measured intensities.
    z
        The current estimate, as a vector of n entries.
    support
        The indices of the entries to fit. All other entries of the result are zero. The default is
        the nonzeros of `z`.
    steps
        The number of steps.
    """
    A, y, z = _checked(A, y, z)
    S = np.flatnonzero(z) if support is None else _indices(support, len(z))
    result = np.zeros_like(z)
    with cores.using(None), np.errstate(all="ignore"):
        B = A.columns(S)
        B = B.astype(np.result_type(B, z), order="F", copy=False)
        result[S] = newton_steps(B, y, z[S], _checks.integer("steps", steps, 0, 10**6))
    return result


def start(
    A: MatrixLike, y: ArrayLike, s: int, kind: str = "spectral", *, signal: str | None = None
) -> Array:
    """Return an initial estimate of x, computed as a published method does.

    Each kind chooses a support, and takes a leading eigenvector on it. The choice uses the
    marginals `y @ abs(A)**2`, which tend to be largest at the nonzeros of x.

    Parameters
    ----------
    A
        The measurement matrix.
    y
        The measured intensities.
    s
        The number of nonzeros.
    kind
        The method of initialisation:

        - `"spectral"` takes the `s` largest marginals (Jagatap and Hegde 2019).
        - `"modified"` takes the `s` entries that the readings correlate most strongly with the
          entry of the largest marginal (Cai, Li and You 2023).
        - `"orthogonality"` takes the `s` largest marginals, and finds their values from the
          brightest sixth of the readings, as SPARTA does.
        - `"thresholded"` takes all marginals above a threshold, whatever `s` is, as thresholded
          Wirtinger flow does.
    signal
        Whether x is `"real"` or `"complex"`. By default, it is complex if `A` is.
    """
    _checks.one_of("kind", kind, STARTS)
    _checks.one_of("signal", signal, (None, "real", "complex"))
    with cores.using(None), np.errstate(all="ignore"):
        problem = Problem(Setup(A, _checks.integer("s", s, 1), signal=signal), Frame(y))
        if not problem.unit:
            return problem.coef(problem.empty())
        model = Model(problem)
        return problem.coef(model.estimate(STARTS[kind](model)))


def spectral_start(A: MatrixLike, y: ArrayLike, s: int, *, signal: str | None = None) -> Array:
    """Return `start(A, y, s, "spectral")`, the initial estimate that GraHTP uses by default."""
    return start(A, y, s, "spectral", signal=signal)


def modified_spectral_start(
    A: MatrixLike, y: ArrayLike, s: int, *, signal: str | None = None
) -> Array:
    """Return `start(A, y, s, "modified")`, the initial estimate of Cai, Li and You (2023)."""
    return start(A, y, s, "modified", signal=signal)


def _checked(A: MatrixLike, y: ArrayLike, z: ArrayLike) -> tuple[Sensing, Array, Array]:
    sensing, point = as_sensing(A), _checks.doubles("z", z)
    if point.shape != sensing.shape[1:]:
        raise ValueError(f"z must have shape {sensing.shape[1:]} to match A, got {point.shape}")
    return sensing, _checks.doubles("y", readings.per_reading("y", y, sensing)), point


def _indices(support: ArrayLike, n: int) -> Indices:
    S = _checks.numbers("support", support)
    if S.ndim != 1 or (S.size and (S.dtype.kind not in "iu" or S.min() < 0 or S.max() >= n)):
        raise ValueError(f"support must list whole numbers from 0 to {n - 1}, got {support!r}")
    if len(np.unique(S)) < len(S):
        raise ValueError("support must not list an index twice")
    return S.astype(np.intp)
