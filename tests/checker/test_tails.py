"""The tail of the joint test, against quadrature and exact enumeration."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import chi2, multinomial, norm, poisson

import compat as cc
from compat.checker import tails
from compat.checker.intervals import Interval, rigorous
from compat.estimators.central.noise_ball import noise_ball


def ball(noise, X, H, tail, A=None):
    """H, scaled to pass the joint test."""
    problem = cc.Problem(np.eye(X.dim) if A is None else A, X, noise)
    return H / np.sqrt(noise_ball(problem, H, tail).quantile)


def test_a_long_series_whose_first_terms_underflow():
    """With 2,000 equal weights of 3 and a floor of 1, Ruben's series must give 3χ² back."""
    with rigorous():
        weights, y = np.r_[1.0, np.full(2000, 3.0)], 3200.0
        mixture = tails.ruben_mixture(weights, 1.0, tails.ruben_terms(y))
        found = tails.ruben_tail(mixture, len(weights), y)
    exact = quad(lambda z: 2 * norm.pdf(z) * chi2.sf((2 * y - z * z) / 3, 2000), 0, 12)[0]
    assert mixture[0] == 0 and exact <= found <= exact * (1 + 1e-5)


@pytest.mark.parametrize("tail", [0.5, 0.05, 1e-5, 1e-12])
@pytest.mark.parametrize("n", [1, 2, 7, 600])
def test_equal_weights_give_the_chi_square_quantile(n, tail):
    H = ball(cc.Gaussian(1), cc.LpBall(n), np.eye(n), tail)
    found = chi2.sf(1 / H[0, 0] ** 2, n)
    assert found <= tail
    assert found >= tail * (0.99 if tail > 1e-6 else 1e-3)  # past that, it is Chernoff's bound


@pytest.mark.parametrize("small", [0.9, 0.1, 1e-3, 1e-9])
@pytest.mark.parametrize("count", [1, 5, 400])
def test_two_kinds_of_weight_against_quadrature(small, count):
    H = ball(cc.Gaussian(1), cc.LpBall(count + 1), np.diag(np.sqrt([1] + [small] * count)), 0.05)
    a, b = H[0, 0] ** 2, H[1, 1] ** 2

    def beyond(u, q):
        return 2 * norm.sf(np.sqrt(max(q - b * chi2.isf(u, count), 0) / a))

    assert quad(beyond, 0, 1, 1.0, limit=200)[0] <= 0.05 < quad(beyond, 0, 1, 0.99, limit=200)[0]


def test_the_spectrum_is_bounded_from_above():
    rng = np.random.default_rng(0)
    for _ in range(50):
        S, noise = (M + M.T for M in rng.standard_normal((2, 5, 5)))
        with rigorous():
            bounds = tails.spectrum(Interval(S, 0.01 * np.abs(noise)))
        assert (np.linalg.eigvalsh(S + 0.01 * noise) <= bounds).all()


@pytest.mark.parametrize("tail", [0.3, 0.1, 0.01])
def test_random_signs_by_enumeration(tail):
    H = ball(cc.SubGaussian(1), cc.LpBall(12), np.c_[np.ones(12), np.arange(12) / 9], tail)
    signs = np.array(list(itertools.product([-1, 1], repeat=12)))
    sizes = np.linalg.norm(signs @ H, axis=1)
    assert np.mean(sizes > 1) <= tail < np.mean(sizes > 0.4)


@pytest.mark.parametrize("top", [0.02, 0.3, 2, 9])
@pytest.mark.parametrize("tail", [0.5, 0.05])
def test_poisson_counts_by_enumeration(top, tail):
    rng, A = np.random.default_rng(0), np.array([[1, 0.2], [0.1, 1]])
    H = ball(cc.Poisson(), cc.Box([0, 0], top), rng.standard_normal((2, 2)), tail, A)
    counts = np.array(list(itertools.product(range(50), repeat=2)))
    for x in itertools.product(np.linspace(0, top, 5), repeat=2):
        chances = poisson.pmf(counts, A @ x).prod(axis=1)
        assert chances @ (np.linalg.norm((counts - A @ x) @ H, axis=1) > 1) <= tail
    # The bound is Cantelli's at the top of the box, where the moments are exact.
    values = (((counts - A @ x) @ H) ** 2).sum(axis=1)
    mean = chances @ values
    assert mean + np.sqrt((1 / tail - 1) * chances @ (values - mean) ** 2) == pytest.approx(1, 1e-5)


@pytest.mark.parametrize("samples", [1, 2, 5, 30])
@pytest.mark.parametrize("tail", [0.5, 0.05])
def test_draws_by_enumeration(samples, tail):
    rng = np.random.default_rng(samples)
    H = ball(cc.Discrete(samples), cc.Simplex(3), rng.standard_normal((3, 2)), tail)
    pairs = itertools.combinations_with_replacement(range(samples + 1), 2)
    counts = np.array([(i, j - i, samples - j) for i, j in pairs])
    for p in rng.dirichlet([0.5] * 3, 60):
        chances, values = (
            multinomial.pmf(counts, samples, p),
            (((counts / samples - p) @ H) ** 2).sum(1),
        )
        mean = chances @ values
        assert chances @ (values > 1) <= tail
        assert mean + np.sqrt((1 / tail - 1) * chances @ (values - mean) ** 2) <= 1
