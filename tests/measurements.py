"""Measurements like those that users bring, and the widths of `fit` over those of exact methods."""

import numpy as np
from scipy import stats

import compat as cc


def free(n):
    return cc.Box([-np.inf] * n, np.inf)


def width(result):
    return result.upper - result.lower


def smear(n, length):
    t = np.linspace(0, 1, n)
    A = np.exp(-(((t[:, None] - t) / length) ** 2))
    return A / A.sum(axis=0)


def over_garwood(count):
    exact = stats.gamma.isf(0.025, count + 1) - np.nan_to_num(stats.gamma.ppf(0.025, count))
    return width(cc.fit(cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()), [count]))[0] / exact


def over_clopper_pearson(k, n):
    problem = cc.Problem(np.eye(2), cc.Simplex(2), cc.Discrete(n), B=[[1, 0]])
    return width(cc.fit(problem, [k / n, 1 - k / n]))[0] / np.ptp(
        stats.binomtest(k, n).proportion_ci()
    )


def over_student(m):
    readings = 5 + np.random.default_rng(m).standard_normal(m)
    result = cc.fit(cc.Problem(np.ones((m, 1)), free(1), cc.Gaussian()), readings)
    return width(result)[0] / (2 * stats.t.isf(0.025, m - 1) * stats.sem(readings))


def over_largest(A, B, noise):
    """The largest ratio to the intervals from the simulated quantile of the largest z or t."""
    rng, (m, n) = np.random.default_rng(1), A.shape
    omega, rows = rng.standard_normal(m), B @ np.linalg.inv(np.linalg.qr(A).R)
    errors = np.linalg.norm(rows, axis=1)
    largest, sigma = np.abs(rng.standard_normal((200_000, n)) @ rows.T / errors).max(axis=1), 1
    if noise.sigma is None:
        largest /= np.sqrt(rng.chisquare(m - n, len(largest)) / (m - n))
        sigma = np.sqrt(np.linalg.lstsq(A, omega)[1][0] / (m - n))
    exact = 2 * sigma * errors * np.quantile(largest, 0.95)
    return (width(cc.fit(cc.Problem(A, free(n), noise, B=B), omega)) / exact).max()


def fine_grid(channels):
    """An X-ray spectrum of 700 photons, with twice as many energies as channels. The true values
    of its two fluxes are 70.0 and 62.9 at 500 channels."""
    channel, energy = np.linspace(0.3, 8, channels), np.linspace(0.1, 11, 2 * channels)
    area = np.exp(-(np.log(energy / 1.5) ** 2))
    A = np.exp(-0.5 * ((channel[:, None] - energy) / 0.06) ** 2) * area
    B = [energy * (abs(energy - middle) < half) for middle, half in ((1.25, 0.75), (4.5, 2.5))]
    problem = cc.Problem(A, cc.Nonnegative(len(energy)), cc.Poisson(), B=B, background=0.02)
    mean = A @ energy**-2.0
    return problem, np.random.default_rng(0).poisson(700 * mean / mean.sum())


def scattered_counts(draws=200):
    """A, x and rows of counts, where each of 96 means is off by a random 20%."""
    rng = np.random.default_rng(0)
    A, x = rng.dirichlet(np.ones(96), 4).T, np.array([4000.0, 2000, 1000, 500])
    return A, x, rng.poisson(A @ x * rng.gamma(25, 1 / 25, (draws, 96)))


def event_study(draws=200):
    """A trend and an effect, both 0: A, a covariance nine times too small, and rows of data."""
    t = np.r_[-9:0, 1.0]
    cov = 0.01 * (0.02 * np.eye(10) + 0.98 * 0.97 ** np.abs(t[:, None] - t))
    table = np.random.default_rng(0).multivariate_normal(0 * t, 9 * cov, draws)
    return np.c_[t, np.eye(10)[-1]], cov, table


def share():
    """A, x, a numerator and a denominator. The delta method's interval has the width 0.022."""
    x = np.array([900.0, 700, 500, 300, 200, 100])
    return smear(6, 0.17), x, np.r_[np.ones(5), 0], np.ones(6)


def peak_on_a_constant():
    """A dipolar trace: 70 small weights and one large constant, and data that fit it poorly."""
    t, r = np.linspace(-0.35, 3, 416), np.arange(2.5, 6, 0.05)
    angle = 1 - 3 * ((np.arange(400) + 0.5) / 400) ** 2
    kernel = [np.cos(np.outer(t, angle) * 327 / distance**3).mean(axis=1) for distance in r]
    A, peak = np.c_[np.transpose(kernel), np.ones(416)], np.exp(-0.5 * ((r - 4.05) / 0.12) ** 2)
    misfit = 0.005 * np.random.default_rng(0).normal(size=416) + 0.04 * np.exp((t - 3) / 0.1)
    return A, A @ np.r_[0.2 * peak / peak.sum(), 0.8] + misfit
