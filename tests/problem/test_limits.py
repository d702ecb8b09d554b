"""Limits reach every phase, and memory stays in proportion. bench/limits.py has the timings."""

import _thread
import itertools
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import threadpoolctl
from helpers import blas_threads, needs_blas_threads
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import grahtp
from grahtp import Status, _core, _model, problems, solve
from grahtp._parallel import blas, cores, interrupts
from grahtp._problem import monitor, watch
from grahtp.io import limits
from grahtp.methods import PUBLISHED
from grahtp.metrics import relative_error
from grahtp.sensing import cache, foreign, least_squares

PRODUCT = 0.01  # seconds


class Slow(LinearOperator):
    """Only its products move the solver's clocks."""

    def __init__(self, matrix, monkeypatch):
        super().__init__(complex, matrix.shape)
        self.matrix, self.seconds = matrix, 0.0
        for module in (grahtp._solve, monitor, foreign):
            monkeypatch.setattr(module, "perf_counter", lambda: self.seconds)
        monkeypatch.setattr(watch, "monotonic", lambda: self.seconds)

    def _matvec(self, x):
        self.seconds += PRODUCT
        return self.matrix @ x

    def _rmatvec(self, r):
        self.seconds += PRODUCT
        return self.matrix.conj().T @ r


@pytest.mark.parametrize("max_time", [0, 0.5, 4, 7])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "dense"},
        {"prior": "image"},
        {"s": 4, "basis": np.eye(300) + 0.01, "x0": np.ones(300)},
        *({"s": 4, "method": name} for name in PUBLISHED),
    ],
    ids=lambda options: "-".join(v for v in options.values() if isinstance(v, str)),
)
def test_max_time_reaches_the_set_up_of_an_operator(rng, monkeypatch, options, max_time):
    A = Slow(problems.normal(rng, (400, 300)), monkeypatch)
    result = solve(A, rng.exponential(size=400), max_time=max_time, **options)
    assert A.seconds <= max_time + min(max(max_time, 0.2), 1)
    assert not result.success and result.x.shape == (300,) and np.isfinite(result.x).all()
    assert result.status is Status.MAX_TIME or max_time > 0.5


def test_max_time_reaches_an_operator_of_ones_own(rng, monkeypatch):
    slow = Slow(problems.normal(rng, (400, 300)), monkeypatch)

    class Own(grahtp.sensing.Sensing):
        def forward(self, x):
            slow.seconds += 10 * PRODUCT
            return x @ slow.matrix.T

        def backward(self, r, real=False):
            return r @ slow.matrix.conj()

    monkeypatch.setattr(cache, "MOST_STORED", 0)
    solve(Own((400, 300), True), rng.exponential(size=400), 40, method="grahtp", max_time=1)
    assert 1 < slow.seconds < 2


def test_max_time_reaches_the_making_of_the_operator(small, monkeypatch):
    monkeypatch.setattr(watch, "monotonic", itertools.count().__next__)
    A = small[0].real.astype(np.int16)
    result = solve(A, small[1], 2, basis=grahtp.Cosine((5, 10)), max_time=0.5)
    assert result.status is Status.MAX_TIME and result.x.shape == (5, 10) and not result.x.any()


def test_a_solve_that_is_cut_off_keeps_its_best_estimate(small, monkeypatch):
    A, y, x = small

    def dawdle(step):
        if step.residual < 0.01:
            monkeypatch.setattr(watch, "monotonic", lambda: np.inf)

    result = solve(A, y * (1 + 1e-3 * np.sin(np.arange(200))), 2, max_time=50, callback=dawdle)
    assert (result.status, result.success) == (Status.MAX_TIME, False)
    assert "judged" in result.message and len(result.support) == 2 and result.nit > 0
    assert relative_error(result.x, x) < 0.01 and result.residual < 0.01


