"""Point a 64-element array at its strongest path, from signal strength alone, frame after frame.

The array has 2-bit phase shifters and sends 48 random probes. The channel has three paths at any
angle, and each reading is in dB with 2 dB of noise. All of it is simulated.
"""

from time import perf_counter

import numpy as np

import grahtp

rng = np.random.default_rng(0)
antennas, probes = 64, 48


def steering(sines):
    return np.exp(1j * np.pi * np.outer(np.arange(antennas), sines))


codebook = rng.choice([1, 1j, -1, -1j], (probes, antennas))
beams = steering(np.linspace(-1, 1, 4 * antennas, endpoint=False))  # a channel is sparse in angle
ready = grahtp.prepare(codebook)  # it will keep its product with the beams

losses, times = [], []
for _ in range(50):
    gains = np.array([1, 0.4, 0.25]) * np.exp(2j * np.pi * rng.random(3))
    channel = steering(rng.uniform(-1, 1, 3)) @ gains
    rss = 20 * np.log10(abs(codebook @ channel)) - 85 + rng.normal(0, 2, probes)

    began = perf_counter()
    result = grahtp.solve(ready, rss, 3, basis=beams, data="db")
    best = abs(result.x.conj() @ beams).argmax()
    times.append(perf_counter() - began)

    received = abs(channel.conj() @ beams)
    losses.append(20 * np.log10(received.max() / received[best]))

aligned = np.mean(np.less(losses, 1))
print(f"within 1 dB of the best beam in {aligned:.0%} of frames")
print(f"median time {1e3 * np.median(times):.1f} ms")
assert aligned >= 0.95
