"""The terms of the instrument against their formulas, and the options that state them."""

import numpy as np
import pytest
from helpers import budget_for, problem_of
from numpy.testing import assert_allclose
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator

import grahtp
from grahtp import solve
from grahtp._fit.joint import point as points
from grahtp._fit.joint.jacobian import Jacobian
from grahtp._fit.terms import TESTED, without_effect
from grahtp._problem.terms import Blur, Layout, Power
from grahtp.problems import normal
from grahtp.sensing import CodedDiffraction

SHAPES = [(48,), (6, 8), (3, 4, 4)]


def full_model(rng, shape, signal, modes):
    """A point with every term, a detector, a known reference and a reading that is left out."""
    A, weights = normal(rng, (48, 5), signal), np.arange(48).reshape(shape) != 7
    known = {"detector": rng.random((48, 48)) ** 8, "reference": normal(rng, (48,), signal)}
    problem = problem_of(A, rng.random(shape), prior="dense", weights=weights, **known)
    terms = [without_effect(problem, name, modes) for name in TESTED]
    terms = [term.at(rng.uniform(0.1, 0.4, len(term.values))) for term in terms]
    model = problem.known_instrument.with_terms(*terms), problem.squares
    return points.Point(budget_for(problem), np.arange(5), normal(rng, (modes, 5), signal), *model)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("signal", "modes"), [("real", 1), ("complex", 1), ("complex", 2)])
@pytest.mark.parametrize("stored", [0, 300])
def test_the_jacobian_is_the_derivative_and_has_its_adjoint(
    monkeypatch, rng, shape, signal, modes, stored
):
    monkeypatch.setattr(points, "MOST_STORED_UNKNOWNS", stored)
    J = Jacobian(point := full_model(rng, shape, signal, modes))
    step, of_terms = rng.standard_normal((1, J.size)), rng.standard_normal(len(J.T))
    ahead, behind = (
        point.but(point.modes + h * J.values(step)[0], point.instrument.moved(h * of_terms))
        for h in (1e-6, -1e-6)
    )
    change = (ahead.whitened - behind.whitened) / 2e-6
    assert_allclose(J.forward(step)[0] + of_terms @ J.T, change, atol=1e-6 * abs(change).max())
    residual = rng.standard_normal((1, 47))
    assert np.vdot(J.forward(step), residual) == pytest.approx(np.vdot(step, J.backward(residual)))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_term_is_restored_from_its_report(rng, shape):
    point = full_model(rng, shape, "complex", 2)
    for name, term in point.instrument.fitted.items():
        again = without_effect(point.problem, name).restored(term.reported(7.0), 7.0)
        assert_allclose(again.reported(7.0), term.reported(7.0))
        assert_allclose(point.but(None, point.instrument.with_terms(again)).misfit, point.misfit)


@pytest.mark.parametrize("width", [0.3, 0.8, 2])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_blur_is_a_gaussian_filter_of_each_frame(rng, width, periodic):
    frames, mode = rng.random((2, 30, 40)), "wrap" if periodic else "reflect"
    blur = Blur(Layout(2, (30, 40), periodic)).restored(width, 1.0)
    expected = ndimage.gaussian_filter(frames, (0, width, width), mode=mode, truncate=8)
    assert_allclose(blur.apply(frames.ravel()), expected.ravel(), atol=1e-8)


@pytest.mark.parametrize(("layout", "count"), [(Layout(1, (300,)), 300), (Layout(5, (4, 4)), 5)])
def test_the_power_has_a_mean_of_one(rng, layout, count):
    term = Power(layout)
    factors = term.at(rng.standard_normal(len(term.values))).reported(3.0)
    assert factors.shape == (count,) and factors.mean() == pytest.approx(1) and factors.std() > 0.1


def test_the_frames_of_an_operator_outrank_the_shape_of_y(rng):
    A = CodedDiffraction(normal(rng, (3, 4, 5)))
    assert Layout.of(A, (60,)) == Layout(3, (4, 5), True)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"fit": "drift"}, "fit must be one of"),
        ({"fit": ("blur", 3)}, "fit must be one of"),
        ({"fit": True}, "fit must be one of"),
        ({"fit": "complex", "signal": "real"}, "cannot go with"),
        ({"fit": "modes", "modes": 1}, "modes"),
        ({"modes": 0}, "modes"),
        ({"modes": 1.5}, "modes"),
        ({"modes": 10**9}, "modes"),
        ({"reference": np.ones(3)}, "reference needs one value"),
        ({"reference": np.nan}, "reference"),
        ({"reference": "one"}, "reference"),
        ({"detector": np.ones((200, 7))}, "a column for each of the 200 rows"),
        ({"detector": np.ones((100, 200))}, "y needs 100 entries"),
        ({"detector": -np.eye(200)}, "at least 0"),
        ({"detector": 1j * sparse.eye(200)}, "must be real"),
        ({"detector": sparse.eye(200) - sparse.eye(200, k=1) / 2}, "at least 0"),
        ({"detector": aslinearoperator(np.eye(200) - np.eye(200, k=1) / 2)}, "at least 0"),
        ({"detector": np.zeros((200, 200))}, "detector is zero"),
        ({"detector": np.full((200, 200), np.nan)}, "detector"),
    ],
)
def test_bad_options_are_named(small, options, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        solve(*small[:2], 2, **options)


@pytest.mark.parametrize(
    "option", [{"fit": "blur"}, {"reference": 1}, {"modes": 2}, {"detector": np.eye(200)}], ids=str
)
def test_a_published_method_refuses_terms(small, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        solve(*small[:2], 2, method="grahtp", **option)


def test_a_published_method_fits_no_term(small):
    result = solve(small[0], small[1] + 1, 2, method=grahtp.GraHTP())
    assert not result.success and not result.fitted
