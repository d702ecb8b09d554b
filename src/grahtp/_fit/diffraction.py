"""A detector frame: its readings on their grid, its centre and its background."""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter, uniform_filter

from grahtp._centre import found_centre
from grahtp._fit.fit import Regression
from grahtp._fit.noise import likeliest
from grahtp._problem.detector import darkest
from grahtp._problem.noise_model import Noise
from grahtp._problem.pattern import DENOMINATOR_FLOOR, Pattern
from grahtp._problem.problem import Problem
from grahtp._problem.terms import Instrument
from grahtp._types import TINY, Array, Estimate, Indices, Shape, lines, phase, power
from grahtp.sensing.window import Window, ramp

SINGLE_MISFIT = 1e-4  # what a fit in single precision may leave
HOT_RATIO = 30  # times its neighbours; padded twofold, no speckle peaks above 2.5 times
ANSCOMBE, READ_NOISE = 3 / 8, 2.0  # photons and deviations, added under the root to steady it
KEPT_BACKGROUND = 0.03  # the share of a background that a search leaves under the root
ON_ITS_PIXEL = 0.03  # a centre that is closer is taken to be there
MOST_ASYMMETRY = {True: 0.35, False: 0.12}  # the most asymmetry, by whether x is said to be real
NOISE_REGION_SHARE = 0.25  # the share of the grid in which a misfit is taken for noise
BACKGROUND_STEP = 2  # x takes up half of an error in the background, so the step is made longer
SPECKLE_PIXELS = 5  # pixels, over which the first guess of a background is averaged


class Misfit(NamedTuple):
    """Of the amplitudes, relative to their norm."""

    total: float
    noise: float  # the part that is spread evenly over the object's plane, as noise is
    residual: float  # of the intensities, as in a Result
    intensity: Array  # for each reading

    @property
    def structured(self) -> float:
        return math.sqrt(max(self.total**2 - self.noise**2, 0))

    @property
    def is_noise(self) -> bool:
        return self.structured < max(self.noise / 2, SINGLE_MISFIT)


