"""grahtp calibrate: measure a transmission matrix from files, and write it."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from grahtp import plot
from grahtp._calibrate import calibrate
from grahtp.cli import inputs, pictures
from grahtp.io.stacks import parts
from grahtp.io.writing import refuse_inputs
from grahtp.sensing import CodedDiffraction, Hadamard

PROBES = {"fourier": CodedDiffraction, "hadamard": Hadamard}


def run(flags: Namespace) -> int:
    sources = filter(None, (flags.patterns, flags.frames, flags.background))
    refuse_inputs([Path(flags.output), *pictures.targets(flags)], sources)
    patterns: Any = inputs.dense(flags.patterns, flags)
    frames: Any = (frame for part in parts(flags.frames, decimal=flags.decimal) for frame in part)
    if flags.shots == "last":
        patterns = np.moveaxis(patterns, -1, 0)
        frames = np.moveaxis(inputs.dense(flags.frames, flags), -1, 0)
    if flags.probes:
        if flags.period:
            raise ValueError("--probes needs complex masks, so it takes no --period")
        patterns = PROBES[flags.probes](patterns)
    calibration = calibrate(
        patterns,
        frames,
        background=inputs.number_or_file(flags.background, flags),
        fit=flags.fit or "auto",
        progress=sys.stderr.isatty() if flags.progress is None else flags.progress,
        **{k: getattr(flags, k) for k in ("period", "data", "modes", "output", "threads", "rng")},
    )
    if flags.plot:
        pictures.save(flags, plot.maps(calibration))
    print(calibration.message.replace("as period", "as --period"))
    return 0 if calibration.success.any() else 1
