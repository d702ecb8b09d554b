"""The engine that takes starts for the joint regression from a search of the corrected readings."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from grahtp._engines.restarts import may_start
from grahtp._fit.fit import LEAST_EVIDENCE, Candidate, Fit
from grahtp._fit.minima import Minima
from grahtp._problem.budget import Budget
from grahtp._problem.corrected import corrected
from grahtp._problem.problem import Problem
from grahtp._problem.terms import Background
from grahtp._search.loop import Search
from grahtp._search.strategy import Strategy
from grahtp._types import Estimate

SAME_INSTRUMENT_NATS = 0.1  # a fit that gains this share of the evidence corrects the readings anew
MOST_MISSING = 0.1  # of the signal; false fits behind a wide blur lack 0.2 and more


class PlainSearch(NamedTuple):
    """An engine that runs the prior's own strategy, with the terms of the best fit undone."""

    strategy_for: Callable[[Problem], Strategy]

    def applies(self, problem: Problem) -> bool:
        return True

    def candidates(
        self, problem: Problem, budget: Budget, minima: Minima
    ) -> Iterator[Candidate | None]:
        while may_start(problem, budget, minima):
            yield from self._search_once(problem, budget, minima)

    def _search_once(
        self, problem: Problem, budget: Budget, minima: Minima
    ) -> Iterator[Candidate | None]:
        """Yield the best fits of one plain search, until it ends or its readings are outdated."""
        source = _fit_to_correct_by(minima)
        plain = _corrected(problem, source)
        if not plain.unit:
            budget.spend(budget.product)
            yield None
            return
        own = budget.aside(plain, math.inf)
        own.rng = budget.rng
        search, offered = Search(plain, own, self.strategy_for(plain)), dict[int, Fit]()
        starts, scale = dict[int, int](), math.sqrt(plain.unit / problem.unit)
        instrument = source and source.regression.instrument.without("reference")
        while not search.is_over and may_start(problem, budget, minima):
            before = own.spent
            search.run(islice(search.until(), 1))
            budget.spend(own.spent - before)
            for fit, candidate in search.minima.ranked[: minima.criteria.hits_if_unclear]:
                if offered.get(candidate.start) is fit:
                    continue
                offered[candidate.start] = fit
                start = starts[candidate.start] = starts.get(candidate.start) or budget.new_start()
                estimate = Estimate(fit.estimate.support, fit.estimate.values * scale)
                yield Candidate(estimate, start=start, instrument=instrument)
                if _is_outdated(source, minima):
                    return
            yield None


def _corrected(problem: Problem, source: Fit | None) -> Problem:
    """Return the readings as corrected by a fit, or else by what is known before any."""
    if source is not None:
        return corrected(problem, source.regression.instrument)
    may_have_one = problem.setup.fit_background or "background" in problem.setup.terms.optional
    background = Background(max(problem.darkest, 0.0) * may_have_one)
    return corrected(problem, problem.known_instrument.with_terms(background))


def _fit_to_correct_by(minima: Minima) -> Fit | None:
    """Return the best fit, unless it is too poor for its terms to mean anything."""
    if not minima.ranked or (best := minima.best).evidence <= LEAST_EVIDENCE:
        return None
    return best if best.residuals.missing < MOST_MISSING else None


def _is_outdated(source: Fit | None, minima: Minima) -> bool:
    """Return whether the best fit has terms to undo, and is far better than the one last used."""
    if not (best := _fit_to_correct_by(minima)) or not best.regression.instrument.fitted:
        return False
    return source is None or best.evidence > source.evidence * (1 + SAME_INSTRUMENT_NATS)
