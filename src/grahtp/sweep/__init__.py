"""Run several methods on the same seeded problems, over a grid of sizes.

>>> from grahtp import problems, sweep
>>> rule, points = sweep.Within(0.25), sweep.grid(n=[100], m=[200], s=[3])
>>> records = sweep.run(problems.gaussian, points, ["auto"], 100, until=rule)
>>> [(row["trials"], row["recovered"], round(row["low"], 2)) for row in rule.rates(records)]
[(12, 1.0, 0.76)]
"""

from grahtp.sweep.intervals import Within
from grahtp.sweep.records import Record, grid, recovered, summarise
from grahtp.sweep.runner import run
from grahtp.sweep.trial import Contender

__all__ = ["Contender", "Record", "Within", "grid", "recovered", "run", "summarise"]
