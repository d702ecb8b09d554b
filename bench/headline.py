"""Times the cases of instruments.py in turn with the last release. Exits with 1 if worse.

Failures count in the times. A large A is read once before each solve, which empties the caches; a
small problem counts with the best of three solves. An answer is right with an error of at most 1e-6
on exact data and 0.2 on noisy data, with a beam near the best, or if pure noise is called a
failure.
"""

import argparse
import re
import sys

import numpy as np
from tqdm import trange

from bench import instruments, tables
from bench.gate import compare
from bench.gate.worker import Worker, in_turn

FAULTS = ("not recovered",)  # the gate looks after the verdict
ROW = "{:42} {:>26} {:>26} {:>17}  {} {}"
FRESH = 97531  # a seed that nothing was tuned on
PROCESSES = 8  # on each side; where its pages happen to lie can make one 20% faster than the next


def summary(name, pairs):
    old, new = (
        {key: [trial[key] for trial in side] for key in side[0]}
        for side in zip(*pairs, strict=True)
    )
    case, row = instruments.CASES[name], {"case": name, "trials": len(pairs)}
    for key, share in (("median", 0.5), ("p99", 0.99)):
        before, after = (1e3 * np.quantile(side["seconds"], share) for side in (old, new))
        row |= {f"{key}_ms": after, f"release_{key}_ms": before}
    missed = [
        f"misses {target:g} in the {key}"
        for key, target in (("median", case.target), ("p99", case.tail_target))
        if row[f"release_{key}_ms"] < target / compare.SLACK * row[f"{key}_ms"]
    ]
    return row | {
        "passes": float(np.median(new["passes"])),
        "right": sum(new["right"]),
        "release_right": sum(old["right"]),
        "missed": "; ".join(missed),
        "worse": "; ".join(compare.regressions(pairs, True, FAULTS)),
    }


def show(row):
    times = [(row[f"release_{key}_ms"], row[f"{key}_ms"]) for key in ("median", "p99")]
    cells = (f"{old:.3g} > {new:.3g} ({old / new:.2f})" for old, new in times)
    right = f"{row['release_right']} > {row['right']} of {row['trials']}"
    print(ROW.format(row["case"], *cells, right, row["missed"], row["worse"]))


def measure(base, names, seed):
    pairs, cases = {name: [] for name in names}, instruments.__name__
    for first in trange(PROCESSES, leave=False, disable=None):
        with Worker(base, cases) as old, Worker(sys.executable, cases) as new:
            for name in names:
                trials = instruments.CASES[name].trials
                if trials > PROCESSES:  # to warm up; the others take seconds
                    in_turn(old, new, name, seed, trials)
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
    print(ROW.format("case", "median ms (times faster)", "99th percentile", "right", "", ""))
    for row in rows:
        show(row)
    if not flags.only:
        own = "case", "trials", "median_ms", "p99_ms", "passes", "right"
        tables.write("speed_instruments", [{key: row[key] for key in own} for row in rows])
    return any(row["worse"] for row in rows)


if __name__ == "__main__":
    sys.exit(int(main()))
