"""Runs the experiments whose tables are missing, and draws every figure into docs/figures.

Trials are kept in build/trials, so a run resumes; delete that folder after changing a solver.
"""

import argparse

from bench import tables
from bench.paper import experiments, figures
from bench.paper.problems import SIGNALS

TIMED = ["inner_steps", "convergence", "run_time", "ecg"]
UNTIMED = [
    "success",
    "phase_diagrams",
    "stalls",
    "noise",
    "photograph",
    "partial_dft",
]


def main():
    groups = {"timed": TIMED, "untimed": UNTIMED} | {name: [name] for name in TIMED + UNTIMED}
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(groups)}; default all")
    parser.add_argument("--rerun", action="store_true", help="also where there is a table")
    parser.add_argument("--trials", type=int, help="rerun with this many, or at most this many")
    arguments = parser.parse_args()
    if set(arguments.names) - set(groups):
        parser.error(f"the experiments are {', '.join(groups)}")
    trials = {"trials": arguments.trials} if arguments.trials else {}
    for name in (
        name for group in arguments.names or ["timed", "untimed"] for name in groups[group]
    ):
        print(name, flush=True)
        run = arguments.rerun or trials or not tables.exists(name)
        if run:
            tables.write(name, getattr(experiments, name)(**trials))
        if name in SIGNALS and run:
            figures.reconstruction(name, tables.read(name), experiments.pictures(name))
        elif draw := getattr(figures, name, None):
            draw(tables.read(name))


if __name__ == "__main__":  # the workers of a pool may import this module
    main()
