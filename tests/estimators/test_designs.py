"""Designs against known optima, against each other, and against signals that they must cover.

The optima are those of the paper's programs, transcribed literally into CVXPY or, at large sizes,
solved by a separate prototype. Limits on tightened and lower bounds are targets, not optima.
"""

import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat import gallery
from tests import cases
from tests.cases import A5, A, B
from tests.trees import random_problem

#: The bound for a single point, which some random trees are.
ROUNDING = 1e-10

# The optimum of this case is an infimum that the literal model, with a matrix variable for the flat
# image, only approaches, and the listed values stop up to 1.8e-4 above it. These are the optima of
# the same program with the image folded into A and B.
FLAT = "(Tall @ LpBall(2, inf) + LpBall(4, 1, 0.5)) & (2 * SpectralBall(2, 2))"


def paper(problem, method="conic", **options):
    return cc.design(problem, method, tighten=False, **options).risk_bound


def flat_optimum(r):
    import cvxpy as cp

    M, R = np.c_[cases.ARRAYS["Tall"], np.eye(4)], cc.SpectralBall(2, 2).definition.blocks[0] / 2
    Theta, W, Lambda, U = (cp.Variable((k, k), PSD=True) for k in (3, 4, 4, 5))
    w, u = cp.Variable(2, nonneg=True), cp.Variable(5, nonneg=True)
    S = cp.bmat([[cp.trace(left @ Lambda @ right) for right in R] for left in R])
    X = M.T @ (A.T @ Theta @ A + S) @ M
    X += cp.bmat([[cp.diag(w), np.zeros((2, 4))], [np.zeros((4, 2)), W]])
    t = cp.sum(w) + cp.max(cp.diag(W)) / 4 + cp.trace(Lambda)
    s = {
        1: cp.sum(u),
        2: cp.max(u),
        3: cp.max(u) + cp.pnorm(cp.vec(U - cp.diag(u), order="C"), 3),
        inf: cp.max(cp.diag(U)),
    }[r]
    corner = cp.diag(u) if r <= 2 else U
    cost = 2 * (t + s + 2 * 0.05**2 * np.log(6 / 0.05) * cp.trace(Theta))
    inequality = cp.bmat([[corner, B @ M / 2], [M.T @ B.T / 2, X]]) >> 0
    return cp.Problem(cp.Minimize(cost), [inequality]).solve(solver="CLARABEL")


@pytest.mark.parametrize("solver", ["structured", "CLARABEL"])
@pytest.mark.parametrize("case", cases.SYMMETRIC, ids=cases.name)
@pytest.mark.thinned(5)
def test_reference_optima(case, solver):
    for r, value in case["opt"].items():
        problem = cc.Problem(A, cases.build(case), cc.SubGaussian(0.05), B=B, loss=float(r))
        value = flat_optimum(float(r)) if case["set"] == FLAT else value
        assert paper(problem, solver=solver) == pytest.approx(value, rel=3e-5)


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (lambda: gallery.double_integration(64, 0.1), 2.291040),
        (lambda: gallery.double_integration(64, 0.01), 0.399229),
        (lambda: gallery.double_integration(64, 0.001), 0.101051),
        (lambda: gallery.double_integration(64, 0.0001), 0.058856),
        (lambda: gallery.double_integration(128, 0.1), 2.566607),
        (lambda: gallery.double_integration(256, 0.1), 2.825925),
        (lambda: gallery.shaw(64, 1e-2), 4.284652),
        (lambda: gallery.shaw(64, 1e-6), 0.674021),
        (lambda: gallery.gravity(64, 1e-2), 1.259759),
        (lambda: gallery.gravity(64, 1e-6), 0.210992),
        (lambda: gallery.cylinders(64, 8), 4.47137),
        (lambda: gallery.cylinders(256, 32), 5.07345),
    ],
)
@pytest.mark.thinned(3)
def test_values_at_real_sizes(problem, value):
    assert paper(problem()) == pytest.approx(value, rel=1e-5)


def test_values_for_counts():
    box = cc.Box([1e4, 0, 2e4, 0], [9e4, 5e4, 8e4, 1e5])
    # 0.1089143 is the optimum on the plane of the simplex, which a full V only approaches.
    for X, noise, conic, coordinate in [
        (box, cc.Poisson(), 59457.1, 7107.81),
        (cc.Simplex(4), cc.Discrete(10**6), 0.1089143, 0.0147746),
    ]:
        for solver in ("structured", "CLARABEL"):
            assert paper(cc.Problem(A5, X, noise), solver=solver) == pytest.approx(conic, rel=1e-5)
        found = paper(cc.Problem(A5, X, noise, loss=inf), "coordinate")
        assert found == pytest.approx(coordinate, rel=1e-5)


