"""Arrays and operators as users hand them over: masked, reused, changed, or not thread-safe."""

import io
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import grahtp
from grahtp import problems, solve, solve_many
from grahtp.io import load, npy, save
from grahtp.methods import PUBLISHED
from grahtp.metrics import relative_error

pytestmark = pytest.mark.usefixtures("folder")


def is_exact(result, x):
    return result.success and relative_error(result.x, x) < 1e-9


# ---- Arrays ----


@pytest.mark.parametrize("prepare", [np.asarray, np.asfortranarray, grahtp.prepare])
@pytest.mark.parametrize("prior", ["sparse", "dense"])
def test_a_boolean_matrix_from_pillow(instruction_set, rng, prepare, prior):
    A, x = rng.random((400, 60)) < 0.5, problems.sparse_signal(60, 4, rng, "real")
    matrix = np.array(Image.fromarray(A))
    assert matrix.view("B").max() == 255
    assert is_exact(solve(prepare(matrix), (A @ x) ** 2, prior=prior), x)


def test_a_picture_of_one_bit_loads_as_ordinary_booleans(rng):
    Image.fromarray(A := rng.random((9, 7)) < 0.5).save("A.png")
    assert_array_equal(load("A.png").view("B"), A)


def test_a_loaded_npy_is_independent_of_its_file():
    frames = []
    for k in range(3):
        np.save("frame.npy", np.full(2**18, k + 1.0))
        frames.append(load("frame.npy"))
    np.save("frame.npy", frames[-1])
    assert [frame[-1] for frame in frames] == [1, 2, 3] and (load("frame.npy") == 3).all()


def test_only_an_npy_that_would_crowd_the_memory_is_mapped(monkeypatch):
    np.save("A.npy", np.ones(2**18))
    monkeypatch.setattr(npy, "free_memory", lambda: 2**21)
    assert isinstance(load("A.npy"), np.memmap)


@pytest.mark.parametrize(
    "options", [{}, {"basis": grahtp.Cosine(64)}, {"prior": "dense"}, {"method": "grahtp"}], ids=str
)
@pytest.mark.parametrize("change", ["scale", "columns", "entry"])
@pytest.mark.parametrize("kind", ["array", "integers", "sparse"])
def test_a_prepared_matrix_that_changed_gives_no_wrong_answer(rng, options, change, kind):
    A = rng.integers(-9, 10, (400, 64)).astype(int if kind == "integers" else float)
    x = options.get("basis", np.eye(64)) @ problems.sparse_signal(64, 3, rng, "real")
    A = sparse.csr_array(A) if kind == "sparse" else A
    ready, s = grahtp.prepare(A), None if "prior" in options else 3
    assert is_exact(solve(ready, (A @ x) ** 2, s, **options), x)
    values = A.data if kind == "sparse" else A
    if change == "scale":
        values *= 2
    elif change == "columns":
        values[:] = np.roll(values, 1, -1)
    else:
        values.flat[np.argmax(abs(x))] += 50
    try:
        assert is_exact(solve(ready, (A @ x) ** 2, s, max_iter=300, **options), x)
    except ValueError as error:
        assert "has changed since it was prepared" in str(error)
    with pytest.raises(ValueError, match="A has changed"):
        solve_many(ready, [(A @ x) ** 2] * 2, s, **options)


def test_a_prepared_matrix_can_be_pickled(small):
    A, y, x = small
    assert is_exact(solve(pickle.loads(pickle.dumps(grahtp.prepare(A))), y, 2), x)


@pytest.mark.parametrize("name", ["background", "sigma"])
def test_a_mask_on_an_option_leaves_readings_out(small, name):
    (A, y, x), bad = small, np.arange(200) % 4 == 0
    level = 1.0 if name == "background" else 1e-12
    option = np.ma.array(np.where(bad, -1.0, level), mask=bad)
    y = np.where(bad, 50, y + (name == "background"))
    results = [solve(A, y, 2, **{name: option})]
    for given in (option, np.ma.stack([option] * 2), [option] * 2):
        results += solve_many(A, [y, y], 2, **{name: given})
    assert all(is_exact(result, x) and not len(result.outliers) for result in results)


@pytest.mark.parametrize("name", ["x0", "basis"])
def test_a_mask_that_has_no_meaning_is_refused(small, name):
    given = np.ma.masked_equal(np.eye(50) if name == "basis" else np.arange(50.0), 1)
    with pytest.raises(ValueError, match=f"{name} has masked entries"):
        solve(*small[:2], 2, **{name: given})


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "h5", "csv"])
def test_masked_entries_are_saved_as_nan(suffix):
    save(f"x.{suffix}", np.ma.array([65535, 1, 2], mask=[1, 0, 0]))
    assert_array_equal(load(f"x.{suffix}").ravel(), [np.nan, 1, 2])


class Tensor:
    """As in PyTorch, size is a method."""

    def __init__(self, array):
        self.array, self.shape, self.ndim = array, array.shape, array.ndim

    def size(self):
        return self.shape

    def __array__(self, dtype=None, copy=None):
        return self.array


