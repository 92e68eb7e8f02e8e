"""The point of a central estimate uses the data, and stays near the whole confidence set."""

import itertools

import numpy as np
import pytest
from numpy import inf
from scipy.spatial import HalfspaceIntersection
from scipy.stats import norm

import compat as cc
from compat.sets import queries
from tests.benchmarks.central import least_error


def blur(m, n, width):
    return np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / width) ** 2))


def wave(n):
    return 0.5 + 0.3 * np.sin(np.linspace(0, 5, n))


DEAD = cc.Problem(np.eye(10)[:9], cc.Box(-1, 1, 10), cc.Gaussian(0.001), loss=inf)


def test_one_dead_channel():
    estimate, omega = cc.design(DEAD, "central"), np.full(9, 0.9)
    half = 0.001 * norm.isf(0.05 / 18)
    assert estimate.recover(omega) == pytest.approx([0.9] * 9 + [0], abs=1e-4)
    assert np.array(estimate.intervals(omega))[:, 0] == pytest.approx([0.9 - half, 0.9 + half])


@pytest.mark.parametrize("method", ["auto", "conic", "coordinate", "central"])
def test_a_useless_bound_is_warned_of(method):
    with pytest.warns(cc.CompatWarning, match="no better than with no data") as caught:
        cc.design(DEAD, method)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.filterwarnings("error")
def test_a_useful_bound_is_not():
    assert (
        cc.design(cc.Problem(DEAD.A, DEAD.signal, DEAD.noise, B=DEAD.A), "central").risk_bound
        < 0.01
    )


def test_a_blurred_ball():
    problem, x = cc.Problem(blur(24, 24, 0.1), cc.LpBall(24, 2, 3), cc.Gaussian(0.01)), wave(24)
    estimate = cc.design(problem, "central")
    assert estimate.risk_bound == pytest.approx(3)
    assert np.linalg.norm(estimate.recover(problem.observe(x, seed=0)) - x) < 0.25


def test_precise_data():
    A, x = blur(18, 9, 0.1), np.full(9, 0.5 / 9)
    X, noise = cc.LpBall(9, 1, 0.5) + cc.LpBall(9, 2, 0.1), cc.Gaussian((A @ x).max() / 1e6)
    estimate = cc.design(problem := cc.Problem(A, X, noise, loss=inf), "central")
    found = estimate.diagnose(omega := problem.observe(x, seed=0))
    assert np.abs(found.value - x).max() <= found.error_bound <= 1.001 * estimate.risk_bound
    assert np.ptp(estimate.intervals(omega), axis=0).max() <= 2.002 * estimate.risk_bound


USELESS = {
    "ball": (np.eye(16)[:-2], cc.LpBall(16, 2, 3), cc.Gaussian(0.01), [2, 3, inf]),
    "blur": (blur(16, 16, 0.15), cc.LpBall(16, 2, 3), cc.SubGaussian(0.01), [2, 3]),
    "sparse": (np.eye(16)[:-2], cc.LpBall(16, 1, 12), cc.Gaussian(0.01), [1, 2, inf]),
    "nuclear": (blur(16, 16, 0.15), cc.NuclearBall(4, 4, 4), cc.Gaussian(0.01), [2, 3]),
    "counts": (1e4 * np.eye(16)[:-2], cc.Simplex(16) * wave(16).sum(), cc.Poisson(), [1, inf]),
}


@pytest.mark.parametrize(
    ("name", "loss"), [(name, loss) for name in USELESS for loss in USELESS[name][-1]]
)
def test_as_accurate_as_the_default_where_the_data_cannot_lower_the_bound(name, loss):
    problem, x = cc.Problem(*USELESS[name][:3], loss=loss), wave(16)
    central, default = cc.design(problem, "central"), cc.design(problem)
    assert central.risk_bound == pytest.approx(central.prior_bound, rel=1e-3)
    omega = problem.observe([x] * 3, seed=0)
    ours, theirs = (np.median(problem.norm(e.recover(omega) - x)) for e in (central, default))
    assert ours <= 1.2 * theirs


