"""Fourier intensities alone, by relaxed reflect-reflect from many random starts at once.

    p = the s-sparse signal nearest to v
    f = the signal with the right amplitudes nearest to 2p - v
    v = v + beta (f - p)

The iteration wanders until the two projections agree, which they do only at a solution. Readings
that are missing are left free.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from grahtp import _core
from grahtp._types import Array, Estimate, Indices, power
from grahtp.auto.autocorrelation import Autocorrelation
from grahtp.auto.search import Search
from grahtp.sensing.fourier import Fourier, last_axes, workers

BETA = 0.5
STRETCH = 25  # rounds between looks at the runs
BATCH = 2**13  # grid points of all the runs together, which then stay in cache


class Spectrum:
    """The measured amplitudes on the grid of the transform, for a signal of unit norm."""

    def __init__(self, search: Search, A: Fourier) -> None:
        self.shape, self.real = A.padded_shape, search.problem.real
        self.axes, self.size = last_axes(self.shape), math.prod(self.shape)
        sound = search.balance.sound
        total = A.on_grid(np.where(sound, search.balance.y, 0) / search.balance.level)
        hits = A.on_grid(sound * 1.0)
        if self.real:  # opposite frequencies measure the same thing
            mirror = A.mirror(np.arange(self.size))
            total, hits = total + total[mirror], hits + hits[mirror]
        self.intensity = (total / np.maximum(hits, 1)).reshape(self.shape)
        self.known = hits.reshape(self.shape) > 0
        kept = (..., slice(self.shape[-1] // 2 + 1 if self.real else None))
        self.amplitude = np.sqrt(np.maximum(self.intensity[kept], 0)).astype(np.float32)
        self.free = None if self.known.all() else ~self.known[kept]

    def project(self, signals: Array) -> Array:
        """The nearest signals, one in each row of floats, that have the measured amplitudes."""
        grid = signals.view(np.float32 if self.real else np.complex64).reshape(-1, *self.shape)
        spectra = (fft.rfftn if self.real else fft.fftn)(
            grid, axes=self.axes, workers=workers(grid)
        )
        factor = self.amplitude / (abs(spectra) + 1e-15)
        if self.free is not None:
            factor[:, self.free] = 1
        spectra *= factor
        inverse = fft.irfftn if self.real else fft.ifftn
        grid = inverse(spectra, self.shape, self.axes, overwrite_x=True, workers=workers(grid))
        return grid.reshape(len(signals), -1).view(np.float32)


class Walk:
    """A batch of runs that look for s nonzeros among the `allowed` places of the padded grid."""

    def __init__(self, search: Search, spectrum: Spectrum, allowed: Indices, s: int) -> None:
        self.search, self.spectrum, self.allowed, self.s = search, spectrum, allowed, s
        self.runs = min(max(BATCH // spectrum.size, 1), 64)
        self.signals = self._fresh(self.runs)
        self.offered = math.inf  # the gap of the run that was last offered
        self.age, self.gaps = 0, np.full(self.runs, np.inf)
        self.usual = 0.0  # that of a run that is still wandering
        self.settled = np.zeros(self.runs, int)  # stretches that each run has spent at a low gap

    def advance(self) -> Iterator[Array]:
        """Some more rounds. Yields a run whose projections have come unusually close."""
        spectrum, problem = self.spectrum, self.search.problem
        gaps = np.zeros(self.runs)
        for turn in range(STRETCH):
            sparse = _core.keep_largest(
                self.signals, self.allowed, self.s, problem.real, problem.nonnegative
            )
            step = spectrum.project(2 * sparse - self.signals)
            step -= sparse
            if turn >= STRETCH - 5:
                gaps += np.einsum("ij,ij->i", step, step) / 5
            step *= BETA
            self.signals += step
        cost = 25.0 * self.signals.size * math.log2(spectrum.size + 1)
        self.search.effort.spend(STRETCH * cost, calls=STRETCH * 5)
        best, self.age = int(gaps.argmin()), self.age + 1
        self.usual = np.median(gaps) if self.runs > 3 or not self.usual else self.usual
        # Finishing is dear, so a run is offered once its gap has come to rest below all that were
        # offered. Noise can hide the fall; then the best run is offered now and then.
        self.offered *= 1.003
        at_rest = gaps[best] > 0.7 * self.gaps[best] or gaps[best] < 1e-3
        fallen = gaps[best] < max(0.6 * self.usual, 1e-3) or self.age > 12
        self.gaps = gaps
        if at_rest and fallen and gaps[best] < 0.85 * self.offered:
            self.offered = gaps[best]
            yield sparse[best].view(np.float32 if problem.real else np.complex64)
            self.search.effort.spend(1e3 * min(spectrum.size, 4096) * self.s**2, calls=1500)
        self.settled = np.where(gaps < 0.5 * self.usual, self.settled + 1, 0)
        trapped = self.settled > 12  # or it would have ended the search by now
        self.signals[trapped], self.settled[trapped] = self._fresh(int(trapped.sum())), 0

    def _fresh(self, runs: int) -> Array:
        width = self.spectrum.size * (1 if self.spectrum.real else 2)
        return self.search.rng.standard_normal((runs, width), np.float32) / np.float32(width**0.5)


def reflect(search: Search, A: Fourier) -> Iterator[Estimate]:
    """Takes turns among the walks that the evidence suggests."""
    spectrum, s, rounding = Spectrum(search, A), search.problem.s, search.problem.rounding
    lags = Autocorrelation(spectrum.intensity, spectrum.known, A.signal_shape, rounding)
    box = (
        np.arange(spectrum.size).reshape(A.padded_shape)[tuple(map(slice, A.signal_shape))].ravel()
    )
    sizes = lags.sparsities(s, search.finisher.most)
    search.noise_free = lags.exact
    # A very sparse signal is found sooner if it may lie anywhere: inside the box, a shifted copy
    # with its edge cut off is a trap. A denser one needs the constraint.
    anywhere = np.arange(spectrum.size)
    walks = [Walk(search, spectrum, anywhere if k * k < len(anywhere) else box, k) for k in sizes]
    narrow = lags.possible_support()
    if narrow is not None and len(narrow) < 0.7 * len(box):
        # Cancellations can hide a lag, so the other walks go on beside this one.
        walks.insert(0, Walk(search, spectrum, narrow, min(sizes[0], len(narrow))))
    while True:
        for walk in walks:
            for padded in walk.advance():
                z = in_box(padded.reshape(A.padded_shape), A.signal_shape)
                yield search.balance.estimate(z.ravel(), walk.s)


def in_box(padded: Array, shape: tuple[int, ...]) -> Array:
    """The window of `shape` that holds the most energy, with the signal in its middle."""
    for axis, side in enumerate(shape):
        length = padded.shape[axis]
        energy = np.moveaxis(power(padded), axis, 0).reshape(length, -1).sum(axis=1, dtype=float)
        running = np.cumsum(np.r_[0, energy, energy])
        held = running[side : side + length] - running[:length]
        firsts = np.flatnonzero(held >= held.max() * (1 - 1e-9))
        after_gap = np.diff(firsts, prepend=firsts[-1] - length).argmax()
        first = np.roll(firsts, -after_gap)[len(firsts) // 2]
        padded = np.take(padded, np.arange(first, first + side), axis, mode="wrap")
    return padded
