"""Runs each trial in two environments in turn, and exits with 1 if the new one is worse."""

import argparse
import sys

from scipy.stats import gmean

from bench.gate import compare
from bench.gate.cases import CASES, solve
from bench.gate.worker import Worker, in_turn

HEADER = "case", "trials", "recovered", "false success", "false failure", "ms", "time", "error"
ROW = "{:28} {:>6} {:>11} {:>13} {:>13} {:>15} {:>5} {:>5}  {}"


def report(name, pairs, timed, identical):
    sides = list(zip(*pairs, strict=True))
    tallies = [lambda trial: trial["right"], *list(compare.FAULTS.values())[1:3]]
    counts = [" > ".join(str(sum(map(tally, side))) for side in sides) for tally in tallies]
    times = " > ".join(f"{1e3 * gmean([t['seconds'] for t in side]):.3g}" for side in sides)
    ratios = compare.ratio("seconds", pairs)[0], compare.ratio("error", compare.noisy(pairs))[0]
    worse = compare.regressions(pairs, timed)
    if identical and (differing := compare.differences(pairs)):
        worse.append(f"{len(differing)} trials differ, first number {differing[0]}")
    cells = name, len(pairs), *counts, times, *(f"{r:.2f}" for r in ratios), "; ".join(worse)
    print(ROW.format(*cells), flush=True)
    return bool(worse)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("base", help="the Python that has the earlier commit installed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the cases whose names contain this")
    parser.add_argument("--repeat", type=int, default=1, help="this many times the trials")
    parser.add_argument("--identical", action="store_true", help="fail on any other result")
    flags = parser.parse_args()
    names = [name for name in CASES if flags.only in name]
    if not names:
        parser.error(f"no case has {flags.only!r} in its name")
    print(ROW.format(*HEADER, "worse"))
    everything, failed = [], False
    with (
        Worker(flags.base, solve.__module__) as old,
        Worker(sys.executable, solve.__module__) as new,
    ):
        for name in names:
            numbers = range(flags.repeat * CASES[name].trials)
            pairs = [in_turn(old, new, name, flags.seed, number) for number in numbers]
            if pairs[0][0] is None:
                continue
            failed |= report(name, pairs, CASES[name].timed, flags.identical)
            everything += pairs
    return report("all", everything, True, False) or failed


if __name__ == "__main__":
    sys.exit(int(main()))
