"""`simplify` keeps the support function, and the support function of a polar is the gauge."""

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat import Box, LpBall, Polyhedron, Polytope
from compat.algebra import polar, rewrites, simplify
from compat.algebra.dispatch import Rules
from compat.sets import as_node, queries
from compat.solvers.vector_programs import Compiled
from tests.trees import random_tree

RNG = np.random.default_rng(0)
M, N = RNG.standard_normal((2, 2, 2))
WIDE, TALL = RNG.standard_normal((2, 3)), RNG.standard_normal((3, 2))
DISC, SQUARE, _DIAMOND = LpBall(2), LpBall(2, inf), LpBall(2, 1)
ORIGIN, SPACE = LpBall(2, radius=0), Box([-inf, -inf], inf)
STRIP, CORNER = Box([-1, -inf], [1, inf]), Box([1, 2], [3, 5])
EMPTY = Box([0, 0], 1) & Box([2, 2], 3)
TRIANGLE = Polytope([[1, 1], [2, 1], [1, 3]])
ODD = cc.Ellitope([np.diag([1, 2]), np.ones((2, 2))])
FAR = ODD.named("odd") + np.array([5, 0])


class Twice(cc.DefinedSet):
    def __init__(self, operand):
        super().__init__(operand + operand, operand=operand)


def size(X):
    return 1 + sum(map(size, X.operands))


def assert_same(X, Y):
    assert X.dim == Y.dim
    assert queries(X).is_empty == queries(Y).is_empty
    if not queries(X).is_empty:
        d = np.vstack([np.random.default_rng(1).standard_normal((4, X.dim)), np.eye(X.dim)[:1]])
        np.testing.assert_allclose(Y.support(d), X.support(d), rtol=1e-6, atol=1e-6)


REWRITES = [
    (DISC + LpBall(2, radius=2), LpBall(2, radius=3)),
    (DISC & LpBall(2, radius=2), DISC),
    (DISC | ODD | LpBall(2, radius=2), LpBall(2, radius=2) | ODD),
    (LpBall(1, 1) + LpBall(1, 3), LpBall(1, 2, 2)),
    (Box([-1, -1], 1), SQUARE),
    (SQUARE + 1, Box([0, 0], 2)),
    (cc.SpectralBall(2, 2) + -2 * cc.SpectralBall(2, 2), cc.SpectralBall(2, 2, 3)),
    (SQUARE & DISC & _DIAMOND, _DIAMOND),
    (SQUARE | DISC | _DIAMOND, SQUARE),
    (SQUARE & LpBall(2, 1, 2), SQUARE),
    (CORNER & LpBall(2, radius=6), CORNER),
    (TRIANGLE | CORNER | Box([0, 0], 5), Box([0, 0], 5)),
    (CORNER & LpBall(2, inf, 4), Box([1, 2], [3, 4])),
    (CORNER + STRIP, Box([0, -inf], [4, inf])),
    (-2 * CORNER + [1, 1], Box([-5, -9], [-1, -3])),
    (
        SQUARE * LpBall(1) * DISC * CORNER * SQUARE,
        LpBall(3, inf) * DISC * Box([1, 2, -1, -1], [3, 5, 1, 1]),
    ),
    (TRIANGLE | -TRIANGLE, Polytope(np.vstack([-TRIANGLE.vertices, TRIANGLE.vertices]))),
    (M @ TRIANGLE, Polytope(TRIANGLE.vertices @ M.T)),
    (Polyhedron([1, 0], 1) & -2 * Polyhedron([0, 1], 1), Polyhedron([[0, -1], [1, 0]], [2, 1])),
    (2 * cc.Ellipsoid(np.eye(2)), cc.Ellipsoid(np.eye(2) / 4)),
    (M @ (N @ ODD), (M @ N) @ ODD),
    (ODD.preimage(M).preimage(N), ODD.preimage(M @ N)),
    (2 * (M @ ODD), (2 * M) @ ODD),
    (2 * ODD.preimage(M), ODD.preimage(M / 2)),
    (2 * DISC.preimage(M), LpBall(2, radius=2).preimage(M)),
    (np.eye(2) @ ODD.preimage(2 * np.eye(2)), 0.5 * ODD),
    (M @ DISC + M @ DISC, M @ LpBall(2, radius=2)),
    (M @ CORNER + M @ SQUARE, M @ Box([0, 1], [4, 6])),
    (2 * (3 * ODD), 6 * ODD),
    (M @ DISC | M @ SQUARE, M @ SQUARE),
    (DISC.preimage(TALL.T) & SQUARE.preimage(TALL.T), DISC.preimage(TALL.T)),
    ((DISC + 1) & (SQUARE + 1), DISC + 1),
    ((DISC + 1) & (_DIAMOND + 1), _DIAMOND + 1),
    (ODD + M[0] - M[0], ODD),
    ((ODD + 1) + (DISC - 1), DISC + ODD),
    (2 * (ODD + 1) - 2, 2 * ODD),
    (M @ (ODD + np.array([1, 0])) - M[:, 0], M @ ODD),
    (ODD + ODD - ODD, 3 * ODD),
    (1 * (ODD & DISC) & ODD & SPACE, DISC & ODD),
    (ODD + ORIGIN | ORIGIN, ODD),
    (ODD & ORIGIN, ORIGIN),
    (FAR + SPACE, SPACE),
    (0 * STRIP, ORIGIN),
    (np.zeros((3, 2)) @ FAR, LpBall(3, radius=0)),
    (ODD.preimage(np.zeros((2, 2))), SPACE),
    ((ODD + 1).symmetrized(), ODD),
    (CORNER.symmetrized(), Box([-1, -1.5], [1, 1.5])),
    (cc.AbsoluteNormBall(DISC + DISC), cc.AbsoluteNormBall(LpBall(2, radius=2))),
    (Twice(DISC) & Twice(DISC), Twice(DISC)),
]


