"""Support functions and cone bounds with symbols equal the numeric ones after `subs`."""

import numpy as np
import pytest
import sympy
from numpy import inf

import compat as cc
from compat import Box, LpBall
from tests.algebra.symbolic_trees import compared

a, b, u, v = sympy.symbols("a b u v", positive=True)
c = sympy.Symbol("c", real=True)
ODD = cc.Ellitope([np.diag([1, 2, 3]), np.ones((3, 3))])
HALF = np.array([0.5, 1, 2])
#: The numeric bound is proved, and lies a little above the optimum that the formula gives.
TOLERANCE = {"support": 1e-6, "bound": 2e-5}


def ball(p, radius, dim=3):
    return LpBall(dim, p, radius)


@pytest.mark.parametrize("query", TOLERANCE)
def test_random_trees(query):
    found = [pairs for seed in range(20) if (pairs := compared(seed, query))]
    assert len(found) >= 10
    formulas, numbers = np.vstack(found).T
    np.testing.assert_allclose(formulas, numbers, rtol=TOLERANCE[query], atol=TOLERANCE[query])


@pytest.mark.parametrize(
    ("query", "X"),
    [
        ("support", ball(1, a) & ball(2, b)),
        ("support", ball(3, a) & Box(-HALF, [1, inf, 0])),
        ("support", ball(1, a) & ball(1, b, 2) * ball(2, 1, 1)),
        ("support", c * Box([1, 2, -inf], 3) + ball(2, a)),
        ("support", cc.GroupBall([[0, 2], [1]], a) | c * ball(1, b) + HALF),
        ("bound", c * ball(1, a) | cc.Ellipsoid(np.diag(HALF))),
        ("bound", ball(2, a).preimage(sympy.diag(b, 1, 2)) | ball(inf, 1)),
        ("bound", ball(1.5, a) & ball(4, b)),
        ("bound", ball(3, a) & b * Box(-HALF, 1)),
        ("bound", (ball(1, a) + c * ball(2, b)) & cc.Ellipsoid(np.eye(3)) & Box(-HALF, HALF)),
        ("bound", ball(2, a).preimage(np.diag(HALF)) & ball(inf, b)),
    ],
)
def test_every_regime(query, X):
    def ask(Y, entries):
        return Y.support(entries) if query == "support" else Y.cone().bound(np.diag(entries))

    formula = ask(X, [u, v, 1])
    for row in [(1, 2, -1, 3, 2), (1.3, 1, 0, 1, 0.4), (1.1, 1, 2, 0.1, 5), (4, 1, 0.1, 2, 2)]:
        values = dict(zip((a, b, c, u, v), row, strict=True))
        expected = ask(X.subs(values), [*row[3:], 1])
        found = formula.xreplace(sympy.sympify(values))
        assert float(found) == pytest.approx(expected, rel=TOLERANCE[query])


def test_formulas_by_hand():
    I, full = np.eye(3), 3 * np.eye(3) - 1
    assert ball(2, 1).support([u, -v, 0]) == sympy.sqrt(u**2 + v**2)
    assert ball(1, a).support(I * HALF) == sympy.Matrix([a / 2, a, 2 * a])
    assert (ball(2, a) + ball(inf, b)).cone().bound(I) == (a + sympy.sqrt(3) * b) ** 2
    assert (b * ball(2, a) + ball(inf, 1)).cone().bound(I) == (a * b + sympy.sqrt(3)) ** 2
    assert (ball(2, a) & ball(4, b)).support([1, 1, 1]).subs({a: 1, b: 9}) == sympy.sqrt(3)
    assert (ball(1, a) | ball(inf, b)).cone().bound(I) == sympy.Max(a**2, 3 * b**2)
    assert float(ball(inf, a).cone().bound(full) / a**2) == pytest.approx(9, rel=1e-5)  # not 8
    assert float((a * ODD).support(HALF) / a) == pytest.approx(ODD.support(HALF))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: (ball(3, a) & ball(4, b)).support(HALF), r"for LpBall.*p=3.*p=4.*subs"),
        (lambda: (ball(2, a) + ODD.named("odd")).support([u, v, 1]), "for odd"),
        (lambda: (ball(2, a) & Box(HALF, 3)).support(HALF), "for Box"),
        (lambda: (ball(2, a) + ball(inf, b)).cone().bound(np.diag(HALF)), r"for LpBall.* \+ "),
        (lambda: (ball(1, a) & Box(0, HALF)).cone().bound(np.eye(3)), "off centre"),
        (lambda: ball(2, 1).preimage(sympy.diag(c, 1, 1)).support(HALF), "invertible"),
        (lambda: ball(2, a).image(sympy.Matrix([[b, 1, 1]])).cone().bound([[1]]), "radius=a"),
        (lambda: (ball(2, a) & cc.Ellipsoid(np.eye(3) + 1)).support(HALF), "for Ellipsoid"),
        (lambda: (ball(2, a) & cc.Polyhedron(np.eye(3), -1)).support(HALF), "for Polyhedron"),
        (lambda: ball(2, a).support([u, sympy.I * v, 1]), "real"),
        (lambda: ball(2, a).cone(tighten=True).bound(np.eye(3)), "tighten"),
        (lambda: ball(2, a).support([u, v]), r"shape \(3,\)"),
        (lambda: ball(2, a).support([u, np.nan, 1]), "NaN"),
        (lambda: ball(2, a).cone().bound(np.eye(2)), r"\(3, 3\)"),
        (lambda: ball(2, a).cone().bound(-np.eye(3)), "semidefinite"),
        (lambda: ball(2, 1).cone().bound(sympy.diag(-u, 1, 1)), "semidefinite"),
        (lambda: ball(2, 1).cone().bound(u * sympy.ones(3)), "diagonal"),
        (lambda: ball(2, a).cone().gap(np.eye(3)), "subs"),
        (lambda: ball(2, a).cone().constraints(np.eye(3), 1), "subs"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(cc.InputError, match=message):
        action()


def test_latex():
    X = (ball(2, a) & ODD) | cc.Simplex(3).named("mine")
    for thing in (X, X.cone(), [X, a]):
        text = sympy.latex(thing)
        assert r"\|x\|_{2}\le {a}" in text
        assert "$" not in text
