"""The solves for single pixels. Each is a dense problem whose A is the patterns."""

from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from grahtp._calibration.counts import Counts
from grahtp._many import solve_each
from grahtp._problem.detector import at_ceiling
from grahtp._problem.readings import intensities
from grahtp._problem.specification import Specification
from grahtp._result import Result
from grahtp._search.strategies import DENSE
from grahtp._types import Array, Indices, power
from grahtp.sensing.illuminated import constant_for, illuminated
from grahtp.sensing.protocol import Sensing, spans

ROWS_PER_RECORD = 256  # the most that a kill loses, beside those that are being solved


class RowFits(NamedTuple):
    """The fits of some pixels. Each array has a first axis over them."""

    pixels: Indices
    x: Array  # (pixels, modes, n); a pixel that needs fewer modes has zeros
    stray: Array  # (pixels, modes)
    stray_error: Array
    background: Array
    success: Array
    error: Array  # infinite if the fit explains nothing

    @classmethod
    def empty(cls, pixels: Indices, modes: int, n: int) -> "RowFits":
        count = len(pixels)
        # Each mode is one block of memory, which becomes the calibration's matrix without a copy.
        x = np.zeros((modes, count, n), np.complex64).swapaxes(0, 1)
        terms = np.zeros((count, modes), complex), np.zeros(count), np.zeros(count)
        return cls(pixels, x, *terms, np.zeros(count, bool), np.full(count, np.inf))

    def enter(self, some: "RowFits") -> None:
        """Copy the fits of some pixels into these, which are of all pixels."""
        for own, given in zip(self, some, strict=True):
            own[some.pixels] = given

    def take(self, chosen: Any) -> "RowFits":
        return RowFits(*(part[chosen] for part in self))

    @property
    def have_fit(self) -> Array:
        return self.error < np.inf

    @property
    def modes_used(self) -> Array:
        return self.x.any(axis=2).sum(axis=1)


class Experiment(NamedTuple):
    """The patterns and the frames, with what is known of the instrument so far."""

    patterns: Sensing
    counts: Counts
    data: str
    dark_frame: Array  # the known background of each pixel
    stray_column: float  # the entries of the column that stands for the stray field; 0 for none
    terms: Specification  # of one pixel
    options: dict[str, Any]  # for `solve_each`
    power: Array  # of each shot
    incoherent: float = 0.0  # the background that goes with the power, over a pixel's variation
    inflation: float = 1.0  # of the rows' errors, because the power is fitted to the same readings

    @classmethod
    def of(
        cls,
        patterns: Sensing,
        counts: Counts,
        data: str,
        dark_frame: Array,
        terms: Specification,
        options: dict[str, Any],
    ) -> "Experiment":
        """Return the experiment with a steady power, and with every term that the user allows."""
        stray_column = constant_for(patterns) if "reference" in terms.fittable else 0.0
        optional = terms.optional & {"modes"} if terms.modes == 1 else frozenset()
        own = Specification(terms.fittable & {"background"}, optional, modes=terms.modes)
        return cls(
            patterns, counts, data, dark_frame, stray_column, own, options, np.ones(counts.shots)
        )

    @property
    def variation(self) -> Array:
        """How much each pixel's readings vary, or 0 if its dark frame is not known."""
        return self.counts.variation * np.isfinite(self.dark_frame)

    def readings(self, pixels: Indices, unsaturated: bool = False) -> Array:
        """Return the intensities of each pixel in a row, with NaN where one is missing.

        The part of the background that changes with the power is subtracted. Saturated readings
        would then no longer be equal, so they are made NaN first, as they are with `unsaturated`.
        """
        y = intensities(self.counts.at(pixels), self.data) - self.dark_frame[pixels, None]
        y = np.ascontiguousarray(np.where(np.isfinite(y), y, np.nan))
        for own in y if unsaturated or self.incoherent else ():
            known = np.flatnonzero(~np.isnan(own))
            own[known[at_ceiling(own[known])] if len(known) else known] = np.nan
        return y - np.outer(self.incoherent * self.counts.variation[pixels], self.power - 1)

    def intensities_of(self, rows: RowFits) -> Array:
        """Return the intensities that the rows predict at a power of 1."""
        fields = self.patterns.forward(rows.x) + rows.stray[..., None]
        return power(fields).sum(axis=1)

    def solved(self, pixels: Indices) -> RowFits:
        """Return the fits of a few pixels."""
        return RowFits(*map(np.concatenate, zip(*self.solve_in_blocks(pixels), strict=True)))

    def solve_in_blocks(
        self, pixels: Indices, executor: Any = None
    ) -> Generator[RowFits, None, None]:
        """Yield the fits of these sorted pixels, some at a time."""
        A = illuminated(
            self.patterns, np.sqrt(self.power), self.stray_column, self.counts.are_integers
        )
        options = {"prior": "dense", "signal": "complex", "fit": self.terms, **self.options}
        results = solve_each(A, _Readings(self, pixels), executor=executor, **options)
        with closing(results):  # type: ignore[type-var]
            for span in spans(len(pixels), 1, ROWS_PER_RECORD):
                rows = RowFits.empty(pixels[span], self.terms.stacked_modes, self.patterns.shape[1])
                for k, result in enumerate(islice(results, len(rows.pixels))):
                    self._enter(rows, k, result)
                yield rows

    def _enter(self, rows: RowFits, k: int, result: Result) -> None:
        n, modes = rows.x.shape[2], result.x[None] if result.modes is None else result.modes
        if not modes.any():
            return
        rows.x[k, : len(modes)], rows.background[k] = modes[:, :n], result.background
        rows.error[k] = error = self.inflation * result.expected_error
        rows.success[k] = result.success and error <= DENSE.criteria.most_error
        if self.stray_column and result.stderr is not None:
            rows.stray[k, : len(modes)] = self.stray_column * modes[:, n]
            rows.stray_error[k] = self.inflation * self.stray_column * result.stderr[n]


class _Readings:
    """The readings of each pixel in turn. Having a length lets a batch plan its tasks."""

    def __init__(self, experiment: Experiment, pixels: Indices) -> None:
        self.experiment, self.pixels = experiment, pixels

    def __len__(self) -> int:
        return len(self.pixels)

    def __iter__(self) -> Iterator[Array]:
        for span in spans(len(self), self.experiment.counts.shots):
            yield from map(np.ma.masked_invalid, self.experiment.readings(self.pixels[span]))
