"""The central design, against closed forms, the other designs and Monte Carlo.

The figures for the gallery are those of an independent floating-point prototype.
"""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy import inf
from scipy.stats import binom, chi2, norm

import compat as cc
from compat import cli, gallery
from tests.cases import A5, ARRAYS
from tests.trees import random_problem


@pytest.mark.parametrize(
    ("name", "upper", "lower"),
    [
        ("double_integration", 0.0960, 0.0537),
        ("shaw", 1.229, 0.977),
        ("gravity", 0.492, 0.417),
        ("cylinders", 1.521, 1.351),
        ("spectral", 0.354, 0.300),
        ("diagonal", 0.00759, 0.00450),
        ("sparse", 0.1715, 0.0702),
        ("every_rule", 0.57, 0.293),
        ("unfolding", 683, 231),
        ("channel", 0.0323, 0.0127),
    ],
)
@pytest.mark.thinned(3)
def test_the_gallery(name, upper, lower):
    problem = gallery.PROBLEMS[name]()
    least, bound = cc.lower_bound(problem, "best").value, cc.design(problem, "central").risk_bound
    assert 0.93 * lower <= least <= bound <= 1.02 * upper


def test_direct_observation_of_a_large_ball():
    """No estimate beats ω itself by much, and its error is σχ."""
    problem = cc.Problem(np.eye(9), cc.LpBall(9, 2, 1e4) + 7, cc.Gaussian(0.5))
    exact, many = 0.5 * np.sqrt(chi2.isf(0.05, 9)), cc.lower_bound(problem, "best")
    assert exact <= cc.design(problem, "central").risk_bound <= 1.005 * exact
    assert exact <= cc.linear_estimate(problem).risk_bound <= 1.0001 * exact
    assert 0.97 * exact <= many.value <= exact
    assert (many.method, cc.lower_bound(problem).method) == ("many", "pair")


@pytest.mark.parametrize("seed", range(35))
@pytest.mark.thinned(7)
def test_random_problems(seed, tmp_path):
    problem = random_problem(seed)
    central, default = cc.design(problem, "central"), cc.design(problem)
    assert central.risk_bound <= min(default.risk_bound * (1 + 1e-6), central.prior_bound) + 1e-9
    if problem.loss == inf:
        assert central.risk_bound <= default.risk_bound / 2 * (1 + 1e-6) + 1e-9
    assert cc.lower_bound(problem, "best").value <= central.risk_bound
    central.save(tmp_path / "a.npz")
    loaded, pair = cc.load(tmp_path / "a.npz"), central.worst_pair()
    # Both signals of the pair pass the tests for the observation midway between them.
    omega = problem.A @ pair.mean(axis=0)
    omega = omega.round() if isinstance(problem.noise, cc.Poisson) else omega
    found = loaded.diagnose(omega)
    assert found.consistent
    assert found.signal in problem.signal
    slack = 1e-7 + 0.02 * found.error_bound * isinstance(problem.noise, cc.Poisson)
    assert (
        problem.norm(pair @ problem.B.T - found.value).max()
        <= found.error_bound * (1 + 1e-6) + slack
    )
    assert found.error_bound <= loaded.risk_bound == central.risk_bound
    assert "The claim" in str(cc.explain(loaded.certificate))
    assert "What carries" in str(cc.explain(loaded))


SHIFTED = (cc.LpBall(4, inf) & cc.LpBall(3, inf, 0.5).preimage(ARRAYS["D"])) + 1e4
FLAT = (ARRAYS["Tall"] @ cc.Box([0, 1], [1, 3]) | cc.Polytope([[1, 1, 1, 1]])) + 30
SCHEMES = {
    "shifted": (SHIFTED, cc.Gaussian([0.1, 0.2, 0.1, 0.3, 0.1])),
    "flat": (FLAT, cc.Gaussian(cov=(np.eye(5) + 1) / 1e3)),
    "signs": (cc.Simplex(4), cc.SubGaussian(0.01)),
    "poisson": (cc.Box(0, [9e4, 5e4, 8e4, 1e5]), cc.Poisson()),
    "below one": (cc.Box(0, [0.6, 0.3, 0.1, 0.4]), cc.Poisson()),
    "discrete": (cc.Simplex(4), cc.Discrete(10**4)),
    "few draws": (cc.Simplex(4), cc.Discrete(40)),
}


