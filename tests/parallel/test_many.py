"""Many frames, several threads, forks and executors."""

import _thread
import multiprocessing
import operator
import os
import subprocess
import sys
import sysconfig
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import threadpoolctl
from helpers import blas_threads, needs_blas_threads
from numpy.testing import assert_allclose, assert_array_equal

import grahtp
from grahtp import Status, problems, solve, solve_many
from grahtp._parallel import cores, executors
from grahtp._types import lazy
from grahtp.metrics import relative_error


def frames(count, m=150, n=100):
    rng = np.random.default_rng(1)
    A = problems.normal(rng, (m, n))
    X = np.array([problems.sparse_signal(n, 3, rng, "complex") for _ in range(count)])
    return A, abs(X @ A.T) ** 2, X


def worst(results, X):
    return max(relative_error(result.x, x) for result, x in zip(results, X, strict=True))


@pytest.mark.parametrize("count", [3, 70])
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("method", ["auto", "grahtp"])
def test_frames_equal_single_solves(count, threads, method):
    A, Y, _ = frames(count, 400)
    results = solve_many(A, Y, 3, threads=threads, method=method)
    assert worst(results, [solve(A, y, 3, method=method).x for y in Y]) < 1e-12


def test_bad_and_empty_frames_spoil_no_others():
    A, Y, X = frames(4)
    Y[1], Y[2, 7] = 0, np.nan
    first, empty, bad, last = solve_many(A, Y, 3)
    assert empty.success and not empty.x.any()
    assert bad.status is Status.BAD_FRAME and not bad.success and "y[7]" in bad.message
    assert worst([first, last], X[[0, 3]]) < 1e-12
    assert worst(solve_many(A, np.ma.masked_invalid(Y)[2:], 3), X[2:]) < 1e-12
    assert worst(solve_many(A, Y[2:], 3, weights=np.isfinite(Y[2:])), X[2:]) < 1e-12


def test_frames_from_a_generator_with_a_progress_bar(capsys):
    A, Y, X = frames(5)
    assert worst(solve_many(A, iter(Y), 3, progress=True), X) < 1e-12
    assert "frame" in capsys.readouterr().err
    assert solve_many(A, Y[:0], 3) == []


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda Y: {"Y": Y.T}, "transpose"),
        (lambda Y: {"Y": Y[0]}, "in each row"),
        (lambda Y: {"Y": Y + 0j}, "real"),
        (lambda Y: {"weights": np.ones((3, 150))}, "weights needs 150"),
        (lambda Y: {"x0": np.ones(99)}, "x0 needs 100"),
        (lambda Y: {"executor": "cluster"}, "executor must be"),
        (lambda Y: {"maxiter": 1}, "max_iter"),
    ],
)
def test_a_fault_in_all_frames_raises(edit, words):
    A, Y, _ = frames(4)
    with pytest.raises((ValueError, TypeError), match=words):
        solve_many(**{"A": A, "Y": Y, "s": 3, **edit(Y)})


def test_tracking_takes_one_iteration_a_frame(rng):
    A, _, x = problems.gaussian(600, 400, 10, equal=True)
    X = x * (1 + 0.02 * rng.standard_normal((6, 600)).cumsum(axis=0))
    results = solve_many(A, abs(X @ A.T) ** 2, 10, signal="real", x0="previous")
    assert worst(results, X) < 1e-12 and results[0].nit > 1
    assert [result.nit for result in results[1:]] == [1] * 5


def test_python_threads_share_a_prepared_matrix_and_leave_blas_as_it_was():
    A, Y, X = frames(16, 400, 600)
    before, prepared = threadpoolctl.threadpool_info(), grahtp.prepare(A)
    with ThreadPoolExecutor(4) as pool:
        assert worst(list(pool.map(lambda y: solve(prepared, y, 3), Y)), X) < 1e-12
    assert threadpoolctl.threadpool_info() == before


@needs_blas_threads
def test_blas_stays_on_one_thread_for_the_products_of_a_small_basis(monkeypatch, rng):
    """Waking its threads can cost more than the solve."""
    seen, matmul = set(), cores.matmul

    def noted(left, right):
        seen.update(blas_threads())
        return matmul(left, right)

    monkeypatch.setattr(cores, "matmul", noted)
    A, basis = problems.normal(rng, (60, 32)), problems.normal(rng, (32, 128))
    with threadpoolctl.threadpool_limits(2):
        assert solve(A, abs(A @ basis[:, 5]) ** 2, 2, basis=basis).success
    assert seen == {1}


def solve_in_child(A, Y, X):
    assert worst(solve_many(A, Y, 3, threads=2), X) < 1e-12
    assert solve(A, Y[0], 3, method="grahtp", threads=2).success


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_solve():
    problem = frames(4, 600, 1000)
    solve_in_child(*problem)
    child = multiprocessing.get_context("fork").Process(target=solve_in_child, args=problem)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


class CountedLoads(grahtp.sensing.Sensing):
    """Writes a line to a file each time a process receives it."""

    def __init__(self, matrix, log):
        super().__init__(matrix.shape, True)
        self.matrix, self.log = matrix, log

    def forward(self, x):
        return x @ self.matrix.T

    def backward(self, r, real=False):
        return r @ self.matrix.conj()

    def __reduce__(self):
        return received, (self.matrix, self.log)


