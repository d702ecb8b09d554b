"""One Fourier pattern, by relaxed reflect-reflect (RRR) from many random starts at once.

    p = the object nearest to v that the prior allows
    f = the object with the right amplitudes nearest to 2p - v
    v = v + beta (f - p)

The iteration wanders until the two projections agree, which they do only at a solution. Readings
that are missing are left free. Objects are flat rows on the padded grid, in single precision.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import fft

from grahtp import _core
from grahtp._fit.fit import Candidate
from grahtp._fit.fitter import most_entries
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._problem.spectrum import Spectrum
from grahtp._types import Array, Estimate, power
from grahtp.sensing.fourier import last_axes, workers
from grahtp.sensing.protocol import scatter
from grahtp.sensing.stacks import squared_norms

# Set on the cases of bench/fourier.py.
BETA = 0.5
STRETCH, AVERAGED = 25, 5  # rounds between looks at the runs; the last of them, for the gap
BATCH, MOST_RUNS = 2**13, 64  # grid points of all the runs together, which then stay in cache
NARROW = 0.7  # of the box: the places that the autocorrelation allows are then worth a walk
# Fitting is dear, so a run is offered once its gap has come to rest, well below the usual one and
# below all that were offered. Noise can hide the fall, so after a while the best run will do.
CLOSED, AT_REST, FALLEN, NEWS, PATIENCE, FORGETTING = 1e-3, 0.7, 0.6, 0.85, 12, 1.003
FEWEST_COMPARED = 4  # runs, whose median is the usual gap; with fewer it is the first one seen
TRANSFORM_COST, CALLS_PER_ROUND = 25.0, 5  # for the budget
DARK = 1e-15  # keeps a quotient finite in single precision
TURN = 8  # stretches, after which other engines may run


def applies(problem: Problem) -> bool:
    return problem.spectrum is not None and (problem.shows_points or _is_orthogonal(problem))


def candidates(problem: Problem, budget: Budget) -> Iterator[Candidate | None]:
    """Takes turns among the walks that the evidence suggests."""
    space = Points(problem) if problem.shows_points else Coefficients(problem)
    walks = [(Walk(space.spectrum, project, budget), size) for project, size in space.projections()]
    while True:
        for walk, size in walks * TURN:
            if (found := walk.advance()) is not None:
                z = space.coefficients(found) * math.sqrt(space.spectrum.unit)
                estimate = Estimate.of(z.astype(float if problem.real else complex))
                yield Candidate(estimate.keep(_core.top(abs(estimate.values), size)))
        yield None


Projection = Callable[[Array], Array]


class Walk:
    """A batch of runs with one projection."""

    def __init__(self, spectrum: Spectrum, project: Projection, budget: Budget) -> None:
        self.spectrum, self.project, self.budget = spectrum, project, budget
        half = (..., slice(spectrum.grid[-1] // 2 + 1 if spectrum.real else None))
        self.amplitude = np.sqrt(np.maximum(spectrum.intensity[half], 0)).astype(np.float32)
        self.free = None if spectrum.known.all() else ~spectrum.known[half]
        runs = min(max(BATCH // spectrum.known.size, 1), MOST_RUNS)
        self.objects = self._random(runs)
        self.age, self.gaps = 0, np.full(runs, np.inf)
        self.usual = 0.0  # the gap of a wandering run
        self.offered = math.inf  # that of the last offer

    def advance(self) -> Array | None:
        """One stretch. Returns a run whose projections have come unusually close."""
        gaps, objects = np.zeros(len(self.objects)), self.objects
        for turn in range(STRETCH):
            allowed = self.project(objects)
            step = self._with_amplitudes(2 * allowed - objects)
            step -= allowed
            if turn >= STRETCH - AVERAGED:
                gaps += squared_norms(step) / AVERAGED
            step *= BETA
            objects += step
        cost = TRANSFORM_COST * objects.nbytes / 4 * math.log2(objects.shape[1] + 1)
        self.budget.spend(STRETCH * cost, STRETCH * CALLS_PER_ROUND)
        if (dead := ~allowed.any(axis=1)).any():  # a nonnegative run can sink below zero for good
            objects[dead], gaps[dead] = self._random(dead.sum()), 1
        best, self.age = int(gaps.argmin()), self.age + 1
        if len(gaps) >= FEWEST_COMPARED or not self.usual:
            self.usual = float(np.median(gaps))
        self.offered *= FORGETTING
        gap, before, self.gaps = gaps[best], self.gaps[best], gaps
        fallen = gap < FALLEN * self.usual or self.age > PATIENCE
        if gap < NEWS * self.offered and (gap < CLOSED or (fallen and gap > AT_REST * before)):
            self.offered = gap
            return allowed[best]
        return None

    def _with_amplitudes(self, objects: Array) -> Array:
        grid, real = self.spectrum.grid, self.spectrum.real
        forward, inverse = (fft.rfftn, fft.irfftn) if real else (fft.fftn, fft.ifftn)
        axes, threads = last_axes(grid), workers(objects)
        spectra = forward(objects.reshape(-1, *grid), axes=axes, workers=threads)
        factor = self.amplitude / (abs(spectra) + DARK)
        if self.free is not None:
            factor[:, self.free] = 1
        spectra *= factor
        nearest = inverse(spectra, grid, axes, overwrite_x=True, workers=threads)
        return nearest.reshape(objects.shape)

    def _random(self, runs: int) -> Array:
        real = self.spectrum.real
        width = self.spectrum.known.size * (2 - real)
        floats = self.budget.rng.standard_normal((runs, width), np.float32) / np.float32(width**0.5)
        return floats if real else floats.view(np.complex64)


class Coefficients:
    """An object that is sparse in a basis with orthogonal columns."""

    def __init__(self, problem: Problem) -> None:
        assert problem.spectrum is not None and problem.A.traits.diffraction is not None
        self.problem, self.spectrum = problem, problem.spectrum
        self.diffraction = diffraction = problem.A.traits.diffraction
        places = np.arange(math.prod(diffraction.grid)).reshape(diffraction.grid)
        self.box = places[tuple(map(slice, diffraction.shape))].ravel()

    def projections(self) -> list[tuple[Projection, int]]:
        size = self.problem.limit or self.problem.typical_size
        return [(partial(self._project, size=size), size)]

    def coefficients(self, objects: Array) -> Array:
        assert self.diffraction.basis is not None
        inner = self.diffraction.basis.backward(objects[..., self.box], self.problem.real)
        return inner * self.diffraction.basis.column_scales**2 / len(self.box)

    def _project(self, objects: Array, size: int) -> Array:
        assert self.diffraction.basis is not None
        space, scales = self.problem.space, self.diffraction.basis.column_scales
        even = self.coefficients(objects) / np.where(scales > 0, scales, 1) * len(self.box) ** 0.5
        even = np.ascontiguousarray(even, np.float32 if space.real else np.complex64)
        kept = self.problem.prior.project(space, even, size, np.arange(space.n))
        inside = self.diffraction.basis.forward(kept * scales / len(self.box) ** 0.5)
        return scatter(inside.astype(objects.dtype), self.box, objects.shape[1])


class Points(Coefficients):
    """An object that is sparse in its pixels. It may be found shifted or reversed."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.places = self.box[self.diffraction.pixels]

    def projections(self) -> list[tuple[Projection, int]]:
        problem, spectrum, inside = self.problem, self.spectrum, np.sort(self.places)
        sizes = spectrum.sizes(problem.limit, most_entries(problem))
        walks = [(inside, size) for size in sizes]
        narrow = spectrum.possible_support()
        if narrow is not None and len(narrow) < NARROW * len(inside):
            # Cancellations can hide a lag, so the other walks go on beside this one.
            walks.insert(0, (narrow, min(sizes[0], len(narrow))))
        project = partial(problem.prior.project, problem.space._replace(n=spectrum.known.size))
        return [(partial(project, size=size, allowed=allowed), size) for allowed, size in walks]

    def coefficients(self, objects: Array) -> Array:
        """Of the shift, reversed or not, that puts the most energy where it is allowed."""
        grid, middle = self.spectrum.grid, np.subtract(self.spectrum.shape, 1) / 2
        offsets = np.transpose(np.unravel_index(self.places, grid)) - middle
        off_centre = np.square(offsets).sum(axis=1)
        # Among equals the middle wins, since faint points may be missing on either side.
        window = scatter(1 - 1e-9 * off_centre / (1 + off_centre.max()), self.places, objects.size)
        transform = fft.rfftn(window.reshape(grid)).conj()
        found = objects.reshape(grid)
        twins = np.stack([found, self.diffraction.mirrored(found).conj()])
        axes = last_axes(grid)
        held = fft.irfftn(fft.rfftn(power(twins).astype(float), axes=axes) * transform, grid, axes)
        twin, *shift = np.unravel_index(held.argmax(), held.shape)
        return np.roll(twins[twin], np.negative(shift), axes).ravel()[self.places]


def _is_orthogonal(problem: Problem) -> bool:
    """Whether thresholding the coefficients is a projection."""
    space = Coefficients(problem)
    assert space.diffraction.basis is not None
    probe = np.random.default_rng(0).standard_normal(problem.space.n)
    inside = space.diffraction.basis.forward(probe)
    back = space.coefficients(scatter(inside, space.box, space.spectrum.known.size))
    return bool(np.allclose(back, probe, atol=1e-4))
