"""The readings that a complex sparse signal needs, beside the empirical law of PR-GAMP.

That law is m = 2 s log2(n / s) (Schniter and Rangan 2015). A is complex Gaussian, the readings are
exact, and the solver has its default options and is told s. Writes readings.csv and readings.png.
"""

import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from bench import figures, tables
from bench.seeds import fresh
from grahtp import problems, sweep

SIZES = (512, 8), (512, 32), (3000, 20)  # n and s
MULTIPLES = 0.9, 1, 1.2, 1.5  # of the law


def law(n, s):
    return 2 * s * math.log2(n / s)


def rates(trials=40):
    points = [{"n": n, "s": s, "m": round(k * law(n, s))} for n, s in SIZES for k in MULTIPLES]
    problem = fresh(partial(problems.gaussian, signal="complex"))
    with ProcessPoolExecutor() as executor:
        records = sweep.run(problem, points, ["auto"], trials, executor=executor)
    for row in sweep.summarise(records, ["n", "s", "m"], sweep.recovered):
        yield row | {"m_over_law": round(row["m"] / law(row["n"], row["s"]), 2)}


def draw():
    figure, ((ax,),) = figures.panels(1, 1, (7, 3.4))
    for n, s in SIZES:
        rows = tables.where(tables.read("readings"), n=n, s=s)
        x, y = tables.column(rows, "m_over_law"), tables.column(rows, "recovered")
        ax.plot(x, y, "o-", label=f"{s} nonzeros among {n}")
    ax.axvline(1, color="0.4", linestyle="--", label="PR-GAMP's law")
    ax.set(xlabel="readings / (2 s log₂(n / s))", ylabel="share recovered", ylim=(0, 1.03))
    ax.grid(alpha=0.25)
    figures.save(figure, "readings")


if __name__ == "__main__":
    tables.main(readings=rates)
    draw()
