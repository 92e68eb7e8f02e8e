"""Points, slivers and blind channels. Each right value is a closed form."""

import functools
import operator
import pickle

import numpy as np
import pytest
from numpy import inf

import compat as cc
from tests.cases import A, B
from tests.trees import random_tree

WHOLE = np.array([[2, 1, 0], [0, 1, 3]])

NOISE = cc.Gaussian(0.1)

METHODS = ("conic", "coordinate")


def test_a_singular_image():
    X = [[1, 3], [2, 6]] @ cc.LpBall(2, inf)
    assert (4, 8) in X
    assert (4, 7) not in X
    assert X.cone().bound(np.eye(2)) == pytest.approx(80, rel=1e-6)


@pytest.mark.parametrize("tighten", [False, True])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("X", "point"),
    [
        (0 * cc.LpBall(3), [0, 0, 0]),
        (cc.LpBall(3, radius=0), [0, 0, 0]),
        (cc.Box([2], [3]) & cc.Box([3], [5]), [3]),
        (cc.Polytope([[1, 2]]), [1, 2]),
        (cc.Simplex(1), [1]),
    ],
)
def test_single_points(X, point, method, tighten):
    estimate = cc.design(cc.Problem(np.eye(X.dim), X, NOISE), method, tighten=tighten)
    assert 0 <= estimate.risk_bound < 1e-7
    assert estimate.prior_bound < 1e-7
    assert estimate.diagnose(np.ones(X.dim)).value == pytest.approx(point, abs=1e-7)


def test_infinite_ends():
    X = cc.Box([-1, -inf], [1, inf]) & cc.LpBall(2, radius=3)
    assert X.support([0, 1]) == pytest.approx(3)
    assert cc.design(cc.Problem([[1, 0]], X, NOISE)).risk_bound == pytest.approx(6, rel=1e-2)


@pytest.mark.parametrize("method", METHODS)
def test_cuts_alone_bound_a_set(method):
    X = cc.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    estimate = cc.design(cc.Problem(np.eye(2), X, cc.Gaussian(0.01)), method)
    assert 0.04 < estimate.risk_bound < 0.07


@pytest.mark.parametrize("method", METHODS)
def test_dimension_one(method):
    estimate = cc.design(cc.Problem([[2]], cc.LpBall(1), NOISE), method)
    assert estimate.risk_bound == pytest.approx(0.1959964, rel=1e-6)
    assert estimate.recover([1.0]) == pytest.approx([0.5], abs=0.01)
    assert (cc.LpBall(2) & cc.Simplex(2)).support([0, 0]) == 0


@pytest.mark.parametrize("p", [1.0002, 2.0001, 5000])
def test_exponents_are_not_rounded(p):
    X, d = cc.LpBall(3, p), np.array([1.0, 0.99, -0.5])
    exact = np.linalg.norm(d, p / (p - 1))
    assert X.support(d) == pytest.approx(exact, rel=1e-12)
    assert (X & cc.LpBall(3, 2, 5)).support(d) == pytest.approx(exact, rel=1e-7)
    edge = np.full(3, 3 ** (-1 / p))
    assert edge * (1 - 1e-5) in X
    assert edge * (1 + 1e-5) not in X
    assert X.cone().bound(np.outer(d, d)) == pytest.approx(exact**2, rel=1e-5)
    assert cc.design(cc.Problem(WHOLE, X, NOISE, loss=p), "conic").risk_bound < 6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", [NOISE, cc.Poisson()])
@pytest.mark.parametrize(
    "M",
    [
        [[1, 1], [0, 0]],
        [[1, 0], [2, 0]],
        [[1, 2], [1, 2], [1, 2]],
        [[1, 1e-309], [1e-309, 1]],
        [[1e-309, 0], [0, 1e-309]],
    ],
)
def test_degenerate_observations(M, noise, method):
    problem = cc.Problem(M, cc.Box([0, 0], 100), noise)
    estimate = cc.design(problem, method)
    assert cc.lower_bound(problem).value <= estimate.risk_bound <= 100 * np.sqrt(2) * (1 + 1e-6)
    assert estimate.diagnose(np.zeros(len(M))).consistent


