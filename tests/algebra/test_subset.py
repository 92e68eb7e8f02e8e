"""`is_subset` decides the cases of a course, and is never wrong."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import sympy
from numpy import inf

import compat as cc
from compat import Box, Ellipsoid, LpBall, Polyhedron, Polytope, is_subset
from compat.sets import queries
from tests.trees import random_tree, unbounded

a, b = sympy.symbols("a b", positive=True)
r, M = sympy.Symbol("r"), sympy.MatrixSymbol("M", 2, 2)
DISC, SQUARE, _DIAMOND = LpBall(2), LpBall(2, inf), LpBall(2, 1)
CORNERS = Polytope(list(product([-1, 1], repeat=2)))
TRIANGLE, EAST = Polytope([[0, 0], [1, 0], [0, 1]]), np.array([1, 0])
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
ODD = cc.Ellitope([np.diag([1, 2]), np.ones((2, 2))], DISC)
STRIP, APART = Box([-1, -inf], [1, inf]), DISC & (DISC + 3 * EAST)
LINE = Box([-inf, 0], [inf, 0])
SLOPE = np.array([[1, 0], [1e-9, 1]]) @ LINE
PLANE = LINE + DISC + SLOPE

STRICT = [
    (_DIAMOND, DISC),
    (DISC, Box([-1, -1], 1)),
    (DISC, CORNERS),
    (LpBall(50, 3), LpBall(50, 4)),
    (LpBall(100), Box(-np.ones(100), 1)),
    (LpBall(9, inf), LpBall(9, 2, 3)),
    (LpBall(9), LpBall(9, 1, 3)),
    (cc.Simplex(5), LpBall(5, 1)),
    (cc.Simplex(50), cc.Nonnegative(50)),
    (cc.Simplex(3) & cc.Monotone(3), cc.Simplex(3)),
    (TRIANGLE, DISC),
    (DISC + EAST, 2 * DISC),
    (DISC, 2 * DISC + EAST),
    (DISC + _DIAMOND, 2 * DISC),
    (DISC + _DIAMOND, DISC + SQUARE),
    (ODD & _DIAMOND, ODD | SQUARE),
    (ODD, ODD + _DIAMOND),
    (ODD / 2, ODD),
    (DISC * DISC, LpBall(4, inf)),
    (LpBall(4), DISC * DISC),
    (Ellipsoid(np.diag([1, 4])), DISC),
    (Ellipsoid(np.diag([1, 4])), Box([-1, -0.5], [1, 0.5])),
    (Ellipsoid([[2, 1], [1, 2]]), Ellipsoid([[1.9, 1], [1, 1.5]])),
    (TURN @ SQUARE, 1.42 * DISC),
    (TURN @ DISC, 1.001 * (TURN @ LpBall(2, 3))),
    (1.2 * DISC, 0.5 * SQUARE + 0.52 * _DIAMOND + 0.2 * DISC),
    (0.5 * DISC, ODD),
    (cc.NuclearBall(2, 3), LpBall(6)),
    (LpBall(6), cc.SpectralBall(2, 3)),
    (cc.DensityMatrices(2), 1.01 * LpBall(4)),
    (DISC, STRIP),
    ((TURN @ DISC) & (DISC + 3 * EAST), DISC / 9),
    (SQUARE, LpBall(2, inf, 1 + 1e-15)),
    (STRIP, Polyhedron([1, 0], 1)),
    (cc.Nonnegative(3), Polyhedron([-1, -2, -3], 0)),
    (cc.Smooth(6, 1), cc.Smooth(6, 2)),
    (cc.TotalVariation(6, 1), cc.Smooth(6, 1, order=1)),
    (cc.Monotone(4) & Box(np.zeros(4), 1), cc.TotalVariation(4, 1)),
    (DISC & Box([-inf, 0], [inf, 0]), _DIAMOND),
    (APART, TRIANGLE + 9),
    (Polyhedron([[1, 0], [-1, 0]], [0, -1]), DISC),
    (LpBall(2, 2, a), LpBall(2, 2, a + b)),
    (a * DISC, a * SQUARE),
    (LpBall(2, inf, a), LpBall(2, 2, sympy.sqrt(2) * a)),
]
EQUAL = [
    (SQUARE, Box([-1, -1], 1)),
    (SQUARE, CORNERS),
    (DISC, Ellipsoid(np.eye(2))),
    (ODD & DISC, DISC & ODD),
    (ODD + DISC + DISC, 2 * DISC + ODD),
    (TRIANGLE + TRIANGLE, 2 * TRIANGLE),
    (TRIANGLE, cc.Nonnegative(2) & Polyhedron([1, 1], 1)),
    (np.array([[1, 1], [1, -1]]) @ _DIAMOND, SQUARE),
    (DISC + DISC, LpBall(2, 2, 2)),
    (ODD.named("odd"), -ODD),
    (a * ODD + b * ODD, (a + b) * ODD),
    (LpBall(2, 2, a) & LpBall(2, 2, b), LpBall(2, 2, sympy.Min(a, b))),
]


@pytest.mark.parametrize(("X", "Y"), STRICT)
def test_strict_inclusions(X, Y):
    assert (is_subset(X, Y), is_subset(Y, X)) == (True, False)


@pytest.mark.parametrize(("X", "Y"), EQUAL)
def test_equal_sets(X, Y):
    assert (is_subset(X, Y), is_subset(Y, X)) == (True, True)


def test_symbols_answer_for_all_their_values():
    assert is_subset(M @ LpBall(2, 1, r), M @ LpBall(2, 2, 2 * r)) is True
    assert is_subset(a * DISC, b * DISC) is None
    assert is_subset(LpBall(2, 2, 2 * r), LpBall(2, 2, r)) is None  # true at r = 0
    assert is_subset(r * TRIANGLE, abs(r) * TRIANGLE) is None
    assert is_subset(STRIP, (r**2 + 1) * STRIP) in (True, None)
    assert is_subset(Box([0, -inf], [0, inf]), r * STRIP) is None  # false at r = 0


@pytest.mark.parametrize(
    ("X", "Y", "truth"),
    [
        (LpBall(2, 2, 1 + 1e-15), SQUARE, False),
        (LpBall(3, inf), LpBall(3, 2, np.sqrt(3)), False),  # that float is below √3
        (LpBall(2, 2, 0.1 + 0.2), LpBall(2, 2, 0.1) + LpBall(2, 2, 0.2), False),
        (TURN @ DISC, DISC, False),  # 0.6² + 0.8² exceeds 1 in floats
        (TURN @ DISC, (1 + 1e-12) * LpBall(2, 2.5), True),
        (DISC & (DISC + 2 * EAST), Box([0, 0], [2, 0]), True),  # one point
        (DISC & (DISC + (2 + 1e-12) * EAST), DISC + 9, True),  # empty
        (DISC & (DISC + (2 - 1e-12) * EAST), DISC + 9, False),
        (DISC & Polyhedron([[-1e-12, 1], [-1e-12, -1]], 0), DISC + 0.5 * EAST, True),
        (STRIP, Polyhedron([1, 1e-14], 2), False),
        (5 * DISC, PLANE, True),
        (5 * DISC, (Polyhedron([[-1e-9, 1], [-1e-9, -1]], 0) + DISC).symmetrized(), True),
        (PLANE & (DISC + 5), DISC, False),
    ],
)
def test_borderline_cases_are_not_guessed(X, Y, truth):
    assert is_subset(X, Y) in (truth, None)


SHEAR = np.eye(6) + np.triu(np.ones((6, 6)), 1) / 3
SHEAR_GAIN, WEDGE = np.linalg.norm(np.linalg.inv(SHEAR), 2), Polyhedron([[-1, 0], [1, -1]], 0)
#: For each rule, a pair of sets in which X lies in Y exactly if the factor t is at least 1.
THRESHOLDS = {
    "an image of a ball": lambda t: (LpBall(6), SHEAR @ LpBall(6, 2, t * SHEAR_GAIN)),
    "a product of balls": lambda t: (
        SHEAR @ LpBall(6),
        LpBall(2, 2, 9) * LpBall(4, 2, t * np.linalg.norm(SHEAR[2:], 2)),
    ),
    "products, by their factors": lambda t: (ODD * DISC + [0, 0, 1, 0], ODD * (2 * t * DISC)),
    "a moved cone": lambda t: (
        Box([0, 0], 1),
        (-2 * WEDGE + [t, 3]) & Polyhedron([1, 1], 9),
    ),
    "a polygon that a moved cone cuts": lambda t: (
        (-2 * WEDGE + [1, 3]) & cc.Nonnegative(2),
        Box([0, 0], [9, 3 * t]),
    ),
    "a product of polyhedra": lambda t: (
        Polytope([[1, 1, 0], [0, 1, 1]]),
        (Polyhedron([1], 1) * Polyhedron([1, 1], 2 * t)) + LpBall(3, 1, 0),
    ),
    "a hull in a ball": lambda t: ((DISC | SQUARE) + DISC, LpBall(2, 2, t * (1 + np.sqrt(2)))),
}


@pytest.mark.parametrize("rule", THRESHOLDS)
def test_each_side_of_a_threshold(rule):
    assert [is_subset(*THRESHOLDS[rule](t)) for t in (0.99, 1.01)] == [False, True]


def test_a_point_outside_an_unbounded_sum():
    assert is_subset(3 * DISC, TURN @ (STRIP + DISC)) is False


def test_polyhedra_with_long_fractions():
    rng = np.random.default_rng(0)
    M, N, G = rng.standard_normal((4, 4)), rng.standard_normal((4, 4)), rng.standard_normal((4, 5))
    X = Polytope(rng.standard_normal((2, 4))).image(M).preimage(N).preimage(G)
    assert is_subset(X, LpBall(5)) is False
    box = Box(-rng.random(4), rng.random(4))
    assert is_subset(M @ (box + N @ box), LpBall(4, 2, 100)) is True


def test_refusals():
    with pytest.raises(cc.InputError, match=r"one dimension.*has 2.*has 3"):
        is_subset(DISC, LpBall(3))
    with pytest.raises(cc.InputTypeError, match="must be a set"):
        is_subset([0, 0], DISC)


def largest_gauge(X, Y, directions):
    """The least t with X ⊆ tY, by CVXPY. From extreme points of X, it climbs the gauge of Y."""
    x, scale = cp.Parameter(X.dim), cp.Variable()
    constraints = Y.constraints(scale * x)
    problem, best = cp.Problem(cp.Maximize(scale), [*constraints, scale <= 1e4]), 0
    for d in directions:
        last = 0
        for _ in range(40):
            x.value = queries(X).extreme_points(d[None])[0]
            gauge, d = 1 / problem.solve("CLARABEL"), constraints[-1].dual_value
            if gauge < max(last * (1 + 1e-7), 1e-3):
                break
            last, best = gauge, max(best, gauge)
    return best


def verdicts(seed, dim, gaps, starts):
    """For each gap, the answers for a random X that is that much too small and too large for Y."""
    rng = np.random.default_rng(seed)
    X = random_tree(seed, dim, seed % 3, shifted=seed % 4 == 0)
    Y = random_tree(seed + 10**6, dim, seed // 3 % 3, shifted=False) + LpBall(dim, radius=0.05)
    Y = [Y, Y, LpBall(dim, rng.choice([1, 2, 3])), unbounded(rng, dim)][rng.integers(4)]
    d = rng.standard_normal((starts, dim))
    t = largest_gauge(X, Y, np.vstack([d, -d])) or np.nan
    return [[is_subset((1 + s * gap) / t * X, Y) for s in (-1, 1)] for gap in gaps if t > 0]


def test_random_trees():
    found = [pair for seed in range(12) for pair in verdicts(seed, 2, [0.01], starts=4)]
    small, large = zip(*found, strict=True)
    assert False not in small
    assert True not in large
    assert min(small.count(True), large.count(False)) >= 10
