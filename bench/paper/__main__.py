"""Runs the experiments whose tables are missing, and draws every figure into docs/figures."""

import argparse

from bench import tables
from bench.paper import experiments, figures
from grahtp import problems

TRIALS = {
    "inner_steps": 100,
    "convergence": 10,
    "run_time": 2,
    "success": 20,
    "phase_diagrams": 2,
    "noise": 30,
    "ecg": 1,
    "photograph": 1,
    "partial_dft": 100,
}
SIGNALS = {"ecg": (problems.electrocardiogram, 80), "photograph": (problems.photograph, 400)}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(TRIALS)}; default all")
    parser.add_argument("--rerun", action="store_true", help="also where there is a table")
    parser.add_argument("--trials", type=int, help="rerun with this many; the paper has 100")
    arguments = parser.parse_args()
    if set(arguments.names) - set(TRIALS):
        parser.error(f"the experiments are {', '.join(TRIALS)}")
    for name in arguments.names or TRIALS:
        print(name, flush=True)
        trials = arguments.trials or TRIALS[name]
        run = arguments.rerun or arguments.trials or not tables.exists(name)
        if name not in SIGNALS:
            if run:
                tables.write(name, getattr(experiments, name)(trials))
            getattr(figures, name)(tables.read(name))
        elif run:
            rows, pictures = experiments.reconstruction(*SIGNALS[name], trials)
            tables.write(name, rows)
            figures.reconstruction(name, rows, pictures)


main()
