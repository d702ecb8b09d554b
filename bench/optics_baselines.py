"""The short NumPy scripts that people use for holograms, wavefronts and Bragg peaks."""

import numpy as np
from numpy.fft import fft2, fftn, ifft2, ifftn

from grahtp.sensing.zernike import zernikes


def kernels(side, pixel, wavelength, distances):
    """The periodic angular spectrum."""
    squares = np.fft.fftfreq(side, pixel) ** 2
    rates = 2 * np.pi * (np.sqrt(wavelength**-2 - squares - squares[:, None]) - 1 / wavelength)
    return np.exp(1j * np.multiply.outer(distances, rates)).astype(np.complex64)


def particles(hologram, H, weight=0.02, rounds=100):
    """Absorbers in the planes of H, by FISTA with a nonnegative absorption."""
    b = np.sqrt(np.maximum(hologram / np.median(hologram), 0)).astype(np.float32)
    a = v = np.zeros(H.shape, np.float32)
    for k in range(rounds):
        u = 1 - ifft2((H * fft2(v)).sum(0))
        r = u - b * u / (abs(u) + 1e-9)
        new = np.maximum(v + (ifft2(H.conj() * fft2(r - r.mean())).real - weight) / len(H), 0)
        a, v = new, new + k / (k + 3) * (new - a)
    return a


def multi_height(frames, H, rounds=100):
    """A transmission, by averaged projections with momentum from an empty field."""
    b = np.sqrt(np.maximum(frames / frames.mean((1, 2), keepdims=True), 0)).astype(np.float32)
    X = last = fft2(np.ones(b.shape[1:], np.complex64))
    for k in range(rounds):
        u = ifft2(H * (X + k / (k + 3) * (X - last)))
        last, X = X, (H.conj() * fft2(b * u / (abs(u) + 1e-9))).mean(0)
    return ifft2(X)


def pupil(f, pixel, wavelength, na, z, terms):
    """The aperture, the radius, the Zernike terms from 2 and the defocus, at frequencies f."""
    radius = np.hypot(f, f[:, None]) * wavelength / (na * pixel)
    edge = np.clip((1 - radius) * na * pixel / wavelength / f[1] + 0.5, 0, 1)
    radius = np.minimum(radius, 1)
    defocus = 2 * np.pi / wavelength * np.multiply.outer(z, np.sqrt(1 - (na * radius) ** 2))
    return edge, radius, zernikes(range(2, terms + 1), radius, np.arctan2(f[:, None], f)), defocus


def zernike_fit(stack, z, pixel, wavelength, na, terms=22, read=4.0, rounds=25):
    """Terms from 2 by Gauss-Newton, with powers, background, blur, z scale and apodisation."""
    y = np.fft.ifftshift(stack, (1, 2)).astype(np.float32)
    f = np.fft.fftfreq(y.shape[1])
    edge, radius, phases, defocus = pupil(f, pixel, wavelength, na, z, terms)
    exponents = [*1j * phases, 1j * defocus, radius**2, radius**6]
    slope = -2 * np.pi**2 * (f**2 + f[:, None] ** 2)[:, : len(f) // 2 + 1]
    k, own = len(exponents), np.eye(len(z))[:, :, None, None]
    size = np.float32(len(f) * np.linalg.norm(edge))
    p = np.r_[np.zeros(k), 0.1, np.median(y), (y - np.median(y)).sum((1, 2))]

    def filtered(images, transfer):
        return np.fft.irfft2(transfer * np.fft.rfft2(images))

    for turn in range(rounds):
        exponent = 1j * defocus + sum(c * b for c, b in zip(p, exponents, strict=False))
        field, blur = (edge * np.exp(exponent)).astype("F"), np.exp(p[k] * slope).astype("f")
        u, power = fft2(field) / size, p[k + 2 :, None, None].astype("f")
        psf = filtered(abs(u) ** 2, blur)
        model = power * psf + p[k + 1]
        changes = ((u.conj() * fft2(field * b.astype("F"))).real for b in exponents)
        J = [2 * power / size * filtered(change, blur) for change in changes]
        J += [power * filtered(psf, slope), np.ones_like(y), *(own * psf)]
        w = 1 / np.sqrt(np.maximum(model if turn > 4 else (model + y) / 2, 0) + read**2)
        J = (np.array(J) * w).reshape(len(p), -1)
        step = np.linalg.solve(J @ J.T, J @ ((y - model) * w).ravel())
        p += step * min(1, 0.5 / np.linalg.norm(step[:k]))
        if abs(step[:k]).max() < 5e-4:
            break
    return p[: terms - 1]


def hybrid_input_output(counts, rng, rounds=600, level=0.15):
    """A complex object from a centred pattern, with error reduction and shrink-wrap."""
    y = np.fft.ifftshift(counts).astype(np.float32)
    squares = sum(f**2 for f in np.meshgrid(*map(np.fft.fftfreq, y.shape), indexing="ij"))
    half, axes, b = squares[..., : y.shape[-1] // 2 + 1].astype("f"), range(y.ndim), np.sqrt(y)
    support = (lags := abs(ifftn(y))) > 0.04 * lags.max()
    x = (support * ifftn(b * np.exp(2j * np.pi * rng.random(y.shape)))).astype(np.complex64)
    for k in range(rounds):
        u = fftn(x)
        p = ifftn(u * (b / np.sqrt(u.real**2 + u.imag**2 + 1e-9)))
        x = np.where(support, p, 0 if k % 100 >= 85 or k >= rounds - 50 else x - 0.9 * p)
        if k % 20 == 19 and k < rounds - 40:
            blur = np.exp(-19.74 * max(1.0, 3 * 0.93 ** (k // 20)) ** 2 * half)
            density = np.fft.irfftn(np.fft.rfftn(abs(p)) * blur, y.shape, axes)
            support = density > level * density.max()
    return x
