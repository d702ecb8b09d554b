"""The small CSV tables in docs/results, from which every figure is drawn."""

import csv
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "results"
LOGS = ROOT / "build" / "trials"


def exists(name):
    return (RESULTS / f"{name}.csv").exists()


def write(name, rows):
    RESULTS.mkdir(parents=True, exist_ok=True)
    with open(RESULTS / f"{name}.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.4g}" if isinstance(v, float) else v for k, v in row.items()})


def main(**makers):
    """Makes the tables that the command line names, or all. Each maker yields rows."""
    for name in sys.argv[1:] or makers:
        rows = []
        for row in makers[name]():
            print(row, flush=True)
            rows.append(row)
        write(name, rows)


def read(name):
    with open(RESULTS / f"{name}.csv", newline="") as file:
        return [{key: _number(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def where(rows, **wanted):
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def column(rows, key):
    return [row[key] for row in rows]


def _number(cell):
    try:
        return float(cell)
    except ValueError:
        return cell
