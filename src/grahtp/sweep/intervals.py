"""Success rates with their intervals, and the rule that runs trials until those are narrow."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache

import scipy

from grahtp import _checks
from grahtp.sweep.log import name_of
from grahtp.sweep.records import RECOVERY_ERROR, Record, cell

Group = list[Record]  # the trials of one method at one point
NEIGHBOUR_STEPS = 2  # steps of the grid along each axis, within which points count as neighbours


@dataclass(frozen=True)
class Within:
    """A rule for `run` that adds trials at a point until its rate of success is known well enough.

    Parameters
    ----------
    margin
        The largest allowed distance from the rate to either end of its 95% Wilson confidence
        interval.
    error
        The largest relative error that counts as a success, by default 1e-6.
    rises_with
        The parameters along which the rate is known never to fall, such as `"m"`. The trials at
        neighbouring points then also bound the rate, so fewer are needed where it is near 0 or 1.
    falls_with
        The parameters along which the rate is known never to rise, such as `"s"`.
    """

    margin: float
    _: KW_ONLY
    error: float = RECOVERY_ERROR
    rises_with: Sequence[str] = ()
    falls_with: Sequence[str] = ()

    def __post_init__(self) -> None:
        _checks.positive("margin", self.margin)
        _checks.positive("error", self.error)
        for name in ("rises_with", "falls_with"):
            axes = getattr(self, name)
            object.__setattr__(self, name, (axes,) if isinstance(axes, str) else tuple(axes))
        if both := set(self.rises_with) & set(self.falls_with):
            raise ValueError(f"the rate cannot both rise and fall with {both.pop()!r}")

    def __call__(self, own: Group, groups: Sequence[Group]) -> bool:
        rate, low, high = self._interval(own, groups)
        return max(rate - low, high - rate) <= self.margin

    def rates(self, records: Iterable[Record]) -> list[Record]:
        """Return a row with the rate of success for each point and method.

        A row holds the point, the `"method"`, the number of `"trials"`, the rate `"recovered"`, and
        the ends `"low"` and `"high"` of its confidence interval.
        """
        cells: dict[str, Group] = {}
        for record in records:
            cells.setdefault(name_of(cell(record)), []).append(record)
        groups, rows = list(cells.values()), []
        for own in groups:
            rate, low, high = self._interval(own, groups)
            found = {"trials": len(own), "recovered": rate, "low": low, "high": high}
            rows.append(cell(own[0]) | found)
        return rows

    def _interval(self, own: Group, groups: Sequence[Group]) -> tuple[float, float, float]:
        rate, low, high = self._wilson([own])
        if self.rises_with or self.falls_with:
            at_least = self._wilson(self._neighbours(own, groups, easier=False))[1]
            at_most = self._wilson(self._neighbours(own, groups, easier=True))[2]
            if at_least <= rate <= at_most:  # ignore bounds that contradict the observed rate
                low, high = max(low, at_least), min(high, at_most)
        return rate, low, high

    def _wilson(self, groups: Sequence[Group]) -> tuple[float, float, float]:
        outcomes = [record["error"] <= self.error for group in groups for record in group]
        return wilson(sum(outcomes), len(outcomes))

    def _neighbours(self, own: Group, groups: Sequence[Group], easier: bool) -> list[Group]:
        """Return the groups in the easier, or harder, block of the grid with `own` at a corner."""
        here, axes = cell(own[0]), (*self.rises_with, *self.falls_with)
        if unknown := set(axes) - set(here):
            raise ValueError(f"the points have no axis {unknown.pop()!r}")
        block = list(groups)
        for key in here.keys() - set(axes):
            block = [group for group in block if group[0].get(key) == here[key]]
        for axis in axes:
            upwards = easier == (axis in self.rises_with)
            values = sorted({group[0][axis] for group in block}, reverse=not upwards)
            near = values[values.index(here[axis]) :][: NEIGHBOUR_STEPS + 1]
            block = [group for group in block if group[0][axis] in near]
        return block


@cache
def wilson(successes: int, trials: int) -> tuple[float, float, float]:
    """Return a rate and the ends of its 95% score interval."""
    low, high = scipy.stats.binomtest(successes, trials).proportion_ci(method="wilson")
    return successes / trials, float(low), float(high)