def test_the_sparse_problem_goes_to_the_coordinate_design():
    problem = cc.Problem(np.eye(256), cc.LpBall(256, 1), cc.SubGaussian(0.01))
    assert paper(problem) == pytest.approx(1.375185, rel=1e-5)
    assert paper(problem, "coordinate") == pytest.approx(0.412848, rel=1e-5)
    estimate = cc.design(problem)
    assert (estimate.method, estimate.risk_bound) == ("coordinate", pytest.approx(0.412848, 1e-5))
    assert "conic: 1.37" in estimate.summary()


def test_auto_does_not_start_a_long_program_that_is_likely_to_lose():
    M = np.eye(400) + np.eye(400, k=1) / 10
    estimate = cc.design(cc.Problem(M, cc.LpBall(400, 1), cc.Gaussian(0.01), B=np.eye(1, 400)))
    assert estimate.method == "coordinate"
    assert any("conic: not used" in line for line in estimate._record.tried)


@pytest.mark.parametrize("seed", range(21))
@pytest.mark.thinned(5)
def test_random_problems(seed):
    """Both routes agree, tightening helps, and no pair that H confuses lies beyond the bound."""
    problem = random_problem(seed)
    loose, tight = (cc.design(problem, "conic", tighten=tighten) for tighten in (False, True))
    assert loose.risk_bound == pytest.approx(paper(problem, solver="CLARABEL"), rel=1e-5)
    assert tight.risk_bound <= max(loose.risk_bound * (1 + 1e-6), ROUNDING)
    estimates = [loose, tight]
    if not isinstance(problem.loss, cc.Norm):
        estimates.append(cc.design(problem, "coordinate"))
        assert estimates[-1].risk_bound <= paper(problem, "coordinate") * (1 + 1e-6)
    for estimate in estimates[seed % 2 :: 2]:
        x, y = estimate.worst_pair()
        assert x in problem.signal
        assert y in problem.signal
        assert np.abs(estimate.H.T @ problem.A @ (x - y)).max(initial=0) <= 2
        assert problem.norm(problem.B @ (x - y)) <= estimate.certificate.verify()
        assert problem.norm(problem.B @ x - estimate.prior_centre) <= estimate.prior_bound


@pytest.mark.parametrize(
    ("sigma", "conic", "linear", "lower"),
    [
        (0.1, 1.65, 0.82, 0.245),
        (0.01, 0.32, 0.134, 0.053),
        (0.001, 0.091, 0.043, 0.030),
        (0.0001, 0.058, 0.029, 0.026),
    ],
)
def test_tightened_bounds(sigma, conic, linear, lower):
    problem = gallery.double_integration(64, sigma)
    found = [cc.lower_bound(problem).value, cc.linear_estimate(problem).risk_bound]
    assert lower <= found[0] <= found[1] <= linear
    assert found[0] <= cc.design(problem, "conic").risk_bound <= conic


def test_a_covariance_is_a_change_of_channels():
    L = np.tril(cases.ARRAYS["Square"][:3, :3]) / 20
    X = cc.LpBall(4, 3)
    for method in ("conic", "coordinate"):
        coloured = cc.Problem(A, X, cc.SubGaussian(cov=L @ L.T), B=B)
        white = cc.Problem(np.linalg.solve(L, A), X, cc.SubGaussian(1), B=B)
        assert paper(coloured, method) == pytest.approx(paper(white, method), rel=1e-6)


@pytest.mark.parametrize("m", [12, 3000])
def test_many_more_channels_than_unknowns(m):
    tall = np.random.default_rng(0).standard_normal((m, 4))
    quantile = np.sqrt(2 * np.log(2 * m / 0.05))
    estimate = cc.design(
        cc.Problem(tall, cc.LpBall(4, 2, 10), cc.Gaussian(0.1)), "conic", tighten=False
    )
    expected = 2 * 0.1 * quantile * np.linalg.norm(np.linalg.pinv(tall))
    assert estimate.risk_bound == pytest.approx(expected, rel=1e-6)
    assert estimate.H.shape == (m, 12 if m == 12 else 4)
    assert estimate.recover(tall @ [1, 2, 3, 4]) == pytest.approx([1, 2, 3, 4], abs=1e-6)


