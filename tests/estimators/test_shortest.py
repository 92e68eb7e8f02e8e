"""The shortest affine interval, against Donoho's modulus, closed forms and simulation."""

from copy import deepcopy
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import compat as cc
from compat.checker.affine import folded_tails
from compat.checker.intervals import rigorous
from compat.estimators import size


def half_width(bias, deviation, epsilon=0.05):
    return deviation * stats.foldnorm.isf(epsilon, max(bias, 0) / deviation)


def by_the_modulus(white_A, b, constraints):
    """The least half-width over the hardest one-dimensional problems of a symmetric set."""
    x, radius = cp.Variable(len(b)), cp.Parameter(nonneg=True)
    seen = cp.norm(white_A @ x) <= radius
    modulus = cp.Problem(cp.Maximize(b @ x), [seen, *constraints(x)])

    def at(value):
        radius.value = value
        modulus.solve("CLARABEL", tol_gap_rel=1e-6, tol_feas=1e-6)
        slope = max(float(np.squeeze(seen.dual_value)), 1e-9)
        return half_width(modulus.value - slope * value, slope)

    radii = np.geomspace(1.6, 40, 24)
    k = np.clip(np.argmin([at(value) for value in radii]), 1, len(radii) - 2)
    return min(map(at, np.linspace(radii[k - 1], radii[k + 1], 12)))


def blurred(n=20, sigma=0.05, rows=1, loss=2, noise=cc.Gaussian):
    t = np.linspace(0, 1, n)
    A = np.exp(-(((t[:, None] - t) / 0.2) ** 2)) / 5
    X = cc.Box(0, 1, n) & cc.Smooth(n, 0.05, p=np.inf)
    return cc.Problem(A, X, noise(sigma), B=np.eye(n)[:: n // rows], loss=loss)


@pytest.mark.parametrize("seed", range(12))
def test_one_row_gets_the_shortest_interval(seed):
    rng, n, p = np.random.default_rng(seed), 12, (1, 2, np.inf)[seed % 3]
    A = rng.standard_normal((rng.integers(4, 20), n)) * 0.7 ** np.arange(n)
    b, sigma = rng.standard_normal(n), 10 ** rng.uniform(-2, 0)
    problem = cc.Problem(A, cc.LpBall(n, p), cc.Gaussian(sigma), B=b[None])
    best = by_the_modulus(A / sigma, b, lambda x: [cp.norm(x, p) <= 1])
    assert 0.995 * best <= cc.design(problem, "central").risk_bound <= 1.01 * best


@pytest.mark.parametrize("sigma", [0.3, 0.4, 0.55])
def test_a_bounded_mean_is_shrunk(sigma):
    best = min(half_width(1 - g, g * sigma) for g in np.linspace(0.01, 1, 200))
    bound = cc.design(cc.Problem([[1]], cc.Box(4, 6), cc.Gaussian(sigma)), "central").risk_bound
    assert 0.9999 * best <= bound <= 1.007 * best


def test_a_large_sparse_problem_gets_it_too():
    n = 1200
    A = sp.diags_array([0.3, 1.0, 0.3], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    b = np.exp(-(((np.arange(n) - 500) / 30) ** 2))
    problem = cc.Problem(A, cc.Box(-0.1, 0.1, n), cc.Gaussian(0.3), B=b[None])
    estimate = cc.design(problem, "central")
    assert size.is_large(estimate._working[0])
    best = by_the_modulus(A / 0.3, b, lambda x: [cp.abs(x) <= 0.1])
    assert 0.995 * best <= estimate.risk_bound <= 1.015 * best
    omega = problem.observe(np.zeros(n), 0)
    lower, upper = estimate.intervals(omega)
    assert lower <= estimate.recover(omega) <= upper <= lower + 2.000001 * estimate.risk_bound


def test_the_worst_signal_misses_almost_as_often_as_allowed():
    estimate = cc.design(problem := blurred(), "central")
    g, proof = estimate.certificate._row_weights[0], estimate.certificate.proof["affine"]
    x = cp.Variable(len(g))
    cp.Problem(
        cp.Maximize((problem.B[0] - g @ problem.A) @ x), problem.signal.constraints(x)
    ).solve()
    omega = problem.observe(np.tile(x.value, (400_000, 1)), 0)
    missed = np.mean(np.abs(omega @ g + proof["offsets"] - x.value[0]) > estimate.risk_bound)
    assert 0.045 < missed < 0.05


def test_rows_share_epsilon_and_the_summary_tells_their_parts():
    estimate = cc.design(problem := blurred(rows=4, loss=np.inf), "central")
    proof, G = estimate.certificate.proof["affine"], estimate.certificate._row_weights
    X, left = problem.signal, problem.B - G @ problem.A
    assert proof["biases"] == pytest.approx((X.support(left) + X.support(-left)) / 2, rel=1e-3)
    assert proof["deviations"] == pytest.approx(0.05 * np.linalg.norm(G, axis=1))
    tails = stats.foldnorm.sf(
        proof["caps"], proof["biases"] / proof["deviations"], 0, proof["deviations"]
    )
    assert 0.048 < tails.sum() < 0.05
    assert estimate.risk_bound < 0.95 * cc.design(problem).risk_bound / 2
    assert estimate.summary().count("a standard deviation of") == 4
    assert "the noise" in str(cc.explain(estimate))
    assert "bias" in str(cc.explain(estimate.certificate))


def test_the_point_is_within_the_bound_of_its_whole_interval(tmp_path):
    cc.design(problem := blurred(rows=4, loss=np.inf), "central").save(tmp_path / "e.npz")
    estimate = cc.load(tmp_path / "e.npz")
    for seed, x in enumerate([*estimate.worst_pair(), np.zeros(20)]):
        omega = problem.observe(x, seed)
        ends = np.array(estimate.intervals(omega))
        assert np.abs(ends - estimate.recover(omega)).max() <= estimate.risk_bound * (1 + 1e-6)


def test_the_folded_tail_is_enclosed():
    rng = np.random.default_rng(0)
    means, deviations = rng.exponential(size=(2, 50))
    caps = means + deviations * rng.uniform(0, 6, 50)
    with rigorous():
        tails = folded_tails(means, deviations, caps)
    assert tails.upper == pytest.approx(stats.foldnorm.sf(caps, means / deviations, 0, deviations))


@pytest.mark.parametrize(
    ("name", "factor"),
    [("offsets", 1), ("caps", 0.99), ("caps", -1), ("biases", 0.99), ("deviations", 0.99),
     ("deviations", 0), ("tails", 0.99), ("tails", 1.01), ("caps", np.nan)],
)  # fmt: skip
def test_a_forged_proof_fails(name, factor):
    certificate = cc.design(blurred(), "central").certificate
    proof = deepcopy(certificate.proof)
    proof["affine"][name] = factor * proof["affine"][name] + (1e-3 if name == "offsets" else 0)
    with pytest.raises(cc.CertificateError):
        replace(certificate, proof=proof).verify()


def test_the_proof_serves_no_other_claim():
    certificate = cc.design(blurred(rows=4, loss=np.inf), "central").certificate
    others = blurred(rows=4, loss=np.inf, noise=cc.SubGaussian), blurred(rows=4, loss=2)
    forged = [replace(certificate, problem=problem) for problem in others]
    for forgery in [*forged, replace(certificate, risk_bound=0.999 * certificate.risk_bound)]:
        with pytest.raises(cc.CertificateError):
            forgery.verify()
