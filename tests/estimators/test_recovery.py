"""What H keeps of the data, the point that is recovered, and the warnings beside it."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf
from scipy.stats import norm

import compat as cc

BLUR = np.exp(-((np.arange(20)[:, None] - np.arange(20)) ** 2) / 8)
BLUR /= BLUR.sum(0)


@pytest.mark.parametrize("method", ["auto", "conic", "coordinate"])
def test_a_useless_bound_keeps_the_data(method):
    estimate = cc.design(cc.Problem(BLUR, cc.Box(np.zeros(20), 1000), cc.Poisson()), method)
    counts = np.round(BLUR @ np.full(20, 300.0))
    [lower], [upper] = estimate.intervals(counts, np.ones(20))
    assert 5600 < lower < 6000 < upper < 6400  # the total has a standard deviation of 77
    assert not estimate.diagnose(counts + 1e6 * np.eye(20)[5]).consistent
    assert "no better than with no data" in repr(estimate)


def test_a_useful_bound_keeps_the_data_cheaply():
    problem = cc.Problem(np.eye(5), cc.LpBall(5, inf), cc.Gaussian(0.01), B=np.eye(1, 5))
    estimate = cc.design(problem, "coordinate")
    assert 1 <= estimate.risk_bound / (0.02 * norm.ppf(0.975)) <= 1.01
    assert np.ptp(estimate.intervals(np.zeros(5), np.eye(5)), axis=0).max() < 0.08
    assert not estimate.diagnose([0, 0, 0, 0, 2]).consistent
    assert "no better" not in repr(estimate)


def test_the_mean_of_low_counts():
    estimate = cc.design(cc.Problem(np.ones((100, 1)), cc.Box([0], [100]), cc.Poisson()))
    assert estimate.recover(np.tile([0, 1, 2, 1, 0, 0, 3, 1, 0, 2], 10)) == pytest.approx(1, 1e-3)


@pytest.mark.parametrize("tighten", [False, True])
@pytest.mark.parametrize(("level", "cap"), [(1, 10), (1, 1000), (10, 100)])
@pytest.mark.thinned(3)
def test_counts_are_unbiased_and_their_intervals_cover(level, cap, tighten):
    problem = cc.Problem(BLUR, cc.Box(np.zeros(20), cap), cc.Poisson(), B=np.ones(20))
    estimate = cc.design(problem, tighten=tighten)
    counts = problem.observe(np.full((30, 20), level), seed=0)
    found, (lower, upper) = estimate.recover(counts), estimate.intervals(counts)
    totals = counts.sum(axis=1)
    assert ((lower <= 20 * level) & (20 * level <= upper)).mean() >= 0.9
    assert (
        np.abs(np.c_[lower, upper] - totals[:, None]) <= 5 * np.sqrt(totals[:, None]) + 15
    ).all()
    if tighten:
        assert found.mean() == pytest.approx(totals.mean(), rel=0.02)


def test_rejections_are_told_once_and_never_by_a_simulation():
    estimate = cc.design(cc.Problem(np.eye(4), cc.LpBall(4, inf), cc.Gaussian(0.1), epsilon=0.9))
    with pytest.warns(cc.CompatWarning, match="reject the model in 2 of 3 rows") as caught:
        estimate.recover([[100] * 4, [0] * 4, [-100] * 4])
    assert [each.filename for each in caught] == [__file__]
    omega = estimate.problem.observe(np.ones((40, 4)), 0)
    assert not estimate.diagnose(omega).consistent.all()
    with warnings.catch_warnings(action="error"):
        cc.simulate(estimate, np.ones(4), trials=40, seed=0)


def test_counts_that_are_not_whole():
    estimate = cc.design(cc.Problem([[1]], cc.Box([0], [100]), cc.Poisson()))
    with pytest.warns(cc.CompatWarning, match=r"2.5.*whole numbers"):
        estimate.recover([2.5])


def test_high_counts_beside_empty_channels():
    t, spikes = np.linspace(0, 1, 50), np.eye(50)
    K = np.exp(-(((t[:, None] - t) / 0.05) ** 2))
    problem = cc.Problem(
        1e8 * K / K.sum(0), cc.Simplex(50), cc.Poisson(), B=spikes[::10], loss=np.inf
    )
    x = (spikes[10] + spikes[30]) / 2
    found = cc.design(problem, "coordinate").recover(problem.observe([x] * 3, seed=0))
    assert np.abs(found - x[::10]).max() < 5e-4  # the counts fix each spike to about 1e-4


@pytest.mark.parametrize("method", ["conic", "central"])
@pytest.mark.parametrize("noise", [cc.Gaussian(3), cc.Poisson()])
def test_intervals_are_the_ranges_that_cvxpy_finds(noise, method):
    """The estimate first serves a distant observation, of which it must keep nothing."""
    A, F = BLUR[:, ::5], np.array([[1, 1, 0, 0], [0, 1, -2, 0.0]])
    estimate = cc.design(cc.Problem(A, cc.Box([0] * 4, 900) & cc.Monotone(4), noise), method)
    omega, H, joint = (
        estimate.problem.observe([200, 300, 600, 700], 0),
        estimate.H,
        estimate.certificate._joint,
    )
    estimate.intervals(estimate.problem.observe([10, 10, 20, 30], 0), F)
    u = cp.Variable(4)
    r = H.T @ (omega - A @ u)
    constraints = [
        u >= 0,
        u <= 900,
        cp.diff(u) >= 0,
        cp.abs(r) <= 1,
        *([cp.norm(r[:joint]) <= 1] if joint else []),
    ]
    if noise == cc.Poisson():  # Bernstein's threshold, with the variance at u
        t = np.log(2 / estimate.certificate._tails)
        jump = t * np.abs(H[:, joint:]).max(axis=0) / 3
        variances = cp.multiply(2 * t, H[:, joint:].T ** 2 @ A @ u)
        constraints.append(cp.abs(r[joint:]) <= jump + cp.sqrt(jump**2 + variances))
    exact = [
        [cp.Problem(goal(f @ u), constraints).solve("CLARABEL") for f in F]
        for goal in (cp.Minimize, cp.Maximize)
    ]
    assert np.array(estimate.intervals(omega, F)) == pytest.approx(np.array(exact), abs=1e-3)


def test_data_far_from_a_set_with_little_noise():
    estimate = cc.design(cc.Problem(np.tri(4), cc.Box([0] * 4, 1), cc.Gaussian(1e-7)), "central")
    diagnosis = estimate.diagnose(np.tri(4) @ np.full(4, 1e3))
    assert not diagnosis.consistent and diagnosis.signal in estimate.problem.signal


def test_a_box_that_rests_on_the_tests_is_not_reused_for_other_data():
    """The sum has an unbounded operand, so its box is proved for one confidence set only."""
    X = (cc.Monotone(3) + cc.LpBall(3, 2, 0.1)) & cc.LpBall(3, inf)
    estimate = cc.certify(cc.Problem(np.eye(3), X, cc.Gaussian(0.01)), np.eye(3))
    half = 1 / np.abs(estimate.H).max(axis=1)
    for x in np.array([[-0.9, -0.8, -0.7], [0.7, 0.8, 0.9]]):
        assert np.array(estimate.intervals(x)) == pytest.approx(np.array([x - half, x + half]))


@pytest.mark.parametrize("sigma", [0.1, 1e-5, 1e-9, 1e-11])
@pytest.mark.parametrize("p", [1, 2])
def test_the_least_residual_is_found_however_precise_the_data_are(p, sigma):
    """Inside the set, the least residual is that of a linear program in the noise alone."""
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((12, 8)), np.full(8, 0.01)
    problem = cc.Problem(A, cc.LpBall(8, p, 1000 * sigma + 1), cc.Gaussian(sigma))
    estimate = cc.certify(problem, np.eye(12), tighten=False)
    H, step = sigma * estimate.H, cp.Variable(8)
    for noise in rng.standard_normal((2, 12)) * [[1], [20]]:
        least = cp.Problem(cp.Minimize(cp.norm_inf(H.T @ (noise - A @ step)))).solve("CLARABEL")
        assert estimate.diagnose(A @ x + sigma * noise).residual == pytest.approx(least, abs=1e-3)
    assert not estimate.diagnose(1e6 * noise).consistent