def received(matrix, log):
    with open(log, "a") as file:
        print(os.getpid(), file=file)
    return CountedLoads(matrix, log)


class KillsOneWorker:
    """A callback that ends the first worker process to call it."""

    def __init__(self, flag):
        self.flag, self.parent = flag, os.getpid()

    def __call__(self, step):
        if os.getpid() != self.parent:
            try:
                self.flag.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["resources"] = {"camera": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as made:
        yield made


@pytest.fixture(params=["processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client")
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            yield pool


def test_ctrl_c_is_noticed_where_it_does_not_end_a_wait():
    """`interrupt_main` only sets a flag, as Ctrl-C does on Windows."""
    released, finished = threading.Event(), threading.Event()

    def work(_):
        time.sleep(0.2)
        _thread.interrupt_main()
        released.wait(20)
        finished.set()

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            list(executors.in_order(pool, work, [0], 1))
        assert not finished.is_set()
        released.set()


@pytest.mark.slow
def test_workers_receive_the_matrix_once(executor, tmp_path):
    A, Y, X = frames(20)
    results = solve_many(CountedLoads(A, tmp_path / "loads"), Y, 3, executor=executor)
    receivers = (tmp_path / "loads").read_text("utf-8").split()
    assert worst(results, X) < 1e-12 and 0 < len(receivers) == len(set(receivers)) <= 2


def test_workers_take_stacks_of_dense_frames(executor, rng):
    A, X = problems.normal(rng, (120, 30)), problems.normal(rng, (50, 30))
    assert worst(solve_many(A, abs(X @ A.T) ** 2, prior="dense", executor=executor), X) < 1e-12


def test_dask_gets_large_tasks_by_scattering(client, rng, monkeypatch):
    scattered, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda *a, **k: scattered.append(1) or scatter(*a, **k))
    A, X = problems.normal(rng, (600, 20)), problems.normal(rng, (200, 20))
    assert worst(solve_many(A, abs(X @ A.T) ** 2, prior="dense", executor=client), X) < 1e-12
    assert scattered


@pytest.mark.parametrize("large", [2**15, 0])
@pytest.mark.slow
def test_a_killed_worker_loses_no_frame(executor, tmp_path, monkeypatch, large):
    monkeypatch.setattr("grahtp._parallel.dask_plugin.LARGE_TASK_BYTES", large)
    A, Y, _ = frames(60)
    callback = KillsOneWorker(tmp_path / "killed")
    results = solve_many(A, Y, 3, executor=executor, callback=callback)
    assert callback.flag.exists()
    assert_array_equal([r.x for r in results], [r.x for r in solve_many(A, Y, 3)])


@pytest.mark.parametrize("method", ["auto", "grahtp"])
def test_a_dask_array_as_the_matrix(client, method):
    import dask.array

    A, y, x = problems.gaussian(200, 400, 4)
    blocked = client.persist(dask.array.from_array(A, chunks=(150, 120)))
    result = solve(blocked, y, 4, signal="real", method=method)
    assert_allclose(result.x, solve(A, y, 4, signal="real", method=method).x, atol=1e-13)
    assert relative_error(result.x, x) < 1e-13


@pytest.mark.slow
def test_a_dask_array_with_a_dask_executor(client):
    import dask.array

    A, Y, X = frames(3)
    blocked = client.persist(dask.array.from_array(A, chunks=(80, -1)))
    results = solve_many(blocked, dask.array.from_array(Y), 3, method="htp", executor=client)
    assert worst(results, X) < 1e-9


def test_the_options_of_a_dask_executor_reach_its_tasks(client, monkeypatch):
    (A, Y, X), submit, asked = frames(4), client.submit, []

    def noted(*task, **options):
        asked.append(options["resources"])
        return submit(*task, **options)

    monkeypatch.setattr(client, "submit", noted)
    executor = client.get_executor(resources={"camera": 1})
    assert worst(list(grahtp.solve_each(A, iter(Y), 3, executor=executor)), X) < 1e-12
    assert asked == [{"camera": 1}] * 4


def test_many_threads_solve_at_once():
    """On free-threaded Python they really do, so importing must have left the GIL off."""
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        script = "import grahtp, sys; sys.exit(sys._is_gil_enabled())"
        assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    (A, Y, _), (F, pattern, _) = frames(12, 400, 120), problems.fourier((8, 8), 5)
    noisy = Y * (1 + 0.03 * np.sin(np.arange(400)))

    def jobs(shared):
        yield from (partial(solve, shared, y, threads=1) for y in (*Y, *noisy))
        yield from (partial(solve, shared, y, 3, method="grahtp") for y in Y)
        yield from (partial(solve, shared, y, prior="dense") for y in Y[:4])
        yield from (partial(solve, F, pattern, signal="real", rng=k) for k in range(4))

    expected = [job().x for job in jobs(grahtp.prepare(A))]
    with ThreadPoolExecutor(6) as pool:
        assert worst(list(pool.map(operator.call, jobs(grahtp.prepare(A)))), expected) < 1e-9


def test_threads_that_race_for_a_cached_value_get_the_same_one():
    class Shared:
        both = threading.Barrier(2, timeout=60)

        @lazy
        def gains(self):
            self.both.wait()
            return np.ones(3)

    shared = Shared()
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: shared.gains, range(2))
    assert first is second is shared.gains
