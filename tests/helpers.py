"""The parts of a solve, for tests that run one of them alone."""

import contextlib
import subprocess
import sys

import numpy as np
import pytest
import threadpoolctl
from scipy import stats

from grahtp import problems, solve
from grahtp._fit.fit import Candidate
from grahtp._fit.fitter import Fitter
from grahtp._fit.noise import likeliest
from grahtp._fit.stepwise import regress
from grahtp._problem.budget import Budget, Exhausted
from grahtp._problem.monitor import Limits, Monitor
from grahtp._problem.problem import Problem
from grahtp._problem.readings import Frame
from grahtp._problem.setup import Setup
from grahtp._search.loop import Search
from grahtp._search.strategies import strategy_for
from grahtp._types import NO_ROWS, Estimate
from grahtp.metrics import relative_error


def problem_of(
    A, y, s=None, *, weights=None, x0=None, sigma=None, background=None, tol=None, **options
):
    return Problem(Setup(A, s, **options), Frame(y, weights, x0, sigma, background), tol)


def budget_for(problem):
    return Budget(problem, Monitor(problem, Limits(), 0.0))


def search_of(problem):
    return Search(problem, budget_for(problem), strategy_for(problem))


def offers(engine, problem, budget=None):
    """The candidates of one engine, which sees no minima."""
    return engine.candidates(problem, budget or budget_for(problem), search_of(problem).minima)


def scaled(problem, x):
    """A vector in the user's units as an estimate of the problem."""
    return Estimate.of(np.ravel(x) / np.sqrt(problem.unit))


def on_support(problem, x):
    """A search whose only fit is the best one on the support of x."""
    search = search_of(problem)
    fitter = search.estimator.fitter
    fitter.start(scaled(problem, x), problem.squares, 10)
    rough = fitter.regression()
    fitter.start(rough.estimate, likeliest(problem, rough, NO_ROWS)[0], 10)
    with np.errstate(all="ignore"):
        fit, _ = search.estimator.with_statistics(fitter.regression())
    search.minima.add(fit, Candidate(fit.estimate))
    search.update_verdict()
    return search


def refined(problem, *signals):
    """A search that has refined these signals, each as a start of its own."""
    search = search_of(problem)
    with np.errstate(all="ignore"):
        for start, x in enumerate(signals):
            search.run([Candidate(scaled(problem, x), start=start)])
    return search


def finished(problem, x):
    """The best fit near x."""
    with np.errstate(all="ignore"):
        return regress(Fitter(problem), Candidate(scaled(problem, x)), budget_for(problem))


def finds(engine, problem, x, turns, ambiguity="phase", error=1e-6):
    """Whether one of the engine's first turns offers a candidate that the fit takes to x."""
    assert engine.applies(problem)
    budget, fitter = budget_for(problem), Fitter(problem)
    with np.errstate(all="ignore"), contextlib.suppress(Exhausted):
        for _, candidate in zip(range(turns), offers(engine, problem, budget), strict=False):
            if fit := candidate and regress(fitter, candidate, budget):
                signal = problem.setup.signal(problem.coef(fit.estimate))
                if relative_error(signal, x, ambiguity) < error:
                    return True
    return False


def count(trial, trials):
    """In how many of so many seeded trials `trial(rng)` holds."""
    return sum(bool(trial(np.random.default_rng([2026, k]))) for k in range(trials))


def holds(trial, rate, trials):
    """Whether `trial(rng)` holds often enough for its stated rate. Such tests are marked slow.

    The pass mark is one that code with just that rate would miss once in 500 runs.
    """
    found, mark = count(trial, trials), stats.binom.ppf(0.002, trials, rate)
    print(f"{found} of {trials} trials held, and {mark:.0f} must")
    return found >= mark


def on(A, s, rng, signal="complex", equal=False):
    """An exact problem with this matrix."""
    x = problems.sparse_signal(A.shape[1], s, rng, signal, equal)
    return problems.Instance(A, abs(A @ x) ** 2, x)


def recovered(instance, ambiguity="phase", error=1e-6, **options):
    A, y, x = instance
    signal = "complex" if np.iscomplexobj(x) else "real"
    result = solve(A, y, np.count_nonzero(x), signal=signal, threads=1, **options)
    return relative_error(result.x, x, ambiguity) < error


def blas_threads():
    return {
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }


needs_blas_threads = pytest.mark.skipif(
    not blas_threads(), reason="the threads of this BLAS, such as Apple's, cannot be set"
)

KILLED = """
import os, signal, sys, grahtp.cli, grahtp.io.journal
{preamble}
add = grahtp.io.journal.Journal.add
def fatal(journal, values):
    if journal.count == {records}:
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
    add(journal, values)
grahtp.io.journal.Journal.add = fatal
grahtp.cli.main(sys.argv[1:])
"""


def killed_after(records, command, preamble=""):
    """Runs a command in a process that dies once its journal has so many records."""
    script = KILLED.format(records=records, preamble=preamble)
    return subprocess.run([sys.executable, "-c", script, *command])
