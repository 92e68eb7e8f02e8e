"""Factors of forms and covariances, against closed forms and exact rationals."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import norm

import compat as cc
from compat.sets.geometry.factors import inner_factor
from tests.rationals import exact, exactly_definite


@pytest.mark.parametrize("k", [3, 1001, 3000017, 18000051, 21000057])
def test_an_ill_conditioned_form_keeps_its_points(k):
    """The form has determinant 1, so its ellipse reaches √(k² + 1) along the second axis."""
    X = cc.Ellipsoid([[k * k + 1, k], [k, 1]])
    found = cc.design(cc.Problem([[0, 0]], X, cc.Gaussian(1), B=[[0, 1]])).prior_bound
    assert 1 <= found / np.hypot(k, 1) <= 1 + 1e-5


def test_factors_enclose_their_forms_in_exact_arithmetic():
    rng = np.random.default_rng(0)
    for _ in range(200):
        n = rng.integers(1, 5)
        G = rng.standard_normal((rng.integers(1, 6), n))
        G *= 10.0 ** rng.uniform(-7, 0, (len(G), 1)) * 10.0 ** rng.integers(-5, 5, n)
        F, margin, doubt, larger, excess, _ = vars(inner_factor(Q := G.T @ G, "Q")).values()
        tiny = np.eye(n, dtype=int) * Fraction(1, 10**99)
        outer = exact(larger).T @ exact(larger) + np.diag(exact(excess) ** 2)
        assert exactly_definite(outer - exact(Q) + tiny)
        above = (1 - Fraction(margin)) * exact(Q) + np.diag(exact(doubt) ** 2)
        assert exactly_definite(above - exact(F).T @ exact(F) + tiny)
        assert np.allclose(
            F.T @ F / (1 - 0.75 * margin) ** 2,
            Q,
            rtol=0,
            atol=1e-6 * np.sqrt(np.outer(*[Q.diagonal()] * 2)),
        )


def test_a_singular_form_on_a_very_long_set():
    def problem(length):
        X = cc.Ellipsoid([[1, 1], [1, 1 - 1e-15]]) & cc.LpBall(2, radius=length)
        return cc.Problem(np.eye(2), X, cc.Gaussian(1))

    assert problem(1e3).signal.support([1, 1]) >= 1
    with pytest.warns(cc.CompatWarning, match=r"stored factor.*from_factors"):
        problem(1e5)
    with pytest.raises(cc.InputError, match=r"too ill-conditioned.*from_factors"):
        problem(1e9)


@pytest.mark.parametrize(
    ("n", "k", "unit"), [(150, 2, 1), (100, 3, 1), (60, 2, 0.3), (200, 1, 0.3)]
)
def test_sobolev_balls_pass_in_silence(n, k, unit):
    D, cube = np.diff(np.eye(n), k, axis=0), cc.Box(np.zeros(n), 1)
    scale, d = unit * n ** (2 * k - 1), np.cos(np.linspace(0, 9, n))
    X = cc.Problem(np.eye(n), cc.Ellipsoid(D.T @ D * scale) & cube, cc.Gaussian(1)).signal
    exactly = (cc.LpBall(n - k, 2, scale**-0.5).preimage(D) & cube).support(d)
    assert X.support(d) == pytest.approx(exactly, rel=1e-5)


@pytest.mark.parametrize("k", [1001, 3000017, 18000051])
def test_an_ill_conditioned_covariance(k):
    """The first entry of the inverse is 1, so the best estimate has a standard normal error."""
    noise = cc.Gaussian(cov=[[k * k + 1, k], [k, 1]])
    problem = cc.Problem([[1], [0]], cc.LpBall(1, radius=1e6), noise)
    assert cc.linear_estimate(problem).risk_bound >= norm.ppf(0.975)
    assert 0.999 <= cc.lower_bound(problem).value / norm.ppf(0.95) <= 1
