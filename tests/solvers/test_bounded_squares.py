"""Least squares over a box, against SciPy and the conditions for an optimum."""

import numpy as np
import pytest
from numpy import inf
from scipy.optimize import nnls

from compat.solvers import boxes
from compat.solvers.boxes import squares
from compat.solvers.deadlines import time_limited


def blurred(m, n, width, height):
    M = np.exp(-(((np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / width) ** 2))
    M *= height / M.sum(axis=1).max()
    signal = np.clip(0.4 + np.sin(np.linspace(0, 9, n)), 0, 1)
    return M, M @ signal + np.random.default_rng(0).standard_normal(m)


@pytest.mark.parametrize("height", [10, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("width", [0.003, 0.03])
@pytest.mark.parametrize("shape", [(30, 20), (150, 150), (300, 120), (120, 500)])
def test_nonnegative_signals_under_a_far_cap(shape, width, height):
    M, data = blurred(*shape, width, height)
    v = boxes.least_squares(M, data, np.zeros(shape[1]), np.full(shape[1], 1e100))
    assert v.min() >= 0
    assert np.linalg.norm(M @ v - data) == pytest.approx(nnls(M, data, maxiter=10**5)[1], rel=1e-4)


@pytest.mark.parametrize("shape", [(526, 1090), (150, 2000)])
def test_a_large_blur_needs_no_active_set(shape, monkeypatch):
    """No point of the unit box is lower than the tangent plane, which bounds the gap."""
    monkeypatch.setattr(squares, "nnls", None)
    M, data = blurred(*shape, 0.03, 100)
    v = boxes.least_squares(M, data, np.zeros(shape[1]), np.ones(shape[1]))
    gradient = (M @ v - data) @ M
    assert 0 <= v.min() <= v.max() <= 1
    assert gradient @ v - np.minimum(gradient, 0).sum() < 1e-4


def test_a_diagonal_matrix_with_every_kind_of_range():
    rng, n = np.random.default_rng(0), 1500
    ranges = np.array([[0, 1], [0, inf], [-inf, 0.2], [-inf, inf], [0.3, 0.3]])
    (lower, upper), gains, wanted = (
        np.resize(ranges, (n, 2)).T,
        1 / np.arange(1, n + 1),
        rng.normal(size=n),
    )
    v = boxes.least_squares(np.diag(gains), gains * wanted, lower, upper)
    assert v == pytest.approx(np.clip(wanted, lower, upper), abs=1e-5)


@pytest.mark.parametrize("n", [20, 200])
def test_only_a_timed_solve_obeys_the_deadline(n):
    problem = *blurred(n, n, 0.03, 10), np.zeros(n), np.ones(n)
    with time_limited(0):
        assert boxes.least_squares(*problem, timed=True) is None
        assert boxes.least_squares(*problem) is not None
