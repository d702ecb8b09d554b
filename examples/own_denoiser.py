"""Any denoiser is a prior. Here one of scikit-image recovers a photograph behind one mask."""

import numpy as np
import pywt.data
from skimage.restoration import denoise_nl_means

import grahtp

rng = np.random.default_rng(0)
photograph = pywt.data.camera().reshape(128, 4, 128, 4).mean(axis=(1, 3)) / 255
A = grahtp.sensing.CodedDiffraction(rng.choice([1, 1j, -1, -1j], (1, 128, 128)))
light = abs(A @ photograph) ** 2
y = rng.poisson(100 * light / light.mean()) * light.mean() / 100  # 100 photons a reading


def non_local_means(noisy, sigma):
    return denoise_nl_means(noisy, patch_size=3, patch_distance=4, h=0.8 * sigma, sigma=sigma)


priors = {"non-local means": grahtp.priors.Denoiser(non_local_means), "built in": "image"}
figure = grahtp.plot.figure(3)
grahtp.plot.signal(photograph, figure.axes[0], "Truth")
for ax, (name, prior) in zip(figure.axes[1:3], priors.items(), strict=True):
    result = grahtp.solve(A, y, prior=prior, signal="nonnegative")
    psnr = grahtp.metrics.psnr(result.x, photograph)
    print(f"{name}: {psnr:.1f} dB, {result}")
    grahtp.plot.signal(result.x, ax, f"{name}, {psnr:.1f} dB")
    assert result.success and psnr > 30
figure.savefig("own_denoiser.png", dpi=90)
