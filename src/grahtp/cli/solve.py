"""grahtp solve: read, solve, report, write."""

import json
import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from grahtp import plot
from grahtp._result import Result
from grahtp._solve import solve
from grahtp._types import Shape
from grahtp.cli import inputs, pictures
from grahtp.cli.batch import resumable
from grahtp.io.npy import is_mapped
from grahtp.io.reading import split_name
from grahtp.io.results import FORMATS as RESULT_FORMATS
from grahtp.io.results import save_result
from grahtp.io.writing import check_target, refuse_inputs, save
from grahtp.priors import Compact, Image, Wavefront
from grahtp.sensing import Sensing

FILE_FLAGS = ["A", "y", "weights", "sigma", "background", "x0", "basis", "support"]
FILE_FLAGS += ["reference", "detector", "aperture"]
SHAPED_PRIORS = {"image": Image, "compact": Compact}
FORWARDED_FLAGS = (
    "signal",
    "data",
    "noise",
    "fit_background",
    "modes",
    "tol",
    "max_iter",
    "max_time",
    "threads",
    "rng",
)


def run(flags: Namespace) -> int:
    named = list(filter(None, (getattr(flags, name) for name in FILE_FLAGS)))
    sources = {path: os.stat(path) for path, _ in map(split_name, named) if os.path.isfile(path)}
    targets = _check_outputs(flags, named)
    y, detector = inputs.readings(flags), inputs.detector(flags)
    A = inputs.operator(flags, y, detector)
    sensor = detector or getattr(A, "summing", None) or A
    y = inputs.one_each(y, flags.y, flags, sensor)
    several = inputs.has_frames(y, flags.y, sensor.shape[0], flags.frames)
    options = _options(flags, A) | inputs.per_reading(flags, sensor)
    options["detector"] = detector
    progress = sys.stderr.isatty() if flags.progress is None else flags.progress
    if not several:
        options["x0"] = None if flags.x0 == "previous" else options["x0"]
        result = solve(A, y, flags.s, progress=progress, **options)
        _require_unchanged(sources)
        _write(flags, result, A, y, options)
        print(json.dumps(_facts(result)) if flags.json else _summary(result))
        return 0 if result.success else 1
    if not len(y):
        raise ValueError(f"{flags.y} holds no frame")
    with resumable(A, y, flags.s, options, targets, progress) as solved:
        results = []
        for number, result in enumerate(solved):
            results.append(result)
            if not flags.json:
                tqdm.write(f"frame {number}: {_summary(result)}")
                sys.stdout.flush()
        _require_unchanged(sources)
        _write(flags, results, A, y, options)
    if flags.json:
        print(json.dumps(list(map(_facts, results))))
    if blank := sum(not frame.any() for frame in y):
        summary = f"entirely zero, and perhaps never recorded: {blank} of {len(y)} frames"
        print(summary, file=sys.stderr if flags.json else sys.stdout)
    return 0 if all(result.success for result in results) else 1


def _options(flags: Namespace, A: Sensing) -> dict[str, Any]:
    options = {key: getattr(flags, key) for key in FORWARDED_FLAGS}
    options |= {"method": inputs.method(flags), "basis": inputs.basis(flags, A)}
    options["prior"] = (
        SHAPED_PRIORS[flags.prior](flags.shape) if flags.prior in SHAPED_PRIORS else flags.prior
    )
    if flags.terms is not None:
        if flags.prior not in (None, "wavefront"):
            raise ValueError("--terms goes with --prior wavefront")
        options["prior"] = Wavefront(flags.terms)
    options["support"] = inputs.support(flags)
    x0 = flags.x0 if flags.x0 in (None, "previous") else inputs.dense(flags.x0, flags)
    options["x0"] = np.ravel(x0) if flags.shape and np.squeeze(x0).shape == flags.shape else x0
    return options | {"fit": flags.fit or "auto", "reference": inputs.reference(flags, A)}


def _check_outputs(flags: Namespace, sources: Iterable[str]) -> list[Path]:
    """Check the output paths before any work is done, and return those of -o and --result."""
    targets = [check_target(flags.output)] if flags.output else []
    targets += [check_target(flags.result, RESULT_FORMATS)] if flags.result else []
    # Windows and macOS ignore the case of a name.
    if len({str(target.resolve()).casefold() for target in targets}) < len(targets):
        raise ValueError("-o and --result name the same file, or differ only in case")
    refuse_inputs(targets + pictures.targets(flags), sources)
    return targets


