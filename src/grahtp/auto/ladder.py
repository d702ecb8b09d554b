"""method="auto": a ladder of searches, the cheapest first. The data judge each candidate."""

from collections.abc import Iterator
from itertools import count

from grahtp import _threads
from grahtp._monitor import Monitor, Stopped
from grahtp._problem import Outcome, Problem
from grahtp._types import Estimate
from grahtp.auto import outcome
from grahtp.auto.beam import Beam
from grahtp.auto.greedy import greedy
from grahtp.auto.messages import Messages
from grahtp.auto.reflection import reflect
from grahtp.auto.screening import screen
from grahtp.auto.search import Search
from grahtp.auto.seeds import Seeds
from grahtp.auto.shifts import with_shifts
from grahtp.auto.spectral import spectral
from grahtp.sensing.coded import CodedDiffraction
from grahtp.sensing.fourier import Fourier

BEAMS = [(64, 6), (256, 7), (1024, 8), (256, 12), (4096, 7), (2048, 11)]  # width and depth


def climb(problem: Problem, monitor: Monitor) -> Outcome:
    try:
        monitor.check()
        screen(problem, monitor)
    except Stopped as stop:
        return outcome.unfinished(problem, monitor, stop.status)
    if exact := outcome.if_exact(problem, monitor):
        return exact
    with _threads.using(_threads.current()):
        search, screened = Search(problem, monitor), monitor.best
        try:
            near = monitor.best_residual < 0.35
            if not (screened and search.settles(search.fitter.inward(screened), trusted=near)):
                any(search.settles(candidate) for candidate in candidates(search))
        except Stopped as stop:
            return outcome.of_search(search, stop.status)
        return outcome.of_search(search, None)


def candidates(search: Search) -> Iterator[Estimate]:
    whole = search.problem.instrument.A
    if isinstance(whole, CodedDiffraction):
        return with_shifts(search, whole, rungs(search))
    return rungs(search)


def rungs(search: Search) -> Iterator[Estimate]:
    """Those above screening. They go on until the effort is spent."""
    if search.problem.start is not None:
        yield search.given_start()
    if isinstance(search.problem.A, Fourier):
        yield from reflect(search, search.problem.A)
    yield from spectral(search)
    seeds = Seeds(search)
    messages, beam = Messages(seeds), Beam(seeds)
    yield from messages.run(seeds.single(0, 1))
    yield from messages.run(seeds.single(1, min(8, seeds.batch)))
    yield from greedy(search, seeds.single(0, 4))
    for level in count():
        if beam.applies and level < len(BEAMS):
            sets = beam.seeds(*BEAMS[level], count=4 << min(level, 3))
            yield from messages.run(sets)
            yield from greedy(search, sets[:8])
        yield from greedy(search, seeds.single(4 + seeds.greedy_batch * level, seeds.greedy_batch))
        yield from messages.run(seeds.single(9 + seeds.batch * level, seeds.batch))
