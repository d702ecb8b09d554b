"""An extended specimen from holograms: its likeliest transmission (1 + a) exp(i phi).

Holograms hardly show the slow changes of a phase, so least squares would fill them with noise. Here
a and phi have Gaussian priors, whose power spectra are estimated from the fit (MacKay 1992). Near
an empty field the Hessian is diagonal in frequency, and that form of it guides the descent.
"""

import math
from functools import partial

import numpy as np
from scipy import fft

from grahtp._fit.holograms.model import Hologram
from grahtp._fit.quasi_newton import minimised
from grahtp._types import TINY, Array, norm, power

# These were set on problems like those of bench/holograms.py.
FIRST_RIDGE = 0.01  # of the mean curvature, until a fit shows the spectra
LEAST_SPECTRAL_RIDGE, MOST_SPECTRAL_RIDGE = 1e-7, 1e3  # the same, as single precision allows
MOST_SPECTRUM_ROUNDS, STEPS_PER_SPECTRUM = 12, 20
SETTLED_SHARE = 0.01  # of the expected squared error, by which the last round may have moved x
BANDS_PER_OCTAVE = 3
# Where light crosses the edges, a harmonic phase changes no reading. Steps are then damped by this
# share of the mean curvature, and half of what has fewer cycles in a frame counts as unknown.
STEP_DAMPING, HARMONIC_CYCLES = 0.01, 1.5
DENOISER_ROUNDS = 20
DENOISER_STRENGTHS = 2.0, 0.5, 0.1, 0.02  # times the variance of the noise, tried in this order


