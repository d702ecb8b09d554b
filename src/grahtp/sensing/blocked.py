"""A Dask array as an operator. Blocks of rows stay in place; only vectors and columns are sent."""

import sys
from typing import Any

import numpy as np

from grahtp._parallel import cores
from grahtp._types import Array, Indices
from grahtp.sensing.dense import Dense, readable
from grahtp.sensing.guards import guarded
from grahtp.sensing.protocol import SINGLE, Sensing
from grahtp.sensing.traits import Traits


def _on_block(block: Array, name: str, call: str, *arguments: Any) -> Any:
    with cores.using(1), np.errstate(all="ignore"):  # Dask runs the blocks in parallel
        return getattr(Dense(readable(name, block), name=name), call)(*arguments)


@guarded
class Blocked(Sensing):
    """An operator on a Dask array. Persist it, or Dask recomputes each block for every product."""

    def __init__(self, array: Any, name: str = "A") -> None:
        if array.ndim != 2 or not np.all(np.greater(array.shape, 0)):
            raise ValueError(f"{name} must be a matrix with known sides, got shape {array.shape}")
        super().__init__(array.shape, array.dtype.kind == "c")
        if array.dtype.char in "fF":
            self.precision = SINGLE
        self.traits = Traits(remote=True)
        self.array = array.rechunk({1: -1})  # kept, so that a cluster keeps the blocks
        distributed = sys.modules.get("distributed")
        self.persisted = distributed.futures_of(self.array)[:1] if distributed else []
        edges = np.cumsum([0, *self.array.chunks[0]])
        self.parts = [
            (block, slice(first, last), f"{name}[{first}:{last}]")
            for block, first, last in zip(
                self.array.to_delayed().ravel(), edges, edges[1:], strict=False
            )
            if last > first
        ]

    def forward(self, x: Array) -> Array:
        return np.concatenate(self._each("forward", lambda _: (x,)), axis=-1)

    def backward(self, r: Array, real: bool = False) -> Array:
        return np.sum(self._each("backward", lambda rows: (r[..., rows], real)), axis=0)

    def columns(self, support: Indices) -> Array:
        return np.asfortranarray(np.vstack(self._each("columns", lambda _: (support,))))

    def energies(self, w: Array) -> tuple[Array, Array]:
        weighted, plain = np.sum(self._each("energies", lambda rows: (w[rows],)), axis=0)
        return weighted, plain

    def row_energies(self) -> Array:
        return np.concatenate(self._each("row_energies", lambda _: ()))

    def _each(self, call: str, arguments: Any) -> list[Array]:
        import dask

        task = dask.delayed(_on_block, pure=False)
        tasks = [task(block, name, call, *arguments(rows)) for block, rows, name in self.parts]
        client = self.persisted[0].client if self.persisted else None  # it need not be the default
        return list(dask.compute(*tasks, scheduler=client))
