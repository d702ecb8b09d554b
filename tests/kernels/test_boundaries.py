"""No call from Python reaches a kernel with a wrong length, index or type.

A read out of bounds seldom crashes, so these tests prove most under `make sanitize`.
"""

import contextlib
import importlib
import inspect
import threading
import zlib
from pathlib import Path

import dask.array
import numpy as np
import pylops
import pytest
import scipy
from helpers import problem_of
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import grahtp
from grahtp import _core, kernels, problems, solve
from grahtp._engines._even import EquilibratedMatrix
from grahtp._engines._growth import Growth
from grahtp._engines._screen import Screen
from grahtp._fit.columns import Columns
from grahtp._fit.fit import Regression
from grahtp._fit.newton import Newton
from grahtp._fit.pursuit import Pursuit
from grahtp._problem.likelihood import Likelihood
from grahtp._problem.noise_model import Noise, NoiseModel
from grahtp._types import Estimate
from grahtp.methods import Model
from grahtp.metrics import relative_error
from grahtp.sensing import CodedDiffraction, Fourier, PartialFourier, Sensing
from grahtp.sensing.convert import as_sensing, in_basis
from grahtp.sensing.dense import Dense
from grahtp.sensing.traits import InMemory, Rounded

M, N, K = 48, 32, 3
RNG = np.random.default_rng(0)
B = problems.normal(RNG, (M, N))
REFUSALS = ValueError, TypeError, IndexError


class Own(Sensing):
    def forward(self, x):
        return x @ B.T

    def backward(self, r, real=False):
        return (r @ B.conj()).real if real else r @ B.conj()


OPERATORS = {
    "dense": lambda: as_sensing(B),
    "real, by columns": lambda: as_sensing(np.asfortranarray(B.real, np.float32)),
    "bytes": lambda: as_sensing(RNG.random((260, 256)) < 0.5),
    "prepared": lambda: grahtp.prepare(problems.normal(RNG, (256, 128))),
    "rows": lambda: as_sensing(B).select(np.arange(0, M, 2)),
    "sparse": lambda: as_sensing(sparse.csr_array(B)),
    "foreign": lambda: as_sensing(aslinearoperator(B)),
    "rows of foreign": lambda: as_sensing(aslinearoperator(B)).select(np.arange(1, M)),
    "dask": lambda: as_sensing(dask.array.from_array(B, (30, -1))),
    "Fourier": lambda: Fourier((4, 8), (6, 8)),
    "partial Fourier": lambda: PartialFourier(N, [1, 5, 7, 20]),
    "coded": lambda: CodedDiffraction(B[:2]),
    "wavelet": lambda: grahtp.Wavelet(N),
    "cosine": lambda: grahtp.Cosine((4, 8)),
    "composed": lambda: in_basis(Fourier(N, M), grahtp.Cosine(N))[0],
}


@pytest.fixture(params=OPERATORS)
def operator(request):
    with dask.config.set(scheduler="synchronous"):
        yield OPERATORS[request.param]()


def test_operators_refuse_wrong_lengths_and_indices(operator):
    m, n = operator.shape
    for method, length in ((operator.forward, n), (operator.backward, m), (operator.energies, m)):
        for shape in ((), 0, 1, length - 1, length + 1, 2 * length, 10**6, (length, 1), (2, 3)):
            with pytest.raises(ValueError, match=f"needs {length} entries"):
                method(np.ones(shape))
    for method, length in ((operator.columns, n), (operator.select, m)):
        for wrong in ([length], [0, -1], [2**40], [0.5], [[0]], 0, ["0"], [True], [2**64 - 1]):
            with pytest.raises(IndexError):
                method(wrong)
    for rows in ([], [1, 0, 1]):
        with pytest.raises(ValueError, match="rows must not"):
            operator.select(rows)
    with pytest.raises(ValueError, match="one real vector"):
        operator.energies(np.ones((2, m)))


def test_operators_take_any_numbers_and_any_stack(operator, rng):
    (m, n), close = operator.shape, {"rtol": 1e-4, "atol": 1e-3}
    matrix = operator.columns(list(range(n)))
    for kind, stack in ((int, ()), (">f8", (2,)), ("f2", (2, 3)), ("G", (1,)), (bool, (0,))):
        x, r = (rng.integers(3, size=(*stack, length)).astype(kind) for length in (n, m))
        assert_allclose(operator.forward(x), x @ matrix.T, **close)
        assert_allclose(operator.backward(r), r @ matrix.conj(), **close)
    rows = np.array([2, 0], np.uint8)
    chosen = operator.select(rows)
    rows[0] = 255
    assert_allclose(chosen.columns(np.arange(n) < 2), matrix[[2, 0], :2], **close)


