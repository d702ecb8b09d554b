"""Find the strongest path between two 16-element arrays from signal strength alone.

    python beam_alignment.py [codebook.mat]

Each row of a codebook is kron(transmit beam, receive beam). Give your own, or let the script draw
random 2-bit phases. The channel, the phase errors and the readings are simulated either way.
"""

import sys

import numpy as np
from scipy.linalg import dft

import grahtp

rng = np.random.default_rng(0)
probes = 150  # an exhaustive sweep needs 256
if len(sys.argv) > 1:
    codebook = grahtp.io.load(sys.argv[1])[:probes]
else:
    beams = rng.choice([1, 1j, -1, -1j], (probes, 2, 16))
    codebook = np.array([np.kron(transmit, receive) for transmit, receive in beams])

angles = np.kron(dft(16), dft(16))  # the channel is sparse in angle, not per antenna
paths = np.zeros(256, complex)
paths[[37, 150, 201]] = 1, 0.45j, -0.3
hardware = codebook * np.exp(0.15j * rng.standard_normal(codebook.shape))
rss = np.round(20 * np.log10(abs(hardware @ angles @ paths)) - 85 + rng.normal(0, 2, probes))

result = grahtp.solve(codebook, rss, 3, basis=angles, data="db")

transmit, receive = divmod(int(abs(result.coef).argmax()), 16)
print(f"{result}\nstrongest path: transmit beam {transmit}, receive beam {receive}")
assert (transmit, receive) == divmod(37, 16)
