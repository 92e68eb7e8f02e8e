"""No design depends on the units, on the spelling of the loss, or on a size one above another."""

from dataclasses import replace

import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat.proof import products
from tests.cases import A5
from tests.estimators.test_central_point import blur
from tests.trees import random_problem

W = np.array([3, 0.1, 7, 1 / 3])
#: A norm, and the exponent and the weights that it stands for.
SPELLINGS = {
    "ball": lambda r: (cc.Norm(ball=cc.LpBall(4, r)), 1),
    "radius": lambda r: (cc.Norm(ball=cc.LpBall(4, r, 0.3)), 1 / 0.3),
    "multiple": lambda r: (cc.Norm(ball=7 * cc.LpBall(4, r)), 1 / 7),
    "image": lambda r: (cc.Norm(ball=np.diag(W)[::-1] @ cc.LpBall(4, r)), 1 / W[::-1]),
    "preimage": lambda r: (cc.Norm(ball=cc.LpBall(4, r).preimage(np.diag(-W)[::-1])), W),
    "its own class": lambda r: {
        1: (cc.Norm(dual_ball=cc.Box(-W, W)), W),
        2: (cc.Norm(ball=cc.Ellipsoid(np.diag(W**2))), W),
        4: (cc.Norm(dual_ball=cc.LpBall(4, 4 / 3).symmetrized()), 1),
        inf: (cc.Norm(ball=cc.Box(-W, W)), 1 / W),
    }[r],
}


@pytest.mark.parametrize("r", [1, 2, 4, inf])
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.thinned(5)
def test_the_spelling_of_the_loss(spelling, r, tmp_path):
    (norm, weights), model = SPELLINGS[spelling](r), (A5, cc.Simplex(4) + 5, cc.Gaussian(0.01))
    spelled = cc.Problem(*model, loss=norm)
    plain = cc.Problem(*model, B=np.diag(weights * np.ones(4)), loss=r)
    omega = plain.observe(np.array([5.1, 5.2, 5.7, 5]), seed=0)
    assert spelled.norm(W) == pytest.approx(plain.norm(weights * W), rel=1e-6)
    for method in "central", "auto":
        cc.design(spelled, method).save(tmp_path / "a.npz")
        found, expected = cc.load(tmp_path / "a.npz"), cc.design(plain, method)
        assert found.problem == spelled
        assert found.risk_bound == pytest.approx(expected.risk_bound, rel=1e-4)
        assert found.prior_bound == pytest.approx(expected.prior_bound, rel=1e-4)
        assert weights * found.recover(omega) == pytest.approx(expected.recover(omega), rel=1e-4)
        limits = weights * np.array(found.intervals(omega))
        assert limits == pytest.approx(np.array(expected.intervals(omega)), rel=1e-4)
        assert "All of them hold" in str(cc.explain(found.certificate))
        assert "What carries" in str(cc.explain(found))
    found, expected = cc.linear_estimate(spelled), cc.linear_estimate(plain)
    assert found.risk_bound == pytest.approx(expected.risk_bound, rel=1e-4)
    assert weights * found.recover(omega) == pytest.approx(expected.recover(omega), rel=1e-4)
    assert cc.lower_bound(spelled).value == pytest.approx(cc.lower_bound(plain).value, rel=1e-3)


def test_the_checker_reads_the_weights_itself():
    def problem(**ball):
        return cc.Problem(A5, cc.Simplex(4), cc.Gaussian(0.01), loss=cc.Norm(**ball))

    true = cc.design(problem(ball=cc.Box(-W, W)), "central").certificate
    for forged in (
        problem(ball=cc.Box(-0.99 * W, 0.99 * W)),
        problem(ball=np.diag(W) @ cc.LpBall(4, 8)),
        problem(dual_ball=(np.diag(1 / W) + 0.01) @ cc.LpBall(4, 1)),
    ):
        with pytest.raises(cc.CertificateError):
            replace(true, problem=forged).verify()


