"""The formulas of `explain` are those of the code, in the values and the nodes of the user."""

import re
from dataclasses import replace

import numpy as np
import pytest
import sympy
from numpy import inf

import compat as cc
from compat import Box, LpBall, Simplex
from tests.trees import leaf, named_leaf, random_tree

BALL, CUBE = LpBall(3), LpBall(3, inf)


def shown(thing):
    return " ".join(str(cc.explain(thing)).split())


def titles(thing):
    return re.findall(r"^\d+  +(\w[\w ]*)", str(cc.explain(thing)), re.M)


def equations(thing):
    return [" ".join(line.split()) for line in re.findall(r"W_\w+\(.*", str(cc.explain(thing)))]


@pytest.mark.parametrize("p", [3, 4, 5, inf])
def test_the_cost_of_a_ball_is_its_bound(p):
    X, w = LpBall(3, p, 1.5), np.array([1.0, 2, 4])
    radius, q = re.search(r"τ_1 = (\S+)²·(?:Σ w_i|‖w‖_(\S+)),", shown(X)).groups()
    assert (q is None) == (p == inf)
    cost = float(radius) ** 2 * np.linalg.norm(w, float(sympy.Rational((q or "1").strip("()"))))
    assert X.cone().bound(np.diag(w)) == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize(
    ("X", "piece"),
    [
        (CUBE, "τ_1 = Σ w_i,"),
        (LpBall(3, 1.25, 2), "τ_1 = 2²·(‖vec(P − Diag w)‖_5 + max w_i)"),
        (-2 * BALL, "W_2(x) = W_1(x/(-2))"),
        (BALL + CUBE, "W_3(x) = min{W_1(y_1) + W_2(y_2): y_1 + y_2 = x}, τ_3 = τ_1 + τ_2"),
        (BALL | CUBE, "W_3(x) = xᵀPx, τ_3 = max(τ_1, τ_2)"),
        (Box([0], [1]), "Σ w_i (x_i − m_i)²"),
        (Box([0], [1]).symmetrized(), "W_1(x) = Σ w_i x_i²"),
        (BALL + 1, "W_1(x − a)"),
        ((BALL + 1).symmetrized(), "W_2(x) = W_1(x),"),
        ((BALL + 1 | CUBE).symmetrized(), "W_1(x − a)"),
        ((BALL + 1 | CUBE).symmetrized(), "W_4(x) = (x, 0)ᵀP(x, 0)"),
    ],
)
def test_values_and_centres(X, piece):
    assert piece in shown(X)


def test_only_written_nodes_are_shown():
    X = (BALL + Simplex(3)) & cc.Monotone(3) & cc.Smooth(3, 1)
    nodes = ["LpBall", "Simplex", "sum", "Monotone", "Smooth", "intersection"]
    assert titles(X) == nodes
    assert titles(cc.minkowski_sum(*[BALL] * 10)) == ["LpBall"] * 10 + ["sum"]
    problem = cc.Problem(np.tri(3), X, cc.Gaussian(0.1), background=1.0)
    assert titles(problem)[5:] == ["the signal", "the background", "all the unknowns together"]
    estimate = cc.design(problem, "conic")
    for text in map(shown, (problem, estimate, estimate.certificate)):
        assert "Monotone" in text and not re.search("Box|─ product|the same", text)


def test_an_operand_that_a_proof_leaves_out_keeps_its_name():
    X = 2 * CUBE & (cc.Monotone(3) + cc.Nonnegative(3))
    problem = cc.Problem(np.eye(3), X, cc.Gaussian(1))
    assert titles(problem) == ["LpBall", "scaling by 2", "sum", "intersection"]
    assert "This operand is left out" in shown(problem)


@pytest.mark.parametrize("seed", range(14))
def test_symbols_give_the_derivation_of_their_values(seed):
    def with_symbol(X):
        if not isinstance(X, cc.ConvexSet):
            return X
        if type(X) is LpBall:
            return LpBall(X.dim, X.p, beta)
        return X._map(with_symbol) if X.operands and "levels" not in X.fields else X

    beta = sympy.Symbol("beta")
    X = beta * with_symbol(random_tree(seed, leaf=named_leaf if seed % 2 else leaf))
    lines = [line.replace("beta", "1.75") for line in equations(X)]
    assert lines != equations(X) and lines == equations(X.subs(beta, 1.75))


def test_symbols_give_slabs_only_where_a_cut_has_a_range():
    k, cuts = sympy.Symbol("k", positive=True), cc.Nonnegative(3)
    assert "slabs" in shown(k * BALL & cuts)
    assert "slabs" in shown(k * BALL & cuts + 100)
    assert "slabs" not in shown(k * cuts)
    assert "slabs" not in shown(cuts.preimage(sympy.diag(k, 1, 1)) & Box([-inf, -inf, 0], inf))


def test_the_blocks_of_a_group_ball_are_counted():
    assert "3 matrix inequalities" in shown(cc.GroupBall([[0, 1], [2, 3]]))


def test_symbols_are_not_taken_for_multipliers():
    w, r, M = *sympy.symbols("w r"), sympy.MatrixSymbol("M", 3, 3)
    X = M @ ((r + 1) * LpBall(3, 2, w))
    for piece in ("τ_1 = w_user²·w", "W_1(x/(r + 1))", "W_2(y): My = x", "Your w is written"):
        assert piece in shown(X)
    assert r"W_{1}(x/\left({r + 1}\right))" in cc.explain(X)._repr_html_()


@pytest.mark.parametrize("noise", [cc.Gaussian(2), cc.Poisson()])
def test_the_tests_of_a_fit(noise):
    A = np.tri(3)
    result = cc.fit(cc.Problem(A, cc.Nonnegative(3), noise), [20, 45, 60])
    text, count = shown(result), int(re.search(r"There are (\d+) tests", shown(result))[1])
    assert 14 < count <= len(result.confidence_set.operands[1].h)  # 14 tests are auxiliary
    assert ("Hunter" in text, "Chernoff" in text) == (noise != cc.Poisson(), noise == cc.Poisson())
    assert "6 finite limits" in text
    forged = shown(replace(result.certificate, upper=result.upper - 1))
    assert "FAILS" in forged and "confirms" not in forged


def test_an_operand_that_the_products_use_is_not_called_idle():
    X = cc.Box(0, 1, 6) & cc.Monotone(6)
    text = shown(cc.design(cc.Problem(np.ones((1, 6)), X, cc.Gaussian(0.1)), "central"))
    assert "products of inequalities" in text and "idle" not in text and "still be needed" in text
