from grahtp._types import Array, Indices
from grahtp.sensing.traits import InMemory

def looks_unique(
    in_memory: InMemory, support: Indices, values: Array, real: bool, full: bool
) -> bool: ...