def test_scipys_products_of_stacks(operator, rng):
    """SciPy 1.18 passes stacks to the private methods, and earlier ones refuse them."""
    (m, n), close = operator.shape, {"rtol": 1e-4, "atol": 1e-3}
    matrix, X, R = operator.columns(np.arange(n)), rng.random((2, 3, n)), rng.random((2, 3, m))
    names = ["_matvec", "_rmatvec", "_matmat", "_rmatmat"]
    if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0":
        names = ["matvec", "rmatvec", "__matmul__", "rmatmat"]
    products = [getattr(operator, name) for name in names]
    assert_allclose(products[0](X).reshape(2, 3, m), X @ matrix.T, **close)
    assert_allclose(products[1](R).reshape(2, 3, n), R @ matrix.conj(), **close)
    assert_allclose(products[2](X.swapaxes(1, 2)), matrix @ X.swapaxes(1, 2), **close)
    assert_allclose(products[3](R.swapaxes(1, 2)), matrix.conj().T @ R.swapaxes(1, 2), **close)


def spoilt(value, rng):
    """Something like a sound argument, but with another length, layout, type or range."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        field = rng.choice(value._fields)
        return value._replace(**{field: spoilt(getattr(value, field), rng)})
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return int(rng.choice([-(2**62), -1, 0, 1, value + 1, 40 * value + 7]))
    if isinstance(value, float):
        return float(rng.choice([np.nan, np.inf, -1, 0]))
    if isinstance(value, NoiseModel):
        return NoiseModel(Noise.POISSON, np.ones(rng.choice([0, 1, 2 * M])), None, 0.0)
    if not isinstance(value, np.ndarray):
        return [None, np.arange(3), np.array([10**9]), [1, 10**9], "text"][rng.integers(5)]
    axis, order = rng.integers(value.ndim), "F" if value.flags.f_contiguous else "C"
    side, numbers = value.shape[axis], value.dtype.kind in "fc"
    ways = [
        lambda: np.array(value.take(np.arange(rng.choice([0, 1, side - 1])), axis), order=order),
        lambda: np.array(np.concatenate([value, value], axis), order=order),
        lambda: value.real.astype(rng.choice(list("?bilefdgFDO"))),
        lambda: value.astype(value.dtype.newbyteorder()),
        lambda: np.flip(value, axis),
        lambda: np.broadcast_to(value.take([0], axis).copy(), value.shape),
        lambda: value.T.copy(),
        lambda: value[None].copy(),
        lambda: np.array(value.flat[0]),
        lambda: np.frombuffer(b" " + value.tobytes(), value.dtype, offset=1).reshape(value.shape),
        lambda: np.full_like(value, rng.choice([np.nan, np.inf, 0]) if numbers else -1),
        lambda: value * 0 if numbers else value + np.array(rng.choice([N, M, 10**9])),
        lambda: None,
    ]
    return ways[rng.integers(len(ways))]()


def attack(function, arguments, trials):
    """A sound call, and then calls with one or two arguments spoilt. Returns how many raised."""
    function(*arguments)
    rng, refused = np.random.default_rng(zlib.crc32(function.__name__.encode())), 0
    for _ in range(trials if arguments else 0):
        wrong = [a.copy("K") if isinstance(a, np.ndarray) else a for a in arguments]
        for k in set(rng.integers(len(wrong), size=rng.integers(1, 3))):
            wrong[k] = spoilt(wrong[k], rng)
        try:
            function(*wrong)
        except (*REFUSALS, AttributeError, ArithmeticError, BufferError, MemoryError):
            refused += 1
    return refused


def sound_calls():
    """For each compiled function, its arguments; for each class, those and calls of its methods."""
    y, S, v = abs(B[:, 0]) ** 2, np.arange(K), B[0, :K].copy()
    rows, block, ones = np.arange(M), np.asfortranarray(B[:, :K]), np.ones(M)
    fields, each, runs = np.ones((2, 2 * M), "f"), np.ones((2, M), "f"), np.ones(2)
    noise, C = NoiseModel(Noise.INTENSITY, y, None, 0.0), np.eye(2 * K)
    copy, turned = np.ones((M, N, 2), np.int8), np.ones((N, M, 2), np.int8)
    held = InMemory(B, rows, Rounded(copy, turned.swapaxes(0, 1), 1.0))
    even = Dense(B, rows, rounded=held.rounded), ones, np.ones(N), False, 30, 1, 1.0
    columns = as_sensing(B), False, 100, 1
    pursuit = Columns(*columns), 1e-15, 1e-12, False, True, True
    fit = Regression(Estimate(S, v), 0.1, 0.0, Likelihood(Noise.INTENSITY, y), y, 1.0, 3)
    fits = {
        "start": (S, v, noise, 0.0, False, 3),
        "converge": (2, 0.0),
        **dict.fromkeys(["estimate", "fields", "intensities", "covariance"], ()),
    }
    pursues = {"set_thresholds": (ones,), "trim": (2,), "advance": (5,)}
    pursues |= dict.fromkeys(["column_scores", "resemblances", "column_statistics"], ())
    return {
        "instruction_sets": (),
        "instruction_set": (),
        "use_instruction_set": (_core.instruction_set(),),
        "is_increasing": (S, N),
        "adjoint_product": (B, rows, B[:, 0].copy(), False, 1),
        "column_energies": (B.T.copy().T, None, y, 1, True),
        "mean_squares": (B,),
        **dict.fromkeys(["extremes", "moments", "ties_at_top", "spectral_weights"], (y,)),
        "normalise": (y.copy(),),
        "dynamic_range": (v,),
        "share_near_top": (y, ones, 2.0),
        "same_array": (B, B),
        "aligned_distance": (v, v, True),
        "inverse_roots": (y, 0.0),
        "written_out": (S, v, N, 1.0),
        "intensity_gradient": (B, y, B[0], False, 1),
        "top": (y, 20),
        "thresholded": (B[0], K),
        "gather_columns": (B, rows, S),
        "block_field": (block, v),
        "block_backward": (block, B[:, 0].copy(), False),
        "gram": (block, B[:, 0].copy(), False, True),
        "newton_steps": (block, y, v, 2, False),
        "eigenpairs": (C,),
        "field_scores": (fields, runs.astype("f"), each[0], each[0]),
        "spike_and_slab": (fields, runs.astype("f"), 2.0, False, False, each[0]),
        "round_rows": (B, 1.0, copy.copy()),
        "transpose_rounded": (copy, turned.copy()),
        "planes_step": (fields, v[:2], each[0], 1.0),
        **dict.fromkeys(["observed_variances", "field_posteriors"], (fields, runs, each, each)),
        "extrinsic": (fields, fields, runs / 2, runs, fields.copy()),
        "in_single": (B[:, 0].copy(), ones, ones, y, np.ones(M, "F"), each[0].copy()),
        "radial_steps": (fields.copy(), fields, each, runs.astype("f"), each.copy()),
        "shrink_blocks": (fields, fields, [1, 8], 1.0, 1.0),
        "keep_largest": (fields, each[0], K, False, False),
        "reflect": (fields.copy(), fields, np.ones((3, M), "f"), 1.0, 1.0, 0.0),
        "explained_by_pairs": (noise, y, 0.0, block),
        "turned_misfits": (block, np.eye(K, dtype=bool), v, y),
        "swaps": (block, S, v[:2], ones[:K], runs, 2, 1e9),
        "variance_of_signal": (block, v, C),
        "peak_miss": (y, ones, y, 0.0),
        **dict.fromkeys(["peak_residual", "repeats"], (noise, y)),
        **dict.fromkeys(["kurtosis", "shared_by_repeats"], (noise, y, 0.0)),
        "unexplained": (noise, ones, y, 0.0, ones, 0.1),
        "missing_intensity": (noise, y, ones),
        "term_scores": (noise, y, 0.0, True, y, 2, (1,)),
        "variance_function": (y, y, 0.0, ones, ones, ones, 0.1),
        "without_leverage": (noise, y, y, 0.0, 0.1),
        "leverage_scale": (y, 2.0, 5.0),
        "slope_of_squares": (each[0], each[0], each[0], 2.0),
        "regression": (np.array([y, ones]),),
        "signals": (B, [(S, v)], True),
        "evenness": (block,),
        "linked_groups": (C,),
        "refitted": (Pursuit(*pursuit), fit, [(S, v)], False, 1e-12, 10.0, 0.6),
        "best_subsets": (Pursuit(*pursuit), noise, 0.1, np.ones(N), 3, 4, 12.0, 5.0, 12),
        "ties_and_levels": (y, y, 0.0, 0.1),
        "of_fit": (S, v, C, 1.0, np.ones(N), 9.0, 2.0),
        "of_exact": (v, 0.1),
        "has_one_modulus": (B,),
        "looks_unique": (held, S, v, False, True, False),
        "most_held": (K,),
        "SignBits": [(B, rows, False), {"best_pairs": (0, N)}],
        "NoiseModel": [
            (Noise.POISSON, y, ones, ones),
            dict.fromkeys(["linearise", "negative_log_likelihood", "at_fields"], (y, 0.0))
            | {"amplitude_variances": (y, 1.0)},
        ],
        "Columns": [columns, {}],
        "Newton": [(Columns(*columns), 1e-15), fits],
        "Pursuit": [pursuit, fits | pursues],
        "EquilibratedMatrix": [even, {"read_from": (held,)}],
        "Growth": [
            (EquilibratedMatrix(*even), y, K, False, False),
            {"propose": (np.array([[0, 1]]),), "seek": (2, 1e9)}
            | dict.fromkeys(["is_spent", "next_score", "grow", "estimate"], ()),
        ],
        "Screen": [
            (held._replace(rounded=None), y, K, False, 1e-12, 1, 2),
            {"start": (), "resume": (S, v), "advance": (), "run": (lambda *_: 0, True, 3, False)},
        ],
    }


def compiled():
    package = Path(grahtp.__file__).parent
    for stub in sorted(package.rglob("*.pyi")):
        module = importlib.import_module(
            ".".join(stub.relative_to(package.parent).with_suffix("").parts)
        )
        for name, value in vars(module).items():
            own = getattr(value, "__module__", None) == module.__name__
            if own and callable(value) and name[0] != "_" and value is not Noise:
                yield value


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("target", [*compiled()], ids=lambda target: target.__name__)
def test_compiled_code_survives_any_arguments(target):
    calls = sound_calls()[target.__name__]  # so a new function needs its entry
    if not inspect.isclass(target):
        assert (
            attack(target, calls, 150)
            or target.__name__ in ("same_array", "most_held")
            or not calls
        )
        return
    arguments, methods = calls
    assert {name for name in dir(target) if name[0] != "_" and callable(getattr(target, name))} == {
        *methods
    }

    def made_and_used(*given):
        made = target(*given)
        for name, sound in methods.items():
            getattr(made, name)(*sound)

    assert attack(made_and_used, arguments, 150)
    for name, sound in methods.items():
        with contextlib.suppress(ValueError):  # it may need a start, which it must then say
            getattr(target(*arguments), name)(*sound)
    made = target(*arguments)
    for name, sound in methods.items():
        attack(getattr(made, name), sound, 60)
        getattr(made, name)(*sound)


def test_every_compiled_class_is_covered():
    assert {Columns, EquilibratedMatrix, Growth, Newton, Pursuit, Screen} <= set(compiled())


@pytest.mark.filterwarnings("ignore")
def test_public_functions_survive_any_arguments():
    y, S, z = abs(B[:, 0]) ** 2, np.arange(K), B[0].copy()
    model, u, A = Model(problem_of(B, y, K)), B[:, 0].copy(), as_sensing(B)
    space, stack = model.problem.space, np.ones((2, N), "F")
    for function, *arguments in [
        (kernels.gradient, B, y, z * (np.arange(N) < 2)),
        (kernels.hard_threshold, z, K),
        (kernels.gauss_newton_step, B, y, z, S),
        (kernels.start, B, y, K),
        (grahtp.methods.hard_threshold, z, K),
        (A.forward, z),
        (A.backward, u, True),
        (A.columns, S),
        (A.energies, y),
        (A.select, S),
        (Own((M, N), True).columns, S),
        (Own((M, N), True).energies, y),
        (model.field, z * (np.arange(N) < 2)),
        (model.back, u),
        (model.columns, S),
        (model.gram, S, y),
        (model.fit, S, u),
        (model.lead, S, y),
        (model.gauss_newton, S, z, 1),
        (grahtp.priors.Sparse().project, space, stack, K, np.ones(N, "f")),
        (grahtp.priors.Sparse().posterior, space, stack, np.ones(2, "f"), K),
        (grahtp.priors.Image().denoise, np.ones((6, 6), "f"), 1.0, 1.0),
    ]:
        assert attack(function, arguments, 60), function


def test_an_operator_that_returns_the_wrong_length_is_refused():
    class Short(Own):
        def columns(self, support):
            return super().columns(support)[1:]

    for method in ("auto", "grahtp"):
        with pytest.raises(ValueError):
            solve(Short((M, N), True), abs(B[:, 0]) ** 2, 1, method=method)


def test_a_sparse_matrix_with_indices_out_of_range_is_refused():
    A = sparse.csr_array(B)
    A.indices[3] = 10**8
    with pytest.raises(ValueError, match="must be <"):
        solve(A, np.ones(M), 1)


@pytest.mark.parametrize("method", ["auto", "grahtp"])
@pytest.mark.parametrize("kind", [sparse.csr_array, aslinearoperator, np.array, CodedDiffraction])
def test_extreme_scales_give_the_answer_or_one_clear_error(small, kind, method):
    A, _, x = small
    for scale in (1e100, 1e-100, 1e160, 1e-160, 1e300):
        operator = kind(scale * (A[:40] if kind is CodedDiffraction else A))
        try:
            result = solve(operator, abs(operator @ (x / scale)) ** 2, 2, method=method)
        except ValueError as error:
            assert "rescale A and y" in str(error) and not 1e-101 < scale < 1e101
        else:
            assert result.success and relative_error(result.x * scale, x) < 1e-9


def test_a_thread_with_a_small_stack():
    A, y, x = problems.gaussian(600, 500, 5, signal="complex")
    found, before = [], threading.stack_size(128 * 1024)

    def work():
        for options in ({}, {"method": "grahtp"}, {"method": "htp"}, {"fit_background": True}):
            found.append(relative_error(solve(A, y, 5, **options).x, x))
        found.append(solve(A[:, :50], abs(A[:, :50].sum(axis=1)) ** 2, prior="dense").residual)

    try:
        (thread := threading.Thread(target=work)).start()
    finally:
        threading.stack_size(before)
    thread.join()
    assert len(found) == 5 and max(found) < 1e-9


LAYOUTS = {
    "rows": np.array,
    "columns": np.asfortranarray,
    "single": lambda A: A.astype("F"),
    "sparse": sparse.csr_array,
    "masked": np.ma.masked_invalid,
    "lists": np.ndarray.tolist,
    "dask": lambda A: dask.array.from_array(A, (120, -1)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_that_are_left_out_may_hold_anything(small, layout):
    (A, y, x), used = small, np.arange(200) % 40 != 3
    A[~used], A[43, 1:], y[~used] = np.nan, np.inf, np.nan
    given, masked = LAYOUTS[layout](A), np.ma.masked_invalid(y)
    with dask.config.set(scheduler="synchronous"):
        results = [
            solve(given, y, 2, weights=used),
            solve(given, masked, 2, method="grahtp", support=np.arange(20)),
            solve(given, y, weights=used, prior="dense", basis=np.eye(50)),
            *grahtp.solve_many(given, [y] * (2 if layout == "dask" else 16), 2, weights=used),
        ]
        assert all(one.success and relative_error(one.x, x) < 1e-5 for one in results)
        used[43] = True
        with pytest.raises(ValueError, match=r"\[43, 0\] is|masked entries"):
            solve(given, np.nan_to_num(y), 2, weights=used, method="grahtp")
    assert np.isnan(A[3]).all()


def test_pylops_shapes_are_kept(rng):
    x = problems.sparse_signal(48, 3, rng, "complex").reshape(6, 8)
    A = pylops.MatrixMult(problems.normal(rng, (240, 48)), dtype=complex)
    A.dims, A.dimsd = (6, 8), (2, 10, 12)
    y = abs(A @ x) ** 2
    for readings in (y, y.ravel()):
        result = solve(A, readings, 3, support=np.ones((6, 8), bool))
        assert result.x.shape == (6, 8) and relative_error(result.x, x) < 1e-12
    with pytest.raises(ValueError, match=r"shape \(2, 10, 12\)"):
        solve(A, y.T, 3)