def test_callbacks_keep_coming_and_can_stop_any_phase(rng, monkeypatch, capsys):
    A, steps = Slow(problems.normal(rng, (300, 400)), monkeypatch), []
    y = rng.exponential(size=300)
    solve(A, y, 4, max_time=12, callback=steps.append, progress=True)
    assert np.diff([0, *(step.time for step in steps), 12]).max() < 1
    assert steps[0].nit == 0 < steps[-1].nit and "of the limit" in capsys.readouterr().err
    for moment in (1, 8):
        A.seconds, steps = 0, []
        result = solve(A, y, 4, callback=lambda s, t=moment, log=steps: log.append(s) or s.time > t)
        assert result.status is Status.CALLBACK and A.seconds < moment + 1
        assert sum(step.time > moment for step in steps) == 1


def test_a_callback_may_solve_another_problem(small, monkeypatch):
    A, inner = Slow(small[0], monkeypatch), []

    def late(_):
        A.seconds += 100
        inner.append(solve(small[0], small[1], 2, method="grahtp").success)

    solve(A, small[1], 2, max_time=10, callback=late)
    assert inner and all(inner)


@pytest.mark.parametrize("cause", ["Ctrl-C", "max_time"])
def test_a_long_factorisation_need_not_be_waited_for(rng, monkeypatch, cause):
    A, released, eigenpairs = problems.normal(rng, (60, 20)), threading.Event(), _core.eigenpairs
    monkeypatch.setattr(interrupts, "LONG_CALL_OPERATIONS", 0)

    def endless(gram):
        if cause == "Ctrl-C":
            _thread.interrupt_main()
        else:
            monkeypatch.setattr(watch, "monotonic", lambda: np.inf)
        assert released.wait(60)
        return eigenpairs(gram)

    monkeypatch.setattr(least_squares._core, "eigenpairs", endless)
    before = threadpoolctl.threadpool_info()
    try:
        status = solve(A, abs(A.sum(axis=1)) ** 2, prior="dense", max_time=1000).status
    except KeyboardInterrupt:
        status = None
    released.set()
    assert status is (None if cause == "Ctrl-C" else Status.MAX_TIME)
    assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("method", ["auto", *PUBLISHED])
def test_work_on_a_helper_gives_the_same_answer(small, monkeypatch, method):
    A, y, _ = small
    expected = solve(A, y, 2, method=method).x
    monkeypatch.setattr(interrupts, "LONG_CALL_OPERATIONS", 0)
    monkeypatch.setattr(_model, "LONG_CALL_OPERATIONS", 1)
    monkeypatch.setattr(_model, "LANCZOS_FROM", 4)
    assert_allclose(solve(A, y, 2, method=method).x, expected, atol=1e-8)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_a_large_gram_matrix_is_made_from_one_triangle(rng, monkeypatch, real, weighted):
    monkeypatch.setattr(_model, "LONG_CALL_OPERATIONS", 1)
    monkeypatch.setattr(_model, "GRAM_BAND", 3)
    B, w = np.asfortranarray(problems.normal(rng, (20, 8))), rng.standard_normal(20)
    expected = B.conj().T * (w if weighted else 1) @ B / 20
    found = _model._gram(B, w if weighted else None, real)
    assert_allclose(found, expected.real if real else expected, atol=1e-14)


def test_a_large_product_goes_in_bands(rng, monkeypatch):
    left, right, seen = rng.random((100, 500)), rng.random((500, 400)), []
    monkeypatch.setattr(cores, "LONG_CALL_OPERATIONS", 1e7)
    for threads in (1, 2):
        with cores.using(threads), interrupts.watched_by(lambda: seen.append(1)):
            assert_allclose(cores.matmul(left, right), left @ right)
    assert len(seen) >= 6


@pytest.mark.parametrize("kind", "fdFD")
def test_eigenpairs(rng, kind):
    root = problems.normal(rng, (40, 40), "complex" if kind.isupper() else "real").astype(kind)
    H = root @ root.conj().T
    values, vectors = _core.eigenpairs(np.tril(H))
    assert_allclose(values, np.linalg.eigvalsh(H), atol=1e-3)
    assert vectors.dtype == H.dtype and abs(H @ vectors - vectors * values).max() < 1e-3


