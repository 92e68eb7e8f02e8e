"""`allocate`, against optimal designs in closed form and against brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from scipy import stats

import compat as cc

inf = np.inf


def sensors(m, n=12, noise=None, rows=slice(None), **options):
    rng, t = np.random.default_rng(1), np.linspace(0, 1, n)
    place, width = rng.uniform(0, 1, m), rng.uniform(0.05, 0.3, m)
    A = np.exp(-0.5 * ((place[:, None] - t) / width[:, None]) ** 2)
    A = 300 * A / A.sum(axis=1, keepdims=True)
    X, B = cc.Box(0, 1, n) & cc.Smooth(n, 0.05, p=inf), np.kron(np.eye(3), np.full(n // 3, 3 / n))
    return cc.Problem(A[rows], X, noise or cc.Gaussian(0.3 / width[rows]), B=B, **options)


def test_the_extrapolation_of_a_cubic_gets_hoel_and_levines_design():
    t = np.linspace(-1, 1, 41)
    problem = cc.Problem(np.vander(t, 4), cc.Box(-inf, inf, 4), cc.Gaussian(1), B=[[8, 4, 2, 1]])
    found = cc.allocate(problem)
    shares = found.exposures[[0, 10, 30, 40]] / 41
    assert shares == pytest.approx(np.array([5, 12, 20, 15]) / 52, rel=0.005)
    exact = stats.norm.isf(0.025) * 26 / np.sqrt(41)
    assert exact <= found.estimate.risk_bound <= 1.01 * exact


def test_the_largest_error_is_least_if_all_variances_are_equal():
    sigma = np.array([0.01, 0.02, 0.04])
    found = cc.allocate(cc.Problem(np.eye(3), cc.Box(-10, 10, 3), cc.Gaussian(sigma), loss=inf))
    equal = stats.norm.isf(0.05 / 6) * np.sqrt(np.mean(sigma**2))
    assert 0.9 * equal < found.estimate.risk_bound <= 1.002 * equal
    assert found.problem.noise.sigma == pytest.approx(sigma / np.sqrt(found.exposures))


@pytest.mark.parametrize("loss", [2, inf])
@pytest.mark.parametrize("noise", [None, cc.Poisson()], ids=["gaussian", "poisson"])
@pytest.mark.thinned(3)
def test_exposures_beat_equal_ones_and_random_ones(noise, loss):
    problem = sensors(10, noise=noise, loss=loss, background=np.full(10, 20.0))
    found = cc.allocate(problem)
    t, bound = found.exposures, found.estimate.risk_bound
    assert t.mean() == pytest.approx(1) and t.min() > 0
    assert found.estimate.certificate.verify() == bound and found.estimate.problem == found.problem
    assert bound < 0.97 * cc.design(problem, "central").risk_bound

    def by_hand(t):
        A, b, noise = problem.A, problem.background, problem.noise
        if isinstance(noise, cc.Poisson):
            A, b = t[:, None] * A, t * b
        else:
            noise = cc.Gaussian(noise.sigma / np.sqrt(t))
        stated = cc.Problem(A, problem.signal, noise, B=problem.B, loss=loss, background=b)
        return cc.design(stated, "central").risk_bound

    assert by_hand(t) == pytest.approx(bound, rel=1e-3)
    assert bound < min(map(by_hand, 10 * np.random.default_rng(0).dirichlet(np.ones(10), 4)))


@pytest.mark.parametrize("loss", [inf, 2])
@pytest.mark.thinned(2)
def test_a_few_channels_are_nearly_the_best_of_all_subsets(loss):
    found = cc.allocate(sensors(7, loss=loss), 3)
    bounds = {
        rows: cc.design(sensors(7, rows=list(rows), loss=loss), "central").risk_bound
        for rows in combinations(range(7), 3)
    }
    assert sorted(found.exposures) == [0] * 4 + [1] * 3
    chosen = tuple(np.flatnonzero(found.exposures))
    assert found.estimate.risk_bound == pytest.approx(bounds[chosen])
    assert bounds[chosen] <= 1.01 * min(bounds.values())


@pytest.mark.parametrize("count", [None, 2])
def test_labels_are_kept_and_drawn(count):
    names = ["left", "middle", "right"]
    A = pd.DataFrame([[1, -1], [1, 0], [1, 1]], names, ["level", "slope"])
    noise = cc.Gaussian(pd.Series([0.1, 0.1, 0.2], names[::-1]))
    found = cc.allocate(cc.Problem(A, cc.Box(-inf, inf, 2), noise, B=slice(1, 2)), count)
    assert found.labels == tuple(names) and found.problem.labels.rows == ("slope",)
    assert found.problem.labels.channels == (("left", "right") if count else tuple(names))
    assert found.exposures == pytest.approx([1, 0, 1] if count else [2, 0, 1], abs=0.01)
    assert all(word in found.summary() for word in ("right", "proved", "better one may exist"))
    assert "best found" in repr(found)
    ax = found.plot(Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == names


@pytest.mark.parametrize("count", [None, 2])
@pytest.mark.parametrize("A", [sp.csr_array([[3.0], [1], [2]]), np.array([[3j], [1], [2]])])
def test_sparse_and_complex_channels(A, count):
    found = cc.allocate(cc.Problem(A, cc.LpBall(1), cc.Gaussian(0.1)), count)
    assert found.exposures == pytest.approx([1, 0, 1] if count else [3, 0, 0], abs=0.01)


@pytest.mark.parametrize("count", [None, 4])
def test_with_no_time_the_bound_is_still_proved(count):
    with pytest.warns(cc.CompatWarning) as caught:
        found = cc.allocate(sensors(10), count, time_limit=0)
    assert any("search ended early" in str(warning.message) for warning in caught)
    assert found.exposures.sum() == (count or 10) and found.estimate.certificate.verify()


@pytest.mark.parametrize(
    ("noise", "count", "cause"),
    [
        (cc.Gaussian(cov=[[1, 0.5], [0.5, 1]]), None, "correlated"),
        (cc.Gaussian(cov=[[1, 0.5], [0.5, 1]]), 1, "correlated"),
        (cc.Discrete(10), None, "correlated"),
        (cc.Gaussian(1), 3, "only 2 channels"),
        (cc.Gaussian(1), 0, "count"),
        (cc.Laplace(1), None, "Pass a count"),
        (cc.Gaussian(), None, "noise level"),
    ],
)
def test_bad_input_is_refused(noise, count, cause):
    with pytest.raises(cc.InputError, match=cause):
        cc.allocate(cc.Problem(np.eye(2), cc.Simplex(2), noise), count)


def test_too_few_channels_for_an_unbounded_set_are_refused():
    with pytest.raises(cc.InputError, match=r"no choice of 1 channel.*do not see"):
        cc.allocate(cc.Problem(np.eye(2), cc.Nonnegative(2), cc.Gaussian(1)), 1)


def test_channels_with_bounded_errors_are_chosen():
    problem = cc.Problem([[1], [4], [2], [3]], cc.LpBall(1), cc.Bounded(0.1))
    found = cc.allocate(problem, 1)
    assert found.exposures.tolist() == [0, 1, 0, 0]
    assert found.estimate.risk_bound == pytest.approx(0.025, rel=1e-3)


def test_a_large_diagonal_problem_gets_nearly_equal_variances():
    n = 3000
    sigma = np.linspace(0.01, 0.1, n)
    problem = cc.Problem(sp.eye_array(n), cc.Box(-1, 1, n), cc.Gaussian(sigma), loss=inf)
    equal = stats.norm.isf(0.025 / n) * np.sqrt(np.mean(sigma**2))
    assert cc.allocate(problem).estimate.risk_bound == pytest.approx(equal, rel=0.05)
