"""Queries and cones of sets, against known values, CVXPY models and sampled points."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat import sets
from compat.sets.leaves import Anything
from compat.sets.maps import Moved
from tests import cases
from tests.cases import ARRAYS, B, a
from tests.trees import random_tree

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
ONE_OF_EACH = [
    BALL,
    SQUARE,
    cc.Polytope(ARRAYS["Wide"].T),
    cc.Simplex(4),
    cc.Polyhedron(np.vstack([-np.eye(4), np.ones(4)]), 1),
    cc.Ellipsoid(ARRAYS["Q"]),
    cc.Ellitope([ARRAYS[name] for name in ("R1", "R2", "R3")], cc.Simplex(3)),
    cc.Spectratope([ARRAYS["S1"], ARRAYS["S2"]], cc.Polyhedron([[1, 2]], 1)),
    cc.SpectralBall(2, 2, 3),
    cc.AbsoluteNormBall(cc.Polytope(abs(ARRAYS["Wide"].T)), cc.LpBall(4, 1, 2)),
    2 * BALL & SQUARE,
    BALL | SQUARE,
    BALL + SQUARE,
    cc.LpBall(1) * cc.Simplex(3),
    ARRAYS["Tall"] @ cc.Box([0, 1], [1, 3]),
    SQUARE.preimage(ARRAYS["Square"]),
    -2 * SQUARE,
    BALL + a,
    (BALL | SQUARE).symmetrized(),
    SQUARE.named("square"),
]


def test_every_node_class_is_visited():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    abstract = {"ConvexSet", "DefinedSet", "Associative", "Leveled"}
    ours = {k for k in descendants(cc.ConvexSet) if k.__module__.startswith("compat.sets.")}
    concrete = {k for k in ours if k.__name__ not in {*abstract, "Increasing"}} - {Moved, Anything}
    assert concrete == set(map(type, ONE_OF_EACH))


@pytest.mark.parametrize("X", ONE_OF_EACH, ids=lambda X: type(X).__name__)
def test_contract(X, tmp_path):
    for twin in (pickle.loads(pickle.dumps(X)), copy.deepcopy(X), X._map(lambda field: field)):
        assert twin == X
        assert hash(twin) == hash(X)
    assert sum(X == other for other in ONE_OF_EACH) == 1
    with pytest.raises(AttributeError):
        X.dim = 5

    x = cp.Variable(4)
    top = cp.Problem(cp.Maximize(a @ x), X.constraints(x)).solve(solver="CLARABEL")
    assert X.support(a) == pytest.approx(top, abs=1e-6)
    assert X.symmetrized().support(a) == pytest.approx((X.support(a) + X.support(-a)) / 2, abs=1e-7)

    # The nearest point is the one at which the normal supports the set.
    far = 10 * a
    nearest = X.project(far)
    assert nearest in X
    assert nearest + 1e-4 * (far - nearest) not in X
    assert X.support(far - nearest) == pytest.approx((far - nearest) @ nearest, abs=1e-5)

    tau = cp.Variable()
    least = cp.Problem(cp.Minimize(tau), X.cone().constraints(V, tau)).solve(solver="CLARABEL")
    assert X.cone().bound(V) == pytest.approx(least, rel=1e-5)
    assert ((cc.sample(X, 30) @ B.T) ** 2).sum(axis=1).max() <= least * (1 + 1e-6)

    cc.design(cc.Problem(cases.A, X, cc.Gaussian(0.1)), tighten=False).save(tmp_path / "a.npz")
    assert cc.load(tmp_path / "a.npz").problem.signal == X


def farthest(X, F, rng):
    """A large value of ‖Fx‖² at a point of X, by climbing from a few starts."""
    points = X._geometry.extreme_points(rng.standard_normal((4, X.dim)))
    for _ in range(3):
        points = X._geometry.extreme_points(points @ F.T @ F)
    return ((points @ F.T) ** 2).sum(axis=1).max()


@pytest.mark.parametrize("seed", range(30))
def test_no_point_beats_the_cone(seed):
    rng = np.random.default_rng(seed)
    X, F = random_tree(seed, dim=2 + seed % 3), rng.standard_normal((2, 2 + seed % 3))
    for Y in (X, X.symmetrized()):
        found = farthest(Y, F, rng)
        assert found * (1 - 1e-7) <= Y.cone().bound(F.T @ F) <= 6 * found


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