@pytest.mark.parametrize(("X", "expected"), REWRITES)
def test_rewrite(X, expected):
    assert simplify(X) == expected
    assert_same(X, expected)


def test_every_rule_is_tested():
    from compat.algebra import nested, pairs

    tables = [v for module in (nested, pairs) for v in vars(module).values() if type(v) is Rules]
    names = {rule.__name__ for table in tables for rule in table.dispatcher.funcs.values()}
    fired = {step.rule.replace(" ", "_") for X, _ in REWRITES for step in rewrites(X)}
    assert names - fired == {"least_radius_stays", "largest_radius_stays"}  # these need symbols


@pytest.mark.parametrize(
    "X",
    [
        EMPTY,
        0 * EMPTY,
        np.zeros((2, 2)) @ EMPTY,
        EMPTY + SPACE,
        FAR & ORIGIN,
        FAR | ORIGIN,
        CORNER.preimage(np.zeros((2, 2))),
        0 * ODD.preimage(M).preimage(np.zeros((2, 2))).named("all") + EMPTY,
        cc.Simplex(2) - cc.Simplex(2),
        SQUARE & LpBall(2, 1, 1.9),
        DISC + SQUARE,
        WIDE @ LpBall(3, 1, 1.5) & WIDE @ LpBall(3),
        M @ DISC + N @ DISC,
        (DISC + 1) | (DISC - 1),
        cc.SpectralBall(2, 3) & cc.SpectralBall(3, 2),
        (DISC + DISC).named("two"),
        Twice(DISC + DISC),
        1e-200 * (1e-200 * STRIP.named("strip")),
        1e200 * (1e200 * ODD),
        Box([-1e-9], 1e-9) + 1e9,
    ],
)
def test_tempting_rewrites_are_not_made(X):
    kept, rules = simplify(X), {step.rule for step in rewrites(X)}
    assert rules <= {"operands sort", "cube has one form"} or (
        size(kept) < size(X) and queries(kept).is_empty
    )