@pytest.mark.parametrize("tighten", [False, True])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", [NOISE, cc.Poisson()])
def test_no_information(noise, method, tighten):
    problem = cc.Problem(np.zeros((2, 2)), cc.Box([0, 0], [6, 8]), noise)
    estimate = cc.design(problem, method, tighten=tighten)
    assert (estimate.risk_bound, estimate.prior_bound) == pytest.approx((10, 5))
    assert "add nothing" in estimate.summary()
    assert estimate.recover([0, 0]) in problem.signal
    assert np.ravel(estimate.intervals([0, 0])) == pytest.approx([0, 0, 6, 8], abs=1e-6)


def test_nothing_wanted():
    estimate = cc.design(cc.Problem(WHOLE, cc.LpBall(3), NOISE, B=np.zeros((1, 3))))
    assert estimate.risk_bound < 1e-12


def test_two_thousand_operands():
    rng = np.random.default_rng(0)
    balls = [cc.LpBall(3, 2, radius) for radius in rng.permutation(np.linspace(1, 2, 2000))]
    X = functools.reduce(operator.and_, balls)
    assert len(repr(X)) < 200
    assert pickle.loads(pickle.dumps(X)) == X
    bounds = [
        cc.design(cc.Problem(WHOLE, Y, NOISE), "conic", tighten=False).risk_bound
        for Y in (X, cc.LpBall(3))
    ]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-5)


@pytest.mark.parametrize("tighten", [False, True])
@pytest.mark.parametrize("size", [30, 1e15])
def test_an_observation_that_the_model_cannot_explain(tighten, size):
    X = random_tree(3, shifted=False)
    estimate = cc.design(cc.Problem(np.eye(3), X, cc.Gaussian(0.01)), tighten=tighten)
    found = estimate.diagnose([size, -size, size])
    assert found.signal in X
    assert not found.consistent
    with pytest.raises(cc.InputError, match="inconsistent"):
        estimate.intervals([size, -size, size])


_DIAMOND = cc.Polyhedron([[1, 1], [1, -1], [-1, 1], [-1, -1]], 1)


def test_a_linear_estimate_with_no_bias():
    problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(1e-5), B=[[1, 0]], loss=1)
    assert cc.linear_estimate(problem).risk_bound == pytest.approx(1.96e-5, rel=1e-3)


def test_a_single_point_left_by_cuts_is_not_empty():
    M = np.random.default_rng(225).standard_normal((2, 2))
    X = M @ cc.Box([-inf, -0.5], [inf, 0.7]) & M[:, :1] @ (cc.Simplex(1) - 1) & _DIAMOND
    assert cc.design(cc.Problem(np.eye(2), X, NOISE)).risk_bound < 1e-7


@pytest.mark.parametrize("gap", [1e-12, 1e-9, 1e-6])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_sliver(dim, gap):
    X = cc.LpBall(dim, 1) & cc.Polyhedron(-np.eye(1, dim), gap - 1)
    assert X.support(np.eye(dim)[0]) == pytest.approx(1)
    problem = cc.Problem(np.eye(dim), X, NOISE)
    assert cc.lower_bound(problem).value <= cc.design(problem).risk_bound + 1e-9 <= 1e-5


def test_aggregating_an_estimate_with_itself_costs_nothing():
    estimate = cc.design(cc.Problem(A, cc.LpBall(4, 3), NOISE, B=B))
    assert cc.aggregate([estimate, estimate]).risk_bound <= 1.001 * estimate.risk_bound


@pytest.mark.parametrize("distance", [1e2, 1e5])
def test_a_flat_summand_may_lie_far_away(distance):
    """Moving a summand moves the sum, which changes no risk."""
    triangle = np.array([[1, 2], [0.3, 1], [3, -1]]) @ (cc.Box([0, 0], 0.1) & cc.Monotone(2))
    near, far = (
        cc.design(cc.Problem([[1, 2, 3]], X, cc.Gaussian(0.01)), "central", tighten=False)
        for X in (triangle + cc.LpBall(3), (triangle + distance) + cc.LpBall(3))
    )
    assert far.risk_bound == pytest.approx(near.risk_bound, rel=1e-3)
