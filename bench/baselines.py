"""What people run today on signals that are not sparse, in careful NumPy."""

import numpy as np

from grahtp.problems import normal


def gerchberg_saxton(A, Y, rng, rounds=600):
    """As used to calibrate transmission matrices: all frames at once and in single precision,
    first with the intensities for amplitudes. Frames and answers are rows."""
    Q, R = np.linalg.qr(A)
    Q, scale = Q.astype(np.complex64), Y.mean(axis=1, keepdims=True)
    QH, amplitudes = Q.conj().T.copy(), np.sqrt(Y / scale).astype(np.float32).T.copy()
    fields, intensities = Q @ normal(rng, (len(R), len(Y))).astype(Q.dtype), amplitudes**2
    for turn in range(rounds):
        wanted = intensities if turn < 2 * rounds // 3 else amplitudes
        C = QH @ (fields * (wanted / (abs(fields) + 1e-20)))
        fields = Q @ C
    return np.linalg.solve(R, C).T * np.sqrt(scale)


def joint_gerchberg_saxton(patterns, electrons, rank=1, rounds=120):
    """A transmission matrix by Gerchberg-Saxton with momentum, which also fits the power of each
    shot, a stray field and an incoherent floor. Returns (rank, pixels, n), the strongest first."""
    rng, (m, n), Y = np.random.default_rng(0), patterns.shape, np.maximum(electrons, 0, dtype="f")
    Q, R = np.linalg.qr(np.hstack([patterns, np.ones((m, 1))]).astype(np.complex64))
    QH, weights = Q.conj().T.copy(), 1.4 - 1 / (Y / Y.mean(0) + 0.5)
    X = rng.normal(size=(rank, n + 1, 2 * Y.shape[1])).astype(np.float32).view(np.complex64)
    for _ in range(20):  # a spectral start
        X[0] = QH @ (weights * (Q @ X[0]))
        X[0] /= np.linalg.norm(X[0], axis=0)
    X[1:] *= 0.3 / np.linalg.norm(X[1:], axis=1, keepdims=True)
    last = X = X * np.sqrt(Y.sum(0))
    floor = last_floor = np.sqrt(0.05 * Y.mean(0))
    power, momentum = np.ones((m, 1), np.float32), np.float32(0.8)
    for turn in range(rounds):
        U, ahead = Q @ (X + momentum * (X - last)), floor + momentum * (floor - last_floor)
        light = (U.real**2 + U.imag**2).sum(0) + ahead**2 + 1e-9
        if turn > rounds // 3:
            power = (np.sqrt(Y * light).sum(1, keepdims=True) / light.sum(1, keepdims=True)) ** 2
            power /= power.mean()
        ratio = np.sqrt(Y / (power * light))
        last, X, last_floor, floor = X, QH @ (U * ratio), floor, ahead * ratio.mean(0)
    T = (np.linalg.inv(R) @ X)[:, :n].transpose(2, 0, 1)
    _, sizes, modes = np.linalg.svd(T, full_matrices=False)
    return (sizes[..., None] * modes).transpose(1, 0, 2)


def total_variation(image, weight, dual, steps=5):
    """The proximal map, by projected steps on the dual field, which is kept between calls."""

    def divergence():
        return dual[0] - np.roll(dual[0], 1, 0) + dual[1] - np.roll(dual[1], 1, 1)

    for _ in range(steps):
        u = divergence() - image / weight
        slope = np.stack([np.roll(u, -1, 0) - u, np.roll(u, -1, 1) - u])
        dual[:] = (dual + 0.24 * slope) / (1 + 0.24 * np.hypot(*slope))
    return np.maximum(image - weight * divergence(), 0)


def amplitude_flow(A, norm, y, shape, last_weight, rounds=300, denoise=total_variation):
    """Accelerated proximal gradient from a flat image, for pixels from 0 to 1. `A` is a `Sensing`,
    and `norm` that of A^H A."""
    amplitudes, dual = np.sqrt(y), np.zeros((2, *shape))
    x = z = np.full(shape, 0.5)
    for weight in np.geomspace(0.05, last_weight, rounds):
        u = A.forward(z.ravel())
        slope = A.backward(u - amplitudes * u / (abs(u) + 1e-12), real=True).reshape(shape)
        new = denoise(z - slope / norm, weight, dual)
        x, z = new, new + 0.8 * (new - x)
    return x