class Transmission:
    """The specimen is `level * (t - 1)`, for the transmission t of the `parts` a and phi."""

    def __init__(self, hologram: Hologram, start: Array | None) -> None:
        self.hologram, shape = hologram, hologram.shape
        self.axes, self.parts = (-2, -1), np.zeros((2, *shape), np.float32)
        self.is_real = hologram.problem.real
        self.level = hologram.plane_level
        if start is not None:
            t = 1 + hologram.placed(start - hologram.unscattered) / self.level
            self.parts[:] = (t.real - 1, 0 * t.real) if self.is_real else (abs(t) - 1, np.angle(t))
        self.curvatures = self._curvatures()
        self.usual = float(self.curvatures[0].mean() + self.curvatures[1].mean()) / 2
        self.ridges = np.full(self.curvatures[:2].shape, FIRST_RIDGE * self.usual, np.float32)
        radii = np.hypot(fft.fftfreq(shape[-2])[:, None], fft.rfftfreq(shape[-1])) * max(shape)
        bands = np.rint(BANDS_PER_OCTAVE * np.log2(np.maximum(radii, 1)))
        self.bands = np.unique(bands, return_inverse=True)[1].reshape(radii.shape)
        self.share = self.parts[0][hologram.inside].size / self.parts[0].size
        self.noise = self.freedom = self.variance = self.moved = 0.0
        self.has_open_edges = self.share < 1
        self.harmonic = 0.5 / (1 + (radii * math.sqrt(self.share) / HARMONIC_CYCLES) ** 4)

    @property
    def specimen(self) -> Array:
        return np.complex64(self.level) * (self._transmission(self.parts)[0] - 1)

    def fit(self) -> None:
        """Fit the parts and their spectra in turn, until the parts stay where they are."""
        for _ in range(MOST_SPECTRUM_ROUNDS):
            before = self.parts
            self._round()
            change = (self.parts - before)[(slice(None), *self.hologram.inside)]
            self.moved = norm(change) * abs(self.level)
            if self.moved**2 < SETTLED_SHARE * self.variance * change[0].size:
                break

    refit = fit

    def _round(self) -> None:
        hologram = self.hologram
        inverse = self._covariances(STEP_DAMPING * self.usual * self.has_open_edges).astype("f")
        self.parts, _ = minimised(
            self._cost, self.parts, partial(self._filtered, inverse), STEPS_PER_SPECTRUM, 0.0
        )
        fields = hologram.fields(self.specimen)
        hologram.refit_terms(fields, holds_reference=True)
        miss = hologram.misses(fields)[0]
        hologram.record(self.specimen, miss)
        self._learn(norm(miss) ** 2, self._covariances())

    def _cost(self, parts: Array) -> tuple[float, Array]:
        t, turn = self._transmission(parts)
        level, hologram = np.complex64(self.level), self.hologram
        miss, mending = hologram.misses(hologram.fields(level * (t - 1)))
        along = hologram.backward(mending) * (level * turn).conj()
        pull = self._images(self.ridges * self._spectra(parts))
        cost = np.square(miss).sum(dtype=float) + (parts * pull).sum(dtype=float)
        pull[0] -= along.real
        pull[1] -= along.imag * (1 + parts[0]) * (not self.is_real)
        return float(cost) / 2, pull

    def _learn(self, misfit: float, covariances: Array) -> None:
        """Estimate the noise, and the spectra in bands. None may rise with the frequency, so that
        the slow changes which the readings miss count as an error."""
        decided = np.clip(1 - self.ridges * covariances[:2], 0, 1)
        decided[1] *= not self.is_real
        self.freedom = float(decided.sum(axis=0).mean()) * self.share * self.parts[0].size
        spare = max(self.hologram.count - self.freedom, self.hologram.count * FIRST_RIDGE)
        self.noise = misfit / spare
        energies, bands = power(self._spectra(self.parts)), self.bands.ravel()
        for part in range(2):
            energy, count = (
                np.bincount(bands, v[part].reshape(-1, len(bands)).sum(axis=0))
                for v in (energies, decided)
            )
            spectrum = np.maximum.accumulate((energy / (count * self.share + 1))[::-1])[::-1]
            ridge = self.noise / (spectrum + TINY) / self.usual
            ridge = self.usual * ridge.clip(LEAST_SPECTRAL_RIDGE, MOST_SPECTRAL_RIDGE)
            self.ridges[part] = ridge[self.bands]
        variances = self._covariances()[: 2 - self.is_real].sum(axis=0)
        variances += self.harmonic / self.ridges[1] * (self.has_open_edges and not self.is_real)
        twice = np.where(np.arange(variances.shape[-1]), 2, 1)  # most bins count for their mirror
        variances[..., 0, 0] = 0  # the mean is fixed by a convention
        self.variance = self.noise * abs(self.level) ** 2 * np.average(variances, -1, twice).mean()

    def _covariances(self, damping: float = 0.0) -> Array:
        """Return the diagonal and the other entry of the inverse Hessian, for each frequency."""
        (first, second), both = (
            self.curvatures[:2] + self.ridges.astype(float) + damping,
            self.curvatures[2],
        )
        return np.stack([second, first, -both]) / (first * second - both**2)

    def _curvatures(self) -> Array:
        """Return the same entries of the Hessian at an empty field, from its impulse responses."""
        hologram = self.hologram
        centre = tuple(part.stop // 2 for part in hologram.inside[-2:])
        carrier, responses = hologram.reference / np.maximum(abs(hologram.reference), 1e-15), []
        for unit in (self.level, 1j * self.level):
            impulse = np.zeros(hologram.shape, np.complex64)
            impulse[(..., *centre)] = unit
            seen = (
                hologram.A.forward(impulse.ravel()).reshape(hologram.layout) * carrier.conj()
            ).real
            response = hologram.backward(seen * carrier) * np.conj(self.level)
            responses.append(np.roll(response, np.negative(centre), self.axes))
        responses = [responses[0].real, responses[1].imag, responses[0].imag * (not self.is_real)]
        curvatures = fft.rfft2(np.array(responses)).real.astype(float) * hologram.trust.mean()
        curvatures[:2] = abs(curvatures[:2])
        bound = np.sqrt(curvatures[0] * curvatures[1])
        curvatures[2] = curvatures[2].clip(-bound, bound)
        return curvatures

    def _filtered(self, matrices: Array, parts: Array) -> Array:
        spectra = self._spectra(parts)
        return self._images(matrices[:2] * spectra + matrices[2] * spectra[::-1])

    def _spectra(self, parts: Array) -> Array:
        return fft.rfft2(parts, norm="ortho")

    def _images(self, spectra: Array) -> Array:
        return fft.irfft2(spectra, self.parts.shape[-2:], norm="ortho")

    @staticmethod
    def _transmission(parts: Array) -> tuple[Array, Array]:
        """Return the transmission and its phase factor."""
        turn = np.empty(parts[0].shape, np.complex64)
        turn.real, turn.imag = np.cos(parts[1]), np.sin(parts[1])
        return turn * (1 + parts[0]), turn


def denoised(hologram: Hologram, x: Array, noise: float) -> Array:
    """Return the specimen under the user's prior, as strongly denoised as the readings allow.

    `noise` is the variance of an amplitude, and the misfit may be what that would give.
    """
    for strength in DENOISER_STRENGTHS:
        found = _plug_and_play(hologram, x, strength * noise / hologram.gain)
        if norm(hologram.misses(hologram.fields(found))[0]) ** 2 <= noise * hologram.count:
            break
    return found


def _plug_and_play(hologram: Hologram, x: Array, variance: float) -> Array:
    """Return x after gradient steps that each end in the prior's posterior mean."""
    problem, ahead = hologram.problem, x
    for count in range(DENOISER_ROUNDS):
        mending = hologram.misses(hologram.fields(ahead))[1]
        moved = ahead + hologram.backward(mending) / np.float32(hologram.gain)
        total = hologram.vector(moved) + hologram.unscattered
        size = norm(total) + TINY
        space = problem.space._replace(unit=size * math.sqrt(problem.unit))
        each = np.array([space.parts * variance / size**2 + 1e-12 / space.n], np.float32)
        stack = (total.real / size).astype("f") if problem.real else (total / size).astype("F")
        mean = problem.prior.posterior(space, stack[None], each, space.n).mean[0] * size
        moved[hologram.inside] = (hologram.placed(mean) - hologram.unscattered)[hologram.inside]
        ahead, x = moved + np.float32(count / (count + 3)) * (moved - x), moved
    return x
