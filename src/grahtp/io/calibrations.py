"""`save_calibration` and `load_calibration`. docs/calibration.md describes the format."""

import os
from contextlib import suppress

import numpy as np

from grahtp._calibration.calibration import Calibration
from grahtp._calibration.modulator import Modulator
from grahtp.io.reading import naming
from grahtp.io.results import CALIBRATION_MARK, FORMATS, variables_of
from grahtp.io.writing import check_target, write_variables
from grahtp.sensing.convert import is_calibration

CALIBRATION_VERSION = 1
TERMS = "background", "reference", "power"


def save_calibration(path: str | os.PathLike[str], calibration: Calibration) -> None:
    """Save a calibration in the format that the suffix of `path` names.

    `load_calibration` can read `.h5` and `.npz` files. A `.mat` file is an export for MATLAB.
    """
    target = check_target(path, FORMATS)
    if not is_calibration(calibration):
        kind = type(calibration).__name__
        raise TypeError(f"save_calibration takes what calibrate returns, got {kind}")
    variables = {
        CALIBRATION_MARK: CALIBRATION_VERSION,
        "matrix": calibration.matrix,
        "modulator_shape": calibration.signal_shape,
        "success": calibration.success,
        "expected_error": calibration.expected_error,
        "ambiguities": " ".join(calibration.ambiguities),
        "message": calibration.message,
        **{f"modulator_{name}": v for name, v in calibration.modulator._asdict().items()},
        **{f"fitted_{name}": v for name, v in calibration.fitted.items() if name in TERMS},
        **{f"stderr_{name}": v for name, v in calibration.stderr.items()},
        **({} if calibration.modes is None else {"further_modes": calibration.modes[1:]}),
    }
    write_variables(target, {name: np.asarray(value) for name, value in variables.items()})


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Return the calibration that `calibrate` or `save_calibration` saved as `.h5` or `.npz`."""
    path = os.fspath(path)
    os.stat(path)  # a missing file is no damaged one
    with naming(path), variables_of(path) as (names, read):
        if CALIBRATION_MARK not in names:
            raise ValueError("it holds no calibration; read an array with grahtp.io.load")
        if (version := read(CALIBRATION_MARK).item()) > CALIBRATION_VERSION:
            raise ValueError(f"it has format version {version}, which needs a later grahtp")
        modes = read("matrix")[None]
        fitted, stderr = (
            {name: read(f"{kind}_{name}") for name in TERMS if f"{kind}_{name}" in names}
            for kind in ("fitted", "stderr")
        )
        if "further_modes" in names:
            modes = np.concatenate([modes, read("further_modes")])
            fitted["modes"] = len(modes)  # type: ignore[assignment]
        kind, levels, period = (read(f"modulator_{name}") for name in Modulator._fields)
        return Calibration(
            modes.reshape(*modes.shape[:2], *read("modulator_shape")),
            read("success").astype(bool),
            read("expected_error"),
            fitted,
            stderr,
            tuple(read("ambiguities").item().split()),
            read("message").item(),
            Modulator(kind.item(), levels, period.item()),
        )


def holds_calibration(path: str) -> bool:
    """Return whether a file holds a calibration. One that cannot be read holds none."""
    with suppress(ValueError, ImportError), naming(path), variables_of(path) as (names, _):
        return CALIBRATION_MARK in names
    return False
