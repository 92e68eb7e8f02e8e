"""The nearest point of a polyhedron, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import compat as cc
from compat.sets import queries

N = 12
SETS = {
    "lipschitz simplex": cc.Simplex(N) & cc.Smooth(N, 0.02, order=1, p=np.inf),
    "monotone": cc.Monotone(N) & cc.Box(0, 1, N),
    "shifted": 3 * cc.Simplex(N) + np.arange(N),
    "cone": cc.Monotone(N),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("condition", [1, 1e3])
def test_the_nearest_point(name, condition):
    X, rng, u = SETS[name], np.random.default_rng(0), cp.Variable(N)
    metric = np.geomspace(1, condition, N)[:, None] * np.linalg.qr(rng.standard_normal((N, N))).Q
    target = rng.standard_normal(N)
    least = cp.Problem(cp.Minimize(cp.norm(metric @ (u - target))), X.constraints(u))
    point = queries(X).facets.nearest(metric, target)
    assert point in X
    assert np.linalg.norm(metric @ (point - target)) == pytest.approx(least.solve("CLARABEL"))


def test_a_singular_metric_gives_no_point():
    assert queries(cc.Simplex(3)).facets.nearest(np.zeros((3, 3)), np.ones(3)) is None


@pytest.mark.parametrize("X", [cc.LpBall(3), cc.LpBall(3, 1), cc.Simplex(1)], ids=repr)
def test_other_sets_have_no_facets(X):
    assert queries(X).facets is None
