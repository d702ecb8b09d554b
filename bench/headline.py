"""Times the cases of instruments.py in turn with the first release. Exits with 1 if worse.

Times are geometric means, failures included. A large A is read once before each solve, which
empties the caches; a small problem counts with the best of three solves. An answer is right with an
error of at most 1e-6 on exact data and 0.2 on noisy data, or a beam within 1 dB of the best.
"""

import argparse
import re
import sys

import numpy as np
from scipy.stats import gmean
from tqdm import trange

from bench import instruments, tables
from bench.gate import compare
from bench.gate.worker import Worker, in_turn

FAULTS = ("not recovered",)  # the gate looks after the verdict
ROW = "{:44} {:>16} {:>12} {:>17}  {} {}"
FRESH = 97531  # a seed that nothing was tuned on
PROCESSES = 8  # on each side; where its pages happen to lie can make one 20% faster than the next


def summary(name, pairs):
    old, new = (
        {key: [trial[key] for trial in side] for key in side[0]}
        for side in zip(*pairs, strict=True)
    )
    return {
        "case": name,
        "trials": len(pairs),
        "release_ms": 1e3 * gmean(old["seconds"]),
        "ms": 1e3 * gmean(new["seconds"]),
        "median_ms": 1e3 * np.median(new["seconds"]),
        "passes": gmean(new["passes"]),
        "times_faster": gmean(old["seconds"]) / gmean(new["seconds"]),
        "times_faster_in_median": np.median(old["seconds"]) / np.median(new["seconds"]),
        "target": instruments.CASES[name].target,
        "release_right": sum(old["right"]),
        "right": sum(new["right"]),
        "worse": "; ".join(compare.regressions(pairs, True, FAULTS)),
    }


def show(row):
    factor = row["times_faster"]
    missed = f"misses {row['target']}" if factor < row["target"] / compare.SLACK else ""
    times = f"{row['release_ms']:.3g} > {row['ms']:.3g}"
    right = f"{row['release_right']} > {row['right']} of {row['trials']}"
    print(ROW.format(row["case"], times, f"{factor:.3g}", right, missed, row["worse"]))


def measure(base, names, seed):
    pairs, cases = {name: [] for name in names}, instruments.__name__
    for first in trange(PROCESSES, leave=False, disable=None):
        with Worker(base, cases) as old, Worker(sys.executable, cases) as new:
            for name in names:
                trials = instruments.CASES[name].trials
                in_turn(old, new, name, seed, trials)  # to warm up
                numbers = range(first, trials, PROCESSES)
                pairs[name] += [in_turn(old, new, name, seed, k) for k in numbers]
    return [summary(name, pairs[name]) for name in names]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("base", help="the Python that has the release installed")
    parser.add_argument("--seed", type=int, default=FRESH)
    parser.add_argument("--only", default="", help="a pattern for the cases; nothing is saved")
    flags = parser.parse_args()
    names = [name for name in instruments.CASES if re.search(flags.only, name)]
    rows = measure(flags.base, names, flags.seed)
    print(ROW.format("case", "ms", "times faster", "right", "", ""))
    for row in rows:
        show(row)
    if not flags.only:
        tables.write("speed_instruments", rows)
    return any(row["worse"] for row in rows)


if __name__ == "__main__":
    sys.exit(int(main()))
