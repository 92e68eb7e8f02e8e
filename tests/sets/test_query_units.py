"""No query of a set depends on the units."""

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf
from scipy.optimize import isotonic_regression

import compat as cc
from tests.trees import leaf, named_leaf, random_tree

UNITS = (1e-13, 1e-6, 1e7, 1e13)


def entropy_at_least(level, dim):
    p = cp.Variable(dim)
    return cc.from_cvxpy(p, [cp.sum(p) == 1, cp.sum(cp.entr(p)) >= level])


@pytest.mark.parametrize("unit", [1e-100, 1e-9, 1, 1e9, 1e100])
def test_a_cone_takes_its_scale_from_the_point(unit):
    x = np.array([3, 2, 1]) * unit
    assert x not in cc.Monotone(3) and x[::-1] in cc.Monotone(3)
    assert -x not in cc.Nonnegative(3) and x in cc.Nonnegative(3)
    assert cc.Monotone(3).project(x) / unit == pytest.approx([2, 2, 2], abs=1e-5)


@pytest.mark.parametrize("cap", [1e-9, 1, 1e9])
def test_a_cone_does_not_take_the_scale_of_another_factor(cap):
    X, x = cc.Monotone(3) * cc.Box(0, cap, 1), np.array([3e-3, 2e-3, 1e-3, 2 * cap])
    assert [*x[:3], cap] not in X
    assert X.project(x) == pytest.approx([2e-3, 2e-3, 2e-3, cap], rel=1e-4, abs=0)


def test_a_projection_lies_in_the_cone_even_near_its_apex():
    X, rng = cc.Nonnegative(4) & cc.Monotone(4), np.random.default_rng(0)
    for last in (-1, 0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3, 1):
        x = np.r_[-rng.random(3), last]
        assert (nearest := X.project(x)) in X
        assert nearest == pytest.approx(np.maximum(isotonic_regression(x).x, 0), abs=1e-5)


@pytest.mark.parametrize("factor", [1e-12, 1, 1e9, 1e12])
def test_a_scaled_set_from_cvxpy(factor):
    """The other three probabilities are equal at the maximum, which leaves one equation."""
    top = (factor * entropy_at_least(1.2, 4)).support([1 / factor, 0, 0, 0])
    assert -top * np.log(top) - (1 - top) * np.log((1 - top) / 3) == pytest.approx(1.2, abs=1e-6)
    assert top == pytest.approx(0.536, abs=1e-3)


def bounded_set(rng, dim):
    if rng.random() < 0.25:
        return entropy_at_least(0.8 * np.log(dim), dim) - np.full(dim, 1 / dim)
    return random_tree(int(rng.integers(1000)), dim, 1, leaf=rng.choice([leaf, named_leaf]))


def unbounded_set(rng, dim):
    x, M = cp.Variable(dim), rng.standard_normal((dim - 1, dim))
    cones = [cc.Monotone(dim), cc.Polyhedron(M, 0), cc.from_cvxpy(x, [cp.norm(x[1:]) <= x[0]])]
    cone = cones[rng.integers(3)]
    sets = [cone, cone + cc.LpBall(dim), cone + M[0], cc.LpBall(dim - 1, 1).preimage(M)]
    sets += [cc.from_cvxpy(x, [cp.sum(cp.exp(x)) <= dim + 1]), cone | cc.LpBall(dim, inf)]
    return sets[rng.integers(len(sets))]


def in_units(X, unit, spelling):
    eye = np.eye(X.dim)
    return [unit * X, X.image(unit * eye), X.preimage(eye / unit)][spelling % 3]


@pytest.mark.parametrize("kind", [bounded_set, unbounded_set])
@pytest.mark.parametrize("seed", range(36))
@pytest.mark.thinned(5)
def test_a_change_of_units_changes_no_query(seed, kind):
    rng, dim, unit = np.random.default_rng(seed), 2 + seed % 2, UNITS[seed // 3 % 4]
    X, points = kind(rng, dim), 2 * rng.standard_normal((4, dim))
    Y, nearest = in_units(X, unit, seed), X.project(points)
    assert Y.project(unit * points) / unit == pytest.approx(nearest, abs=2e-3)
    assert Y.support(points / unit) == pytest.approx(X.support(points), abs=1e-5)
    for x, y in zip(points, nearest, strict=True):
        assert Y.project(unit * x) in Y
        if np.abs(x - y).max() > 0.01:
            assert unit * (y + 0.1 * (x - y)) not in Y
            speck = cc.LpBall(dim, 3, 1e-4 * unit) + unit * x
            assert cc.is_subset(speck, Y) is cc.is_subset(speck / unit, X)
    if kind is bounded_set:
        assert all(x in X for x in cc.sample(Y, 3) / unit)
        plain, other = (
            cc.design(cc.Problem(np.tri(dim) / c, Z, cc.Gaussian(0.1)), "central").risk_bound / c
            for Z, c in ((X, 1), (Y, unit))
        )
        assert other == pytest.approx(plain, rel=0.01)
    else:
        with pytest.raises(cc.InputError, match="unbounded"):
            cc.sample(Y, 1)


@pytest.mark.parametrize("distance", [1e5, 1e8])
@pytest.mark.parametrize("seed", range(4))
def test_an_unbounded_set_may_lie_far_away(seed, distance):
    rng = np.random.default_rng(seed)
    X = cc.Box([-0.5, -inf, -0.5], [inf, 0.7, 0.7]) + cc.LpBall(3)
    x, shift = np.array([-3, 3, 0]) + rng.random(3), distance * rng.standard_normal(3)
    corner = np.clip(x, [-0.5, -inf, -0.5], [inf, 0.7, 0.7])
    normal = (x - corner) / np.linalg.norm(x - corner)
    assert (X + shift).project(x + shift) - shift == pytest.approx(corner + normal, abs=1e-4)
    assert shift + corner + 1.001 * normal not in X + shift


def test_a_cylinder_has_no_support_along_its_axes():
    rng = np.random.default_rng(0)
    for _ in range(4):
        X = cc.LpBall(4).preimage(rng.standard_normal((4, 16))) + np.ones(16)
        assert (X.support(rng.standard_normal((15, 16))) == inf).all()