@pytest.mark.parametrize("loss", [2, 1, inf])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.thinned(5)
def test_errors_at_near_worst_signals(scheme, loss):
    problem, rng = (
        cc.Problem(A5, *SCHEMES[scheme], loss=loss, epsilon=0.2),
        np.random.default_rng(0),
    )
    estimate = cc.design(problem, "central")
    corners = problem.signal.project(1e7 * np.array([[1, 1, 1, 1], [1, -1, 1, -1]]))
    signals = np.tile(np.r_[estimate.worst_pair(), corners], (5000, 1))
    omega = problem.observe(signals, rng)
    if scheme == "signs":
        omega = signals @ A5.T + 0.01 * rng.choice([-1, 1], omega.shape)
    r, joint = (omega - signals @ A5.T) @ estimate.H, estimate.certificate._joint
    if affine := estimate.certificate.proof.get("affine"):  # it tests each row of B too
        values = omega @ estimate.certificate._row_weights.T + affine["offsets"]
        r = np.c_[r, (values - signals) / affine["caps"]]
    failed = (np.abs(r).max(axis=1) > 1) | (np.linalg.norm(r[:, :joint], axis=1) > 1)
    assert failed.reshape(-1, 4).sum(axis=0).max() <= binom.ppf(0.9999, 5000, 0.2)
    # Where the tests pass, nothing may fail. The draws that pass most narrowly are the hardest.
    margins = np.maximum(np.abs(r).max(axis=1), np.linalg.norm(r[:, :joint], axis=1))
    hard = np.argsort(np.where(failed, 0, -margins))[:20]
    found = estimate.diagnose(omega[hard])
    assert found.consistent.all()
    assert (problem.norm(found.value - signals[hard]) <= found.error_bound * (1 + 1e-6)).all()
    assert (found.error_bound <= estimate.risk_bound).all()
    errors = cc.simulate(estimate, signals[:4], trials=10).errors
    assert np.count_nonzero(errors > estimate.risk_bound) <= binom.ppf(0.999, 40, 0.2)


def test_the_bound_for_one_observation_can_be_far_smaller():
    """In one dimension the signals that pass the test at ω = 1.17 lie in [0.974, 1]."""
    estimate = cc.design(cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1), loss=inf), "central")
    assert estimate.risk_bound == pytest.approx(0.1 * norm.ppf(0.975), rel=1e-6)
    assert estimate.diagnose([1.17]).error_bound == pytest.approx(1 - 1.17 + 0.196, abs=1e-4)
    problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
    estimate, default = cc.design(problem, "central"), cc.design(problem)
    assert estimate.diagnose([1.22, 0]).error_bound < estimate.risk_bound / 2
    assert default.diagnose([1.22, 0]).error_bound == default.risk_bound
    with pytest.warns(cc.CompatWarning, match="reject"):
        assert estimate.recover([9, 0]) in problem.signal


def test_a_polyhedral_argument_wins_on_a_large_sparse_set():
    problem = cc.Problem(np.eye(300), cc.LpBall(300, 1), cc.Gaussian(0.04), loss=2.5)
    estimate = cc.design(problem, "central")
    assert estimate.certificate._kind == "coordinate"
    assert estimate.risk_bound == pytest.approx(cc.design(problem).risk_bound)


@pytest.mark.parametrize(
    ("X", "loss"), [(cc.Simplex(3), 2), (cc.Box([0] * 3, 1), 3), (cc.LpBall(3, 1.5) + 1, 3)]
)
def test_with_useless_data_it_is_the_prior_bound(X, loss):
    estimate = cc.design(cc.Problem(np.eye(3), X, cc.Gaussian(5), loss=loss), "central")
    assert estimate.risk_bound == pytest.approx(estimate.prior_bound, rel=1e-5)
    assert estimate.risk_bound <= estimate.prior_bound
    value = estimate.recover([4, -4, 0])
    assert estimate.problem.norm(cc.sample(X, 200) - value).max() <= estimate.risk_bound * (
        1 + 1e-6
    )
    assert not estimate.diagnose([40, 0, 0]).consistent


