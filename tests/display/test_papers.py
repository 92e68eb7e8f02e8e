"""Formulas for a paper."""

import numpy as np
import sympy

import compat as cc

PROBLEM = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))


def test_a_problem_and_the_claim_of_a_certificate():
    certificate = cc.design(PROBLEM).certificate
    assert r">\varrho" in sympy.latex(PROBLEM)
    assert f">{{{certificate.risk_bound:.3f}"[:-1] in (text := sympy.latex(certificate))
    assert "$" not in text
    assert r"\gt" not in text


def test_the_claim_of_a_fit_says_whether_it_is_simultaneous():
    together, apart = (cc.fit(PROBLEM, [0, 0], simultaneous=s).certificate for s in (True, False))
    assert r"u_k(\omega)\ \text{for all }k\right" in sympy.latex(together)
    assert r"u_k(\omega)\right" in sympy.latex(apart)


def test_the_formula_has_the_whole_model():
    noise, X = cc.Poisson(dispersion=2), cc.Box([1, 1], 2)
    text = sympy.latex(
        cc.Problem(np.eye(2), X, noise, background=[1, 1], response_error=0.01 * np.eye(2))
    )
    assert r"\le{2}\,[(A+\Delta A)x+b]_i" in text
