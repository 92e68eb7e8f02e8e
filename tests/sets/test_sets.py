"""Queries and cones, against tests/cases.json, CVXPY models and sampled points."""

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat import sets
from compat.sets import queries
from tests import cases
from tests.cases import B, a
from tests.trees import leaf, named_leaf, random_tree

V = B.T @ B


@pytest.mark.parametrize("case", cases.SYMMETRIC, ids=cases.name)
def test_symmetric_reference_sets(case):
    X = cases.build(case)
    assert X.support(a) == pytest.approx(case["support"], rel=1e-5)
    for solver in ("structured", "CLARABEL"):
        assert X.cone().bound(V, solver=solver) == pytest.approx(case["cone_bound"], rel=1e-5)


@pytest.mark.parametrize("case", cases.SHIFTED, ids=cases.name)
def test_shifted_reference_sets(case):
    X, least = cases.build(case), case["attained_symmetrized"]
    assert X.support(a) == pytest.approx(case["support"], rel=1e-5, abs=1e-8)
    assert X.cone().bound(V) >= case["attained"] * (1 - 1e-6)
    for Y in (X, X + 1000 * a):
        assert least * (1 - 1e-6) <= Y.symmetrized().cone().bound(V) <= 4 * least


BALL, SQUARE = cc.LpBall(4, 1.5), cc.Box([-1, 0, -2, 1], [1, 1, 0, 2])


def farthest(X, F, rng):
    """A large value of ‖Fx‖² at a point of X, by climbing from a few starts."""
    points = queries(X).extreme_points(rng.standard_normal((4, X.dim)))
    for _ in range(3):
        points = queries(X).extreme_points(points @ F.T @ F)
    return ((points @ F.T) ** 2).sum(axis=1).max()


@pytest.mark.parametrize("seed", range(50))
@pytest.mark.thinned(5)
def test_no_point_beats_the_cone(seed):
    rng = np.random.default_rng(seed)
    X, F = (
        random_tree(seed, 2 + seed % 3, leaf=leaf if seed < 30 else named_leaf),
        rng.standard_normal((2, 2 + seed % 3)),
    )
    for Y in (X, X.symmetrized()):
        found = farthest(Y, F, rng)
        plain, tight = (Y.cone(tighten=t).bound(F.T @ F) for t in (False, True))
        assert found * (1 - 1e-7) - 1e-12 <= tight <= plain * (1 + 1e-5) + 1e-12
        assert plain <= 6 * found or seed >= 30  # cuts count only as slabs, which may lose more


def test_symmetrisation_does_not_commute_with_a_hull():
    X = (cc.LpBall(2, radius=0.01) + [100, 0]) | (cc.LpBall(2, radius=0.01) + [102, 0])
    assert X.symmetrized().cone().bound(np.eye(2)) == pytest.approx(1.01**2, rel=1e-5)


def test_shifts_that_cancel_cost_nothing():
    X = (BALL + 1e3 * a) + (cc.LpBall(4, inf) - 1e3 * a)
    assert X.cone().bound(V) == pytest.approx((BALL + cc.LpBall(4, inf)).cone().bound(V), rel=1e-5)


def test_the_simplex_has_its_exact_cone():
    pairs = V.diagonal() + V.diagonal()[:, None] - 2 * V
    assert cc.Simplex(4).symmetrized().cone().bound(V) == pytest.approx(pairs.max() / 4, rel=1e-6)


@pytest.mark.parametrize("p", [1, 1.5, 3])
def test_the_absolute_norm_cone_generalises_the_lp_cone(p):
    X = cc.AbsoluteNormBall(cc.LpBall(4, p), cc.LpBall(4, max(p / 2, 1)))
    assert X.cone().bound(V) == pytest.approx(cc.LpBall(4, p).cone().bound(V), rel=1e-5)


