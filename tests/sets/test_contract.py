"""What every class of set must do."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import compat as cc
from compat.sets import as_node, queries, walk
from compat.sets.conic_cuts import StandardCone
from compat.sets.maps import Moved
from compat.sets.operations import Anything
from tests import cases
from tests.cases import ARRAYS, B, a

V = B.T @ B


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
    cc.GroupBall([[0, 3], [2], [1]], 2),
    cc.NuclearBall(2, 2, 2),
    cc.DensityMatrices(2),
    cc.CorrelationMatrices(2),
    cc.DensityMatrices(2, complex=True),
    cc.Spectrahedron(np.eye(3), cc.real_to_hermitian(np.eye(9)[[1, 2, 3, 5]])),
    (cc.LpBall(3, 1) * cc.Simplex(3) & cc.LpBall(6))[[4, 0, 1, 3]],
    cc.Spectrahedron(
        np.eye(3), [M + M.T for M in np.eye(9)[[1, 2, 5]].reshape(3, 3, 3)] + [np.diag([1, 0, -1])]
    ),
]
UNBOUNDED = [cc.Nonnegative(4), cc.Monotone(4), cc.ConvexSequence(4), cc.Smooth(4, 0.5)]
UNBOUNDED += [cc.TotalVariation((2, 2), 1, True), StandardCone("second_order", 4)]
UNBOUNDED += [cc.Monotone((2, 2)), cc.AffineSubspace(np.tri(4)[[1, 3, 3]], [1, 2, 2])]
UNBOUNDED += [cc.LpBall(2, 1).on([3, 0], 4)]


def test_every_node_class_is_visited():
    def descendants(kind):
        return {kind}.union(*map(descendants, kind.__subclasses__()))

    abstract = {
        "ConvexSet",
        "DefinedSet",
        "Node",
        "Operation",
        "Associative",
        "Leveled",
        "NormBall",
    }
    ours = {k for k in descendants(cc.ConvexSet) if k.__module__.startswith("compat.sets.")}
    concrete = {k for k in ours if k.__name__ not in {*abstract, "Increasing"}} - {Moved, Anything}
    assert concrete == set(map(type, ONE_OF_EACH + UNBOUNDED))


@pytest.mark.parametrize("X", ONE_OF_EACH, ids=lambda X: type(X).__name__)
def test_contract(X, tmp_path):
    assert sum(X == other for other in ONE_OF_EACH) == 1
    check(X, tmp_path)


@pytest.mark.parametrize("X", UNBOUNDED, ids=lambda X: type(X).__name__)
def test_contract_inside_a_box(X, tmp_path):
    check(X & cc.Box([0, -1, -1, 0], 2), tmp_path)


def check_traits(X):
    """Whatever a node declares is true of the points that its membership rule allows."""
    node, d = as_node(X), np.random.default_rng(0).standard_normal((8, X.dim))
    d = np.vstack([d, -d])
    top, (bound, _) = queries(X).point_program.support(d)[0], node._support_bound(d)
    assert (bound >= top - 1e-6).all()
    assert not node._has_exact_support or bound == pytest.approx(top, abs=1e-6)
    assert not node._is_symmetric or top[:8] == pytest.approx(top[8:], abs=1e-6)
    assert not node._holds_origin or (top >= -1e-6).all()
    cloud = cc.sample(X, 20) * np.random.default_rng(0).uniform(0.5, 1.5, (20, X.dim))
    assert all(x in X for x in cloud[node._evidently_holds(cloud)])
    points, slabs = queries(X).extreme_points(d), node._outer_slabs
    assert (slabs.lower - 1e-6 <= points @ slabs.G.T).all()
    assert (points @ slabs.G.T <= slabs.upper + 1e-6).all()
    if all(each._is_separable for each in walk(X)):
        mirrored = X.symmetrized().support([d[0], np.abs(d[0])])
        assert mirrored[0] == pytest.approx(mirrored[1], abs=1e-6)


def check(X, tmp_path):
    """The contract, for a bounded set in four dimensions."""
    check_traits(X)
    for twin in (pickle.loads(pickle.dumps(X)), copy.deepcopy(X), X._map(lambda field: field)):
        assert twin == X
        assert hash(twin) == hash(X)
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

    for method in ("conic", "coordinate"):
        problem = cc.Problem(cases.A, X, cc.Gaussian(0.1))
        cc.design(problem, method, tighten=False).save(tmp_path / "a.npz")
        assert cc.load(tmp_path / "a.npz").problem.signal == X
