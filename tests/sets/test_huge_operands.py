"""Operands far larger than their set. The right answer is that of an equal set without them."""

import numpy as np
import pytest
from numpy import inf
from scipy.stats import norm

import compat as cc
from compat.solvers import vector_methods
from tests.trees import idle, random_tree


@pytest.mark.parametrize("cap", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.thinned(3)
def test_a_huge_flat_operand_moves_nothing(cap):
    rng = np.random.default_rng(1)
    M, A = rng.random((8, 3)), rng.normal(size=(3, 8))
    small, huge = (
        cc.design(cc.Problem(A, (M @ cc.Box([0] * 3, top)) & cc.LpBall(8, inf), cc.Gaussian(0.001)))
        for top in (10, cap)
    )
    x = M @ [0.3, 0, 0.2]
    omega = small.problem.observe(x, 0)
    assert np.linalg.norm(huge.recover(omega) - x) < 0.001
    assert huge.recover(omega) == pytest.approx(small.recover(omega), abs=1e-5)
    assert huge.risk_bound == pytest.approx(small.risk_bound, rel=0.01)


@pytest.mark.parametrize("length", [1e4, 1e10, 1e12])
def test_a_long_segment_is_thin(length):
    X = cc.Polytope([[-length, -length], [length, length]]) & cc.LpBall(2, inf)
    assert [0.5, 0.5] in X
    assert [0.5, 0.50001] not in X
    assert X.support([1, -1]) == pytest.approx(0, abs=1e-7)
    found = cc.lower_bound(cc.Problem([[1, 0]], X, cc.Gaussian(0.001))).value
    assert 0.999 <= found / (0.001 * norm.ppf(0.95) * np.sqrt(2)) <= 1


def test_a_flat_coordinate_does_not_take_the_size_of_a_huge_operand():
    M, d = np.array([[0, 0], [0, -1], [4, -1]]), np.random.default_rng(0).standard_normal((4, 3))
    X = random_tree(6, 3, 1, False) + cc.LpBall(3, 2, 0.3)
    small, huge = (X & M @ cc.Box([0, 0], top) for top in (200, 1e9))
    assert huge.support(d) == pytest.approx(small.support(d), abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.thinned(7)
def test_idle_operands_move_nothing(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    X = random_tree(seed, dim, 1 + seed % 2)
    Y, d = X & idle(rng, X, 10.0 ** (3 + seed % 10)), rng.standard_normal((4, dim))
    size = max((X.support(d) + X.support(-d)).max(), 1e-3)
    assert Y.support(d) == pytest.approx(X.support(d), abs=1e-6 * size)
    A, noise = rng.standard_normal((dim, dim)), cc.Gaussian(0.01 * size)
    plain, padded = (cc.design(cc.Problem(A, each, noise)) for each in (X, Y))
    assert padded.risk_bound == pytest.approx(plain.risk_bound, rel=0.01, abs=1e-7)
    omega = plain.problem.observe(X.project(100 * d), rng)
    assert all(u in X for u in padded.diagnose(omega).signal)
    lower = cc.lower_bound(padded.problem)
    assert all(x in X for x in lower.signals)
    assert lower.value <= min(plain.risk_bound, padded.risk_bound, padded.prior_bound)


@pytest.mark.parametrize("status", ["Solved", "AlmostSolved"])
def test_a_point_outside_the_set_is_never_returned(status, monkeypatch):
    X, solve = cc.LpBall(2) & cc.LpBall(2, 1, 1.2), vector_methods._clarabel
    estimate = cc.design(cc.Problem(np.eye(2), X, cc.Gaussian(0.1)))

    def lying(*arguments):
        result = solve(*arguments)
        fields = {name: getattr(result, name) for name in dir(result) if name[0] != "_"}
        return type("Result", (), fields | {"status": status, "x": np.add(result.x, 0.001)})

    monkeypatch.setattr(vector_methods, "_clarabel", lying)
    for query in (lambda: estimate.recover([1.1, 0.3]), lambda: X.support([1, 1])):
        with pytest.raises(cc.SolverError):
            query()


_DIAMOND = cc.Polyhedron([[1, 1], [1, -1], [-1, 1], [-1, -1]], 1)

FOLD = np.array([[1, -1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    "X",
    [
        cc.LpBall(2, radius=1e15) & _DIAMOND,
        cc.Box([0, 0], 1e12) & cc.Polyhedron([[1, 1]], 1),
        FOLD @ (cc.LpBall(3, inf, 1e12) & cc.LpBall(2).preimage(FOLD)),
        cc.LpBall(2) & 1e9 * (cc.Polytope([[1, 1], [-1, -1]]) + cc.LpBall(2, 2, 0.1)),
    ],
)
def test_a_huge_idle_operand(X):
    assert X.support([1, 0]) == pytest.approx(1)
    assert [0.8, 0.8] not in X
    estimate = cc.design(cc.Problem(np.eye(2), X, cc.Gaussian(0.01)))
    assert estimate.risk_bound < 0.064
    assert estimate.recover([1, 0]) == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize("R", [1e3, 1e5, 1e7, 1e10, 1e12])
def test_a_hull_with_a_far_operand(R):
    """It is the triangle abs(x₂) ≤ x₁/2, x₁ ≤ 1."""
    X = cc.LpBall(2, inf) & (cc.Polytope([[0, 0]]) | cc.Box([R, -R / 2], [2 * R, R / 2]))
    assert [0, 1] not in X
    assert X.support([0, 1]) == pytest.approx(0.5)
    assert X.project([0, 1]) == pytest.approx([0.4, 0.2], abs=1e-5)
    problem = cc.Problem(np.eye(2), X, cc.Gaussian(10), B=[[0, 1]])
    assert 0.499 < cc.lower_bound(problem).value <= 0.5


def test_a_large_coordinate_excuses_no_other():
    for X in cc.LpBall(2) * cc.Box([1e12], [1e12 + 1]), cc.Ellipsoid(np.diag([1, 1, 0])):
        assert [0.7, 0.7, 1e12] in X
        assert [0.72, 0.72, 1e12] not in X


def test_membership_needs_no_accurate_optimum():
    x = np.random.default_rng(0).standard_normal((8, 100))[6] * 0.02
    assert x not in cc.LpBall(100, 1.1) & cc.LpBall(100, 4, 0.3)


@pytest.mark.parametrize("size", [1, 1e8, 1e9, 1e10, 1e30])
def test_a_far_point_is_projected_on_an_unbounded_set(size):
    y, a = size * np.array([-1, 3, 2, 4]), np.array([1, 2, 0, -1])
    cases = [
        (cc.Nonnegative(4) & cc.Monotone(4), size * np.array([0, 2.5, 2.5, 4])),
        (cc.AffineSubspace([a], 1), y - a * (a @ y - 1) / 6),
        (cc.Polyhedron([a], -1), y - a * (a @ y + 1) / 6),
        (cc.Polyhedron([[0, 1, 0, 0]], 1), np.where(y == y[1], 1, y)),
    ]
    for X, nearest in cases:
        assert X.project(y) == pytest.approx(nearest, abs=1e-4 * size)
    assert (cc.Nonnegative(4).project(y) == np.maximum(y, 0)).all()
