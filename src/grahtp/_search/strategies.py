"""The table of strategies: for each family of priors, the engines, the estimator and the limits.

The limits were set on the TUNED kinds in bench/.
"""

from collections.abc import Iterator
from itertools import chain, cycle, filterfalse, takewhile
from typing import NamedTuple

from grahtp._engines import (
    Engine,
    beam,
    crystals,
    gamp,
    given,
    greedy,
    growth,
    objects,
    patches,
    projections,
    restarts,
    screening,
    shifts,
    spectral,
    vamp,
)
from grahtp._estimators.base import Estimator
from grahtp._estimators.crystals import SettledRun
from grahtp._estimators.dense import MaximumLikelihood
from grahtp._estimators.objects import MeanOfStarts
from grahtp._estimators.posterior import PosteriorMean
from grahtp._estimators.sparse import ConstrainedRegression, StepwiseRegression
from grahtp._fit.fit import Candidate
from grahtp._fit.minima import Criteria, Minima
from grahtp._problem.budget import Budget
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp._types import NotFinite

EARLY, LATE = 0.005, 0.6  # shares of the effort


class Strategy(NamedTuple):
    """Each mention of an engine is one turn: first the `opening`, then the `rotation` for ever."""

    name: str
    estimator: type[Estimator]
    criteria: Criteria
    rotation: tuple[Engine, ...]
    opening: tuple[Engine, ...] = ()
    diagnosed_at: tuple[float, ...] = (LATE,)  # shares of the effort, if nothing fits by then
    diagnosis_share: float = 0.03  # of the effort, for each alternative problem

    def candidates(
        self, problem: Problem, budget: Budget, minima: Minima
    ) -> Iterator[Candidate | None]:
        """Yield what each turn offers, until every engine has ended."""
        running: dict[Engine, Iterator[Candidate | None]] = {}
        over: set[Engine] = set()
        rotation = takewhile(lambda _: not over.issuperset(self.rotation), cycle(self.rotation))
        for engine in filterfalse(over.__contains__, chain(self.opening, rotation)):
            if running:
                budget.spend(0)
            else:  # the first turn is free, because most exact solves end there
                budget.monitor.check()
            if engine not in running:
                applies = engine.applies(problem)
                running[engine] = (
                    engine.candidates(problem, budget, minima) if applies else iter(())
                )
            try:
                candidate = next(running[engine])
            except (StopIteration, NotFinite):  # where one engine overflows, another may not
                over.add(engine)
                if len(running) > 1:
                    continue
                candidate = None  # the first engine always has its turn
            yield candidate


# Screening keeps a poor candidate for its second turn, as the growth costs less than refining it.
_OPENING: tuple[Engine, ...] = (screening, given, given, shifts, growth, growth, screening, growth)
_OPENING += (growth, spectral, spectral, gamp, gamp, patches, greedy)

SPARSE = Strategy(
    "sparse",
    StepwiseRegression,
    Criteria(most_error=0.2, same_within=0.15, hits=1, hits_if_unclear=4, hits_if_unbeaten=2),
    rotation=(projections, patches, vamp, growth, beam, beam, greedy, gamp),
    opening=_OPENING,
    diagnosed_at=(EARLY, LATE),
)
# Behind a Fourier transform a start seldom succeeds, so a second one cannot be waited for.
POINTS = SPARSE._replace(
    criteria=SPARSE.criteria._replace(hits_if_unbeaten=1, long_search=5e8, twin_starts=9)
)
# Message passing is the first engine that consults the prior.
STRUCTURED = SPARSE._replace(
    estimator=ConstrainedRegression, opening=(given, gamp, gamp, *_OPENING)
)
DENSE = Strategy(
    "dense",
    MaximumLikelihood,
    Criteria(
        most_error=0.25,
        same_within=0.02,
        hits=3,
        hits_if_unclear=5,
        hits_if_unbeaten=2,
        long_search=5e9,
        twin_starts=6,
    ),
    rotation=(restarts,),
)
# A prior that says more of a dense signal than its size, such as that it is nonnegative.
# Its evidence comes from held-out predictions, which fit no noise.
INFORMED = DENSE._replace(
    estimator=PosteriorMean,
    criteria=DENSE.criteria._replace(same_within=0.15, score_precision=0.02, overfit_nats=0),
)
IMAGE = INFORMED._replace(name="image")
OBJECT = Strategy(
    "object",
    MeanOfStarts,
    Criteria(
        most_error=0.25,
        same_within=0.3,
        hits=3,
        hits_if_unclear=3,
        hits_if_unbeaten=3,
        same_nats=10.5,
        rivals_beyond=objects.SAME_OBJECT,
        inexact=Status.REPRODUCIBLE,
    ),
    rotation=(objects,),
    diagnosis_share=0.1,
)
CRYSTAL = Strategy(
    "crystal",
    SettledRun,
    OBJECT.criteria._replace(hits=1, hits_if_unclear=1, hits_if_unbeaten=1, truncates=True),
    rotation=(crystals,),
    diagnosed_at=(),
)


def strategy_for(problem: Problem) -> Strategy:
    """Return the strategy for the problem's prior. selection.py may choose another prior."""
    family = problem.prior.family
    if family == "sparse":
        return POINTS if problem.A.traits.diffraction else SPARSE
    if family == "structured":
        return STRUCTURED
    if family == "object" and problem.shows_points:
        return OBJECT
    if family == "dense":
        return DENSE if problem.prior.is_gaussian(problem.space) else INFORMED
    return IMAGE
