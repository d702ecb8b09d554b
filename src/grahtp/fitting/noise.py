"""Which noise the readings carry, and which of them are not to be believed."""

import numpy as np

from grahtp._problem import Problem
from grahtp._types import Array, Indices, power
from grahtp.fitting.losses import Amplitude, Decibel, Intensity, Loss, Poisson, SignedAmplitude
from grahtp.sensing.fourier import Fourier

OUTLIER_SIGMAS = 6.5


def most_outliers(m: int) -> int:
    return min(max(3, m // 20), m // 4)


def photon(problem: Problem) -> float:
    """One count in the units of y, if the readings are counts; else 0."""
    counts = problem.y * problem.unit
    if abs(counts[0] - round(counts[0])) > 1e-6 * max(1, abs(counts[0])):
        return 0.0
    whole = (abs(counts - np.rint(counts)) <= 1e-9 + 1e-13 * abs(counts)).all()
    plausible = problem.instrument.data == "intensity" and np.median(counts) < 1e9
    return 1 / problem.unit if whole and plausible else 0.0


def is_shot_noise(problem: Problem, mu: Array, used: Array) -> bool:
    """Whether the readings are counts that scatter about mu as photon counts do."""
    count = photon(problem)
    variance = np.sum((problem.y - mu)[used] ** 2)
    return bool(count and 0.5 < variance / (count * abs(mu[used]).sum()) < 1.6)


def base_weights(problem: Problem) -> Array:
    return np.ones(len(problem.y)) if problem.weights is None else problem.weights


def likeliest_loss(problem: Problem, mu: Array, used: Array) -> Loss:
    """The loss that the user asked for, or else the one under which y is likeliest given mu."""
    y, weights, instrument = problem.y, base_weights(problem) * used, problem.instrument
    level, deficit = float(abs(y[used]).mean()), max(0.0, -float(y[used].min()))
    counting = Poisson(y, weights, deficit + 1e-9 * level)
    if instrument.noise == "poisson":
        return counting
    if instrument.noise == "gaussian":
        kind = {"intensity": Intensity, "amplitude": SignedAmplitude, "db": Decibel}
        return kind[instrument.data](y, weights, 1e-12 * level * (instrument.data == "db"))
    if not deficit and is_shot_noise(problem, mu, used):
        return counting
    gain = problem.A.gains[0]
    losses: list[Loss] = [SignedAmplitude(y, weights)] if instrument.data == "amplitude" else []
    # On uneven rows the noise may be the same for all, or follow each row's gain.
    scales: list[Array | float] = [1.0] if gain.min() == 1 else [1.0, np.maximum(gain, 1e-12)]
    for scale in scales:
        losses.append(Intensity(y, weights / scale**2))
        for share in (0.3,) if deficit > 0.02 * level else (1e-3, 0.02, 0.3):
            offset = 1.5 * deficit + share * level * scale
            losses.append(Poisson(y, weights / scale, offset))
            if not deficit:
                losses.append(Decibel(y, weights, offset))
    return min(losses, key=lambda loss: loss.surprise(mu))


def suspects(problem: Problem) -> Array:
    """Readings so bright that they would ruin a start. A fit may clear them later."""
    gain = problem.A.gains[0]
    y = problem.y / np.where(gain > 0, gain, np.inf)
    if problem.y.min() < -0.5 * len(y) ** 0.5:  # far below any noise, as an overflowed pixel is
        y = abs(y)
    lit = y[y > 0]
    if len(lit) < 20:
        return np.zeros(len(y), bool)
    high = np.partition(lit, int(0.9 * len(lit)))[int(0.9 * len(lit))]
    # A diffraction pattern has a bright centre by nature.
    for factor in (8, 1e3, 1e6)[isinstance(problem.A, Fourier) :]:
        bright = y > factor * high
        if bright.sum() <= most_outliers(len(y)):
            return bright
    return np.zeros(len(y), bool)


def outliers(problem: Problem, mu: Array, loss: Loss, support: Indices) -> Array:
    """The readings that lie far from the fit as intensities, as amplitudes and under `loss`."""
    gain, weights = np.maximum(problem.A.gains[0], 1e-12), base_weights(problem)
    y, nothing = problem.y, np.zeros(len(mu), bool)
    lit = (y != 0) | (mu > 1e-20 * mu.mean())
    if lit.sum() < 20:
        return nothing
    miss = abs(y - mu) * np.sqrt(weights)
    if miss.max() < OUTLIER_SIGMAS * 0.9 * miss.mean():  # the usual case, told quickly
        return nothing
    views = [Intensity(y, weights), Amplitude(y, weights / gain)]
    if isinstance(loss, Decibel) or problem.instrument.data == "db":
        views.append(Decibel(y, weights, loss.offset))
    far = abs(y - mu) > np.maximum(1e3 * problem.rounding * mu.mean(), 4 * photon(problem))
    for view in views:
        distance = abs(view.linearise(mu)[0])
        # The upper quintile, since exact readings or dark ones may fill the lower half.
        sigma = np.partition(distance[lit], int(0.8 * lit.sum()))[int(0.8 * lit.sum())] / 1.28
        far &= distance > OUTLIER_SIGMAS * sigma
        if not far.any():
            return nothing
    sample = power(problem.A.columns(support[:4]))
    if np.mean(sample < 1e-6 * gain[:, None] * sample.mean(axis=0)) > 0.6:
        # In a sparse A a few readings may be all that shows a missed column or a wrong sign, so
        # only the dead and the hot are set aside.
        far &= (y <= 0) | (y > 8 * mu.max())
    return far if far.sum() <= most_outliers(len(y)) else nothing
