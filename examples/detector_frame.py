"""From a simulated detector frame in a file to the object, by the command line."""

import shlex
import subprocess
import sys

import numpy as np
import pywt.data

import grahtp

COMMAND = (
    "grahtp solve fourier frame.npz:counts --weights frame.npz:valid --centered --shape 64x64 "
    "--prior compact --signal nonnegative --fit-background --progress "
    "--max-time 60 -o object.npy --plot object.png"
)

rng = np.random.default_rng(0)
specimen = grahtp.problems.outlined(pywt.data.camera()[40:360, 100:420], width=48, box=64)
_, y, specimen = grahtp.problems.diffraction(specimen, photons=2e6, beam_stop=3, rng=rng)
y[:, 80:83] = np.ma.masked  # a gap between two panels
np.savez("frame.npz", counts=(y + rng.poisson(1, y.shape)).filled(0), valid=~y.mask)

print(COMMAND, flush=True)
subprocess.run([sys.executable, "-m", *shlex.split(COMMAND)], check=True)

error = grahtp.metrics.relative_error(np.load("object.npy"), specimen, "subpixel")
print(f"relative error {error:.1%}")
assert error < 0.1