@pytest.mark.parametrize("operation", [cc.intersection, cc.hull, cc.minkowski_sum])
def test_the_order_of_operands_does_not_show(operation):
    rng = np.random.default_rng(0)
    pool = [DISC, SQUARE, Box([-1, -1], 1), Box([0, 0], 0), ORIGIN, SPACE, STRIP, CORNER, ODD, FAR]
    pool += [TRIANGLE, -TRIANGLE, Polyhedron(M, 1), Polyhedron(N, 1), M @ DISC, M @ SQUARE]
    for _ in range(40):
        chosen = rng.integers(len(pool), size=rng.integers(2, 8))
        X, Y = (operation(*(pool[k] for k in ks)) for ks in (chosen, rng.permutation(chosen)))
        assert simplify(X) == simplify(Y)


def redundant_tree(rng, depth):
    """A tree over few leaves and maps, so that rules fire often. It may be empty or unbounded."""
    leaves = [DISC, SQUARE, _DIAMOND, ORIGIN, SPACE, STRIP, CORNER, TRIANGLE, ODD]
    if depth == 0:
        return leaves[rng.integers(len(leaves))]
    X, Y = redundant_tree(rng, depth - 1), redundant_tree(rng, rng.integers(depth))
    G = [M, np.eye(2), np.diag([1, 0])][rng.integers(3)]
    c, shift = rng.choice([-1, 0, 0.5, 2]), rng.choice([-0.3, 0.3], 2)
    choices = [X & Y, X + Y, X - Y, c * X, G @ X, X.preimage(G), X + shift, X.symmetrized()]
    choices += [] if queries(X).is_empty or queries(Y).is_empty else [X | Y]
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("seed", range(60))
def test_simplify_keeps_random_sets(seed):
    X = random_tree(seed) if seed < 20 else redundant_tree(np.random.default_rng(seed), 3)
    Y = simplify(X)
    assert size(Y) <= size(X)
    assert simplify(Y) == Y
    assert_same(X, Y)


def test_simplify_calls_no_solver(monkeypatch):
    monkeypatch.setattr(Compiled, "__init__", None)
    for seed in range(30):
        simplify(0 * random_tree(seed, depth=3) + random_tree(seed))


def test_work_grows_in_step_with_the_operands(monkeypatch):
    calls, apply = [], Rules.apply
    monkeypatch.setattr(Rules, "apply", lambda *args: calls.append(1) or apply(*args))
    exponents = np.random.default_rng(0).uniform(1, 5, 2000)
    crossing = [LpBall(9, p, 3 ** (1 / p)) for p in exponents]
    assert len(simplify(cc.intersection(*crossing)).operands) == 2000
    assert simplify(cc.hull(*[LpBall(9, p) for p in exponents])) == LpBall(9, exponents.max())
    assert simplify(cc.minkowski_sum(*[DISC, SQUARE] * 1000)) == LpBall(2, 2, 1000) + LpBall(
        2, inf, 1000
    )
    assert len(calls) < 10 * 6000


def test_deepest_tree():
    X = SQUARE
    for _ in range(49):
        X = DISC & (M @ X)
    assert simplify(X) == X
    assert polar(X).dim == 2


def test_rewrites_are_listed_in_order():
    steps = rewrites(2 * DISC & _DIAMOND)
    assert [(s.before, s.after) for s in steps] == [
        (2 * DISC, LpBall(2, radius=2)),
        (_DIAMOND & LpBall(2, radius=2), _DIAMOND),
    ]
    assert rewrites(DISC) == []


