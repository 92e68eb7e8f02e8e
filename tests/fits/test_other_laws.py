"""Fits under Laplace noise, bounded errors and sums of terms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import compat as cc
from compat.checker import laws
from compat.checker.fits.claim import Measurement
from compat.checker.fits.moments import MomentRules
from compat.checker.intervals import rigorous
from tests.measurements import free, smear, width

A, X = 60 * smear(12, 0.3)[:, ::5], cc.Nonnegative(3)
TRUTH, ROW = np.array([1.0, 0, 2]), [[0, 0, 1]]


def test_a_private_histogram():
    """The exact half-width is 7.13. Chernoff's bound gives 10.6 with all of ε."""
    problem = cc.Problem(np.eye(64), cc.Nonnegative(64), cc.Laplace(1))
    result = cc.fit(problem, problem.observe(np.full(64, 500), seed=0))
    assert 7.13 < width(result).min() / 2 <= width(result).max() / 2 <= 11.2


def test_gaussian_terms_add_up_to_the_exact_threshold():
    noise = cc.Gaussian(3) + cc.Gaussian(4) + cc.Bounded(2)
    result = cc.fit(cc.Problem([[1]], free(1), noise), [10])
    assert result.upper - 10 == pytest.approx(2 + 5 * stats.norm.isf(0.9 * 0.025), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_bounded_errors_on_the_boundary_give_the_exact_range_always(seed, tmp_path):
    omega = A @ TRUTH + 3 * np.random.default_rng(seed).choice([-1, 1], len(A))
    cc.fit(cc.Problem(A, X, cc.Bounded(3)), omega).save(tmp_path / "fit.npz")
    result, rows = cc.load(tmp_path / "fit.npz"), (np.r_[A, -A], np.r_[3 + omega, 3 - omega] + 1e-9)
    exact = [[s * optimize.linprog(s * b, *rows).fun for b in np.eye(3)] for s in (1, -1)]
    assert np.array(result.intervals()) == pytest.approx(np.array(exact), abs=1e-4)
    assert (result.lower <= TRUTH).all() and (TRUTH <= result.upper).all()
    for text in result.certificate.statement, result.summary(), repr(result):
        assert "always" in text and "probability" not in text


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("mean", [0.3, 20])
def test_chernoffs_tests_of_a_camera_against_the_exact_convolution(sign, mean):
    """The tilt is chosen from the data, as the worst of many."""
    law, counts = laws.Sum([laws.Poisson(), laws.Gaussian(np.array(2.0))]), np.arange(200)
    tilts = np.geomspace(0.01, 5, 60)
    group = {"kind": "moments", "H": np.array([[1.0 * sign]]), "split": False, "tail": 0.1}

    def slack(omega):
        rules = MomentRules(Measurement(np.eye(1), law, np.array([omega]), 0))
        with rigorous():
            h, limits, *_ = rules(group | {"tests": 0 * tilts, "tilts": tilts})
        return (limits.upper + h.mid[:, 0] * mean).min()

    edge = optimize.brentq(slack, mean, mean + 50 * sign)
    chance = stats.poisson.pmf(counts, mean) @ stats.norm.sf(sign * (edge - counts) / 2)
    assert 0.01 < chance <= 0.1


NOISES = {
    "camera": cc.Poisson() + cc.Gaussian(3),
    "laplace": cc.Laplace(2),
    "quantised": cc.Gaussian(2) + cc.Bounded(0.5),
    "rounded counts": cc.Poisson() + cc.Bounded(1),
    "all": cc.Poisson(2) + cc.Laplace(1) + cc.SubGaussian(1) + cc.Bounded(0.5),
}


@pytest.mark.filterwarnings("ignore::compat.CompatWarning")
@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("trials", [12, pytest.param(150, marks=pytest.mark.slow)])
def test_the_level_is_kept(name, trials):
    problem = cc.Problem(A, X, NOISES[name], B=ROW, epsilon=0.3)
    fits = cc.fit_each(problem, list(problem.observe([TRUTH] * (trials + 1), seed=0)))
    lower, value, upper = np.array([np.r_[f.lower, f.value, f.upper] for f in fits]).T
    assert ((lower > 2) | (upper < 2)).sum() <= stats.binom.ppf(0.95, trials + 1, 0.3)
    assert np.median(upper - lower) < 9 * np.sqrt(np.mean((value - 2) ** 2))


@pytest.mark.parametrize("name", NOISES)
def test_saving_and_forgeries(name, tmp_path):
    problem = cc.Problem(A, X, NOISES[name])
    cc.fit(problem, problem.observe(TRUTH, 1)).save(tmp_path / "fit.npz")
    result = cc.load(tmp_path / "fit.npz")
    assert str(NOISES[name]) in result.summary() and "tests" in str(cc.explain(result))
    first, *others = result.certificate.proof["tests"]
    for change in {"limits": first["limits"] - 0.01}, {"split": True}:
        proof = result.certificate.proof | {"tests": [first | change, *others]}
        with pytest.raises(cc.CertificateError):
            replace(result.certificate, proof=proof).verify()


@pytest.mark.parametrize(
    "model",
    [
        {"noise": cc.Bounded(1)},
        {"noise": cc.Gaussian(0.1) + cc.Bounded(1)},
        {"noise": cc.Poisson() + cc.Bounded(1)},
        {"noise": cc.Gaussian(0.1), "background": cc.Box(-1, 1, 3)},
    ],
)
def test_an_uncertain_error_does_not_push_the_estimate_to_a_limit(model):
    result = cc.fit(cc.Problem(np.eye(3), X, **model), [10, 20, 30])
    assert result.value == pytest.approx([10, 20, 30], rel=1e-4)


def test_a_true_sign_does_not_widen_the_limits_of_many_quantised_readings():
    line = np.vander(np.linspace(0, 1, 150), 2)
    signed, plain = (
        cc.fit(cc.Problem(line, Y, cc.Bounded(0.5)), np.round(line @ [41.7, 3.3]))
        for Y in (cc.Nonnegative(2), free(2))
    )
    assert width(signed) == pytest.approx(width(plain), rel=1e-3)


@pytest.mark.parametrize("size", [1, 1e4, 1e10])
def test_exact_channels_of_any_size_fit(size):
    line, x = np.vander(np.linspace(0, 1, 12), 2), size * np.array([3, 4])
    result = cc.fit(cc.Problem(line, free(2), cc.Bounded([0] * 3 + [0.5] * 9)), line @ x)
    assert (result.lower <= x).all() and (x <= result.upper).all()


def test_a_misfit_does_not_shrink_the_interval_of_an_assumed_model():
    with pytest.warns(cc.CompatWarning, match=r"poor.*0.05 beyond the errors"):
        result = cc.fit(cc.Problem([[1], [1]], free(1), cc.Bounded(1)), [0, 2.1], test_model=False)
    assert result.value == pytest.approx(1.05, abs=1e-3) and 1 <= width(result) <= 2.001


def test_overdispersed_counts_with_read_noise_are_judged_by_their_own_scatter():
    A, x = np.tile(np.eye(2), (20, 1)), np.array([2000.0, 5000.0])
    problem = cc.Problem(A, cc.Nonnegative(2), cc.Poisson(3) + cc.Gaussian(2))
    p_values = [cc.fit(problem, problem.observe(x, seed)).p_value for seed in range(5)]
    assert min(p_values) > 0.01 and np.mean(p_values) < 0.9
