"""Answers are for the set that was written, however nearly degenerate it is."""

import numpy as np
import pytest
import sympy
from numpy import inf

import compat as cc
from compat.sets import queries
from tests.trees import named_leaf, random_problem

DISC, Q = cc.LpBall(2), np.array([[2.0, 1], [1, 3]])
OVAL, STRIP = cc.Ellipsoid(Q), cc.Ellipsoid([[1, 1], [1, 1]])
RADIUS = sympy.Symbol("r", positive=True)


@pytest.mark.parametrize(
    ("X", "Y", "truth"),
    [
        (cc.Ellipsoid(2 * np.eye(2)), cc.LpBall(2, 1), True),
        (cc.Polytope([[1 + 1e-9, 0]]), STRIP, False),
        (cc.Polytope([[3e17, -1e17]]), cc.Ellipsoid([[1, 3], [3, 9]]), True),
        (cc.Ellipsoid([[1, 3], [3, 9]]), cc.Polyhedron([[1, 3]], 2), True),
        (OVAL, cc.Ellipsoid(np.nextafter(Q, 9)), False),
        (cc.Ellipsoid([[2]]), cc.Ellipsoid([[np.nextafter(2, 3)]]), False),
        (cc.Ellitope.from_factors([OVAL.factor]), OVAL, False),
        (
            cc.Polytope([[1 + 1e-9, 0]]),
            cc.Ellitope([np.ones((2, 2))], cc.LpBall(1, 2, RADIUS)).subs(RADIUS, 1),
            False,
        ),
    ],
)
def test_rounded_factors_decide_no_inclusion(X, Y, truth):
    assert cc.is_subset(X, Y) in (truth, None)


@pytest.mark.parametrize(
    ("X", "Y", "truth"),
    [
        (OVAL, cc.Ellipsoid(Q), True),
        (OVAL & cc.LpBall(2, 2, RADIUS), OVAL, True),
        (OVAL, cc.Ellipsoid(1.1 * Q), False),
        (STRIP, 2 * STRIP, True),
        (2 * STRIP, STRIP, False),
        (cc.Polytope([[0.99, 0]]), STRIP, True),
        (cc.Nonnegative(2), STRIP, False),
        (STRIP & 9 * DISC, cc.Polyhedron([[1, 1]], 1.1), True),
        (DISC, cc.Ellipsoid(np.diag([1, 0.5])), True),
        (cc.Ellipsoid(np.diag([1, 2])), DISC, True),
        (0.1 * DISC, cc.Ellitope([Q, np.ones((2, 2))], cc.LpBall(2, 1)), True),
    ],
)
def test_rounded_factors_leave_clear_cases_decided(X, Y, truth):
    assert cc.is_subset(X, Y) is truth


@pytest.mark.parametrize("r", [1e-300, 1e-160, 1e160, 1e300])
def test_inclusion_at_the_ends_of_the_floats(r):
    ball = cc.LpBall(2, 2, r)
    assert cc.is_subset(ball, cc.LpBall(2, 1, r)) is False
    assert cc.is_subset(ball + [r, 0], cc.LpBall(2, 3, 2.1 * r)) in (True, None)
    assert cc.is_subset(r * cc.Simplex(2) | ball, r * OVAL) in (False, None)


def lower_bound(X, sigma=0.1, **options):
    return cc.lower_bound(cc.Problem(np.eye(X.dim), X, cc.Gaussian(sigma), **options)).value


@pytest.mark.parametrize("R", [1, 1e6, 1e9])
def test_one_signal_has_no_risk(R):
    right, left = cc.LpBall(2, 2, R) + [R, 0], cc.LpBall(2, 2, R) - [R, 0]
    wedge = cc.Polyhedron([[0, -1], [-1e-9, 1], [1, 0]], 0) & R * cc.LpBall(2, inf)
    tangent = right & cc.Box([0, -R], [0, R])
    for X in (right & left, (right & left).symmetrized(), tangent, wedge):
        assert lower_bound(X) == 0


def test_degenerate_sets_keep_their_lower_bounds():
    """Under so much noise the bound is half the diameter."""
    point = (DISC + [1, 0]) & (DISC - [1, 0])
    lens = (DISC + [1 - 1e-6, 0]) & (DISC - [1 - 1e-6, 0])
    edge = cc.Polyhedron([[1, 1], [-1, -1]], [1, -1]) & cc.Box([0, 0], 1)
    cases = (point * cc.Box([0], 1), 0.5), (lens, np.sqrt(2e-6 - 1e-12)), (edge, np.sqrt(0.5))
    for X, truth in cases:
        assert 0.99 * truth <= lower_bound(X, 100) <= truth


def test_the_lower_bound_is_for_the_form_and_not_its_factor():
    """The factor of this singular form is shrunk visibly. On both sets, Bx runs from −1 to 1."""
    long, short = np.array([1, -1, 0]) * 2.0**-17, np.ones(3)
    X = cc.Ellipsoid(np.outer(long, long) + np.outer(short, short)) & cc.LpBall(3, 2, 2.0**18)
    assert 0.99 <= lower_bound(X, 1e9, B=[long]) <= 1
    assert 1 - 1e-6 <= lower_bound(STRIP & 9 * DISC, 100, B=[[1, 1]]) <= 1


def test_points_on_the_boundary_are_in_the_set():
    X = cc.LpBall(1, 1, 2) * cc.NuclearBall(1, 2, 0.65)
    points = queries(X).extreme_points(np.random.default_rng(0).standard_normal((60, 3)))
    assert all(x in X for x in points * (1 - 1e-8))
    for seed in (1, 6, 11):
        A = np.random.default_rng(seed).standard_normal((3, 3))
        problem = cc.Problem(A, X, cc.Gaussian(0.5), loss=inf)
        assert 0.5 < cc.lower_bound(problem).value <= 2


def test_a_hull_that_no_slab_bounds_finds_its_scale():
    X = random_problem(38, named_leaf).signal
    assert X.support(-np.eye(4)) == pytest.approx(-10, abs=1e-2)


@pytest.mark.parametrize("n", [12, 20, 30])
def test_the_rule_of_a_polytope_is_exact_on_nearly_dependent_vertices(n):
    X = cc.Polytope(np.vander(np.linspace(0, 1, 40), n, increasing=True))
    assert 1 <= X.cone().bound(np.eye(n)) / n <= 1 + 1e-5
    assert 1 <= X.symmetrized().cone().bound(np.eye(n)) / ((n - 1) / 4) <= 1 + 1e-5


@pytest.mark.parametrize(
    "method",
    ["central", *(pytest.param(m, marks=pytest.mark.slow) for m in ("conic", "coordinate"))],
)
def test_a_polytope_of_curves(method):
    curves = np.exp(-np.outer(np.r_[0, np.geomspace(0.1, 100, 40)], np.linspace(0, 1, 24)))
    direct, mixed = (
        cc.design(cc.Problem(np.eye(24)[:12], X, cc.Gaussian(0.01)), method).risk_bound
        for X in (cc.Polytope(curves), curves.T @ cc.Simplex(41))
    )
    assert direct == pytest.approx(mixed, rel=1e-3)
