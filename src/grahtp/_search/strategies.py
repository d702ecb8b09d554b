"""The table of strategies: for each family of priors, the engines, the estimator and the limits.

The limits were set on the TUNED kinds in bench/.
"""

import math

from grahtp._engines import (
    Engine,
    beam,
    blank,
    crystals,
    empty,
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
    single,
    spectral,
    vamp,
)
from grahtp._estimators.crystals import SettledRun
from grahtp._estimators.dense import MaximumLikelihood
from grahtp._estimators.holograms import ExtendedSpecimen, SparseSpecimen
from grahtp._estimators.joint import JointRegression
from grahtp._estimators.joint_priors import JointPosterior, JointStepwise
from grahtp._estimators.objects import MeanOfStarts
from grahtp._estimators.posterior import PosteriorMean
from grahtp._estimators.sparse import ConstrainedRegression, StepwiseRegression
from grahtp._estimators.subsets import BestSubset, is_small
from grahtp._estimators.wavefronts import ZernikeRegression
from grahtp._fit.minima import Criteria
from grahtp._problem.problem import Problem
from grahtp._result import Status
from grahtp._search.corrected import PlainSearch
from grahtp._search.strategy import EARLY, LATE, MIDDLE, Strategy

# Screening keeps a poor candidate for its second turn, as the growth costs less than refining it.
_OPENING: tuple[Engine, ...] = (screening, given, given, shifts, growth, growth, screening, growth)
_OPENING += (growth, spectral, spectral, gamp, gamp, patches, greedy, gamp)

SPARSE = Strategy(
    "sparse",
    StepwiseRegression,
    Criteria(most_error=0.2, same_within=0.15, hits=1, hits_if_unclear=4, hits_if_unbeaten=2),
    rotation=(projections, patches, vamp, growth, beam, greedy, gamp, gamp),
    opening=_OPENING,
    diagnosed_at=(EARLY, MIDDLE, LATE),
)
# Behind a Fourier transform a start seldom succeeds, so a second one cannot be waited for. Products
# are cheap there, so the spectral start comes before the growth.
POINTS = SPARSE._replace(
    criteria=SPARSE.criteria._replace(hits_if_unbeaten=1, long_search=5e8, twin_starts=9),
    opening=(given, given, shifts, spectral, spectral, *_OPENING),
)
# Its estimator lists the likely supports, so there is no second start to wait for. So few readings
# could prove no term but a background, and no fault but wrong units.
SMALL = SPARSE._replace(
    estimator=BestSubset,
    criteria=SPARSE.criteria._replace(hits_if_unbeaten=1),
    opening=(given,),
    rotation=(single,),
    more="cleaner readings",
    diagnosed_at=(),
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
MOST_OBJECT_ERROR = 0.25
OBJECT = Strategy(
    "object",
    MeanOfStarts,
    Criteria(
        most_error=MOST_OBJECT_ERROR,
        # Two starts that each have the largest error lie this far apart.
        same_within=math.sqrt(2) * MOST_OBJECT_ERROR,
        confirms_within=MOST_OBJECT_ERROR / 2,
        hits=3,
        hits_if_unclear=3,
        hits_if_unbeaten=3,
        same_nats=10.5,
        rivals_beyond=objects.SAME_OBJECT,
        inexact=Status.REPRODUCIBLE,
    ),
    rotation=(objects,),
    diagnosis_share=0.1,
    term_share=0.3,
)
CRYSTAL = Strategy(
    "crystal",
    SettledRun,
    OBJECT.criteria._replace(hits=1, hits_if_unclear=1, hits_if_unbeaten=1, truncates=True),
    rotation=(crystals,),
    diagnosed_at=(),
)


# Its estimators fit the terms themselves, and one start is enough.
HOLOGRAM = Strategy(
    "hologram",
    SparseSpecimen,
    CRYSTAL.criteria._replace(most_error=0.3, truncates=False),
    rotation=(empty,),
    diagnosed_at=(),
    more="another distance",
)
EXTENDED_HOLOGRAM = HOLOGRAM._replace(estimator=ExtendedSpecimen)

# Its estimator fits the terms itself too.
WAVEFRONT = Strategy(
    "wavefront",
    ZernikeRegression,
    Criteria(
        most_error=0.25,
        same_within=0.1,
        hits=2,
        hits_if_unclear=4,
        hits_if_unbeaten=2,
        long_search=math.inf,
    ),
    rotation=(restarts,),
    diagnosed_at=(),
    more="more defocus, or a longer max_time",
)

# The estimator that takes the place of each one when the instrument has terms beyond a background.
JOINT = {
    StepwiseRegression: JointStepwise,
    ConstrainedRegression: JointStepwise,
    MaximumLikelihood: JointRegression,
    PosteriorMean: JointPosterior,
}

NO_DISTANCE = (
    'fit="distance" needs a Wavefront, or a specimen in a plane wave with no basis, detector, blur '
    "or further modes"
)


def strategy_for(problem: Problem) -> Strategy:
    """Return the strategy for the problem's prior. selection.py may choose another prior."""
    if problem.prior.family == "wavefront":
        return WAVEFRONT
    if problem.is_hologram:
        is_sparse = problem.prior.family in ("sparse", "object")
        return HOLOGRAM if is_sparse else EXTENDED_HOLOGRAM
    if "distance" in problem.setup.terms.forced:
        raise ValueError(NO_DISTANCE)
    return general_strategy(problem)


def general_strategy(problem: Problem) -> Strategy:
    """Return the strategy for the prior and the terms, behind any operator."""
    plain = _of_prior(problem)
    if not problem.setup.is_joint or plain is OBJECT:  # whose projection takes the terms itself
        return plain
    if plain is DENSE and problem.setup.terms.has_only_modes:
        return plain
    return plain._replace(
        estimator=JOINT[plain.estimator],
        # Under a background the phases of dark readings are free, so equal fits lie far apart.
        criteria=plain.criteria._replace(same_within=0.3) if plain is DENSE else plain.criteria,
        opening=(blank,) * (problem.setup.terms.has_reference or problem.start is not None),
        rotation=(PlainSearch(_of_prior), blank),
    )


def _of_prior(problem: Problem) -> Strategy:
    family = problem.prior.family
    if family == "sparse":
        return POINTS if problem.A.traits.diffraction else SMALL if is_small(problem) else SPARSE
    if family == "structured":
        return STRUCTURED
    terms = problem.setup.terms
    one_pattern = (
        problem.shows_points and terms.modes == 1 and not terms.forced & {"reference", "power"}
    )
    if family == "object" and one_pattern:
        return OBJECT
    if family == "dense":
        return DENSE if problem.prior.is_gaussian(problem.space) else INFORMED
    return IMAGE
