from grahtp._types import Array, Indices

def of_fit(
    support: Indices,
    values: Array,
    covariance: Array,
    level: float,
    column_scales: Array,
    threshold: float,
    room: float,
) -> tuple[Array, float, float, float]: ...
def of_exact(coef: Array, error: float) -> tuple[Indices, Array]: ...
