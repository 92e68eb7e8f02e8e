"""Implied operands. The right value is that of an equal set which states them."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy import inf

import compat as cc
from tests.estimators.test_recovery import BLUR


def versions(X):
    """Equal problems in other terms: each a set, and the matrix that takes it back to X's shape."""
    rng, identity = np.random.default_rng(0), np.eye(X.dim)
    P, units = identity[rng.permutation(X.dim)], np.diag(rng.uniform(0.1, 10, X.dim))
    shift = rng.uniform(1, 50, X.dim)
    return {
        "plain": (X, identity),
        "shifted": (X + shift, identity),
        "operands shifted": (cc.intersection(*(Y + shift for Y in X.operands or [X])), identity),
        "scaled": (1e3 * X, identity / 1e3),
        "permuted": (X.preimage(P), P),
        "image": (units @ P @ X, np.linalg.inv(units @ P)),
    }


@pytest.mark.parametrize("version", versions(cc.LpBall(1)))
@pytest.mark.thinned(3)
def test_a_cube_and_a_diamond(version):
    X, M = versions(cc.LpBall(36, inf) & cc.LpBall(36, 1, 6))[version]
    X = X.symmetrized()
    assert X.cone(tighten=True).bound(M.T @ M) == pytest.approx(6, rel=1e-3)
    assert X.cone().bound(M.T @ M) == pytest.approx(36, rel=1e-3)


@pytest.mark.parametrize("version", versions(cc.LpBall(1)))
def test_increasing_between_two_ends(version):
    X, M = versions(cc.Monotone(16) & cc.Box(np.zeros(16), 1))[version]
    found = cc.design(cc.Problem(M, X, cc.Gaussian(0.05), B=M), "conic")
    assert found.risk_bound == pytest.approx(1.028, rel=0.01)  # that of the Polytope


@pytest.mark.slow
@pytest.mark.parametrize("version", ["plain", "scaled", "permuted", "image"])
def test_signs_and_a_total(version):
    X = cc.Polyhedron(np.r_[-np.eye(20), np.ones((1, 20))], np.r_[np.zeros(20), 1000])
    X, M = versions(X)[version]
    found = cc.design(cc.Problem(BLUR @ np.abs(M), X, cc.Poisson(), B=M))
    assert found.risk_bound == pytest.approx(1000 * np.sqrt(2), rel=0.05)


def test_signs_caps_and_a_total():
    X = cc.Box(np.zeros(12), 1) & cc.Polyhedron(np.ones(12), 3)
    found = X.cone(tighten=True).gap(np.eye(12))
    assert (found.lower, found.upper) == pytest.approx((3, 3), rel=1e-4)
    assert found.point in X
    assert "products of inequalities" in str(cc.explain(X.cone(tighten=True)))
    assert "products" not in str(cc.explain(X))


def test_the_gap_of_a_relaxation():
    """For the five-cycle the largest cut is 4, and its relaxation is Lovász's."""
    laplacian = 2 * np.eye(5) - np.roll(np.eye(5), 1, 0) - np.roll(np.eye(5), -1, 0)
    found = cc.LpBall(5, inf).cone().gap(laplacian / 4)
    assert (found.lower, found.upper) == pytest.approx((4, 2.5 * (1 + np.cos(np.pi / 5))))


def test_what_limits_a_bound():
    problem = cc.Problem(np.eye(3), cc.LpBall(3), cc.Gaussian(0.01))
    text = " ".join(str(cc.explain(cc.design(problem))).split())
    assert "the relaxation of the set costs little" in text
    problem = cc.Problem(np.zeros((1, 12)), cc.LpBall(12, inf) & cc.LpBall(12, 1, 3), problem.noise)
    loose = cc.design(problem, "conic", tighten=False)
    text = " ".join(str(cc.explain(loose)).split())
    assert "relaxation may be what limits" in text and "Design with tighten=True" in text


def test_the_operand_that_limits_a_bound_is_named():
    """The rule of the ℓ1.2 ball sees nothing of the cube, whose corners it cuts off."""
    X = cc.LpBall(16, inf) & cc.LpBall(16, 1.2, 3)
    estimate = cc.design(cc.Problem(np.zeros((1, 16)), X, cc.Gaussian(1)), "conic")
    text = " ".join(str(cc.explain(estimate)).split())
    assert "p=1.2, radius=3) costs the most. If you know a ball or an ellipsoid" in text


def test_a_forged_implication_fails(tmp_path):
    def problem(X):
        return cc.Problem(np.ones((1, 9)), X, cc.Gaussian(1))

    cube, signs = cc.LpBall(9, inf), cc.Box(np.zeros(9), 1)
    for words, X, larger in [
        (
            "imply together",
            cube & cc.LpBall(9, 1, 3),
            [cube & cc.LpBall(9, 1, 3.1), cube & cc.LpBall(9, 2, 3)],
        ),
        (
            "products of inequalities",
            signs & cc.Polyhedron(np.ones(9), 2),
            [signs & cc.Polyhedron(np.ones(9), 2.1)],
        ),
    ]:
        estimate = cc.design(problem(X), "conic")
        estimate.save(tmp_path / "a.npz")
        assert words in str(cc.explain(cc.load(tmp_path / "a.npz")))
        for Y in larger:
            with pytest.raises(cc.CertificateError):
                replace(estimate.certificate, problem=problem(Y)).verify()


def test_nothing_is_implied_below_a_hull():
    X = cc.LpBall(4, inf) & cc.LpBall(4, 1, 2)
    alone, joined = (
        cc.design(cc.Problem(np.ones((1, 4)), Y, cc.Gaussian(1)), "conic").certificate
        for Y in (X, X | cc.LpBall(4))
    )
    proof = copy.deepcopy(joined.proof)
    proof["conic"]["signal"]["parts"][0]["implied"] = alone._argument["signal"]["implied"]
    with pytest.raises(cc.CertificateError, match="below a hull"):
        replace(joined, proof=proof).verify()