@pytest.mark.parametrize("method", ["central", "auto"])
@pytest.mark.parametrize("seed", range(35))
@pytest.mark.thinned(9)
def test_a_change_of_units_changes_no_result(seed, method):
    """Each unknown gets a unit of its own, and so does each channel, unless it holds counts."""
    plain, rng = random_problem(seed), np.random.default_rng(seed)
    (m, n), noise, error = plain.A.shape, plain.noise, 10 ** rng.uniform(-6, 6)
    x, channel = 10 ** rng.uniform(-4, 4, n), np.ones(m)
    if seed % 5 < 2:
        channel = 10 ** rng.uniform(-4, 4, m)
        noise = cc.Gaussian(noise.sigma * channel)
    if seed % 5 == 4:  # the signal is a distribution
        x = np.ones(n)
    A, X = channel[:, None] * plain.A / x, np.diag(x) @ plain.signal
    other = cc.Problem(A, X, noise, B=error * plain.B / x, loss=plain.loss)
    expected, found = cc.design(plain, method), cc.design(other, method)
    assert found.risk_bound / error == pytest.approx(expected.risk_bound, rel=1e-2, abs=1e-6)
    assert found.prior_bound / error == pytest.approx(expected.prior_bound, rel=1e-2, abs=1e-6)
    omega = plain.observe(cc.sample(plain.signal, 1)[0], seed=1)
    close = {"abs": 0.02 * expected.risk_bound + 1e-6}
    assert found.recover(channel * omega) / error == pytest.approx(expected.recover(omega), **close)
    limits = np.array(found.intervals(channel * omega)) / error
    assert limits == pytest.approx(np.array(expected.intervals(omega)), **close)


def rising(n):
    return cc.Problem(blur(20, n, 0.1) * 5 / n, cc.Box(0, 1, n) & cc.Monotone(n), cc.Gaussian(0.01))


@pytest.mark.parametrize(
    ("n", "method"), [(40, "conic"), pytest.param(300, "central", marks=pytest.mark.slow)]
)
def test_one_more_unknown(n, method):
    """The error of a finer grid grows as the root of its size."""
    first, second = (cc.design(rising(k), method).risk_bound / np.sqrt(k) for k in (n, n + 1))
    assert second == pytest.approx(first, rel=0.03)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(products, "PATIENCE", 0.01)
    monkeypatch.setattr(products, "_known", {})


@pytest.mark.parametrize("design", [cc.design, cc.linear_estimate])
def test_products_that_are_left_out_are_warned_of(design, impatient):
    with pytest.warns(cc.CompatWarning, match="may be loose: the products .* were left out"):
        design(rising(12))


def test_a_time_limit_can_include_the_products(impatient):
    assert "products" in str(cc.explain(cc.design(rising(25), "central", time_limit=100)))


def test_products_that_cannot_help_are_not_missed(impatient):
    X = cc.Box(0, 1, 9) & cc.Smooth(9, 0.1, p=inf)
    assert not cc.design(cc.Problem(np.eye(9), X, cc.Gaussian(0.01)), "central")._record.notes


ROUNDED_SQUARE = cc.Problem(
    [[1, 0.8], [0, 0.2]],
    (cc.LpBall(2, inf) & cc.LpBall(2, 1, 1.5)) + cc.Ellipsoid(np.diag([4, 25])),
    cc.Gaussian(0.1),
)


@pytest.mark.parametrize("seed", [None, *range(21)])
@pytest.mark.thinned(5)
def test_tightening_costs_no_more_than_the_auxiliary_tests(seed):
    problem = ROUNDED_SQUARE if seed is None else random_problem(seed)
    tightened, paper = (cc.design(problem, tighten=t).risk_bound for t in (True, False))
    assert tightened <= (1 if seed is None else 1.006) * paper + 1e-8


def test_explain_gives_no_advice_on_a_set_with_no_share():
    text = " ".join(str(cc.explain(cc.design(ROUNDED_SQUARE))).split())
    assert "the noise 100.0%" in text and "costs the most" not in text


@pytest.mark.filterwarnings("error")
def test_a_bias_that_is_only_rounding_leaks_no_warning():
    A = blur(32, 16, 0.1)
    noise = cc.Gaussian((A @ np.eye(4).ravel()).max() / 1000)
    assert cc.linear_estimate(cc.Problem(A, cc.CorrelationMatrices(4), noise)).risk_bound < 0.0032
