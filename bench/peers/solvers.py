"""How each solver is called. A solver takes a `Trial` without its signal, and returns x."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import solvephase
from cohere_core.controller.phasing import create_rec

import grahtp

# The settings of the example that cohere's authors give for the measured peak.
COHERE = {
    "algorithm_sequence": "3*(20*ER+180*HIO)+20*ER",
    "hio_beta": 0.9,
    "initial_support_area": [0.5, 0.5, 0.5],
    "shrink_wrap_trigger": [1, 1],
    "shrink_wrap_type": "GAUSS",
    "shrink_wrap_gauss_sigma": 1.0,
    "twin_trigger": [2],
    "twin_halves": [0, 0],
}


def ours(method="auto"):
    return lambda trial: grahtp.solve(trial.A, trial.y, method=method, threads=1, **trial.options).x


def flow(method):
    """Its default is "raf". L-BFGS is the quickest of its other four methods."""

    def solve(trial):
        if isinstance(trial.A, np.ndarray):
            return solvephase.wirtinger(
                solvephase.MatrixOperator(trial.A), trial.y, method=method
            ).x
        A = solvephase.CodedDiffractionOperator(trial.A.masks)
        return solvephase.wirtinger(A, trial.y.reshape(trial.A.pattern_shape), method=method).x

    return solve


def projections(starts):
    """Its default has one start, and its manual's example 16. It shrinks an unknown support."""

    def solve(trial):
        y, support = np.ma.filled(trial.y, 0).astype(float), trial.options.get("support")
        options = {"intensity": True, "constraint": "positive", "starts": starts, "seed": 0}
        if support is None:
            support, options["shrinkwrap"] = solvephase.autocorrelation_support(y), True
        else:
            support = np.pad(support, [(side // 2,) * 2 for side in support.shape])
        return solvephase.cdi(y, support, **options).object

    return solve


def cohere(threshold):
    """Its example shrinks the support at a threshold of 0.1. Sharp edges need a higher one."""

    def solve(trial):
        settings = COHERE | {"shrink_wrap_threshold": threshold}
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            np.save(file := Path(folder, "data.npy"), np.sqrt(np.ma.filled(trial.y, 0), dtype="f"))
            run = create_rec(settings, str(file), "np", -1, debug=True)
            run.iterate()
        return np.flip(run.ds_image)  # its far field is the inverse transform

    return solve