class DiffractionPattern:
    """Zero frequency is rolled into the corner, but for a fraction of a pixel, the `offset`."""

    instrument = Instrument()  # its terms beyond a background

    def __init__(self, problem: Problem) -> None:
        diffraction = problem.setup.A.traits.diffraction
        spread = problem.known_instrument.transposed
        assert diffraction is not None
        self.problem, self.diffraction, self.allowed = problem, diffraction, diffraction.mask()
        self.axes = tuple(range(len(diffraction.grid)))
        self.aside = _excluded_readings(problem)
        weights = np.ones(len(problem.y)) if problem.weights is None else problem.weights
        self.used = used = np.minimum(weights / np.median(weights), 1)
        used[self.aside] = 0
        hits = diffraction.on_grid(spread(used))

        def mean(values: Array | float) -> Array:
            sums = diffraction.on_grid(spread(used * values))
            return (sums / np.maximum(hits, TINY)).astype(np.float32)

        signal = mean(problem.y)
        centre = found_centre(signal, hits > 0, MOST_ASYMMETRY[problem.real])
        self.shift = np.rint(centre.place).astype(int)
        offset = centre.place - self.shift
        self.is_off = bool(abs(offset).max() > ON_ITS_PIXEL)
        self.offset = offset if self.is_off else None
        self.signal, self.trust, self.floor = (
            np.roll(values, -self.shift, self.axes)
            for values in (
                signal,
                np.minimum(hits, 1, dtype=np.float32),
                mean(sum(floors(problem))),
            )
        )
        self.background = self._darkest() if problem.setup.fit_background else 0.0
        self.far = _far_from(self.allowed, diffraction.grid)
        self.patterns: dict[tuple[bool, bool], Pattern] = {}
        # A stricter kind of signal is far easier to find, so it is tried first.
        self.signals = ["nonnegative", "real", "complex"]
        if problem.real:
            del self.signals[2 - problem.space.nonnegative :]
        elif not centre.symmetric:
            del self.signals[:2]

    def pattern(self, real: bool, firm: bool = False) -> Pattern:
        """Return the pattern to project on. If it is `firm`, most of the background is taken off.

        A background weakens the pull of the readings below it, which suits a fit but not a search.
        """
        if (real, firm) not in self.patterns:
            window = Window(self.allowed.shape, self.diffraction.grid, real, self.offset)
            signal, trust, floor = self.pooled(window.halved)
            floor = floor + self.background
            if firm and (self.background or np.any(self.problem.pedestal)):
                floor = KEPT_BACKGROUND * floor + (1 - KEPT_BACKGROUND) * floors(self.problem)[1]
            intensity = signal - self.background + floor
            self.patterns[real, firm] = Pattern(window, intensity, trust, floor)
        return self.patterns[real, firm]

    def pooled(self, symmetric: bool) -> tuple[Array, Array, Array]:
        """Return the signal, its weight and its floor, pooled by Friedel's law if `symmetric`."""
        if not symmetric:
            return self.signal, self.trust, self.floor
        mirrored = self.diffraction.mirrored
        both = self.trust + mirrored(self.trust)
        share = self.trust / np.maximum(both, DENOMINATOR_FLOOR)
        signal, floor = (share * v + mirrored(share * v) for v in (self.signal, self.floor))
        return signal, np.minimum(both, 1), floor

    def misfit(self, x: Array) -> Misfit:
        spectrum, _, miss = self._compared(x)
        energy = max(float(np.vdot(self.trust, self.signal - self.background)), TINY)
        intensity = np.roll(power(spectrum), self.shift, self.axes).ravel()[self.diffraction.bins]
        intensity = self.problem.known_instrument.apply(intensity).astype(float)
        share = self._white_share(spectrum, miss)
        return self._measured(float(np.vdot(miss, miss)), share, energy, intensity)

    def _white_share(self, spectrum: Array, miss: Array) -> float:
        """Return the share of a miss that is spread evenly over the object's plane, as noise is."""
        everywhere = power(fft.ifftn(miss * phase(spectrum), norm="ortho"))
        return float(everywhere[self.far].mean() / (everywhere.mean() + DENOMINATOR_FLOOR))

    def _measured(self, squares: float, share: float, energy: float, intensity: Array) -> Misfit:
        """Return the misfit, given the squared misses of the amplitudes and the noise's share."""
        total, noise = squares / energy, share * squares / energy
        if self.problem.photon:  # a root of counts has a variance of a quarter at most
            noise = min(noise, self.problem.photon / 4 * float(self.used.sum()) / energy)
        y = np.delete(self.problem.y, self.aside)
        residual = np.linalg.norm(np.delete(intensity, self.aside) + self.background - y)
        relative = float(residual / np.linalg.norm(y))
        return Misfit(math.sqrt(total), math.sqrt(min(noise, total)), relative, intensity)

    def refitted(self, x: Array) -> "DiffractionPattern | None":
        """Return the pattern after a Gauss-Newton step on its offset and background, if free."""
        spectrum, amplitude, miss = self._compared(x)
        free, slopes = self.problem.setup.fit_background, []
        for axis in self.axes * self.is_off:
            turns = 2j * np.pi / spectrum.shape[axis] * lines(x.shape)[axis]
            slopes.append((spectrum.conj() * self._spectrum(x * turns)).real)
        slopes += [np.full(spectrum.shape, 0.5)] * free
        if not slopes:
            return None
        columns = (slopes * self.trust / amplitude).reshape(len(slopes), -1)
        step = np.linalg.lstsq(columns @ columns.T, columns @ miss.ravel(), rcond=None)[0]
        offset = self.displacement - self.shift + step[: len(self.axes)] if self.is_off else None
        return self._with(
            offset, max(self.background + free * BACKGROUND_STEP * float(step[-1]), 0.0)
        )

    def on_its_pixel(self) -> "DiffractionPattern":
        """Return the pattern without its offset, which pooling cancels to first order."""
        return self._with(None, self.background) if self.is_off else self

    def within(self, box: Shape) -> "DiffractionPattern":
        """Return the pattern for projections onto a corner of the box."""
        other = self._with(self.offset, self.background)
        other.allowed = self.allowed[tuple(map(slice, box))]
        return other

    def _with(self, offset: Array | None, background: float) -> "DiffractionPattern":
        other = copy.copy(self)
        other.offset, other.background, other.patterns = offset, background, {}
        return other

    @property
    def displacement(self) -> Array:
        """The offset of zero frequency from where the operator expects it, in pixels."""
        return self.shift + (0.0 if self.offset is None else self.offset)

    def entries(self, x: Array) -> Array:
        """Return one box or a stack as vectors of the problem. A complex x takes up the shift."""
        if not self.problem.real:
            x = x * ramp(self.allowed.shape, self.diffraction.grid, self.displacement)
        flat = x.reshape(*x.shape[: -len(self.axes)], -1)[..., self.diffraction.pixels]
        return flat.astype(float if self.problem.real else complex) / math.sqrt(self.signal.size)

    def estimate(self, x: Array) -> Estimate:
        return Estimate.of(self.entries(x))

    def regression(self, estimate: Estimate, misfit: Misfit) -> Regression:
        """Return an estimate under the noise model that is known before any fit."""
        problem, unknowns = self.problem, self.problem.space.unknowns(len(estimate.support))
        model = (problem.stated or problem.squares).without(self.aside)
        squares = model.linearise(misfit.intensity, self.background)[0]
        state = misfit.residual, self.background, model, misfit.intensity, squares
        return Regression(estimate, *state, unknowns, self.instrument)

    def fitted(self, x: Array) -> Regression:
        """Return a box under the noise model that its residuals show."""
        found = self.regression(self.estimate(x), self.misfit(x))
        model = likeliest(self.problem, found, self.aside)[0]
        squares = model.linearise(found.intensity, self.background)[0]
        return found._replace(likelihood=model, misfit=squares)

    def pure_error(self) -> float:
        """Return the misfit that the scatter between opposite readings of a real object shows."""
        mirrored = self.diffraction.mirrored
        amplitude, both = (
            np.sqrt(np.maximum(self.signal + self.floor, 0)),
            self.trust * mirrored(self.trust),
        )
        variance = np.vdot(both, (amplitude - mirrored(amplitude)) ** 2) / 2
        relative = math.sqrt(variance / (np.vdot(both, self.signal - self.background) + TINY))
        return relative * (relative > SINGLE_MISFIT / 100)

    def chi_squared(self, found: Regression, misfit: float) -> float:
        """Return a squared misfit of the amplitudes over what the known noise would give, or 0."""
        model = found.likelihood
        if not model.level:
            return 0.0
        slope = model.linearise(found.intensity, self.background)[2]
        mean = found.intensity + self.background + np.add(*floors(self.problem))
        expected = model.in_use(model.level / (4 * mean * slope**2 + TINY)).sum()
        return float(misfit**2 * model.in_use(found.intensity).sum() / expected)

    def notes(self) -> list[str]:
        """Return a sentence for the message, if zero frequency is not where A has it."""
        place = ", ".join(f"{along:z.2f}" for along in self.displacement)
        said = f"Zero frequency is ({place}) pixels off, which was allowed for."
        return [said] if self.displacement.any() else []

    def box(self, vector: Array) -> Array:
        """Return a vector of the problem as a box, which is the inverse of `entries`."""
        x = np.zeros(self.allowed.shape, vector.dtype)
        x.ravel()[self.diffraction.pixels] = vector * math.sqrt(self.signal.size)
        if self.problem.real:
            return x.astype(np.float32)
        return (x * ramp(x.shape, self.diffraction.grid, -self.displacement)).astype(np.complex64)

    def _spectrum(self, x: Array) -> Array:
        window = Window(x.shape, self.diffraction.grid, False, self.offset)
        return window.forward(x.astype(np.complex64)[None])[0]

    def _compared(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the spectrum of x, its amplitudes as the detector sees them, and their misses."""
        spectrum = self._spectrum(x)
        amplitude = np.sqrt(
            power(spectrum) + self.floor + np.float32(self.background + DENOMINATOR_FLOOR)
        )
        seen = np.sqrt(np.maximum(self.signal + self.floor, 0))
        return spectrum, amplitude, self.trust * (seen - amplitude)

    def _darkest(self) -> float:
        sums, counts = (
            uniform_filter(v, SPECKLE_PIXELS) for v in (self.signal * self.trust, self.trust)
        )
        read = counts > counts.max() / 2
        return max(darkest(sums[read] / counts[read]), 0.0)


def floors(problem: Problem) -> tuple[Array, float]:
    """Return two terms under the root: the known background, and one that steadies the noise."""
    likelihood = problem.stated or problem.likelihood
    if likelihood.kind is Noise.INTENSITY:
        return np.maximum(problem.pedestal, 0), READ_NOISE * math.sqrt(likelihood.level)
    known = problem.pedestal if problem.stated is None else likelihood.offset
    return np.maximum(known, 0), ANSCOMBE * problem.photon


def _excluded_readings(problem: Problem) -> Indices:
    """Return the clipped and the hot readings. The centre is bright, so neighbours must judge."""
    diffraction = problem.A.traits.diffraction
    assert diffraction is not None
    if problem.setup.terms.detector is not None:  # its readings have no known neighbours
        return problem.at_ceiling
    intensity = abs(problem.y + problem.pedestal)
    grid, around = diffraction.on_grid(intensity), np.ones((3,) * len(diffraction.grid), bool)
    around.flat[around.size // 2] = False
    brightest = maximum_filter(grid, footprint=around, mode="wrap").ravel()[diffraction.bins]
    least = max(np.median(intensity), intensity[intensity > 0].min(initial=math.inf))
    hot = np.flatnonzero(intensity > HOT_RATIO * (brightest + least))
    return np.union1d(hot, problem.at_ceiling)


def _far_from(allowed: Array, grid: tuple[int, ...]) -> Array:
    """Return a mask of the places on the grid that are farthest from the allowed ones."""
    squared = np.zeros((), np.float32)
    for places, length in zip(allowed.nonzero(), grid, strict=True):
        away = (np.arange(length) - places.mean()) / length
        squared = np.add.outer(squared, ((away - np.rint(away)) ** 2).astype(np.float32))
    return squared >= np.quantile(squared, 1 - NOISE_REGION_SHARE)
