"""A focal stack as a function of a few dozen numbers, with its derivatives, in single precision.

    frame = power * blur(sum over colours of |transform(aperture * exp(exponent))|^2) + background

The exponent is linear in its unknowns. Each has a map across the pupil and a factor for each frame.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from grahtp._problem.budget import Budget
from grahtp._types import Array, power
from grahtp.sensing.protocol import spans
from grahtp.sensing.zernike import zernikes

MOST_ALIASING = 1.3  # the highest frequency over Nyquist's, beyond which pixels are subdivided
EXPONENT_RANGE = -20, 8  # of an amplitude or a transfer function, which keeps a wild step finite
# The groups of unknowns after the Zernike terms, in order. The powers come last.
GROUPS = {"distance": 1, "drift": 2, "apodisation": 2, "blur": 2, "background": 1}
CALLS_PER_STACK = 20  # for the budget


class State(NamedTuple):
    """The stack for one vector of unknowns. The first axes count frames, and then wavelengths."""

    pupils: Array
    fields: Array
    sharp: Array  # the intensities before the blur, with each frame's power
    blurs: list[Array]  # for each axis the matrix of the blur, and its derivatives
    powers: Array
    frames: Array  # without the background


class PupilModel:
    """The unknowns are Noll's terms 2 to `terms`, the `GROUPS`, and the log power of each frame."""

    def __init__(self, budget: Budget, terms: int) -> None:
        self.budget, self.terms = budget, terms
        self.optics = optics = budget.problem.setup.given.traits.focal_stack
        self.z, self.box = optics.z.ravel(), optics.aperture.shape
        sizes = {"phase": terms - 1} | GROUPS | {"power": len(self.z)}
        ends = np.cumsum(list(sizes.values())).tolist()
        self.places = {k: slice(end - sizes[k], end) for k, end in zip(sizes, ends, strict=True)}
        self.size, self.in_pupil = ends[-1], self.places["apodisation"].stop

        phases = zernikes(range(2, terms + 1), optics.radius, optics.angle)
        maps = [*phases, optics.defocus, *phases[:2], optics.radius**2, optics.radius**6]
        self.maps = np.array(maps, np.float32).reshape(self.in_pupil, -1)
        self.is_phase = np.arange(self.in_pupil) < self.places["apodisation"].start
        self.factors = np.ones((len(self.z), self.in_pupil), np.float32)
        self.factors[:, self.places["distance"]] = self.z[:, None]
        self.factors[:, self.places["drift"]] = self.z[:, None] / (abs(self.z).max() or 1)

        self.ratios = (optics.wavelength / optics.wavelengths).astype(np.float32)[:, None]
        self.aperture = (optics.aperture / np.linalg.norm(optics.aperture)).astype("f").ravel()
        aliasing = 4 * optics.na * optics.pixel / optics.wavelength
        self.finer = math.ceil(aliasing) if aliasing > MOST_ALIASING else 1
        rows, columns = (matrix.astype(np.complex64) for matrix in optics.transforms(self.finer))
        self.rows, self.columns = rows, np.ascontiguousarray(columns.swapaxes(-1, -2))
        self.cost = 8.0 * len(self.z) * rows.size * (self.box[1] + columns.shape[1])
        self.lags = [self._lags(side) for side in optics.frame]

    def exponents(self, unknowns: Array) -> tuple[Array, Array]:
        """Return the phase in the pupil for each frame, and the log amplitude."""
        values = unknowns[: self.in_pupil].astype(np.float32)
        values[self.places["distance"]] += 1
        phases = (self.factors * (values * self.is_phase)) @ self.maps
        return phases, (values[~self.is_phase] @ self.maps[~self.is_phase]).clip(*EXPONENT_RANGE)

    def state(self, unknowns: Array) -> State:
        self.budget.charge(2 * self.cost, CALLS_PER_STACK)
        self.budget.monitor.check()
        phases, logarithm = self.exponents(unknowns)
        phases = phases[:, None] * self.ratios
        pupils = np.empty(phases.shape, np.complex64)
        pupils.real, pupils.imag = np.cos(phases), np.sin(phases)
        pupils *= self.aperture * np.exp(logarithm)
        fields = self.rows @ pupils.reshape(*phases.shape[:2], *self.box) @ self.columns
        powers = np.exp(unknowns[self.places["power"]].clip(-30, 30)).astype("f")[:, None, None]
        sharp = powers * power(fields).sum(axis=1)
        blurs = [self._blurs(unknowns[self.places["blur"]], *lags) for lags in self.lags]
        return State(pupils, fields, sharp, blurs, powers, blurs[0][0] @ sharp @ blurs[1][0].T)

    def gradient(self, state: State, weights: Array) -> Array:
        """Return the derivative of the sum of these weights times the frames, by each unknown."""
        (down, *by_down), (across, *by_across) = state.blurs
        per_pixel = self.pupil_gradient(state, weights)
        by_frame = np.where(self.is_phase, *(part @ self.maps.T for part in per_pixel))
        left, right = (
            weights @ (across @ state.sharp.swapaxes(-1, -2)),
            weights.swapaxes(-1, -2) @ (down @ state.sharp),
        )
        by_blur = [
            np.vdot(left.sum(axis=0), first) + np.vdot(right.sum(axis=0), second)
            for first, second in zip(by_down, by_across, strict=True)
        ]
        by_power = (weights * state.frames).sum(axis=(1, 2), dtype=float)
        return np.r_[(by_frame * self.factors).sum(axis=0), by_blur, weights.sum(), by_power]

    def pupil_gradient(self, state: State, weights: Array) -> tuple[Array, Array]:
        """Return that derivative by the phase and by the log amplitude, for each frame's pupil."""
        unblurred = state.blurs[0][0].T @ weights @ state.blurs[1][0] * (2 * state.powers)
        back = (
            self.rows.swapaxes(-1, -2)
            @ (unblurred[:, None] * state.fields.conj())
            @ self.columns.swapaxes(-1, -2)
        )
        back = back.reshape(state.pupils.shape) * state.pupils
        return -(back.imag * self.ratios).sum(axis=1), back.real.sum(axis=1)

    def jacobian(self, state: State, frame: int) -> Array:
        """Return the derivatives of one frame, one in each row. The last is by its own power."""
        (down, *by_down), (across, *by_across) = state.blurs
        self.budget.charge(self.in_pupil * self.cost / len(self.z), CALLS_PER_STACK)
        found = np.empty((self.size - len(self.z) + 1, len(down), len(across)), np.float32)
        fields, sharp = state.fields[frame], state.sharp[frame]
        for span in spans(self.in_pupil, fields[0].size, 2**17):
            maps, changes = self.maps[span] * self.factors[frame, span, None], np.float32(0)
            for colour, field in enumerate(fields):
                pupils = (maps * state.pupils[frame, colour]).reshape(-1, self.box[1])
                moved = self.rows[colour] @ (pupils @ self.columns[colour]).reshape(
                    len(maps), self.box[0], -1
                )
                moved *= field.conj()
                part = moved.imag * -self.ratios[colour]
                part[~self.is_phase[span]] = moved.real[~self.is_phase[span]]
                changes = part + changes if colour else part
            found[span] = (2 * state.powers[frame] * down) @ changes @ across.T
        found[self.places["blur"]] = [
            first @ sharp @ across.T + down @ sharp @ second.T
            for first, second in zip(by_down, by_across, strict=True)
        ]
        found[-2], found[-1] = 1, state.frames[frame]
        return found.reshape(len(found), -1)

    def _lags(self, side: int) -> tuple[Array, Array]:
        """Return the exponents of the blur's transfer function, and each pixel's offset from each
        sample. The first unknown of the blur is its variance, and the second gives it a shape."""
        squares = 2 * np.pi**2 * fft.rfftfreq(side * self.finer, 1 / self.finer) ** 2
        offsets = np.subtract.outer(np.arange(side) * self.finer, np.arange(side * self.finer))
        return -np.array([squares, squares**2]), offsets % (side * self.finer)

    @staticmethod
    def _blurs(values: Array, exponents: Array, offsets: Array) -> Array:
        transfer = np.exp((values @ exponents).clip(*EXPONENT_RANGE))
        kernels = fft.irfft([transfer, *(exponents * transfer)], offsets.shape[1])
        # Subnormal numbers would slow the products.
        return (kernels * (abs(kernels) > 1e-12)).astype(np.float32).take(offsets, 1)
