"""From whatever the user has to a Sensing."""

import os

import numpy as np
from scipy import sparse

from grahtp._types import MatrixLike
from grahtp.sensing.blocked import Blocked
from grahtp.sensing.composed import compose
from grahtp.sensing.dense import Dense, readable
from grahtp.sensing.foreign import Foreign
from grahtp.sensing.prepared import Prepared, prepared
from grahtp.sensing.protocol import Sensing
from grahtp.sensing.sparse import Sparse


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
    return A.times(atoms) if isinstance(A, Prepared) else compose(A, atoms), atoms


def prepare(A: MatrixLike) -> Sensing:
    """Pays once for what repeated solves share. The result goes wherever A goes.

    It measures the norms of the rows and columns, and probes a foreign operator. Of a dense A with
    similar rows and columns it keeps two copies in 8 bits, each an eighth of the size of a double
    one, from which columns are chosen. A dense A also remembers its product with the last `basis`.
    A itself is kept by reference: do not change it afterwards.
    """
    return prepared(as_sensing(A))