@pytest.mark.parametrize(
    ("matrix", "signal"), [("complex",) * 2, ("complex", "real"), ("real", "complex")]
)
@pytest.mark.parametrize("method", [*PUBLISHED, grahtp.GraHTP(batches=2)], ids=str)
def test_methods_take_the_same_steps_without_stored_columns(monkeypatch, method, matrix, signal):
    A, y, _ = problems.gaussian(60, 500, 6, matrix=matrix, signal=signal, rng=3)

    def iterates():
        steps = []
        solve(
            A, y, 6, method=method, signal=signal, callback=lambda s: steps.append(s) or s.nit > 1
        )
        return steps

    stored = iterates()
    monkeypatch.setattr(cache, "MOST_STORED", 0)
    for mine, theirs in zip(iterates(), stored, strict=True):
        assert relative_error(mine.x, theirs.x, "conjugate") < 1e-7


@pytest.mark.parametrize("method", ["grahtp", "sparta"])
def test_memory_is_in_proportion_to_the_readings(method, monkeypatch):
    monkeypatch.setattr(cache, "MOST_STORED_FAST", 2**20)
    A, y, _ = problems.coded_diffraction((64, 64), 4, 400)
    tracemalloc.start()
    solve(A, y, 400, method=method, callback=lambda step: True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * len(y) * 400 * 0.75


def test_scipys_wrapper_of_a_matrix_is_not_copied(rng):
    A = aslinearoperator(problems.normal(rng, (500, 500)))
    tracemalloc.start()
    grahtp.kernels.gradient(A, np.ones(500), np.ones(500))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.A.nbytes / 4


@pytest.mark.skipif(sys.platform != "linux", reason="needs control groups")
@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/batch/job", {"batch/memory.max": 2**30, "batch/job/memory.max": "max"}),
        ("0::/", {"memory.max": 2**30}),
        (
            "4:memory:/batch/job\n2:cpu,cpuacct:/batch/job\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/batch/job/memory.limit_in_bytes": 2**30,
            },
        ),
        ("4:memory:/docker/0123", {"memory/memory.limit_in_bytes": 2**30}),
    ],
    ids=["v2", "v2 in a container", "v1", "v1 in a container"],
)
def test_the_memory_limit_of_a_control_group(tmp_path, monkeypatch, groups, files):
    monkeypatch.setattr(limits, "CGROUP_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    limits.require_room("it", 2**30)
    for name, text in {"cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    with pytest.raises(ValueError, match="needs 1.0 GiB"):
        limits.require_room("it", 2**30)


@needs_blas_threads
@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_solves_give_blas_back(small, first_out):
    inside, leave = threading.Semaphore(0), [threading.Event(), threading.Event()]

    def work(k):
        def wait(_):
            inside.release()
            return leave[k].wait(60)

        solve(*small[:2], 2, method="grahtp", callback=wait)

    with threadpoolctl.threadpool_limits(3):
        threads = [threading.Thread(target=work, args=[k]) for k in range(2)]
        for thread in threads:
            thread.start()
            assert inside.acquire(timeout=60)
        for k in (first_out, 1 - first_out):
            assert blas_threads() == {1}
            leave[k].set()
            threads[k].join()
        assert blas_threads() == {3}


def test_a_blas_with_a_setting_for_each_thread(monkeypatch):
    class Local(threading.local):
        count = 4

        def get_num_threads(self):
            return self.count

        def set_num_threads(self, count):
            self.count = count

    library, seen = Local(), []
    monkeypatch.setattr(blas, "_libraries", lambda: ([], [library]))

    def work():
        with cores.using(1):
            seen.append(library.count)
        seen.append(library.count)

    with cores.using(2):
        (thread := threading.Thread(target=work)).start()
        thread.join()
    assert [*seen, library.count] == [1, 4, 4]