@pytest.mark.parametrize("scheme", ["shifted", "signs", "poisson", "discrete"])
@pytest.mark.parametrize("loss", [2, inf])
def test_forgeries(scheme, loss, tmp_path):
    estimate = cc.design(cc.Problem(A5, *SCHEMES[scheme], loss=loss), "central")
    estimate.save(path := tmp_path / "a.npz")
    true = dict(np.load(path))
    assert cli.main(["verify", str(path)]) == 0
    for name, factor in [
        ("risk_bound", 0.999),
        ("H", 1.01),
        ("H", 0.98),
        ("epsilon", 0.95),
        ("B", 1.01),
    ]:
        np.savez(path, **true | {name: true[name] * factor})
        with pytest.raises(cc.CertificateError, match="fails"):
            cc.load(path)


def test_forged_claims():
    problem = cc.Problem(A5, *SCHEMES["shifted"])
    central, conic = (cc.design(problem, method).certificate for method in ("central", "conic"))
    for edit in [{"columns": 5.0}, {"columns": 2.0}, {"columns": 1.5}, {"columns": 99.0}] + [
        {name: value} for name in ("tail", "floor") for value in (-1.0, 0.0, 1e-300, 2.0)
    ]:
        proof = copy.deepcopy(central.proof)
        proof["joint"] |= edit
        with pytest.raises(cc.CertificateError):
            replace(central, proof=proof).verify()
    halved = replace(
        conic, proof=conic.proof | {"midpoints": True}, risk_bound=conic.risk_bound / 2
    )
    with pytest.raises(cc.CertificateError, match="only caps"):
        halved.verify()


def test_half_a_diameter_is_no_radius():
    """A cone for (X − X)/2 would claim 0.707 on the simplex, where no point beats 0.816."""
    problem = cc.Problem(np.zeros((1, 3)), cc.Simplex(3), cc.Gaussian(1))
    conic = cc.design(problem, "conic", tighten=False).certificate
    proof = {k: v for k, v in conic.proof.items() if k != "conic"} | {"central": conic._argument}
    with pytest.raises(cc.CertificateError):
        replace(conic, proof=proof, risk_bound=0.8).verify()


def test_what_stands_around_it():
    estimate = cc.design(gallery.spectral(2), "central")
    assert "the risk bound is 1.0" in estimate.summary(lower_bound=True)
    lower, upper = estimate.intervals(np.zeros(4))
    assert (lower < 0).all()
    assert (upper > 0).all()
    with pytest.raises(cc.InputTypeError, match="certify"):
        cc.aggregate([estimate])
    with pytest.raises(cc.InputError, match="'pair' or 'best'"):
        cc.lower_bound(estimate.problem, "many")


@pytest.mark.parametrize("thickness", [1e-3, 2e-5])
def test_a_thin_oblique_set_that_the_data_see_across(thickness):
    S = np.diag([1, 1 / thickness]) @ [[1, 1], [1, -1]]
    problem = cc.Problem([S[0] + S[1]], np.linalg.inv(S) @ cc.LpBall(2), cc.Gaussian(0.01), B=S[:1])
    estimate, x = cc.design(problem, "central"), np.linalg.solve(S, [0.99, 0])
    found = estimate.diagnose(problem.A @ x)
    assert abs(found.value - 0.99) <= found.error_bound <= 0.72  # √½ with no noise
    assert cc.linear_estimate(problem).risk_bound <= 0.72


def test_a_linear_estimate_of_what_is_fixed():
    for upper in [1, 1, 1], [1, 0, 0]:
        problem = cc.Problem(np.eye(3), cc.Box([1, 0, 0], upper), cc.Gaussian(0.1), B=np.eye(1, 3))
        assert cc.linear_estimate(problem).risk_bound < 1e-9


def test_midpoints_far_from_the_origin():
    """The proved limits have a rounding margin that grows with the offset, and here exceeds the
    slack of the bound. The estimate must still come back, with that excess in its error bound."""
    x = 1e7 + np.array([0.3, 0.6])
    problem = cc.Problem(np.eye(2), cc.Box(1e7, 1e7 + 1, 2), cc.Gaussian(0.01), loss=inf)
    estimate = cc.design(problem, "central")
    found = estimate.diagnose(x + 0.01)
    assert found.value == pytest.approx(x + 0.01, abs=1e-3)
    assert found.error_bound == pytest.approx(estimate.risk_bound, rel=1e-2)
