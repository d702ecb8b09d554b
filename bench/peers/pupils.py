"""The pupil example of solvephase, in one colour and over a band of 20%. Writes pupils.csv.

Both solvers fit 45 Zernike terms. An error is the rms of the wavefront without its tilt, because
the two put the optical axis half a pixel apart.
"""

import warnings

import numpy as np
import solvephase

import grahtp
from bench import tables
from bench.timing import timed

WAVELENGTH, DEFOCUS, APERTURE = 1.65e-6, [0.0, 0.4e-6], 0.01  # a small NA makes z a pure Z4
TRIALS, FIRST_SEED = 8, 3000


def ours(images, pupil, wavelengths, diversity):
    optics = images.shape[1:], WAVELENGTH / (4 * APERTURE), wavelengths, APERTURE
    per_metre = grahtp.sensing.FocalStack(*optics, 0, aperture=pupil.amplitude).defocus
    z = np.polyfit(per_metre[pupil.mask], 2 * np.pi / WAVELENGTH * diversity[1][pupil.mask], 1)[0]
    A = grahtp.sensing.FocalStack(*optics, [0, z], aperture=pupil.amplitude)
    result = grahtp.solve(A, images, prior=grahtp.priors.Wavefront(45), threads=1)
    return A.wavefront(result.coef) * WAVELENGTH / (2 * np.pi)


def theirs(images, pupil, wavelengths, diversity):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that its first stage has one colour
        options = {"sampling": 2.0, "diversity": DEFOCUS, "read_noise": 3.0, "basis": 45}
        return solvephase.retrieve(images, pupil, wavelengths, **options).opd


def nanometres(difference, mask):
    planes = np.c_[np.ones(mask.sum()), np.argwhere(mask)]
    return 1e9 * np.std(difference[mask] - planes @ np.linalg.lstsq(planes, difference[mask])[0])


def rows():
    pupil = solvephase.Pupil.vlt(128)
    diversity = solvephase.zernike_diversity(pupil, 4, DEFOCUS)
    for band, wavelengths in (0, WAVELENGTH), (20, WAVELENGTH * np.linspace(0.9, 1.1, 5)):
        model = solvephase.FocalPlaneModel(pupil, wavelengths, 64, sampling=2, diversity=diversity)
        runs = {"auto": [], "solvephase": []}
        for seed in range(FIRST_SEED, FIRST_SEED + TRIALS):
            truth = solvephase.random_aberration(pupil, 100e-9, n_modes=40, start=4, seed=seed)
            camera = {"photons": 1e6, "background": 10, "read_noise": 3, "seed": seed}
            images = solvephase.simulate_images(model, truth, **camera)
            for name, solve in zip(runs, (ours, theirs), strict=True):
                found, seconds = timed(solve, images, pupil, wavelengths, diversity)
                runs[name].append((nanometres(found - truth, pupil.mask), seconds))
        for name, outcomes in runs.items():
            error, seconds = np.median(outcomes, axis=0).tolist()
            yield {"band": band, "solver": name, "trials": TRIALS, "nm": error, "seconds": seconds}


def main():
    tables.write("pupils", found := list(rows()))
    print(*found, sep="\n")
