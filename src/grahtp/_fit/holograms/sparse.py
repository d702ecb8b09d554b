"""A sparse specimen from holograms, by reweighted soft thresholding with momentum.

The threshold is a multiple of the gradient's median, which falls as the twin image fades. The
penalty is convex at first, which finds the right depth. Then it rises in empty regions and falls
beside nonzeros (Candes, Wakin and Boyd 2008), which leaves a clean support and little bias.

Particles of one material scatter with one phase. That halves the unknowns and fixes their sign, so
it is assumed until the gradient speaks against it.
"""

import math
from typing import Any

import numpy as np

from grahtp._fit.holograms.model import Hologram
from grahtp._problem.detector import NORMAL_MEDIAN, quantile
from grahtp._types import TINY, Array, nonzeros, norm, phase, power
from grahtp.sensing.protocol import SINGLE

# These were set on problems like those of bench/holograms.py.
CONVEX_THRESHOLD, EMPTY_THRESHOLD = 1.5, 4.0  # in deviations of the gradient
COMPLEX_ALLOWANCE = 0.5  # on both, because noise has a larger modulus in two parts
FIRST_THRESHOLD, THRESHOLD_DECAY = 0.3, 0.7  # of the largest gradient; in each round
LEAST_DEVIATION = 1e-3  # of the largest gradient; without noise, false entries would never leave
THRESHOLDING_STEP, MOST_MOMENTUM = 1.3, 0.9  # a longer step oscillates where the frame is dark
OWN_WEIGHT = 0.2  # of a pixel in its own threshold, beside the mean around it
SMOOTHING = 5  # times the likeliest weight of the roughness; it settles the depth of a particle
CURVATURE_MARGIN = 1.5  # on the gain of A along the last step
OPENING_ROUNDS, REWEIGHTING_ROUNDS, MOST_THRESHOLDING_ROUNDS = 6, 18, 150
ROUNDS_PER_REFIT = 4  # of the terms
STILL_STEP = 0.05  # a run ends after a step of this share of the error that the noise causes
LEAST_ALIGNMENT = 0.5  # the mean resultant length of the phases, for one phase to be tried
FREEING_GRADIENT = 1.5  # times the squared gradient of noise, which shows a further phase or sign
FAINT_CHI_SQUARED = 4
# The nonzeros of a particle can partly stand in for each other. So they have these times the
# variance of a lone one, along their common phase and across it.
ALONG_INFLATION, ACROSS_INFLATION = 2, 6
REMAINING_STEPS = 10  # a run that still moves would go on for about so many
SPLIT_INFLATION = 4  # the squared error, over the energy outside each pixel's strongest plane
SAMPLED_GRADIENTS = 2**13  # for their median


