"""Simulated cameras behind a scattering medium, for the calibration's tests and benchmarks."""

from dataclasses import dataclass

import numpy as np

from grahtp.problems import normal


@dataclass
class Medium:
    """A transmission matrix for each polarisation, a stray field and a camera, all in electrons."""

    T: np.ndarray  # (polarisations, pixels, n)
    stray: np.ndarray
    shape: tuple
    floor: float = 0.0  # incoherent light, which goes with the laser's power
    gain: float = 0.5
    black: float = 100.0
    read_noise: float = 2.0

    @classmethod
    def random(cls, rng, shape, n, electrons=1000, stray=0.2, second=0.0, **camera):
        """Patterns of phases give `electrons` in each pixel, and that share more of stray light.

        `second` is the intensity of a second polarisation, over that of the first.
        """
        shares = np.array([1, second][: 1 + bool(second)]) / (1 + second)
        pixels, sizes = int(np.prod(shape)), np.sqrt(shares[:, None] * np.ravel(electrons))
        T, field = normal(rng, (len(shares), pixels, n)), normal(rng, (len(shares), pixels))
        T *= sizes[..., None] / np.sqrt(n * np.mean(abs(T) ** 2))
        field *= sizes * np.sqrt(stray / np.mean(abs(field) ** 2))
        return cls(T, field, shape, **camera)

    def light(self, patterns):
        fields = np.atleast_2d(patterns) @ self.T.swapaxes(1, 2) + self.stray[:, None]
        return (abs(fields) ** 2).sum(axis=0)

    def frames(self, rng, patterns, power=1.0):
        """Return the raw counts for each flat pattern."""
        mean = np.reshape(power, (-1, 1)) * (self.light(patterns) + self.floor)
        electrons = rng.poisson(mean) + rng.normal(0, self.read_noise, mean.shape)
        counts = np.rint(self.gain * electrons + self.black).clip(0, 2**16 - 1)
        return counts.astype(np.uint16).reshape(-1, *self.shape)

    def errors(self, modes):
        """Return each pixel's relative error, up to its phase or the mixing of its modes."""
        own, found = np.sqrt(self.gain) * self.T.swapaxes(0, 1), modes.swapaxes(0, 1)
        overlap = np.linalg.norm(own @ found.conj().swapaxes(1, 2), "nuc", axis=(1, 2))
        energies = [np.sum(abs(one) ** 2, axis=(1, 2), dtype=float) for one in (own, found)]
        return np.sqrt(np.maximum(sum(energies) - 2 * overlap, 0) / (energies[0] + 1e-300))


def phases(rng, shots, n):
    return np.exp(2j * np.pi * rng.random((shots, n)))


def laser(rng, shots, jitter=0.05, drift=0.1):
    """Return the power of each shot, with mean 1."""
    slow = 1 + drift * np.sin(np.linspace(0, 5, shots) + 6 * rng.random())
    power = slow * np.exp(jitter * rng.standard_normal(shots))
    return power / power.mean()


def points(rng, n, count):
    """Return a scene of equal points with random phases, as bright as a pattern of phases."""
    x = np.zeros(n, complex)
    x[rng.choice(n, count, replace=False)] = phases(rng, 1, count)[0] * np.sqrt(n / count)
    return x


def best_focus(medium, pixel, starts=32, rounds=100):
    """Return the most light that a pattern of phases gives a pixel, from the true matrix."""
    rows, stray = medium.T[:, pixel], medium.stray[:, pixel]
    patterns = phases(np.random.default_rng(0), starts, rows.shape[1])
    for _ in range(rounds):
        patterns = np.exp(1j * np.angle((patterns @ rows.T + stray) @ rows.conj()))
    return (abs(patterns @ rows.T + stray) ** 2).sum(axis=1).max()