@pytest.mark.parametrize("wrap", [Tensor, pd.DataFrame])
@pytest.mark.parametrize("name", ["weights", "background"])
@pytest.mark.parametrize("frames", [3, 60])
def test_options_for_each_frame_in_another_librarys_array(rng, wrap, name, frames):
    A, y, x = problems.gaussian(12, 60, 2, rng=rng)
    spoilt = rng.random((frames, 60)) < 0.2
    option = 1.0 * ~spoilt if name == "weights" else 9.0 * spoilt
    results = solve_many(A, y + 9 * spoilt, 2, **{name: wrap(option)})
    assert all(is_exact(result, x) and not len(result.outliers) for result in results)


@pytest.mark.parametrize("wrap", [Tensor, pd.Series])
def test_one_option_for_all_frames_in_another_librarys_array(small, wrap):
    A, y, x = small
    assert is_exact(solve_many(A, [y + 1] * 2, 2, background=wrap(np.ones(200)))[1], x)


def test_options_that_clash_raise_for_the_whole_batch(small, rng):
    with pytest.raises(ValueError, match="sigma"):
        solve_many(small[0], [small[1]] * 3, 2, sigma=1, weights=rng.random(200))


# ---- A user's code ----


class Careless:
    """Products that reuse their result, spoil their argument, and notice a second thread."""

    def __init__(self, A):
        self.A, self.buffers, self.lock, self.overlaps = A, {}, threading.Lock(), 0

    def __call__(self, v, adjoint=False):
        alone = self.lock.acquire(blocking=False)
        self.overlaps += not alone
        found = v @ (self.A if adjoint else self.A.T)
        out = self.buffers.setdefault((found.shape, found.dtype), found)
        out[...], v[...] = found, 7
        time.sleep(0)
        if alone:
            self.lock.release()
        return out

    def as_operator(self):
        forward, backward = (lambda v: self(v.ravel())), (lambda r: self(r.ravel(), True))
        return LinearOperator(self.A.shape, forward, backward, dtype=float)

    def as_sensing(careless):
        class Own(grahtp.sensing.Sensing):
            def forward(self, x):
                return careless(x)

            def backward(self, r, real=False):
                return careless(r, True).real if real else careless(r, True)

        return Own(careless.A.shape, False)


WRAPPERS = pytest.mark.parametrize("wrap", [Careless.as_operator, Careless.as_sensing])


@WRAPPERS
@pytest.mark.parametrize("options", [{"s": 4}, {"s": 4, "method": "grahtp"}, {"prior": "dense"}])
def test_an_operator_that_reuses_its_buffers(wrap, options):
    A, y, x = problems.gaussian(40, 300, 4, matrix="real", rng=0)
    assert is_exact(solve(wrap(Careless(A)), y, **options), x)


@WRAPPERS
@pytest.mark.parametrize("role", ["A", "basis"])
@pytest.mark.parametrize("pooled", [False, True])
def test_a_users_operator_is_called_from_one_thread_at_a_time(rng, wrap, role, pooled):
    A, basis = rng.standard_normal((200, 40)), np.linalg.qr(rng.standard_normal((40, 40)))[0]
    X = np.array([basis @ problems.sparse_signal(40, 3, rng, "real") for _ in range(20)])
    given = {"A": A, "basis": basis}
    given[role] = wrap(careless := Careless(given[role]))
    with ThreadPoolExecutor(2) as pool:
        spread = {"executor": pool} if pooled else {"threads": 2}
        results = solve_many(Y=(X @ A.T) ** 2, s=3, **given, **spread)
    assert all(map(is_exact, results, X)) and not careless.overlaps


@WRAPPERS
def test_nothing_is_remembered_of_an_operator_that_was_not_prepared(wrap):
    A, y, x = problems.gaussian(40, 300, 4, matrix="real", rng=0)
    operator = wrap(Careless(A))
    for gain in (1, 2):
        A *= gain
        assert_allclose(abs(solve(operator, y, prior="dense").x), abs(x) / gain, atol=1e-9)


@pytest.mark.parametrize("method", ["auto", *PUBLISHED])
def test_an_error_in_a_callback_reaches_the_caller(method):
    def callback(iterate):
        raise FloatingPointError("the caller's own")

    A, y, _ = problems.gaussian(300, 600, 5, snr=30)
    with pytest.raises(FloatingPointError, match="own"):
        solve(A, y, 5, method=method, callback=callback)


def test_a_killed_client_leaves_nothing_on_the_cluster():
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        code = (
            "import grahtp, itertools, distributed\n"
            "A, y, x = grahtp.problems.gaussian(n=100, m=200, s=3)\n"
            f"c = distributed.Client({cluster.scheduler_address!r})\n"
            "for r in grahtp.solve_each(A, itertools.repeat(y), 3, executor=c): print(flush=True)"
        )

        def held():
            names = *cluster.scheduler.worker_plugins, *cluster.scheduler.plugins
            return [name for name in names if "grahtp" in name] + [
                *grahtp._parallel.worker.received
            ]

        before = held()
        with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            assert held() != before
            child.kill()
        deadline = time.monotonic() + 30
        while held() != before and time.monotonic() < deadline:
            time.sleep(0.05)
        assert held() == before


def test_a_title_is_text_and_not_mathematics():
    ax = grahtp.plot.signal(np.arange(4.0), title="$RUN_1_2/$FILE")
    ax.figure.savefig(io.BytesIO())
    assert ax.get_title() == "$RUN_1_2/$FILE"