ANGLES = np.arange(6) * np.pi / 3
HEXAGON = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
FORMS = [np.diag([1, 2]), np.ones((2, 2))]
SYMMETRIC = [
    *(LpBall(2, p, 0.7) for p in (1, 1.5, 2, 4, inf)),
    ORIGIN,
    SPACE,
    STRIP,
    Box([-2, 0], [2, 0]),
    Box([-2, 0, -inf], [2, 0, inf]),
    cc.Ellipsoid(M @ M.T),
    cc.Ellipsoid(np.diag([4, 0])),
    cc.Ellipsoid(np.zeros((2, 2))),
    ODD,
    cc.Ellitope(FORMS, Box(0, [2, 3])),
    cc.Ellitope(FORMS, Box(0, [2, 0])),
    cc.Ellitope(FORMS, LpBall(2, 1, 3)),
    cc.Ellitope(FORMS, cc.Simplex(2)),
    cc.Ellitope.from_factors(TALL, LpBall(3, 1.5, 2)),
    cc.SpectralBall(1, 2, 3),
    cc.AbsoluteNormBall(TRIANGLE),
    cc.AbsoluteNormBall(Polyhedron([[1, 2], [3, 1]], [1, 2])),
    cc.AbsoluteNormBall(CORNER, LpBall(2, 1, 16)),
    Polytope(HEXAGON),
    Polytope([*HEXAGON, [0.1, 0.2], HEXAGON[0]]),
    Polytope([[1, 0], [-1, 0]]),
    Polytope(HEXAGON + 2) - 2,
    Polyhedron(HEXAGON * np.arange(1, 7)[:, None], np.arange(1, 7)),
    Polyhedron([[1, 0], [-2, 0], [0, 1], [0, -3], [1, 1]], [1, 2, 0, 0, 5]),
    Polyhedron([1, 0], 1) & Polyhedron([-1, 0], 1),
    TRIANGLE | -TRIANGLE,
    TRIANGLE.symmetrized(),
    CORNER.symmetrized(),
    CORNER - [2, 3.5],
    DISC & LpBall(2, 1, 1.2),
    STRIP & (M @ DISC),
    _DIAMOND | (M @ SQUARE),
    WIDE @ LpBall(3, 3),
    TALL @ _DIAMOND,
    _DIAMOND.preimage(WIDE),
    LpBall(3, 1).preimage(TALL),
    DISC * LpBall(1, radius=2) * _DIAMOND,
    DISC + ODD + _DIAMOND,
    STRIP + DISC,
    -3 * ODD,
    0 * ODD,
    Twice(ODD.named("odd")),
]


def gauge(X, x):
    """The least t with x in tX, from the membership constraints of X."""
    s = cp.Variable()
    problem = cp.Problem(cp.Maximize(s), [*X.constraints(s * x), s <= 1e3])
    problem.solve("CLARABEL")
    return inf if s.value < 1e-6 else 0 if s.value > 999 else 1 / s.value


@pytest.mark.parametrize("X", SYMMETRIC)
def test_support_of_the_polar_is_the_gauge(X):
    Y = polar(X)
    for x in (np.random.default_rng(2).standard_normal(X.dim), np.eye(X.dim)[0]):
        assert Y.support(x) == pytest.approx(gauge(X, x), rel=1e-5, abs=1e-6)
    assert as_node(Y)._is_symmetric
    assert_same(X, polar(Y))


@pytest.mark.parametrize(
    ("X", "named"),
    [
        (DISC & CORNER, "Box"),
        (DISC | (ODD + 1), "Ellitope"),
        (cc.Simplex(2), "Simplex"),
        (Polyhedron(HEXAGON, [1, 1, 1, 1, 1, 2]), "Polyhedron"),
        (LpBall(4) + cc.Simplex(4), "Simplex"),
        (cc.Spectratope([np.ones((2, 2, 2))]).named("mine"), "mine"),
        (cc.Ellitope(FORMS, DISC), "Ellitope"),
    ],
)
def test_polar_names_the_node_that_has_none(X, named):
    with pytest.raises(cc.InputError, match=named):
        polar(X)


@pytest.mark.parametrize("function", [simplify, rewrites, polar])
def test_only_sets_are_taken(function):
    with pytest.raises(cc.InputTypeError, match="must be a set"):
        function(np.eye(2))
