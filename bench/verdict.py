"""Is `success` honest, and how close to the best possible is a noisy fit?

Writes docs/results/verdict.csv and docs/results/oracle.csv.
"""

import numpy as np

import grahtp
from bench import matrices, tables
from grahtp import kernels, problems, sweep

NOISES = ("exact", "30 dB", "20 dB", "10 dB", "100 photons", "5 photons", "2 dB of fading")
MATRICES = ("gaussian", "gaussian", "real", "qpsk", "binary", "row_gains", "correlated")
FRESH = 4817  # no threshold was set on the problems of this seed


def mixed(rng):
    """Anything from hopeless to easy: 4 to 60 readings for each real unknown."""
    kind, noise = rng.choice(MATRICES), rng.choice(NOISES[:1] * 2 + NOISES)
    signal = "real" if kind in ("real", "binary") or rng.random() < 0.5 else "complex"
    if kind in ("gaussian", "real"):
        shape = int(rng.integers(80, 500)), int(rng.integers(200, 800))
        A = problems.normal(rng, shape, "real" if kind == "real" else "complex")
    else:
        A = getattr(matrices, kind)(rng)
    s = max(
        2, round(len(A) / np.exp(rng.uniform(np.log(4), np.log(60))) / (1 + (signal != "real")))
    )
    x = problems.sparse_signal(A.shape[1], s, rng, signal)
    y = abs(A @ x) ** 2
    if noise.endswith("photons"):
        flux = float(noise.split()[0]) / y.mean()
        y, x = rng.poisson(y * flux), x * np.sqrt(flux)
    elif noise.endswith("fading"):
        y = y * 10 ** (0.2 * rng.standard_normal(len(y)))
    elif noise != "exact":
        y = problems.add_noise(y, float(noise.split()[0]), rng)
    return problems.Instance(A, y, x), s if rng.random() < 0.7 else None, signal, f"{kind}, {noise}"


def trial(seed):
    (A, y, x), s, signal, label = mixed(np.random.default_rng([FRESH, seed]))
    result = grahtp.solve(A, y, s, signal=signal, threads=1)
    error = grahtp.metrics.relative_error(result.x, x)
    # Between the two bounds a noisy answer is neither plainly right nor plainly wrong.
    right, wrong = (1e-6, 1e-6) if label.endswith("exact") else (0.2, 0.4)
    answer = "right" if error <= right else "wrong" if error > wrong else "in between"
    return {"answer": answer, "success": result.success, "error": error, "label": label}


def honesty(trials=300):
    def called_success(group):
        return {"called_success": sum(tables.column(group, "success"))}

    return sweep.summarise(map(trial, range(trials)), ["answer"], called_success)


def oracle(trials=30):
    """Median errors beside that of Gauss-Newton told the true support and started at the truth."""
    rows = []
    for snr in (10, 15, 20):
        errors = []
        for seed in range(trials):
            A, y, x = problems.gaussian(3000, 2000, 20, snr=snr, rng=[snr, seed])
            estimates = [kernels.gauss_newton_step(A, y, x, steps=10)]
            estimates += [
                grahtp.solve(A, y, 20, signal="real", method=m).x for m in ("auto", "grahtp")
            ]
            errors.append([grahtp.metrics.relative_error(z, x) for z in estimates])
        told, auto, paper = np.median(errors, axis=0)
        rows.append(
            {
                "snr": snr,
                "trials": trials,
                "told": told,
                "auto": auto / told,
                "grahtp": paper / told,
            }
        )
    return rows


def main():
    for name, rows in (("oracle", oracle()), ("verdict", honesty())):
        print(*rows, sep="\n", flush=True)
        tables.write(name, rows)


if __name__ == "__main__":
    main()
