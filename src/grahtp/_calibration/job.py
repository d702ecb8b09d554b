"""The solves of all lit pixels, with a progress bar and a journal to resume from."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from grahtp._calibration.rows import Experiment, RowFits
from grahtp._problem.progress import delay_of
from grahtp._types import Indices
from grahtp.io import journal
from grahtp.io.limits import require_room


@contextmanager
def all_rows(
    experiment: Experiment, lit: Indices, outputs: list[Path], executor: Any, progress: bool | None
) -> Iterator[RowFits]:
    """Yield the rows of all pixels. They are kept beside the outputs until the block has ended."""
    pixels = np.arange(len(experiment.dark_frame))
    modes, n = experiment.terms.stacked_modes, experiment.patterns.shape[1]
    require_room("the matrix", 8 * len(pixels) * modes * n)
    rows = RowFits.empty(pixels, modes, n)
    is_done = np.zeros(len(pixels), bool)

    def enter(values: dict[str, Any]) -> None:
        rows.enter(RowFits(**values))
        is_done[values["pixels"]] = True

    def described(_: int) -> str:
        return f"{is_done.sum()} pixels"

    job = _name(experiment)
    with journal.beside(outputs, job, str, enter, described) if outputs else nullcontext() as file:
        left, delay = lit[~is_done[lit]], delay_of(progress)
        shown: dict[str, Any] = {"delay": delay or 0, "leave": not delay, "disable": delay is None}
        bar = tqdm(total=len(lit), initial=len(lit) - len(left), unit="pixel", **shown)
        with bar, closing(experiment.solve_in_blocks(left, executor)) as solved:
            for some in solved:
                if file:
                    file.add(some._asdict())
                enter(some._asdict())
                bar.update(len(some.pixels))
        yield rows


def _name(experiment: Experiment) -> str:
    """Return a checksum of all that decides the rows."""
    patterns, counts, data, dark_frame, stray_column, terms, options, power, *_ = experiment
    # A product stands for the patterns, because not every operator can be pickled.
    sample = patterns.forward(np.sin(np.arange(patterns.shape[1]))).astype(np.complex64)
    model = bool(stray_column), sorted(terms.fittable), terms.modes, bool(np.ptp(power))
    return journal.checksum(sample, counts.checksum, data, dark_frame, model, options["rng"])
