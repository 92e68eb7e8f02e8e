"""Seeded Monte Carlo: nothing fails more often than ε allows."""

import numpy as np
import pytest
from numpy import inf
from scipy.stats import binom, poisson

import compat as cc
from compat.sets import queries
from tests.cases import A5, ARRAYS

EPSILON = 0.2
SHIFTED = (cc.LpBall(4, inf) & cc.LpBall(3, inf, 0.5).preimage(ARRAYS["D"])) + 3
SCHEMES = {
    "gaussian": (SHIFTED, cc.Gaussian([0.01, 0.02, 0.01, 0.03, 0.01])),
    "correlated": (cc.Simplex(4), cc.SubGaussian(cov=(np.eye(5) + 1) / 1e4)),
    "poisson": (cc.Box(0, [9e4, 5e4, 8e4, 1e5]), cc.Poisson()),
    "low counts": (cc.Box(0, [60, 30, 1, 40]), cc.Poisson()),
    "discrete": (cc.Simplex(4), cc.Discrete(10**5)),
    "few draws": (cc.Simplex(4), cc.Discrete(150)),
}


def problem(scheme, **options):
    return cc.Problem(A5, *SCHEMES[scheme], epsilon=EPSILON, **options)


def rare(failures):
    """Whether so many failures are plausible at the rate ε."""
    return failures.sum() <= binom.ppf(0.999, failures.size, EPSILON)


@pytest.mark.parametrize("tighten", [False, True])
@pytest.mark.parametrize("method", ["conic", "coordinate"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.thinned(5)
def test_tails_and_errors(scheme, method, tighten):
    estimate = cc.design(problem(scheme), method, tighten=tighten)
    hard = estimate.worst_pair()
    for x in [*hard, *queries(estimate.problem.signal).extreme_points(estimate.H.T**2 @ A5)]:
        noise = estimate.problem.observe(np.tile(x, (20_000, 1)), seed=0) - A5 @ x
        assert rare(np.abs(noise @ estimate.H).max(axis=1, initial=0) > 1)
    found = cc.simulate(estimate, hard, trials=40)
    assert rare(found.errors > estimate.risk_bound)
    assert found.quantile <= estimate.risk_bound


def test_gaussian_tails_are_exact():
    estimate = cc.design(problem("gaussian"), "conic")  # its columns are independent
    noise = estimate.problem.noise.draw(np.zeros((100_000, 5)), seed=0)
    rates = (np.abs(noise @ estimate.H) > 1).mean(axis=0)
    assert rates.sum() == pytest.approx(EPSILON, rel=0.02)


def test_poisson_tails_hold_exactly_at_low_counts():
    estimate = cc.design(cc.Problem([[1]], cc.Box([0], [8]), cc.Poisson(), epsilon=0.5), "conic")
    counts, [[h]] = np.arange(100), estimate.H
    for mean in np.linspace(0, 8, 33):
        assert poisson.pmf(counts, mean) @ (np.abs(h * (counts - mean)) > 1) <= 0.5


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.thinned(3)
def test_intervals(scheme):
    estimate = cc.design(problem(scheme, loss=inf))
    forms = np.array([[1, 0, 0, 0], [1, -1, 2, 0]])
    truths = np.repeat(estimate.worst_pair(), 25, axis=0)
    omega = estimate.problem.observe(truths, seed=0)
    kept = estimate.diagnose(omega).consistent
    lower, upper = estimate.intervals(omega[kept], forms)
    missed = ~kept
    missed[kept] = ((lower > truths[kept] @ forms.T) | (upper < truths[kept] @ forms.T)).any(axis=1)
    assert rare(missed)
    assert (upper - lower)[:, 0].max() <= estimate.risk_bound * (1 + 1e-6)


def test_intervals_adapt_to_the_variance():
    estimate = cc.design(cc.Problem([[1]], cc.Box([0], [1e6]), cc.Poisson()))
    t = np.log(2 / 0.05)
    ends = np.ravel(estimate.intervals([100]))
    assert np.abs(ends - 100) == pytest.approx(t / 3 + np.sqrt(t**2 / 9 + 2 * t * ends), rel=1e-4)


@pytest.mark.parametrize("tighten", [False, True])
@pytest.mark.parametrize("loss", [1, 2, inf, cc.Norm(dual_ball=cc.SpectralBall(2, 2))])
@pytest.mark.parametrize("scheme", ["gaussian", "correlated"])
@pytest.mark.thinned(5)
def test_linear_estimates(scheme, loss, tighten):
    rival = cc.linear_estimate(problem(scheme, loss=loss), tighten=tighten)
    signals = queries(rival.problem.signal).extreme_points(np.vstack([np.eye(4), -np.eye(4)]))
    errors = cc.simulate(rival, signals, trials=500).errors
    assert errors.mean(axis=1).max() <= rival.expected_risk_bound
    assert all(rare(row > rival.risk_bound) for row in errors)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_witnesses_of_the_lower_bound_cannot_be_told_apart(scheme):
    """Even the likelihood ratio test, which is the best, errs more than ε on average."""
    task = problem(scheme)
    found = cc.lower_bound(task)
    x, y = found.signals
    assert found.value == pytest.approx(np.linalg.norm(x - y) / 2)
    assert 0 < found.value <= cc.design(task).risk_bound
    a, b = A5 @ x, A5 @ y
    if isinstance(task.noise, cc.SubGaussian):
        cov = np.diag(task.noise.sigma**2) if task.noise.cov is None else task.noise.cov
        slope = np.linalg.solve(cov, a - b)
        cut = slope @ (a + b) / 2
    else:
        slope, cut = np.log(np.maximum(a, 1e-300) / np.maximum(b, 1e-300)), (a - b).sum()
    scores = [task.observe(np.tile(each, (50_000, 1)), seed=0) @ slope - cut for each in (x, y)]
    assert ((scores[0] < 0).mean() + (scores[1] >= 0).mean()) / 2 > EPSILON - 0.005