@pytest.mark.parametrize("method", ["conic", "coordinate"])
def test_a_flat_set_at_tiny_noise(method):
    basis = np.linalg.qr(cases.ARRAYS["Tall"])[0]
    problem = cc.Problem(np.eye(4), basis @ cc.LpBall(2, inf), cc.SubGaussian(1e-6))
    expected = 2e-6 * np.sqrt(2 * np.log(8 / 0.05)) * np.sqrt(2)
    assert paper(problem, method) == pytest.approx(expected, rel=1e-4)


def test_a_norm_given_by_a_set():
    X, noise = cc.LpBall(4, 3), cc.Gaussian(0.05)
    for loss, r in [
        (cc.Norm(dual_ball=cc.Box(-1, np.ones(5))), 1),
        (cc.Norm(ball=cc.LpBall(5, 3)), 3),
    ]:
        expected = paper(cc.Problem(A, X, noise, B=B, loss=r))
        assert paper(cc.Problem(A, X, noise, B=B, loss=loss)) == pytest.approx(expected, rel=1e-5)


def test_the_prior_bound_is_a_radius_and_not_half_a_diameter():
    estimate = cc.design(cc.Problem(np.eye(3), cc.Simplex(3), cc.Gaussian(0.1)))
    assert estimate.prior_bound == pytest.approx(np.sqrt(2 / 3), rel=1e-6)
    assert estimate.prior_centre == pytest.approx([1 / 3] * 3, abs=1e-4)


def test_certify_is_exact_for_the_sup_norm():
    from scipy.optimize import linprog

    problem = cc.Problem(A, cc.Box([0, 0, 0, 0], [1, 2, 3, 4]), cc.Gaussian(0.05), B=B, loss=inf)
    estimate = cc.certify(problem, np.c_[np.eye(3), np.zeros(3), np.ones(3)], tighten=False)
    seen, ends = estimate.H.T @ A, [(-k / 2, k / 2) for k in (1, 2, 3, 4)]
    caps = [-linprog(-b, np.vstack([seen, -seen]), np.ones(8), bounds=ends).fun for b in B]
    assert estimate.risk_bound == pytest.approx(2 * max(caps), rel=1e-7)
    assert cc.certify(problem, estimate.H).risk_bound < estimate.risk_bound


def test_an_enclosure_is_proved_and_not_trusted():
    problem = cc.Problem(np.eye(20), cc.LpBall(20, 1), cc.Gaussian(0.05))
    honest = cc.design(problem, "coordinate", enclosure=(1, 1)).risk_bound
    with pytest.warns(cc.CompatWarning, match="widened 10 times"):
        assert cc.design(problem, "coordinate", enclosure=(10, 1)).risk_bound == pytest.approx(
            honest
        )


def test_recovery_is_the_stated_point():
    """On a symmetric set, with no constraint active, it is ridge regression towards the centre."""
    rng = np.random.default_rng(0)
    M, centre = rng.standard_normal((6, 3)), np.array([5, 0, -5])
    estimate = cc.design(cc.Problem(M, cc.LpBall(3, inf, 2) + centre, cc.Gaussian(0.5)))
    omega = estimate.problem.observe(centre + 0.5, rng)
    ridge = np.linalg.solve(M.T @ M / 0.25 + 3 / 4 * np.eye(3), M.T @ (omega - M @ centre) / 0.25)
    assert estimate.recover(omega) == pytest.approx(centre + ridge, abs=1e-7)
    assert estimate.recover([omega, omega]).shape == (2, 3)


@pytest.mark.parametrize("noise", [cc.Poisson(), cc.Gaussian(7)])
def test_a_bin_that_nothing_sees_follows_its_neighbour_and_not_the_cap(noise):
    estimate = cc.design(cc.Problem([[1, 1e-4]], cc.Box([0, 0], 1e6), noise))
    assert estimate.recover([50]) == pytest.approx([50, 50], rel=0.02)


def test_the_papers_recovery_minimises_the_residual():
    estimate = cc.design(cc.Problem(np.eye(2), cc.LpBall(2, 1), cc.Gaussian(0.1)), tighten=False)
    found = estimate.diagnose([2, 2])
    assert found.signal == pytest.approx([0.5, 0.5], abs=1e-7)
    assert found.residual == pytest.approx(1.5 * estimate.H.max())
    assert not found.consistent
