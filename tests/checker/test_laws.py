"""The table of laws, against exact convolutions, exact moments and simulation."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import compat as cc
from compat.checker import laws, risk
from compat.checker.intervals import Interval, rigorous

COUNTS = np.arange(400)


def poisson_and(law, mean):
    """P(abs(N − mean + ξ) > t), for ξ of a symmetric law."""
    chances = stats.poisson.pmf(COUNTS, mean)
    return lambda t: chances @ (law.sf(t - COUNTS + mean) + law.sf(t + COUNTS - mean))


def laplace_and_gaussian(t):
    def density(y):
        return stats.laplace.pdf(y, scale=2) * stats.norm.sf(t - y, scale=3)

    return 2 * integrate.quad(density, -100, 200, points=[0, t], epsabs=0)[0]


#: A noise, and the exact tail of the sum of so many channels, each with the mean 20.
CONVOLUTIONS = [
    (cc.Laplace(2), 1, lambda t: np.exp(-t / 2)),
    (cc.Laplace(2), 2, lambda t: np.exp(-t / 2) * (1 + t / 4)),
    (cc.Laplace(2) + cc.Laplace(2), 1, lambda t: np.exp(-t / 2) * (1 + t / 4)),
    (cc.Laplace(2) + cc.Gaussian(3), 1, laplace_and_gaussian),
    (cc.Gaussian(3) + cc.Gaussian(4), 4, lambda t: 2 * stats.norm.sf(t / 10)),
    (cc.Poisson() + cc.Gaussian(3), 4, poisson_and(stats.norm(0, 6), 80)),
    (cc.Poisson() + cc.Laplace(2), 1, poisson_and(stats.laplace(0, 2), 20)),
]


@pytest.mark.parametrize("epsilon", [0.3, 1e-2, 1e-8])
@pytest.mark.parametrize(("noise", "channels", "tail"), CONVOLUTIONS)
def test_thresholds_against_exact_convolutions(noise, channels, tail, epsilon):
    problem = cc.Problem(np.ones((channels, 1)), cc.Box(0, 20, 1), noise, epsilon=epsilon)
    t = 1 / cc.certify(problem, np.ones(channels)).H[0, 0]
    assert tail(t) <= epsilon < tail(t / 5)


@pytest.mark.parametrize("channels", [1, 3, 200])
def test_the_threshold_for_laplace_noise_is_chernoffs(channels):
    problem = cc.Problem(np.ones((channels, 1)), cc.LpBall(1), cc.Laplace(1), epsilon=0.05 / 64)
    theta = np.linspace(1e-3, 1 - 1e-6, 10**5)
    best = np.min((np.log(2 / problem.epsilon) - channels * np.log1p(-(theta**2))) / theta)
    assert 1 / cc.certify(problem, np.ones(channels)).H[0, 0] == pytest.approx(best, rel=1e-6)


MEAN = np.array([0.2, 0.5, 0.3])
NOISES = [
    cc.Gaussian(cov=0.2 + 0.3 * np.eye(3)),
    cc.Laplace([0.2, 0.5, 0.3]),
    cc.Poisson(),
    cc.Discrete(3),
    cc.Poisson() + cc.Laplace(0.4) + cc.Gaussian([1, 0.1, 0.5]),
    cc.Discrete(3) + cc.Gaussian(0.3),
]
H = np.array([[0.5, -0.3], [0.2, 0.4], [-0.6, 0.1]])


@pytest.mark.parametrize("noise", [*NOISES, cc.Poisson(1.5)], ids=repr)
def test_the_log_moment_function_against_simulation(noise):
    xi = noise.draw(np.tile(MEAN, (400_000, 1)), 0) - MEAN
    with rigorous():
        slopes, constant = noise._law.log_moment(H.T)
    ratio = (slopes @ MEAN + constant) / np.log(np.exp(xi @ H).mean(axis=0))
    assert (ratio > 0.95).all() and (ratio < (3 if "Discrete" in repr(noise) else 1.05)).all()


def test_a_moment_that_is_infinite_gets_no_finite_bound():
    with rigorous():
        assert not np.isfinite(
            cc.Laplace(2)._law.log_moment(np.array([[0.5], [-3]])).constant
        ).any()
        assert not np.isfinite(cc.Poisson(3)._law.log_moment(np.array([[0.5]])).slopes).any()


@pytest.mark.parametrize("noise", NOISES, ids=repr)
def test_the_moments_of_a_quadratic_form_against_simulation(noise):
    squares = (((noise.draw(np.tile(MEAN, (400_000, 1)), 0) - MEAN) @ H) ** 2).sum(axis=1)
    with rigorous():
        mean, variance = noise._law.square_moments(Interval.of(H.T), lambda key, rows: rows @ MEAN)
    for ratio in mean.mid / squares.mean(), variance.mid / squares.var():
        assert 0.95 < ratio < (9 if "Discrete" in repr(noise) else 1.05)


def test_the_checker_refuses_a_law_that_is_not_in_its_table():
    class Cauchy(laws.Law):
        times_covariance = jumps = log_moment = kurtosis = None

    class Forgetful(laws.Law):
        times_covariance = jumps = log_moment = None

    with pytest.raises(TypeError, match="kurtosis"):
        Forgetful()

    with pytest.raises(cc.CertificateError, match="no law 'cauchy'"):
        laws.law("cauchy")
    certificate = cc.design(cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1))).certificate
    for law in Cauchy(), laws.Sum([Cauchy()]), laws.Gaussian(np.array(0.1), relative=True):
        with pytest.raises(cc.CertificateError, match="the noise"):
            risk.verify(replace(certificate._claim(), noise=law), certificate.proof)


@pytest.mark.parametrize("method", ["coordinate", "central"])
@pytest.mark.parametrize("term", [cc.Gaussian(1), cc.Laplace(1), cc.Bounded(1)], ids=repr)
def test_a_proof_fails_with_a_further_term(term, method):
    problem = cc.Problem(np.tri(3), cc.Box(0, 100, 3), cc.Poisson() + cc.Laplace(2))
    noisier = cc.Problem(problem.A, problem.signal, problem.noise + term)
    with pytest.raises(cc.CertificateError):
        replace(cc.design(problem, method).certificate, problem=noisier).verify()


ROWS = Interval.of(H.T)
BOUNDS = {
    "spreads": lambda law: law.spreads(ROWS),
    "chernoff": lambda law: law.chernoff_weights(ROWS),
    "chi square": lambda law: law.chi_square_weights(ROWS),
    "normal": lambda law: law.normal_deviations(ROWS),
    "known tests": lambda law: law.standardised(),
    "Student's tests": lambda law: law.standardised(5),
    "split": lambda law: law.normal_level,
    "total": lambda law: law.total_roots(np.ones(3), 0.1),
}
SUBGAUSSIAN, GAUSSIAN = {"spreads", "chernoff"}, {"spreads", "chernoff", "chi square", "normal"}


@pytest.mark.parametrize(
    ("noise", "granted"),
    [
        (cc.Gaussian(1), GAUSSIAN | {"known tests", "split"}),
        (cc.Gaussian(), GAUSSIAN | {"Student's tests", "split"}),
        (cc.Gaussian(1) + cc.Gaussian(2), GAUSSIAN | {"known tests"}),
        (cc.Gaussian(1) + cc.SubGaussian(2), SUBGAUSSIAN | {"known tests"}),
        (cc.SubGaussian(1), SUBGAUSSIAN | {"known tests"}),
        (cc.Laplace(1), {"spreads"}),
        (cc.Poisson(), {"total"}),
        (cc.Discrete(9), {"total"}),
        (cc.Poisson(2), set()),
        (cc.Poisson() + cc.Gaussian(1), set()),
    ],
    ids=lambda value: repr(sorted(value) if isinstance(value, set) else value),
)
def test_a_law_refuses_each_bound_that_it_does_not_have(noise, granted):
    for name, ask in BOUNDS.items():
        with rigorous(), nullcontext() if name in granted else pytest.raises(cc.CertificateError):
            ask(noise._law)
