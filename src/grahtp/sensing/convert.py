"""From whatever the user has to a Sensing."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import sparse

from grahtp._parallel import cores
from grahtp._types import MatrixLike
from grahtp.sensing.blocked import Blocked
from grahtp.sensing.composed import compose
from grahtp.sensing.dense import Dense, readable
from grahtp.sensing.foreign import Foreign
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.sparse import Sparse

MAX_COPIED_BYTES = 2**31
TILE = 64, 384


def as_sensing(A: MatrixLike, name: str = "A") -> Sensing:
    """Wraps A at no more cost than a probe of a foreign operator."""
    if isinstance(A, np.ndarray):
        return Dense(readable(name, A), name=name)
    if isinstance(A, Sensing):
        return A
    if sparse.issparse(A):
        return Sparse(A, name)
    if hasattr(A, "__dask_graph__") and hasattr(A, "to_delayed") and hasattr(A, "rechunk"):
        return Blocked(A, name)
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        return Foreign(A, name)
    if isinstance(A, str | os.PathLike):
        raise TypeError(f"{name} must be an array or an operator; read a file with grahtp.io.load")
    return Dense(readable(name, A), name=name)


def in_basis(A: Sensing, basis: MatrixLike) -> tuple[Sensing, Sensing]:
    """Returns A @ basis and the basis."""
    atoms = as_sensing(basis, "basis")
    shapes = {A.signal_shape, atoms.pattern_shape}
    clash = len(shapes) > 1 and all(len(shape) > 1 for shape in shapes)
    if atoms.shape[0] != A.shape[1] or clash:
        raise ValueError(
            f"basis makes signals of shape {atoms.pattern_shape}, but A takes {A.signal_shape}"
        )
    return compose(A, atoms), atoms


def prepare(A: MatrixLike) -> Sensing:
    """Pays once for what repeated solves share. The result goes wherever A goes.

    It measures the norms of the rows and columns, and probes a foreign operator. For a dense A of
    up to 2 GiB it also keeps what A itself is not: a copy in Fortran order, from which columns are
    cheap, and one in C order and single precision, from which rows are. For a double-precision A
    in C order they take 1.5 times its memory, and in Fortran order 0.5 times. A itself is kept by
    reference: do not change it afterwards.
    """
    sensing = as_sensing(A)
    with cores.using(cores.current()), np.errstate(all="ignore"):
        if isinstance(sensing, Dense) and sensing.copies is None:
            sensing = _with_copies(sensing)
        _ = sensing.column_scales, sensing.is_large_and_random
    return sensing


def _with_copies(plain: Dense) -> Dense:
    array, (m, n) = plain.array, plain.array.shape
    by_rows = by_columns = array
    if array.nbytes <= MAX_COPIED_BYTES:
        single = np.dtype("F" if plain.is_complex else "f")
        in_range = 1e-12 < abs(array[m // 2]).max() < 1e12  # or its squares would not be
        if in_range and not (array.dtype == single and array.flags.c_contiguous):
            by_rows = np.empty((m, n), single)
        if array.strides[0] != array.itemsize:
            by_columns = np.empty((m, n), array.dtype, order="F")
    dense = Dense(array, plain.rows, plain.name, (by_rows, by_columns))
    dense.precision = plain.precision
    copies = [copy for copy in (by_rows, by_columns) if copy is not array]
    if not copies:
        return dense

    def copy_band(first: int) -> None:
        with np.errstate(all="ignore"):
            for left in range(0, n, TILE[1]):  # a tile is read once, and transposed in cache
                tile = np.s_[first : first + TILE[0], left : left + TILE[1]]
                for copy in copies:
                    copy[tile] = array[tile]

    with ThreadPoolExecutor(cores.current()) as pool:
        list(pool.map(copy_band, range(0, m, TILE[0])))
    return dense
