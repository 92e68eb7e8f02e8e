"""Fits in which some numbers dwarf others: tall signals, far caps and tiny coefficients."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import nnls

import compat as cc
from tests.measurements import free, width

MIXING = np.array([[0.7, 0.1, 0], [0.2, 0.2, 0.1], [0.1, 0.7, 0.1], [0, 0, 0.8]])


def limits(X, B, x=(100, 100, 100)):
    problem = cc.Problem(MIXING, X, cc.Gaussian(1), B=B)
    return np.ravel(cc.fit(problem, MIXING @ x, reference=x).intervals())


@pytest.mark.parametrize("total", [2e5, 2e7, 2e9])
def test_a_tall_sum_of_two_unknowns_bounds_both(total):
    problem = cc.Problem([[1, 1]], cc.Nonnegative(2), cc.Gaussian(1), B=[[1, 0], [0, 1], [1, 1]])
    result = cc.fit(problem, [total], reference=[total / 2] * 2)
    assert result.upper - total == pytest.approx([2.5] * 3, abs=0.5)
    assert result.lower - [0, 0, total] == pytest.approx([0, 0, -2.5], abs=0.5)


def test_a_tall_signal_is_as_precise_as_a_low_one():
    t = np.linspace(0, 40, 80)
    A = np.exp(-2 * (t[:, None] - np.arange(40)) ** 2)
    problem = cc.Problem(A, cc.Nonnegative(40), cc.Gaussian(1), B=np.eye(40)[20])
    low, tall = (cc.fit(problem, A @ x, reference=x) for x in np.outer([1e3, 1e10], np.ones(40)))
    assert width(tall) == pytest.approx(width(low), rel=0.02)


@pytest.mark.parametrize("cap", [1e9, 1e16, 1e100])
def test_a_far_cap_changes_nothing(cap):
    expected = limits(cc.Nonnegative(3), np.eye(3))
    assert limits(cc.Box(np.zeros(3), cap), np.eye(3)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("tiny", [1e-7, 1e-14, 1e-30])
@pytest.mark.parametrize(
    "X", [cc.Nonnegative(3), cc.Nonnegative(3) & cc.Polyhedron([[0, 1, -1]], 1e3)]
)
def test_tiny_coefficients_of_a_functional_change_nothing(X, tiny):
    assert limits(X, [[tiny, 1, tiny]]) == pytest.approx(limits(X, [[0, 1, 0]]), rel=1e-5)


def test_a_column_that_repeats_a_free_one_changes_no_misfit():
    a, b, omega = [3, 8, 5, 7], [6, 9, 0, 9], [1201, 2500, 1001, 2301]
    X = cc.Box([0, 0, -np.inf], np.inf)
    result = cc.fit(cc.Problem(np.c_[a, b, a], X, cc.Gaussian(1)), omega)
    _, [squares], *_ = np.linalg.lstsq(np.c_[a, b], omega)
    assert result.consistent and result.p_value == pytest.approx(np.exp(-squares / 2))


@pytest.mark.parametrize(("height", "seed"), [(1e8, 0), (1e8, 5), (1e10, 0)])
def test_a_monotone_signal_with_a_tall_last_step(height, seed):
    """The steps are nonnegative, so SciPy's least squares gives the best signal."""
    A = np.exp(-8 * (np.linspace(0, 1, 20)[:, None] - np.linspace(0, 1, 8)) ** 2)
    A /= A.sum(axis=0)
    problem = cc.Problem(A, cc.Nonnegative(8) & cc.Monotone(8), cc.Gaussian(1))
    omega = A @ np.r_[0, [50] * 6, height] + np.random.default_rng(seed).standard_normal(20)
    best = np.cumsum(nnls(A @ np.tri(8), omega)[0])
    assert cc.fit(problem, omega).signal - best == pytest.approx(np.zeros(8), abs=0.05)


def ramp(channels, height):
    """Eight blurred, increasing values, with noise of the level 1."""
    t = np.linspace(0, 1, channels)[:, None]
    A = np.exp(-((5 * (t - np.linspace(0, 1, 8))) ** 2))
    noise = np.random.default_rng(0).standard_normal(channels)
    return t, A, A @ np.linspace(height / 2, 3 * height / 2, 8) + noise


@pytest.mark.parametrize("height", [1e6, 1e8])
def test_a_tall_monotone_signal_on_a_free_baseline(height):
    t, peaks, omega = ramp(100, height)
    A, X = np.c_[peaks, t ** np.arange(3)], (cc.Nonnegative(8) & cc.Monotone(8)) * free(3)
    result = cc.fit(cc.Problem(A, X, cc.Gaussian(1), B=np.eye(11)[3]), omega + height)
    least_squares = 2 * stats.norm.isf(0.025) * np.linalg.norm(np.linalg.pinv(A)[3])
    assert width(result)[0] < 1.3 * least_squares


def test_a_true_shape_with_an_unknown_level_and_few_channels():
    _, A, omega = ramp(30, 1e3)
    result = cc.fit(cc.Problem(A, cc.Nonnegative(8) & cc.Monotone(8), cc.Gaussian()), omega)
    level = np.sqrt(np.linalg.lstsq(A, omega)[1] / 22)
    student = 2 * stats.t.isf(0.025 / 8, 22) * level * np.linalg.norm(np.linalg.pinv(A), axis=1)
    assert (width(result) < 1.15 * student).all()