def test_a_level_of_zero_flattens_an_ellitope():
    X = cc.Ellitope([np.diag([1, 0]), np.diag([0, 1])], cc.Box(0, [4, 0]))
    assert X.support([1, 1]) == pytest.approx(2)
    assert X.cone().bound(np.ones((2, 2))) == pytest.approx(4, rel=1e-6)


def test_unbounded_sets():
    X = cc.Ellipsoid([[1, 1], [1, 1]])
    assert X.support([[2, 2], [1, 0]]) == pytest.approx([2, inf])
    assert X.cone().bound([[3, 3], [3, 3]]) == pytest.approx(3, rel=1e-5)
    assert X.cone().bound(np.eye(2)) == inf
    assert [1e6, -1e6] in X
    assert X.project([3, 3]) == pytest.approx([0.5, 0.5], abs=1e-6)


@pytest.mark.parametrize("method", ["conic", "coordinate"])
@pytest.mark.parametrize(
    "X",
    [
        cc.Ellipsoid([[4, 4], [4, 4]]) + cc.LpBall(2, 1, 0.5),
        cc.Ellipsoid([[1, 1], [1, 1]]) | cc.LpBall(2, 1, 0.5),
        [[1, 1], [0, -1]] @ cc.Box([-1, -inf], [1, inf]),
    ],
)
def test_an_unbounded_operand_counts_in_context(X, method):
    """Each X is the slab abs(x₁ + x₂) ≤ 1, by way of an operand that is unbounded."""
    problem = cc.Problem([[0, 0]], X & cc.LpBall(2, 2, 50), cc.Gaussian(1), B=[[1, 1]])
    assert cc.design(problem, method).risk_bound == pytest.approx(2, rel=1e-4)


def test_an_operand_that_nothing_bounds_is_left_out_with_a_warning():
    slab = cc.Ellipsoid([[1, 1], [1, 1]])
    problem = cc.Problem([[0, 0]], (slab + slab) & cc.LpBall(2, inf, 5), cc.Gaussian(1), B=[[1, 1]])
    with pytest.warns(cc.CompatWarning, match="leaves out"):
        assert cc.design(problem).risk_bound == pytest.approx(20, rel=1e-5)


def test_a_long_sum():
    X = cc.minkowski_sum(*(cc.LpBall(3, 2, radius) for radius in np.arange(1, 41)))
    assert isinstance(X, sets.Sum)
    assert X.cone().bound(np.eye(3)) == pytest.approx(820**2, rel=1e-5)


def test_a_cone_in_the_callers_own_model():
    W = cp.Variable((2, 2), symmetric=True)
    constraints = cc.LpBall(2, inf).cone().constraints(W, 1)
    cp.Problem(cp.Maximize(cp.log_det(W)), constraints).solve(solver="CLARABEL")
    assert W.value == pytest.approx(np.eye(2) / 2, abs=1e-4)  # the circle through the corners


def test_a_bound_counts_what_factoring_v_rounds_away():
    x = np.array([1e8, -1e8])
    assert cc.Polytope([x, -x]).cone().bound([[1, 1], [1, 1 + 2.0**-50]]) >= 1e16 * 2.0**-50


def test_an_empty_operand_lends_a_hull_no_direction():
    with pytest.raises(cc.InputError, match="of a hull is empty"):
        (cc.LpBall(2) | cc.Polyhedron([[1, 0], [-1, 0]], -1)).support([0, 1])


def test_the_norm_that_is_evaluated_is_the_one_that_is_proved():
    lopsided = cc.Norm._stated(cc.LpBall(5) | cc.Polytope([[2, 0, 0, 0, 0]]))
    estimate = cc.design(
        cc.Problem([[0]], cc.LpBall(1), cc.Gaussian(1), B=np.eye(5, 1), loss=lopsided)
    )
    assert lopsided([2, 0, 0, 0, 0]) == pytest.approx(estimate.risk_bound, rel=1e-6)
    with pytest.raises(cc.InputError, match="symmetric"):
        cc.Norm(dual_ball=lopsided.dual_ball)
