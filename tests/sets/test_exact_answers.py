"""Answers are for the set that was written, however nearly degenerate it is."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
import sympy
from numpy import inf
from scipy.optimize import linprog

import compat as cc
from compat.sets import queries
from compat.solvers import vector_methods
from tests.trees import HARD_LEAVES, named_leaf, random_problem, sliver_leaf

DISC, Q = cc.LpBall(2), np.array([[2.0, 1], [1, 3]])
OVAL, STRIP = cc.Ellipsoid(Q), cc.Ellipsoid([[1, 1], [1, 1]])
RADIUS = sympy.Symbol("r", positive=True)


@pytest.mark.parametrize(
    ("X", "Y", "truth"),
    [
        (cc.Ellipsoid(2 * np.eye(2)), cc.LpBall(2, 1), True),
        (cc.Polytope([[1 + 1e-9, 0]]), STRIP, False),
        (cc.Polytope([[3e17, -1e17]]), cc.Ellipsoid([[1, 3], [3, 9]]), True),
        (cc.Ellipsoid([[1, 3], [3, 9]]), cc.Polyhedron([[1, 3]], 2), True),
        (OVAL, cc.Ellipsoid(np.nextafter(Q, 9)), False),
        (cc.Ellipsoid([[2]]), cc.Ellipsoid([[np.nextafter(2, 3)]]), False),
        (cc.Ellitope.from_factors([OVAL.factor]), OVAL, False),
        (
            cc.Polytope([[1 + 1e-9, 0]]),
            cc.Ellitope([np.ones((2, 2))], cc.LpBall(1, 2, RADIUS)).subs(RADIUS, 1),
            False,
        ),
    ],
)
def test_rounded_factors_decide_no_inclusion(X, Y, truth):
    assert cc.is_subset(X, Y) in (truth, None)


@pytest.mark.parametrize(
    ("X", "Y", "truth"),
    [
        (OVAL, cc.Ellipsoid(Q), True),
        (OVAL & cc.LpBall(2, 2, RADIUS), OVAL, True),
        (OVAL, cc.Ellipsoid(1.1 * Q), False),
        (STRIP, 2 * STRIP, True),
        (2 * STRIP, STRIP, False),
        (cc.Polytope([[0.99, 0]]), STRIP, True),
        (cc.Nonnegative(2), STRIP, False),
        (STRIP & 9 * DISC, cc.Polyhedron([[1, 1]], 1.1), True),
        (DISC, cc.Ellipsoid(np.diag([1, 0.5])), True),
        (cc.Ellipsoid(np.diag([1, 2])), DISC, True),
        (0.1 * DISC, cc.Ellitope([Q, np.ones((2, 2))], cc.LpBall(2, 1)), True),
    ],
)
def test_rounded_factors_leave_clear_cases_decided(X, Y, truth):
    assert cc.is_subset(X, Y) is truth


@pytest.mark.parametrize("r", [1e-300, 1e-160, 1e160, 1e300])
def test_inclusion_at_the_ends_of_the_floats(r):
    ball = cc.LpBall(2, 2, r)
    assert cc.is_subset(ball, cc.LpBall(2, 1, r)) is False
    assert cc.is_subset(ball + [r, 0], cc.LpBall(2, 3, 2.1 * r)) in (True, None)
    assert cc.is_subset(r * cc.Simplex(2) | ball, r * OVAL) in (False, None)


def lower_bound(X, sigma=0.1, **options):
    return cc.lower_bound(cc.Problem(np.eye(X.dim), X, cc.Gaussian(sigma), **options)).value


@pytest.mark.parametrize("R", [1, 1e6, 1e9])
def test_one_signal_has_no_risk(R):
    right, left = cc.LpBall(2, 2, R) + [R, 0], cc.LpBall(2, 2, R) - [R, 0]
    wedge = cc.Polyhedron([[0, -1], [-1e-9, 1], [1, 0]], 0) & R * cc.LpBall(2, inf)
    tangent = right & cc.Box([0, -R], [0, R])
    for X in (right & left, (right & left).symmetrized(), tangent, wedge):
        assert lower_bound(X) == 0


def test_degenerate_sets_keep_their_lower_bounds():
    """Under so much noise the bound is half the diameter."""
    point = (DISC + [1, 0]) & (DISC - [1, 0])
    lens = (DISC + [1 - 1e-6, 0]) & (DISC - [1 - 1e-6, 0])
    edge = cc.Polyhedron([[1, 1], [-1, -1]], [1, -1]) & cc.Box([0, 0], 1)
    cases = (point * cc.Box([0], 1), 0.5), (lens, np.sqrt(2e-6 - 1e-12)), (edge, np.sqrt(0.5))
    for X, truth in cases:
        assert 0.99 * truth <= lower_bound(X, 100) <= truth


def test_the_lower_bound_is_for_the_form_and_not_its_factor():
    """The factor of this singular form is shrunk visibly. On both sets, Bx runs from −1 to 1."""
    long, short = np.array([1, -1, 0]) * 2.0**-17, np.ones(3)
    X = cc.Ellipsoid(np.outer(long, long) + np.outer(short, short)) & cc.LpBall(3, 2, 2.0**18)
    assert 0.99 <= lower_bound(X, 1e9, B=[long]) <= 1
    assert 1 - 1e-6 <= lower_bound(STRIP & 9 * DISC, 100, B=[[1, 1]]) <= 1


def test_points_on_the_boundary_are_in_the_set():
    X = cc.LpBall(1, 1, 2) * cc.NuclearBall(1, 2, 0.65)
    points = queries(X).extreme_points(np.random.default_rng(0).standard_normal((60, 3)))
    assert all(x in X for x in points * (1 - 1e-8))
    for seed in (1, 6, 11):
        A = np.random.default_rng(seed).standard_normal((3, 3))
        problem = cc.Problem(A, X, cc.Gaussian(0.5), loss=inf)
        assert 0.5 < cc.lower_bound(problem).value <= 2


def test_a_hull_that_no_slab_bounds_finds_its_scale():
    X = random_problem(38, named_leaf).signal
    assert X.support(-np.eye(4)) == pytest.approx(-10, abs=1e-2)


@pytest.mark.parametrize("n", [12, 20, 30])
def test_the_rule_of_a_polytope_is_exact_on_nearly_dependent_vertices(n):
    X = cc.Polytope(np.vander(np.linspace(0, 1, 40), n, increasing=True))
    assert 1 <= X.cone().bound(np.eye(n)) / n <= 1 + 1e-5
    assert 1 <= X.symmetrized().cone().bound(np.eye(n)) / ((n - 1) / 4) <= 1 + 1e-5


@pytest.mark.parametrize(
    "method",
    ["central", *(pytest.param(m, marks=pytest.mark.slow) for m in ("conic", "coordinate"))],
)
def test_a_polytope_of_curves(method):
    curves = np.exp(-np.outer(np.r_[0, np.geomspace(0.1, 100, 40)], np.linspace(0, 1, 24)))
    direct, mixed = (
        cc.design(cc.Problem(np.eye(24)[:12], X, cc.Gaussian(0.01)), method).risk_bound
        for X in (cc.Polytope(curves), curves.T @ cc.Simplex(41))
    )
    assert direct == pytest.approx(mixed, rel=1e-3)


@pytest.mark.parametrize("R", [1e4, 1e7, 1e12, 1e30])
def test_far_points_of_unbounded_polyhedra(R):
    wedge, line = cc.Polyhedron([[-1, 1], [-1, -1]], 0), cc.Box([0], 0).preimage([[1, -1]])
    assert [[R, y] in wedge for y in (1, R / 2, R, 1.001 * R)] == [True, True, True, False]
    assert ([R, R] in line, [R, 1.001 * R] in line) == (True, False)


@pytest.mark.parametrize("level", [5, 15, 20, 25, 40])
def test_far_points_of_curved_sets_are_not_guessed(level):
    x = cp.Variable(1)
    X = cc.from_cvxpy(x, [cp.log(x) >= level])
    for factor in (1e-9, 0.01, 0.9, 1.1, 100):
        with suppress(*[cc.SolverError] * (level > 5)):
            assert ([factor * np.exp(level)] in X) == (factor > 1)
    assert [1e12] not in cc.from_cvxpy(x, [cp.exp(x) + cp.exp(-x) <= 3])


FAR_OUT = {
    "log": (lambda x: [cp.log(x) >= 40], 2 * np.exp(40)),
    "sum of logs": (lambda x: [cp.sum(cp.log(x)) >= 200], 2 * np.exp(100)),
    "exp": (lambda x: [cp.exp(x[0]) <= x[1], x[0] >= 40], 40 + np.exp(40)),
    "square": (lambda x: [cp.square(x[0]) <= x[1], x[0] >= 1e9], 1e9 + 1e18),
    "reciprocal": (lambda x: [cp.inv_pos(x) <= 1e-17], 2e17),
    "mean": (lambda x: [cp.geo_mean(x) >= 1e12], 2e12),
}


@pytest.mark.parametrize("name", FAR_OUT)
def test_a_set_that_lies_far_out_is_not_empty(name):
    constraints, least_sum = FAR_OUT[name]
    x = cp.Variable(2)
    assert cc.from_cvxpy(x, constraints(x)).support([-1, -1]) == pytest.approx(-least_sum)


def test_a_set_beyond_the_solver_is_not_said_to_be_empty():
    x = cp.Variable(2)
    with pytest.raises(cc.InputError, match="or else all of its points are too far out"):
        cc.from_cvxpy(x, [cp.exp(cp.exp(x[0])) <= x[1], x[0] >= 4]).support([0, -1])


@pytest.mark.parametrize("seed", range(4))
def test_an_equality_that_a_preimage_makes_redundant(seed):
    """The columns of N sum to 0, exactly."""
    rng = np.random.default_rng(seed)
    N = np.diff(np.pad(rng.integers(-9, 10, (3, 2)), ((1, 1), (0, 0))), axis=0)
    lower, upper, d = -rng.random(4), rng.random(4), np.array([1, 0.3])
    X = (cc.Box(lower, upper) & cc.AffineSubspace(np.ones(4), 0)).preimage(N)
    truth = -linprog(-d, np.r_[N, -N], np.r_[upper, -lower], bounds=(None, None)).fun
    assert X.support(d) == pytest.approx(truth)


@pytest.mark.parametrize("seed", [11, 23])
def test_a_thin_lens(seed):
    """Two balls about u and −u meet in a disc, on which the support is attained."""
    X = sliver_leaf(np.random.default_rng(seed), 4)
    u, radius = X.operands[0].shift, X.operands[0].operand.radius
    d = np.random.default_rng(seed).standard_normal((4, 4))
    truth = np.sqrt(radius**2 - u @ u) * np.linalg.norm(d - np.outer(d @ u, u), axis=1)
    assert X.support(d) == pytest.approx(truth, abs=1e-6)
    assert (np.linalg.norm(cc.sample(X, 1) - [u, -u], axis=1) <= radius + 1e-7).all()


def test_the_image_of_a_set_that_holds_a_line():
    """The differences of the smooth signals fill a ball, and those of the others a simplex."""
    D = np.diff(np.eye(4), axis=0)
    rising = cc.Monotone(4) & cc.Polyhedron([[-1, 0, 0, 1]], 1)
    for X, largest in (cc.Smooth(4, 2, order=1), 4), (rising, 1):
        assert largest <= (D @ X).cone().bound(np.eye(3)) <= 1.001 * largest
    problem = cc.Problem(np.eye(3), D @ cc.Smooth(4, 2, order=1), cc.Gaussian(10))
    assert 2 <= cc.design(problem, "central").risk_bound <= 2.001


LIFTED = {
    "sorted": lambda x, y, z: [cp.dotsort(cp.abs(x), np.array([3.0, 2, 1])) <= 1],
    "split": lambda x, y, z: [cp.norm(x, 1) <= 1, x == y - z, y >= 0, z >= 0],
    "potential": lambda x, y, z: [x[1:] == cp.diff(y), cp.norm(x) <= 1],
    "epigraphs": lambda x, y, z: [cp.abs(x) <= 1, cp.norm(x) <= y[0], cp.exp(x) <= z],
    "squares": lambda x, y, z: [cp.abs(x) <= 1, cp.sum_squares(cp.abs(x)) <= y[0], y <= inf],
}


@pytest.mark.parametrize("name", LIFTED)
def test_unbounded_auxiliary_variables(name):
    """Answering ω itself errs by at most 0.28 with probability 0.95."""
    x, d = cp.Variable(3), np.array([1, -2, 0.5])
    constraints = LIFTED[name](x, cp.Variable(3), cp.Variable(3))
    X = cc.from_cvxpy(x, constraints)
    truth = cp.Problem(cp.Maximize(d @ x), constraints).solve("CLARABEL")
    assert X.support(d) == pytest.approx(truth, rel=1e-6)
    assert cc.design(cc.Problem(np.eye(3), X, cc.Gaussian(0.1)), "central").risk_bound <= 0.29


def test_a_direction_that_only_nearly_relaxes_drops_nothing():
    """The last two constraints allow only y_1 ≤ 0, though y = (1, 1) breaks them by just 1e-12."""
    x, y = cp.Variable(1), cp.Variable(2)
    rows = [x <= y[0], y[0] <= y[1], y[1] <= (1 - 1e-12) * y[0]]
    assert cc.from_cvxpy(x, rows).definition.operand.dim == 3


@pytest.mark.filterwarnings("ignore::compat.CompatWarning")
@pytest.mark.parametrize("leaf", HARD_LEAVES)
@pytest.mark.parametrize(
    "seed", [0, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 20))]
)
def test_hard_trees(seed, leaf):
    """What is attained never exceeds what is proved. Neither side is clipped to the other."""
    problem = random_problem(seed, leaf)
    estimate = cc.design(problem, "conic" if seed % 3 == 1 else "central")
    assert cc.lower_bound(problem).value <= estimate.risk_bound
    gap = problem.signal.cone().gap(V := problem.B.T @ problem.B)
    assert gap.lower == gap.point @ V @ gap.point <= gap.upper


def test_a_panic_of_the_solver_moves_on_to_its_next_settings(monkeypatch):
    solve = vector_methods._clarabel

    def fragile(*arguments):
        if not arguments[-1]:
            raise cc.SolverError("Clarabel failed: Eigval error")
        return solve(*arguments)

    monkeypatch.setattr(vector_methods, "_clarabel", fragile)
    assert cc.DensityMatrices(2).support([1, 0, 0, 3]) == pytest.approx(3)


def around_a_point(rng):
    """A point of any size, and a few constraints that it meets, of which one may be an equality."""
    n, size = int(rng.integers(1, 5)), 10.0 ** rng.integers(-9, 10)
    x, M = size * (rng.normal(size=n) + rng.choice([0, 3, 1e3])), rng.normal(size=(n + 1, n))
    width = size * 10.0 ** rng.integers(-4, 3)
    constraints = [
        cc.LpBall(n, 2, width) + (x + 0.1 * width),
        cc.AffineSubspace(M[:1], M[:1] @ x),
        cc.Box(M @ x - width / 3, M @ x + width).preimage(M),
        cc.Polyhedron(M[1:], M[1:] @ x + width),
    ]
    return cc.intersection(*rng.choice(np.array(constraints, object), 2, replace=False)), x


def test_a_product_of_sets_in_very_different_units_holds_their_points():
    for rng in map(np.random.default_rng, range(100)):
        factors, points = zip(*(around_a_point(rng) for _ in range(3)), strict=True)
        assert np.concatenate(points) in cc.product(*factors)


def test_intervals_for_huge_counts_on_a_flat_set():
    """The total is known, and each count has a standard deviation of about 5e4."""
    X = (cc.LpBall(4, 2, 1e9) + np.full(4, 1.5e9)) & cc.AffineSubspace(np.ones((1, 4)), [6e9])
    estimate, x = cc.design(cc.Problem(np.eye(4) + 0.1, X, cc.Poisson())), [17e8, 13e8, 16e8, 14e8]
    lower, upper = estimate.intervals(estimate.problem.observe(x, 0))
    assert (lower < x).all() and (x < upper).all() and (upper - lower).max() < 5e5


@pytest.mark.parametrize("unit", [1e-8, 1e-3, 1e7])
def test_a_fixed_unknown_may_have_units_of_its_own(unit):
    """The first unknown is 0.3 units. The others lie on a segment from (0, 1e6) to (1e6, 0)."""
    fixed = cc.Box([0], unit) & cc.AffineSubspace([[2]], [0.6 * unit])
    X = fixed * (cc.Box(0, 1e6, 2) & cc.AffineSubspace([[1, 1]], [1e6]))
    per_unit = np.array([1 / unit, 1e-6, 1e-6])
    assert X.support([[1, 2, 0], [-1, 0, 1]] * per_unit) == pytest.approx([2.3, 0.7], abs=1e-6)
    result = cc.fit(cc.Problem(np.diag(per_unit), X, cc.Gaussian(0.1)), [0.4, 0.2, 0.8])
    assert result.signal * per_unit == pytest.approx([0.3, 0.2, 0.8], abs=1e-5)