def _require_unchanged(sources: dict[str, os.stat_result]) -> None:
    """Raise if an input that is large enough to be memory-mapped was rewritten in place."""
    for path, before in sources.items():
        now = os.stat(path) if os.path.exists(path) else before
        rewritten = now.st_ino == before.st_ino and now.st_mtime_ns != before.st_mtime_ns
        if rewritten and is_mapped(before.st_size):
            raise ValueError(f"{path} was changed while it was in use; run the command again")


def _write(flags: Namespace, found: Result | list[Result], A: Any, y: Any, options: Any) -> None:
    results = found if isinstance(found, list) else [found]
    if flags.output:
        x = np.array([result.x.reshape(flags.shape or result.x.shape) for result in results])
        save(flags.output, x if found is results else x[0])
    if flags.result:
        shaped = [_shaped(result, flags.shape or result.x.shape) for result in results]
        save_result(flags.result, shaped if found is results else shaped[0])
    if flags.plot:
        pictures.save(flags, _drawn(flags, found, A, y, options))


def _shaped(result: Result, shape: Shape) -> Result:
    modes = None if result.modes is None else result.modes.reshape(-1, *shape)
    return replace(result, x=result.x.reshape(shape), modes=modes)


def _drawn(flags: Namespace, found: Result | list[Result], A: Any, y: Any, options: Any) -> Any:
    """Return the summary of one result, or the maps of a batch."""
    if isinstance(found, list):
        return plot.maps(found)
    known = {name: options[name] for name in ("weights", "background", "reference", "detector")}
    shaped = _shaped(found, flags.shape or found.x.shape)
    return plot.summary(shaped, A, y, data=flags.data, **known)


def _facts(result: Result) -> dict[str, Any]:
    return {
        "support": result.support.tolist(),
        "success": result.success,
        "status": result.status.value,
        "residual": _finite(result.residual),
        "nit": result.nit,
        "message": _in_flags(result.message),
        **({"coef": result.coef[result.support].tolist()} if _is_wavefront(result) else {}),
        "stderr": [_finite(error) for error in np.asarray(result.stderr)[result.support].tolist()],
        "expected_error": _finite(result.expected_error),
        "noise": result.noise and result.noise._asdict(),
        "ambiguities": list(result.ambiguities),
        "outliers": result.outliers.tolist(),
        "strategy": result.strategy,
        "fitted": {name: _real(value) for name, value in result.fitted.items()},
        "checks": [
            check._replace(statistic=_finite(check.statistic))._asdict()  # type: ignore[arg-type]
            for check in result.checks
        ],
    }


def _real(value: Any) -> Any:
    """Return a number or an array in a form that JSON has, which excludes complex numbers."""
    if np.iscomplexobj(value):
        return {"real": _real(value.real), "imag": _real(value.imag)}
    return np.asarray(value).tolist()


def _finite(number: float) -> float | None:
    """Return the number, or None if it is not finite, because JSON has no NaN."""
    return number if math.isfinite(number) else None


def _summary(result: Result) -> str:
    verdict = "success" if result.success else "no fit"
    figures = f"{len(result.support)} nonzeros, residual {result.residual:.2g}"
    if math.isfinite(result.expected_error):
        figures += f", expected error {result.expected_error:.2g}"
    lines = [f"{verdict}: {figures}, {result.nit} iterations. {_in_flags(result.message)}"]
    for k in result.support if _is_wavefront(result) else ():
        lines.append(f"Z{k + 1:<3} {result.coef[k]:+.4f} +- {np.asarray(result.stderr)[k]:.4f} rad")
    return "\n".join(lines)


def _is_wavefront(result: Result) -> bool:
    return result.strategy == "wavefront"


def _in_flags(message: str) -> str:
    """Return a message of the library with its keyword arguments rewritten as flags."""
    message = message.replace("pass s=None", "leave -s out").replace("=True", "")
    message = message.replace("as background", "as --background")
    message = message.replace("with sigma or noise", "with --sigma or --noise")
    message = message.replace("Set centered", "Pass --centered").replace("weights l", "--weights l")
    message = re.sub(r'(\w+)="(\w+)"', r"--\1 \2", message)
    return re.sub(r"\b(max|fit)_(\w+)", r"--\1-\2", message)
