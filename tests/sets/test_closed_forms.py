"""Queries that need no solver agree with CVXPY, and images keep their shape."""

import cvxpy as cp
import numpy as np
import pytest

import compat as cc
from compat.sets import queries
from compat.sets.geometry.queries import Queries

PROJECTED = [
    *(cc.LpBall(6, p, 1.5) for p in (1, 2, np.inf)),
    cc.GroupBall([[0, 4], [3], [5, 1, 2]], 2),
    cc.NuclearBall(2, 3, 2),
    cc.SpectralBall(3, 2, 0.5),
    cc.Simplex(6),
    cc.Monotone(6),
    cc.Monotone(6, increasing=False),
    cc.DensityMatrices(3),
    cc.DensityMatrices(2, complex=True),
    (-2 * cc.Simplex(3) + 1) * cc.Box(0, 1, 3).named("box"),
]


@pytest.fixture
def no_solver(monkeypatch):
    def forbid():
        monkeypatch.setattr(Queries, "offset", None)
        monkeypatch.setattr(Queries, "point_program", None)

    return forbid


@pytest.mark.parametrize("X", PROJECTED, ids=repr)
@pytest.mark.parametrize("size", [0.1, 3])
def test_projection_and_membership(X, size, no_solver):
    x, u = size * np.random.default_rng(0).standard_normal(X.dim), cp.Variable(X.dim)
    distance = cp.Problem(cp.Minimize(cp.norm(u - x)), X.constraints(u)).solve(cp.CLARABEL)
    no_solver()
    nearest = X.project(x)
    assert nearest == pytest.approx(u.value, abs=1e-3) or distance < 1e-6
    assert np.linalg.norm(nearest - x) == pytest.approx(distance, abs=1e-6)
    assert nearest in X
    assert nearest + 1e-9 * (x - nearest) in X
    assert (nearest + 1e-4 * (x - nearest) in X) == (distance < 1e-6)


@pytest.mark.parametrize(
    "X",
    [
        *PROJECTED[:5],
        cc.LpBall(6, 3) | cc.LpBall(6, 1.5, 2) + np.arange(6),
        PROJECTED[-1].symmetrized() + np.ones((6, 4)) @ cc.NuclearBall(2, 2),
        cc.Ellipsoid(np.eye(6) + 1),
        cc.Ellitope.from_factors(np.split(np.tri(6), [2]), cc.Box(0, [1, 4])),
    ],
    ids=repr,
)
def test_extreme_points(X):
    d = np.vstack([np.random.default_rng(0).standard_normal((3, 6)), np.ones(6), np.zeros(6)])
    points = cc.sets.as_node(X)._maximisers(d)
    assert np.vecdot(points, d) == pytest.approx(X.support(d))
    assert all(np.abs(queries(X).offset(point)).max() < 1e-6 for point in points)


def test_a_far_point_is_projected_without_cancellation():
    assert cc.Simplex(3).project([1e17, 0, 1e17]) == pytest.approx([0.5, 0, 0.5])
    assert cc.LpBall(2, 1, 0).project([3, -4]) == pytest.approx([0, 0])


def test_large_sets_need_no_solver(no_solver):
    no_solver()
    n = 5000
    rising = np.linspace(0, 1, n)
    assert rising in cc.Monotone(n)
    assert rising**2 - rising not in cc.Box(-1, 1, n) & cc.Monotone(n)
    assert cc.Monotone(n).project(-rising) == pytest.approx(np.full(n, -0.5))
    assert not queries(cc.Simplex(n) & cc.Monotone(n)).is_empty
    assert queries(cc.Nonnegative(n) & cc.Polyhedron(np.ones(n), 1)).is_compact
    assert not queries(cc.Nonnegative(n) & cc.TotalVariation(n, 1)).is_compact
    assert np.full(n, 1e-3) not in cc.Box(0, 1e9, n) & cc.Polyhedron(np.ones(n), 1)


def test_large_sets_are_told_bounded_or_not():
    n = 600
    assert queries(cc.Smooth(n, 1, 1) & cc.Box([0], [1]).on([0], n)).is_compact
    assert not queries(cc.Smooth(n, 1, 2) & cc.Box([0], [1]).on([0], n)).is_compact


def test_images_keep_their_shape():
    X, image = cc.Box(0, 1, 6) & cc.TotalVariation((2, 3), 1), np.full((2, 3), 0.5)
    assert image in X
    assert X.project(np.array([image, 4 * image])) == pytest.approx(np.array([image, 2 * image]))
    assert X.support(image) == pytest.approx(3)
    with pytest.raises(cc.InputError, match=r"the set has shape \(2, 3\)"):
        X.project(image.T)
    problem = cc.Problem(np.eye(6), X, cc.Gaussian(0.1), background=image)
    omega = problem.observe(image, 0)
    assert omega == pytest.approx(problem.observe(image.ravel(), 0))
    estimate = cc.design(problem)
    assert estimate.recover(omega.reshape(2, 3)) == pytest.approx(estimate.recover(omega))
    assert estimate.recover([omega.reshape(2, 3)] * 4).shape == (4, 6)
    gaps = np.ma.masked_array(omega, np.arange(6) == 4)
    results = [cc.fit(problem, data, reference=image) for data in (gaps, gaps.reshape(2, 3))]
    assert results[0].upper == pytest.approx(results[1].upper)


def test_region_means():
    rng = np.random.default_rng(0)
    labels, image = rng.choice([-1, 0, 2, 9], (5, 7)), rng.random((5, 7))
    means = [image[labels == label].mean() for label in (2, 9)]
    assert cc.region_means(labels) @ image.ravel() == pytest.approx(means)
    assert cc.region_means(labels == 9) @ image.ravel() == pytest.approx(means[1:])
    for bad, cause in (image, "whole numbers"), (0 * labels, "no region"):
        with pytest.raises(cc.InputError, match=cause):
            cc.region_means(bad)


def test_the_lower_bound_on_a_nuclear_ball_is_a_spectral_norm():
    """The data see nothing, so the farthest pair is that of the leading singular vectors."""
    b, X = np.random.default_rng(0).standard_normal((10, 20)), cc.NuclearBall(10, 20)
    bound = cc.lower_bound(cc.Problem(np.zeros((1, 200)), X, cc.Gaussian(1), B=b.ravel()))
    assert bound.value == pytest.approx(np.linalg.norm(b, 2), rel=1e-6)
    assert all(x in X for x in bound.signals)
