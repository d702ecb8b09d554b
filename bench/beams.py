"""Beam alignment from signal strengths: how often the chosen beam is within 3 dB of the best.

The baseline is what radios do today: it correlates each beam's pattern |A| with the amplitudes.
"""

import itertools
from time import perf_counter

import numpy as np

import grahtp
from bench import matrices, tables
from bench.gate.cases import Trial

FRESH, TRIALS = 86421, 1000


def steering(antennas, sines):
    return np.exp(1j * np.pi * np.outer(np.arange(antennas), sines))


def dictionary(antennas, oversampling=4):
    return steering(antennas, np.linspace(-1, 1, oversampling * antennas, endpoint=False))


def channel(rng, antennas, paths):
    """Paths off the grid, the later ones 3 to 10 dB down."""
    gains = 10 ** (np.r_[0, rng.uniform(-10, -3, paths - 1)] / 20)
    return steering(antennas, rng.uniform(-1, 1, paths)) @ (gains * 1j ** rng.uniform(0, 4, paths))


def three_paths(rng):
    """An ideal array of 32 to 64 antennas, up to three paths, 48 probes and 2 dB of noise."""
    antennas = int(rng.choice([32, 48, 64]))
    A, x = rng.choice(matrices.QPSK, (48, antennas)), channel(rng, antennas, rng.integers(1, 4))
    y = 20 * np.log10(abs(A @ x)) + rng.normal(-85, 2, len(A))
    options = {"s": 3, "basis": dictionary(antennas), "data": "db"}
    return Trial(grahtp.prepare(A), y, x * 10**-4.25, options, (1, 1), "beam")


def measured(rng, probes, s=1, sectors=False):
    """An array as it is built: 16 to 36 antennas whose gains are off by 1 dB and phases by 15
    degrees, one or two paths, a noise floor 10 to 20 dB down, 1 dB of fading, readings in whole dB,
    and a tenth of the probes lost. The probes have random phases, or are wide `sectors`."""
    antennas = int(rng.choice([16, 32, 36]))
    A, x = rng.choice(matrices.QPSK, (probes, antennas)), channel(rng, antennas, rng.integers(1, 3))
    if sectors:
        centres = (np.arange(probes) + rng.random()) * 2 / probes - 1
        chirp = np.exp(2j * np.pi * np.arange(-antennas / 2, antennas / 2) ** 2 / antennas / probes)
        A = 1j ** np.round(np.angle(steering(antennas, centres).T.conj() * chirp) * 2 / np.pi)
    x *= 10 ** (rng.normal(0, 1, antennas) / 20) * np.exp(1j * rng.normal(0, 0.26, antennas))
    power = abs(A @ x) ** 2
    power += power.mean() * 10 ** rng.uniform(-2, -1)
    y = np.round(10 * np.log10(power) + rng.normal(-70, 1, probes))
    y = np.ma.masked_array(y, rng.permutation(probes) < rng.binomial(probes - 4, 0.1))
    options = {"s": s, "basis": dictionary(antennas), "data": "db"}
    return Trial(grahtp.prepare(A), y, x * 10**-3.5, options, (3, 3), "beam")


def loss(trial, x):
    """Return the decibels by which the beam that x suggests falls short of the best."""
    found, true = (abs(z.conj() @ trial.options["basis"]) for z in (x, trial.x))
    return float(20 * np.log10(true.max() / true[found.argmax()]))


def correlation(trial):
    beams, used = trial.options["basis"], ~np.ma.getmaskarray(trial.y)
    patterns, amplitudes = abs(trial.A.array[used] @ beams), 10 ** (trial.y.data[used] / 20)
    return beams[:, (amplitudes @ patterns / np.linalg.norm(patterns, axis=0)).argmax()]


def row(probes, s, sectors, seed=FRESH, trials=TRIALS):
    ours, theirs, times, claimed = [], [], [], []
    for number in range(trials):
        trial = measured(np.random.default_rng([seed, probes, number]), probes, s, sectors)
        for _ in range(2):  # the first call forms the product of A and the basis
            began = perf_counter()
            result = grahtp.solve(trial.A, trial.y, threads=1, **trial.options)
        times.append(1e3 * (perf_counter() - began))
        ours.append(loss(trial, result.x) <= 3)
        theirs.append(loss(trial, correlation(trial)) <= 3)
        claimed.append(result.success)
    return {
        "codebook": "sectors" if sectors else "random",
        "probes": probes,
        "s": s,
        "within_3_db": float(np.mean(ours)),
        "correlation": float(np.mean(theirs)),
        "success": float(np.mean(claimed)),
        "success_beyond_3_db": float(np.mean(np.greater(claimed, ours))),
        "median_ms": float(np.median(times)),
        "p99_ms": float(np.quantile(times, 0.99)),
    }


def beams():
    for sectors, s, probes in itertools.product((False, True), (1, 2), (8, 12, 16, 24, 36)):
        yield row(probes, s, sectors)


def draw():
    """The power that each direction receives, for a simulated channel and its estimate."""
    from bench import figures  # the gate imports this module where there is no Matplotlib

    trial = measured(np.random.default_rng(FRESH), 36, s=2)
    result = grahtp.solve(trial.A, trial.y, **trial.options)
    figure, ((left, right),) = figures.panels(1, 2, (4.6, 3.1))
    left.plot(trial.y, "o", markersize=4)
    left.set(xlabel="probe", ylabel="signal strength (dB)", title="Readings")
    sines = np.linspace(-1, 1, 721)
    for label, x in ("true", trial.x), ("estimated", result.x):
        gain = abs(x.conj() @ steering(len(x), sines))
        right.plot(np.degrees(np.arcsin(sines)), 20 * np.log10(gain / gain.max()), label=label)
    right.set(xlabel="direction (degrees)", ylabel="gain (dB)", title="Channel", ylim=(-25, 2))
    right.legend()
    figures.save(figure, "beams", legend=False)


if __name__ == "__main__":
    tables.main(beams=beams)
    draw()
