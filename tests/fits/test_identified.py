"""Noise-free data return whatever they identify, and no result depends on the units."""

import numpy as np
import pytest
from scipy import stats

import compat as cc
from tests.measurements import free, smear, width

Z = stats.norm.isf(0.9 * 0.025)


@pytest.mark.parametrize("k", [3, 20, 160])
def test_a_contrast_of_groups_beside_an_intercept(k):
    A = np.c_[np.ones(3 * k), np.kron(np.eye(k), np.ones((3, 1)))]
    B = [np.eye(k + 1)[1] - np.eye(k + 1)[2], np.eye(k + 1)[1]]
    result = cc.fit(cc.Problem(A, free(k + 1), cc.Gaussian(1), B=B), 3 * A[:, 1])
    found = [result.lower[0], result.value[0], result.upper[0]]
    assert found == pytest.approx(3 + Z * (2 / 3) ** 0.5 * np.array([-1, 0, 1]), rel=1e-5)
    assert width(result)[1] == np.inf


def test_an_effect_that_only_the_equalities_identify():
    trend = cc.AffineSubspace(np.delete(np.diff(np.eye(8), 2, axis=0), 5, axis=1), 0)
    A = np.c_[np.eye(7), np.eye(7)[:, 5:]]
    problem = cc.Problem(A, trend * free(2), cc.Gaussian(0.009), B=slice(7, 8))
    assert cc.fit(problem, [0, 0, 0, 0, 0, 0.05, 0.07]).value == pytest.approx(0.05, rel=1e-5)


def test_a_nuisance_term_that_is_redundant_up_to_rounding():
    t = np.linspace(0, 1, 30)
    A = np.c_[t**0, t, 0.1 + 0.3 * t, np.sin(6 * t)]
    result, without = (
        cc.fit(cc.Problem(M, free(M.shape[1]), cc.Gaussian(0.1), B=slice(-1, None)), A[:, 3])
        for M in (A, A[:, [0, 1, 3]])
    )
    assert result.value == pytest.approx(1) and 1 <= width(result) / width(without) < 1.1


def deficient(kind, rng):
    """A matrix with a kernel."""
    m, n = (8, 25) if kind == "wide" else (30, 16)
    if kind == "product":
        return rng.random((m, 12)) @ rng.random((12, n)) / 12
    A = smear(30, 0.2)[:, :n] if kind == "smooth" else rng.random((m, n)) ** 3
    return np.c_[A[:, :-2], A[:, 0], A[:, 1] + A[:, 2]]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["wide", "product", "smooth", "repeated"])
@pytest.mark.parametrize("shape", ["free", "signs", "ball", "counts"])
def test_noise_free_data_return_every_identified_functional(kind, shape, seed):
    rng = np.random.default_rng(seed)
    A = deficient(kind, rng)
    (m, n), x = A.shape, rng.uniform(0, 3, A.shape[1])
    X = {"free": free(n), "ball": cc.LpBall(n, 2, 50)}.get(shape, cc.Nonnegative(n))
    B, noise = np.r_[A[:2], [A.sum(axis=0)]], cc.Gaussian(1)
    if shape == "counts":  # scale each channel so that its mean is a whole number
        A, noise = A * (np.ceil(20 * A @ x) / (A @ x))[:, None], cc.Poisson()
    result = cc.fit(cc.Problem(A, X, noise, B=B), np.round(A @ x, 9))
    assert result.value == pytest.approx(B @ x, rel=1e-4)
    assert m < n or kind == "smooth" or np.isfinite(result.intervals()).all()


T = np.linspace(0, 1, 8)
SETS = {
    "signs": lambda unit: cc.Nonnegative(8),
    "shape": lambda unit: cc.Nonnegative(8) & cc.Monotone(8),
    "variation": lambda unit: cc.Box(0, 900 * unit, 8) & cc.TotalVariation(8, 900 * unit),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("law", ["known", "unknown", "counts"])
@pytest.mark.parametrize("length", [0.08, 0.3])
def test_a_change_of_units_changes_no_result(name, law, length):
    A, B = smear(48, length)[:, 3::6], np.kron(np.eye(2), np.ones(4))
    counts = np.random.default_rng(0).poisson(A @ (150 + 700 * np.sin(1.4 * T)))

    def fitted(signal, data, wanted):
        noises = {"known": cc.Gaussian(12 * data), "unknown": cc.Gaussian(), "counts": cc.Poisson()}
        data = 1 if law == "counts" else data
        problem = cc.Problem(
            A * data / signal, SETS[name](signal), noises[law], B=B * wanted / signal
        )
        result = cc.fit(problem, counts * data)
        return np.array([result.lower, result.value, result.upper]) / wanted

    plain = fitted(1, 1, 1)
    for units in (1e-9, 1, 1), (3e7, 7e-6, 1e5), (0.1, 1e9, 1e-12):
        assert np.abs(fitted(*units) - plain).max() <= 0.01 * (plain[2] - plain[0]).min()
