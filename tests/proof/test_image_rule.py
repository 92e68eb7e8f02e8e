"""The image rule has no matrix variable. Its cone must still be the paper's, with MᵀVM ⪯ W."""

import copy
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import compat as cc

# For a flat image the literal program has an infimum that no V attains.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

rng = np.random.default_rng(0)
GRID = np.linspace(0, 1, 4)[:, None] - np.linspace(0, 1, 9)
MAPS = {
    "square": rng.standard_normal((4, 4)),
    "wide": rng.standard_normal((4, 7)),
    "tall": np.array([[1, 0, 1], [0, 1, -1], [1, 2, 0], [2, -1, 1]]),
    "singular": rng.standard_normal((4, 2)) @ rng.standard_normal((2, 6)),
    "smooth": np.exp(-(GRID**2)),
    "badly scaled": rng.standard_normal((4, 6)) * np.geomspace(1e-3, 3, 6),
    "with a large kernel": rng.standard_normal((4, 54)) / 10,
}
F = rng.standard_normal((3, 4))


def source(p, n):
    """The paper's W and τ for the unit ball of ℓp, where p is 4 or ∞."""
    w = cp.Variable(n, nonneg=True)
    return cp.diag(w), cp.sum(w) if p == np.inf else cp.norm(w, 2)


def least(cost, constraints):
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize(
    ("name", "p"),
    [(name, p) for name in MAPS for p in (4, np.inf) if "kernel" not in name]
    + [pytest.param("with a large kernel", np.inf, marks=pytest.mark.slow)],
)
def test_an_image_that_shares_the_bound_with_a_box(name, p):
    M = MAPS[name]
    image = M @ cc.LpBall(M.shape[1], p)
    sides = image.support(np.eye(4)) * [0.3, 2, 2, 0.9]
    V, u, (W, tau) = cp.Variable((4, 4), PSD=True), cp.Variable(4, nonneg=True), source(p, len(M.T))
    literal = least(tau + u @ sides**2, [W >> M.T @ V @ M, V + cp.diag(u) >> F.T @ F])
    box = cc.Box(-sides, sides)
    assert literal < 0.99 * min(X.cone().bound(F.T @ F) for X in (image, box))  # both matter
    assert (image & box).cone().bound(F.T @ F) == pytest.approx(literal, rel=1e-4)


def test_an_image_of_an_intersection_with_an_image():
    M, N = MAPS["square"], MAPS["wide"]
    X = M @ (N @ cc.LpBall(7, np.inf) & cc.LpBall(4, np.inf, 4)) & cc.LpBall(4, 2, 9)
    outer, inner = cp.Variable((4, 4), PSD=True), cp.Variable((4, 4), PSD=True)
    (W, tau), (U, cost), s = source(np.inf, 7), source(np.inf, 4), cp.Variable(nonneg=True)
    chain = [W >> N.T @ inner @ N, inner + U >> M.T @ outer @ M, outer + s * np.eye(4) >> F.T @ F]
    assert X.cone().bound(F.T @ F) == pytest.approx(
        least(tau + 16 * cost + 81 * s, chain), rel=1e-4
    )


@pytest.mark.parametrize("name", ["square", "wide", "smooth"])
def test_the_checker_demands_the_literal_inequality(name):
    M = MAPS[name]
    problem = cc.Problem(F, M @ cc.LpBall(M.shape[1], np.inf), cc.Gaussian(1))
    certificate = cc.design(problem, "conic", tighten=False).certificate
    proof = copy.deepcopy(certificate.proof)
    image = proof["conic"]["signal"]
    cube = image["parts"][0]
    needed = np.linalg.norm(image["V"][:, :-1] @ M / cube["roots"], 2) ** 2  # least κ: MᵀVM ⪯ κW
    assert needed <= cube["kappa"] <= needed * (1 + 1e-4)
    cube["kappa"] = needed * (1 - 1e-6)
    with pytest.raises(cc.CertificateError, match="MᵀVM ⪯ κW fails"):
        replace(certificate, proof=proof).verify()