@pytest.mark.parametrize("noise", [cc.Gaussian(30), cc.Poisson()])
def test_a_blurred_simplex_whose_signals_are_all_near_the_mode(noise):
    """The ellipsoid of its certificate is far larger than its confidence set."""
    x = 1000 * (np.exp(-(((np.arange(24) - 8) / 3) ** 2)) + 0.02)
    problem = cc.Problem(blur(24, 24, 0.11), x.sum() * cc.Simplex(24), noise)
    central, omega = cc.design(problem, "central"), problem.observe([x] * 3, seed=0)
    found = central.diagnose(omega)
    ours, theirs = (problem.norm(w - x) for w in (found.value, cc.design(problem).recover(omega)))
    assert np.median(ours) <= 1.2 * np.median(theirs)
    corners = queries(central.confidence_set(omega[0])).extreme_points(np.eye(24))
    assert problem.norm(corners - found.value[0]).max() <= found.error_bound[0]


@pytest.mark.parametrize("A", [np.eye(16)[:-2], np.random.default_rng(0).uniform(size=(8, 16))])
def test_in_a_box_no_estimator_with_the_same_bound_is_more_accurate(A):
    problem, x = cc.Problem(A, cc.Box(0, 1, 16), cc.Gaussian(0.01), loss=inf), wave(16)
    central = cc.design(problem, "central")
    error = np.median(cc.simulate(central, x, trials=5).errors)
    assert error == pytest.approx(least_error(problem, x, central.risk_bound), rel=0.01)


@pytest.mark.parametrize("tighten", [True, False])
@pytest.mark.parametrize("seed", range(40))
@pytest.mark.thinned(3)
def test_the_error_bound_holds_at_every_vertex_of_the_confidence_set(seed, tighten):
    """The polytope leaves out the joint test, so only its points that pass that one count."""
    rng, signs = np.random.default_rng(seed), np.array([*itertools.product([-1, 1], repeat=3)])
    G = [np.r_[np.eye(3), -np.eye(3)], signs][seed % 2]
    X = [cc.Box(1, 3, 3), cc.LpBall(3, 1) + 2][seed % 2]
    A, x = rng.uniform(0, 1, (1 + seed % 3, 3)) ** 4, 2 + rng.uniform(-1, 1, 3) / (1 + seed % 2 * 2)
    A, noise = (300 * A, cc.Poisson()) if seed % 7 < 2 else (A, cc.Gaussian(0.05))
    problem = cc.Problem(A, X, noise, loss=[1, 1.5, 2, 4, inf][seed % 5], epsilon=1e-3)
    estimate, omega = cc.design(problem, "central", tighten=tighten), problem.observe(x, rng)
    M, data = estimate.H.T @ A, omega @ estimate.H
    sides = np.c_[np.r_[G, M, -M], -np.r_[1 + 2 * G.sum(axis=1), 1 + data, 1 - data]]
    vertices = HalfspaceIntersection(sides, x).intersections
    points = x + np.linspace(0, 1, 200)[:, None, None] * (vertices - x)
    passes = np.linalg.norm((data - points @ M.T)[..., : estimate.certificate._joint], axis=2) <= 1
    found = estimate.diagnose(omega)
    assert problem.norm(points[passes] - found.value).max() <= found.error_bound * (1 + 1e-6)
    assert found.error_bound <= estimate.risk_bound


def test_one_row_under_a_norm_that_is_no_lp_ball():
    loss = cc.Norm(dual_ball=cc.Polyhedron([[1.0], [-1.0]], [10, 10]))
    A = [[1, 0.5], [0, 0.2]]
    problem = cc.Problem(A, cc.Box(0, 1, 2), cc.Gaussian(0.2), B=[1, 0], loss=loss)
    estimate = cc.design(problem, "central")
    for omega in problem.observe([[1, 0]] * 5, seed=0):
        found, ends = estimate.diagnose(omega), np.ravel(estimate.intervals(omega))
        assert 10 * np.abs(ends - found.value).max() <= found.error_bound * (1 + 1e-5)


def test_each_row_keeps_the_bound_of_its_shortest_interval():
    """The wide second row leaves the first much room to move towards a smooth mode."""
    n, B = 12, np.array([[1] + [0] * 11, [0] * 8 + [2.5] * 4])
    problem = cc.Problem(np.eye(n)[:-1], cc.Box(-1, 1, n), cc.Gaussian(0.5), B=B, loss=np.inf)
    estimate, x = cc.design(problem, "central"), np.eye(n)[0] / 2
    caps = estimate.certificate.proof["affine"]["caps"]
    for omega in problem.observe([x] * 5, seed=0):
        reach = np.abs(np.array(estimate.intervals(omega)) - estimate.recover(omega)).max(axis=0)
        assert (reach <= caps * (1 + 1e-5)).all()
