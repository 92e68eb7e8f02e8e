"""The printed claim is the checked one, and a proof that fails gives way to a looser one."""

import flint
import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat.checker.cones import Cones
from compat.estimators.polyhedral import families
from tests.claims import assert_proves_its_bound_and_no_less


def test_the_printed_loss_is_the_checked_one(tmp_path):
    lopsided = cc.Polytope(np.vstack([np.eye(20), -np.eye(20), np.full(20, 0.1)]))
    with pytest.raises(cc.InputError, match="symmetric"):
        cc.Norm(dual_ball=lopsided)
    loss = cc.Norm._stated(lopsided)  # as a file can state it
    problem = cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1), B=np.ones((20, 1)), loss=loss)
    cc.design(problem).save(tmp_path / "a.npz")
    loaded = cc.load(tmp_path / "a.npz")
    assert f"dual to {lopsided}.symmetrized()" in loaded.certificate.statement
    assert "symmetrized" in loaded.summary()
    odd = cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1), loss=2.0000001, epsilon=0.05000004)
    assert "1 − 0.05000004" in (text := cc.design(odd).certificate.statement)
    assert "2.0000001-norm" in text


def test_a_summary_takes_nothing_on_the_word_of_a_file(tmp_path):
    estimate = cc.design(cc.Problem(np.eye(3), cc.LpBall(3), cc.Gaussian(0.01)), "conic")
    assert "within a factor" in estimate.summary()
    estimate.save(path := tmp_path / "a.npz")
    np.savez(path, **{**np.load(path), "risk_bound": 0.9})
    assert "within a factor" not in cc.load(path).summary()


def test_levels_with_levels_of_their_own():
    block = [[[7.2, -0.55, -4.99], [-0.55, 0.15, -1.46], [-4.99, -1.46, -4.08]]]
    block += [[[-2.48, 0.64, 1.07], [0.64, 0.02, -0.65], [1.07, -0.65, 0.62]]]
    inner = cc.Spectratope([block], cc.Box([0], [12.85]))
    levels = cc.Ellitope.from_factors([[[0.07, -0.4], [-0.08, 0.5]], [[0.08, 0.55]]], inner)
    factors = [[-1.43, 1.2, -0.02], [0.31, -0.53, -0.2], [0.47, 0.15, 0.41]], [[-0.33, 1.03, 0.11]]
    cuts = cc.Polyhedron([[0.11, -0.52, -0.35], [-0.21, -2.08, 0.17]], [0.14, 1.13])
    A = [[0.83, -0.75, -1.02], [0.62, 0.3, -0.6], [-1.03, 0.37, 0.31]]
    X = cc.Ellitope.from_factors(factors, levels) & cuts
    problem = cc.Problem(A, X, cc.Gaussian(0.0136), B=[[0.36, 0.36, -0.67]], loss=3, epsilon=0.3)
    assert cc.lower_bound(problem).value < cc.design(problem).certificate.verify() < 1


def test_an_operand_whose_proof_fails_is_left_out(monkeypatch):
    def broken(*arguments):
        raise cc.CertificateError("no finite κ")

    cube = cc.LpBall(2, inf)
    problems = [cc.Problem([[1, 0]], X, cc.Gaussian(0.1)) for X in (cube, cube & 3 * (cube | cube))]
    monkeypatch.setattr(Cones, "_hull", broken)
    plain, found = (cc.design(each, "conic").certificate.verify() for each in problems)
    assert found == pytest.approx(plain, rel=1e-4)


def test_a_proof_that_fails_falls_back(monkeypatch):
    def broken(task):
        raise cc.CertificateError("no finite κ")

    problem = cc.Problem(np.tri(3), cc.LpBall(3), cc.Gaussian(0.01))
    monkeypatch.setattr(families, "conic", broken)
    with pytest.warns(cc.CompatWarning, match=r"fall-back.*no finite κ"):
        assert cc.design(problem, "conic").certificate.verify() < 1


def test_a_proof_holds_at_any_precision_of_the_caller(monkeypatch):
    monkeypatch.setattr(flint.ctx, "prec", 300)
    certificate = cc.design(cc.Problem(np.tri(4), cc.LpBall(4, inf), cc.Gaussian(0.05))).certificate
    flint.ctx.prec = 30
    assert_proves_its_bound_and_no_less(certificate)
    assert flint.ctx.prec == 30


def test_only_a_polyhedral_claim_is_about_every_signal_that_passes_the_tests():
    problem = cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1))
    certificate = cc.design(problem, "central", tighten=False).certificate
    assert "penalised least-squares fit" in certificate.statement
    assert "any u" not in certificate.statement
    assert "any u in the signal set" in cc.design(problem).certificate.statement
