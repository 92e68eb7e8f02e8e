"""The statements of the paper, each computed by the library and by its own formula."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat import gallery
from compat.estimators.summary import minimax_factor
from tests import cases
from tests.cases import A5, A, B

EPSILON = 0.05


def threshold(sigma, columns):
    return sigma * np.sqrt(2 * np.log(2 * columns / EPSILON))


def diagonal_problem(n, rho, r, turn=None):
    ell = np.arange(1.0, n + 1)
    a, b, d = ell**-0.5, ell**-0.75, ell**0.5
    M = np.diag(a) if turn is None else turn @ np.diag(a)
    X = cc.LpBall(n, rho).preimage(np.diag(d))
    return cc.Problem(M, X, cc.SubGaussian(0.01), B=np.diag(b), loss=r), a, b, d


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("rho", [1, 2, inf])
def test_diagonal_caps(rho, turned):
    """ς = b·min(θ/a, 1/d). Turning the channels hides the diagonal, and changes nothing."""
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 40)))[0] if turned else None
    problem, a, b, d = diagonal_problem(40, rho, 2, turn)
    proof = cc.design(problem, "coordinate", tighten=False).certificate.proof
    caps = b * np.minimum(threshold(0.01, 40) / a, 1 / d)
    assert proof["coordinate"]["caps"] == pytest.approx(caps, rel=1e-6)


@pytest.mark.parametrize(("rho", "r"), [(1, 1), (1, 2), (1.5, 2), (2, 2), (2, 3)])
def test_diagonal_risk(rho, r):
    """Ψ is at most the sum up to the first ℓ that overspends the ball, and above the one before."""
    problem, a, b, d = diagonal_problem(60, rho, r)
    theta = threshold(0.01, 60)
    cutoff = np.argmax(np.cumsum((theta * d / a) ** rho) > 1) + 1
    lower, upper = (2 * np.linalg.norm((theta * b / a)[:k], r) for k in (cutoff - 1, cutoff))
    assert lower <= cc.design(problem, "coordinate", tighten=False).risk_bound <= upper


@pytest.mark.parametrize(("rho", "r"), [(1, 2), (1.5, 4), (2, 1), (3, 2), (2, 2), (1, inf)])
@pytest.mark.parametrize("gain", [1, 0.35])
def test_psi(rho, r, gain):
    """Ψ against its extreme points where it is convex, and against CVXPY where it is concave. At
    the lower gain the caps do not all fit into the ball."""
    rng = np.random.default_rng(1)
    a, d = gain * rng.uniform(0.05, 0.3, 7), rng.uniform(0.7, 2, 7)
    X = cc.LpBall(7, rho).preimage(np.diag(d))
    found = cc.design(
        cc.Problem(np.diag(a), X, cc.SubGaussian(0.01), loss=r), "coordinate", tighten=False
    )
    caps = np.minimum(threshold(0.01, 7) / a, 1 / d)
    if r <= rho:
        u = cp.Variable(7, nonneg=True)
        goal = cp.Maximize(d**-r @ cp.power(u, r / rho))
        best = cp.Problem(goal, [cp.sum(u) <= 1, u <= (d * caps) ** rho]).solve("CLARABEL") ** (
            1 / r
        )
    else:
        best = 0
        for whole, i in itertools.product(itertools.product([0, 1], repeat=7), range(7)):
            y = caps * whole * (np.arange(7) != i)
            if (left := 1 - ((d * y) ** rho).sum()) >= 0:
                y[i] = min(caps[i], left ** (1 / rho) / d[i])
                best = max(best, np.linalg.norm(y, r))
    assert 2 * best * (1 - 1e-7) <= found.risk_bound <= 2 * best * (1 + 1e-4)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("sigma", [0.01, 1])
@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_opt_on_lp_balls(p, sigma, turned):
    """Opt = 2·min(κσ√n, 1), whatever p in [1, 2]."""
    M = np.linalg.qr(cases.ARRAYS["Square"])[0] if turned else np.eye(4)
    found = cc.design(cc.Problem(M, cc.LpBall(4, p), cc.SubGaussian(sigma)), "conic", tighten=False)
    assert found.risk_bound == pytest.approx(2 * min(threshold(sigma, 4) * 2, 1), rel=1e-6)


@pytest.mark.parametrize("r", [1, 2])
def test_linear_program(r):
    """The linear rival's expected error is the optimum of the paper's program, as written."""
    G, Theta = cp.Variable((3, 5)), cp.Variable((3, 3), symmetric=True)
    lam, first, second = (cp.Variable(k, nonneg=True) for k in (4, 5, 5))
    E, phi = (B - G.T @ A) / 2, cp.sum if r == 1 else cp.max
    constraints = [
        cp.bmat([[cp.diag(first), E], [E.T, cp.diag(lam)]]) >> 0,
        cp.bmat([[cp.diag(second), G.T / 2], [G / 2, Theta]]) >> 0,
    ]
    cost = cp.sum(lam) + phi(first) + phi(second) + 0.3**2 * cp.trace(Theta)
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")
    for shift in (0, 7 * cases.a):
        problem = cc.Problem(A, cc.LpBall(4, inf) + shift, cc.SubGaussian(0.3), B=B, loss=r)
        found = cc.linear_estimate(problem, tighten=False)
        assert found.expected_risk_bound == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("r", [1, 2, 3, inf])
@pytest.mark.parametrize("case", cases.SYMMETRIC[3:12:3], ids=cases.name)
def test_polyhedral_against_linear(case, r):
    """Opt ≤ 2κ·Opt*."""
    problem = cc.Problem(A, cases.build(case), cc.SubGaussian(0.2), B=B, loss=r)
    linear = cc.linear_estimate(problem, tighten=False).expected_risk_bound
    assert cc.design(problem, "conic", tighten=False).risk_bound <= 2 * threshold(1, 3) * linear


def test_minimax_factor():
    problem = gallery.double_integration(16, 0.1)
    theta = 8 * (2 * np.log(16) + 10 * np.log(2))
    factor = 2 * theta * np.sqrt(2 * np.log(16 / 0.1))
    assert f"factor {factor:.0f} of the minimax" in cc.design(problem, "conic").summary()
    assert minimax_factor(cc.Problem(A, cc.LpBall(4, 1), cc.Gaussian(1))) is None
    assert minimax_factor(cc.Problem(A, cc.LpBall(4), cc.Gaussian(1), loss=inf)) is None


UPPER = np.array([9e4, 5e4, 8e4, 1e5])
KAPPA, T = 6 * np.log(2 * np.sqrt(3) * 25), np.log(10 / EPSILON)


def phi(r):
    """The support function of Z for Poisson counts on a box."""
    return 4 * T * r @ A5 @ UPPER + 16 / 9 * T**2 * r.max(axis=-1)


def test_lemma_part_one():
    """Any admissible H and λ give a point of the cone, so Opt is at most √ϰ times their bound."""
    problem = cc.Problem(A5, cc.Box(0, UPPER), cc.Poisson())
    optimum = cc.design(problem, "conic", tighten=False).risk_bound
    for seed in range(3):
        rng = np.random.default_rng(seed)
        estimate = cc.certify(problem, rng.standard_normal((5, 5)), tighten=False)
        H, lam = estimate.H, rng.exponential(size=5)
        assert phi(H.T**2) == pytest.approx(np.ones(5))
        assert KAPPA * phi(np.diag(H * lam @ H.T)) <= KAPPA * lam.sum()
        assert optimum <= np.sqrt(KAPPA) * estimate.risk_bound


def test_lemma_part_two():
    """The random H has admissible columns, equal weights that add up to μ, and the optimal Θ."""
    problem, thetas = cc.Problem(A5, cc.Box(0, UPPER), cc.Poisson()), []
    estimates = [cc.design(problem, "conic", tighten=False, seed=seed) for seed in (0, 1, 0)]
    for estimate in estimates:
        H, lam = estimate.H, estimate.certificate.proof["conic"]["roots"] ** 2
        thetas.append(H * lam @ H.T)
        assert (phi(H.T**2) <= 1).all()
        assert lam == pytest.approx(np.full(5, KAPPA * phi(np.diag(thetas[-1])) / 5))
    assert thetas[0] == pytest.approx(thetas[1], abs=1e-10 * thetas[0].max())
    assert not np.allclose(estimates[0].H, estimates[1].H)
    assert np.array_equal(estimates[0].H, estimates[2].H)


@pytest.mark.parametrize("r", [1, 2, inf])
@pytest.mark.parametrize("p", [1, inf])
def test_aggregation(p, r):
    """The aggregate is within max θ(N)/θ(N_k) of each part."""
    M = np.eye(8) + np.random.default_rng(0).standard_normal((8, 8)) / 10
    problem = cc.Problem(M, cc.LpBall(8, p), cc.SubGaussian(0.05), loss=r)
    parts = [cc.design(problem, method, tighten=False) for method in ("conic", "coordinate")]
    whole = cc.aggregate(parts, tighten=False)
    assert whole.H.shape == (8, 16)
    best = min(part.risk_bound for part in parts)
    assert whole.risk_bound <= threshold(1, 16) / threshold(1, 8) * best * (1 + 1e-6)
    assert cc.aggregate(parts).risk_bound <= 1.001 * best


def test_the_linear_estimate_of_the_motivating_example():
    """By symmetry G = h·I, with the expected error 1 − h + hσ√n at best."""
    for sigma in (0.01, 0.2):
        problem = cc.Problem(np.eye(100), cc.LpBall(100, 1), cc.Gaussian(sigma))
        found = cc.linear_estimate(problem, tighten=False)
        assert found.expected_risk_bound == pytest.approx(min(10 * sigma, 1), rel=1e-5)
