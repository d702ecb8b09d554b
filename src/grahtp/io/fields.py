"""Results as named arrays: the layout that every result file shares. docs/files.md describes it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from grahtp._problem.specification import TERMS
from grahtp._result import CHECKS, HISTORY, Check, NoiseReport, Result, Status
from grahtp._types import Array

VERSION = 2  # the bare signal that `save` writes is 1
SINGLES = {
    "success": bool,
    "status": str,
    "message": str,
    "residual": float,
    "nit": int,
    "background": float,
    "expected_error": float,
    "ambiguities": str,
    "strategy": str,
    "noise_model": str,
    "noise_level": float,
    "noise_units": str,
    "noise_chi_squared": float,
}
FITTED = {f"fitted_{term}": term for term in TERMS}
# A result need not have these. Those of release 0.2.0 can have only the first two.
OPTIONAL_ARRAYS = ("stderr", "reconstructions", "checks", "modes", *FITTED)
ARRAYS = ("x", "coef", "support", "outliers", "history_residual", "history_time", *OPTIONAL_ARRAYS)


def flattened(result: Result) -> dict[str, Any]:
    """Numbers, strings, arrays, and None for an array that it does not have."""
    noise = result.noise or NoiseReport("", math.nan, "")
    flat = {name: getattr(result, name, None) for name in (*SINGLES, *ARRAYS)}
    flat |= {f"noise_{name}": value for name, value in noise._asdict().items()}
    flat |= {f"history_{name}": np.asarray(result.history)[name] for name in ("residual", "time")}
    flat["noise_chi_squared"] = math.nan if noise.chi_squared is None else noise.chi_squared
    flat["checks"] = np.array([check[1:] for check in result.checks]) if result.checks else None
    flat |= {f"fitted_{term}": np.asarray(value) for term, value in result.fitted.items()}
    return flat | {"status": result.status.value, "ambiguities": " ".join(result.ambiguities)}


def restored(flat: Mapping[str, Any]) -> Result:
    flat = {**dict.fromkeys(OPTIONAL_ARRAYS), "strategy": "", **flat}
    fields = {name: kind(flat[name]) for name, kind in SINGLES.items()}
    fields |= {name: flat[name] for name in ARRAYS}
    model, level, units, chi_squared = (fields.pop(f"noise_{name}") for name in NoiseReport._fields)
    noise = NoiseReport(model, level, units, None if math.isnan(chi_squared) else chi_squared)
    history = np.recarray(len(flat["history_time"]), HISTORY)
    history.residual, history.time = fields.pop("history_residual"), fields.pop("history_time")
    fields["status"], fields["ambiguities"] = (
        Status(fields["status"]),
        (*fields["ambiguities"].split(),),
    )
    rows = [] if fields["checks"] is None else zip(CHECKS, fields["checks"].tolist(), strict=True)
    fields["checks"] = tuple(
        Check(name, bool(passed), statistic, limit, bool(applies))
        for name, (passed, statistic, limit, applies) in rows
    )
    terms = {term: fields.pop(name) for name, term in FITTED.items()}
    fitted = {term: v if v.ndim else v.item() for term, v in terms.items() if v is not None}
    return Result(**fields, history=history, noise=noise if model else None, fitted=fitted)


def as_arrays(results: Result | Sequence[Result]) -> dict[str, Array]:
    """For a list, each has a first axis over the results."""
    if isinstance(results, Result):
        flat = flattened(results) | {"format_version": VERSION}
        return {name: np.asarray(value) for name, value in flat.items() if value is not None}
    rows, arrays = list(map(flattened, results)), {"format_version": np.asarray(VERSION)}
    for name, kind in SINGLES.items():
        arrays[name] = np.array([row[name] for row in rows], kind)
    for name in ARRAYS:
        column = [row[name] for row in rows]
        layouts = ["" if one is None else _layout(one) for one in column]
        if len(set(layouts)) > 1:
            arrays[name] = np.concatenate([one.ravel() for one in column if one is not None])
            arrays[f"{name}_layout"] = np.array(layouts)
        elif any(layouts):
            arrays[name] = np.stack(column)
    return arrays


def from_arrays(arrays: Mapping[str, Array]) -> Result | list[Result]:
    if arrays["success"].ndim == 0:
        return restored(arrays)
    columns: dict[str, Any] = {}
    for name in filter(arrays.__contains__, (*SINGLES, *ARRAYS)):
        layouts = arrays.get(f"{name}_layout")
        columns[name] = arrays[name] if layouts is None else _split(arrays[name], layouts)
    rows = zip(*columns.values(), strict=True)
    return [restored(dict(zip(columns, row, strict=True))) for row in rows]


def require_version(version: object) -> None:
    if np.size(version) != 1 or np.ravel(version)[0] != VERSION:  # type: ignore[arg-type, call-overload]
        raise ValueError(
            f"its format version is {version}, and this grahtp reads version {VERSION}; "
            "a later grahtp may read it"
        )


def _layout(array: Array) -> str:
    return " ".join([array.dtype.name, *map(str, array.shape)])


def _split(joined: Array, layouts: Array) -> list[Array | None]:
    pieces: list[Array | None] = []
    for layout in layouts:
        if not layout:
            pieces.append(None)
            continue
        kind, *sides = layout.split()
        shape, dtype = tuple(map(int, sides)), np.dtype(kind)
        piece, joined = joined[: math.prod(shape)], joined[math.prod(shape) :]
        pieces.append((piece if dtype.kind == "c" else piece.real).astype(dtype).reshape(shape))
    return pieces