class Particles:
    """The specimen is `turn * x`. While it has one phase, x is real, and at first nonnegative."""

    one_sign = False
    turn: complex = 1.0
    opening = 0.0  # the threshold that falls from a start
    moved = 0.0  # the length of the last step, within the frame
    deviation = 0.0  # of each real part of the gradient

    def __init__(self, hologram: Hologram, start: Array | None) -> None:
        self.hologram, problem = hologram, hologram.problem
        self.x = np.zeros(hologram.shape, np.complex64)
        self.x += 0 if start is None else hologram.placed(start)
        self.turns_freely = hologram.fits_reference or not problem.real
        rounding = SINGLE * float(abs(hologram.reference).max())
        self.least = rounding * math.sqrt(hologram.column_energy)  # of the deviation
        rng, sides = np.random.default_rng(0), self.x[hologram.inside].shape
        self.sample = tuple(rng.integers(side, size=SAMPLED_GRADIENTS) for side in sides)

    @property
    def specimen(self) -> Array:
        return self.x * np.complex64(self.turn)

    @property
    def variance(self) -> float:
        """The variance of a real unknown, if no other could stand in for it."""
        return (2 * self.deviation / self.hologram.column_energy) ** 2

    def without_faint_entries(self) -> Array:
        """Return the specimen without the noise that the low threshold beside a nonzero lets in."""
        return self.specimen * (power(self.x) > FAINT_CHI_SQUARED * self.variance)

    def squared_error(self) -> float:
        """Return the expected squared error in the frame: of the noise, of the steps still to come,
        and of particles that are split between planes."""
        x = self.x[self.hologram.inside]
        noise = np.count_nonzero(x != 0) * self.variance
        error = ALONG_INFLATION * noise + min(ACROSS_INFLATION * noise, norm(x.imag) ** 2)
        split = norm(x) ** 2 - norm(abs(x).max(axis=0)) ** 2 if x.ndim > 2 else 0.0
        return error + (REMAINING_STEPS * self.moved) ** 2 + SPLIT_INFLATION * max(split, 0.0)

    def fit(self) -> None:
        """Fit with the fewest freedoms that the readings allow."""
        self._iterate(OPENING_ROUNDS, reweighted=False)  # which show the phases
        space, strong = self.hologram.problem.space, self.x[self.x != 0]
        resultant = complex(np.vdot(abs(strong), strong)) / (norm(strong) ** 2 + TINY)
        if not self.turns_freely:
            resultant = 1.0 if space.nonnegative else resultant.real
        self.one_sign = abs(resultant) > LEAST_ALIGNMENT or space.nonnegative
        if self.one_sign or space.real:
            doubled = np.sqrt(complex(np.sum(strong * strong))) if self.turns_freely else 1.0
            self.turn = complex(phase(np.array(resultant if self.one_sign else doubled))) or 1.0
            self.x = (self.x * np.complex64(self.turn).conj()).real.copy()
        self._iterate(MOST_THRESHOLDING_ROUNDS)
        if self.one_sign and not space.nonnegative and self._needs_freedom():
            self.one_sign, self.x = False, self.x if space.real else self.x.astype(np.complex64)
            self._iterate(MOST_THRESHOLDING_ROUNDS)

    def refit(self) -> None:
        """Go on after a small change of the hologram."""
        self._iterate(MOST_THRESHOLDING_ROUNDS, first=REWEIGHTING_ROUNDS)

    def _iterate(self, rounds: int, reweighted: bool = True, first: int = 0) -> None:
        hologram, is_real = self.hologram, self.x.dtype.kind == "f"
        step, ahead = THRESHOLDING_STEP / hologram.gain, self.x
        before: tuple[Array, ...] = ()
        for count in range(rounds):
            fields = hologram.fields(ahead, self.turn)
            if before:  # planes that do not overlap allow a longer step than the norm of A does
                gain = (norm(fields - before[0]) / (norm(ahead - before[1]) + TINY)) ** 2
                gain = max(CURVATURE_MARGIN * gain, hologram.column_energy)
                step = THRESHOLDING_STEP / min(gain, hologram.gain)
            before = fields, ahead
            miss, mending = hologram.misses(fields)
            self.gradient = hologram.backward(mending * np.complex64(self.turn).conj())
            self._measure(count)
            share = min((first + count) / REWEIGHTING_ROUNDS, 1.0) * reweighted
            moved = ahead + np.float32(step) * (self.gradient.real if is_real else self.gradient)
            x = self._shrunk(moved, step, share)
            if share:
                self._regularise(x, step)
            ahead, self.x = x - self.x, x
            self.moved = norm(ahead[hologram.inside])
            ahead *= np.float32(min(count / (count + 3), MOST_MOMENTUM))
            ahead += x
            if count % ROUNDS_PER_REFIT == ROUNDS_PER_REFIT - 1:
                hologram.refit_terms(fields)
                hologram.record(x, miss, self.turn)
                if is_real and self.turns_freely:
                    along = float(np.vdot(x, self.gradient.imag)) / (norm(x) ** 2 + TINY)
                    self.turn *= np.exp(2j * along / hologram.column_energy)
                if share == 1 and self._is_still():
                    return

    def _measure(self, count: int) -> None:
        """Set the deviation of the gradient, and the threshold that a start from nothing needs."""
        sample = self.gradient[self.sample]
        sample = sample.real if self.x.dtype.kind == "f" else sample.view(np.float32)
        if count:
            self.opening *= THRESHOLD_DECAY
        else:
            self.opening = FIRST_THRESHOLD * (largest := float(abs(self.gradient).max()))
            self.least = max(self.least, LEAST_DEVIATION * largest)
        self.deviation = max(quantile(abs(sample), 0.5) / NORMAL_MEDIAN, self.least)

    def _shrunk(self, moved: Array, step: float, share: float) -> Array:
        """Return the soft thresholding of an image, with this share of the reweighting."""
        usual = CONVEX_THRESHOLD + share * (EMPTY_THRESHOLD - CONVEX_THRESHOLD)
        usual += COMPLEX_ALLOWANCE * (moved.dtype.kind == "c")
        threshold: Any = np.float32(step * max(self.opening, usual * self.deviation))
        if share:
            sizes = self.x if self.one_sign else abs(self.x)
            near = _local_mean(sizes) + np.float32(OWN_WEIGHT) * sizes
            near *= np.float32(
                share * self.hologram.column_energy / EMPTY_THRESHOLD / self.deviation
            )
            threshold = np.divide(threshold, np.add(near, 1, out=near), out=near)
        if self.one_sign:
            x = np.maximum(np.subtract(moved, threshold, out=moved), 0, out=moved)
        else:
            x = moved * np.maximum(1 - threshold / np.maximum(abs(moved), threshold), 0)
        return x if self.hologram.allowed is None else x * self.hologram.allowed

    def _regularise(self, x: Array, step: float) -> None:
        """Shrink the roughness of the nonzeros, and their spread in phase, each by a Gaussian prior
        of the variance that it has. That settles what the readings leave open."""
        flat, places, width = x.reshape(-1), nonzeros(x), x.shape[-1]
        around = np.add.outer([-width, 0, width], [-1, 0, 1]).reshape(-1, 1)
        values = flat[places]
        rough = values - flat.take(places + around, mode="wrap").mean(axis=0)
        noise = step * self.hologram.column_energy / 2 * self.variance * len(places)
        spread = np.vdot(values, rough).real + self.variance * len(places) + TINY
        values -= rough * np.float32(SMOOTHING * noise / (spread + SMOOTHING * noise))
        if x.dtype.kind == "c":
            spread = norm(values.imag) ** 2 + self.variance * len(places) + TINY
            values.imag *= np.float32(spread / (spread + 2 * noise))
        flat[places] = np.maximum(values, 0) if self.one_sign else values

    def _is_still(self) -> bool:
        count = np.count_nonzero(self.x[self.hologram.inside].view(np.float32) != 0)
        return bool(self.moved**2 <= STILL_STEP**2 * count * self.variance)

    def _needs_freedom(self) -> bool:
        """Return whether the gradient shows another phase on the support, or signal off it."""
        inside, allowed = self.hologram.inside, self.hologram.allowed
        gradient, used = self.gradient[inside], self.x[inside] > 0
        gradient = gradient if allowed is None else gradient * allowed[inside]
        chance = FREEING_GRADIENT**2 * 2 * math.log(gradient.size) * self.deviation**2
        if self.hologram.problem.real:
            return bool(gradient.real.min() ** 2 > chance)
        across = norm(gradient.imag[used]) ** 2
        by_chance = FREEING_GRADIENT * used.sum() * self.deviation**2 + chance
        return bool(across > by_chance or power(gradient).max() > chance)


def _local_mean(sizes: Array) -> Array:
    """Return the mean of the 3 x 3 pixels about each."""
    rows = sizes.copy()
    rows[..., 1:, :] += sizes[..., :-1, :]
    rows[..., :-1, :] += sizes[..., 1:, :]
    total = rows.copy()
    total[..., 1:] += rows[..., :-1]
    total[..., :-1] += rows[..., 1:]
    return np.multiply(total, np.float32(1 / 9), out=total)
