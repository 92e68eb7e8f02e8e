"""The first-order solver, against Clarabel and the checker on small trees."""

import numpy as np
import pytest
import scipy.sparse as sp

import compat as cc
from compat.checker.intervals import Interval, rigorous
from compat.checker.support import Support
from compat.conic import Affine, Program, Rows, stack
from compat.proof import provable
from compat.sets import queries
from compat.sets.geometry.membership import Membership
from compat.sets.geometry.near import best_fit, extremes
from compat.sets.geometry.queries import PointProgram
from compat.solvers.deadlines import time_limited
from compat.solvers.first_order import GAP, FirstOrder, VectorSolver, choice
from compat.solvers.first_order.cones import Cones
from compat.solvers.first_order.form import Form, Instance
from compat.solvers.first_order.operators import Operator
from compat.solvers.first_order.shapes import LpBall
from compat.solvers.vector_programs import Compiled
from tests import images, trees

LEAVES = [trees.leaf, trees.named_leaf]


def solver_of(X):
    points = PointProgram(X, queries(X).scaling)
    return points, FirstOrder(points.model.program)


@pytest.mark.thinned(3)
@pytest.mark.parametrize("leaf", LEAVES)
@pytest.mark.parametrize("seed", range(30))
def test_duals_prove_the_support_function_within_the_gap(seed, leaf):
    tree = provable(trees.random_tree(seed, leaf=leaf))
    d = np.random.default_rng(seed).standard_normal((2, tree.set.dim))
    d = np.vstack([d, -d])
    points, solver = solver_of(tree.set)
    answers = solver.minimise_each([(points.x * -row).sum() for row in d], gap=1e-3)
    with rigorous():
        rules = Support(tree.writer(tree.boxes))
        proved = rules.total(tree.statement, points.proof(answers), Interval.of(d)).upper
    exact = tree.set.support(d)
    widths = exact + np.roll(exact, 2)
    assert [answer.status for answer in answers] == ["solved"] * 4
    assert (proved >= exact - 1e-6).all()
    assert (proved <= exact + 0.01 * widths + 1e-6).all()


@pytest.mark.thinned(3)
@pytest.mark.parametrize("seed", range(24))
def test_projection_is_inside_and_near_the_exact_one(seed):
    X = trees.random_tree(seed)
    target = 5 * np.random.default_rng(seed).standard_normal(X.dim)
    points, solver = solver_of(X)
    [answer] = solver.minimise_each(
        [Affine.of(0.0)], None, points.x - target, gap=1e-5, inside=True
    )
    found = points.x.at(answer.values)
    assert answer.feasible
    assert found == pytest.approx(X.project(found), abs=1e-5)
    assert found == pytest.approx(X.project(target), abs=0.02)


@pytest.mark.parametrize(
    ("kind", "width"), [("second_order", 4), ("semidefinite", 6), ("power", 3), ("exponential", 3)]
)
def test_projections_on_cones(kind, width):
    points = np.random.default_rng(0).standard_normal((40, width))
    program = Program()
    program.add(Rows(kind, x := program.variable(points.size), width, 0.3))
    exact = Compiled(program).minimise(Affine.of(0.0), None, x - points.ravel(), rough=True).values
    outside = Cones(kind, width, 0.3).outside(points.reshape(1, -1), np.ones((1, 1)), points)
    assert points.ravel() - outside[0] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("p", [1.05, 1.5, 3, 20])
def test_projections_on_lp_balls(p):
    points = np.random.default_rng(0).standard_normal((3, 12)) * [[0.05], [1], [30]]
    outside = LpBall(1.0, p).outside(points.copy(), np.full((3, 1), 2.0), 0 * points)
    nearest = points - outside
    assert not outside[0].any()
    assert np.linalg.norm(nearest[1:], p, axis=1) == pytest.approx(2, rel=1e-5)
    # Hölder's inequality is tight just for the normal.
    support = 2 * np.linalg.norm(outside, p / (p - 1), axis=1)
    assert np.vecdot(outside, nearest) == pytest.approx(support, rel=1e-5)


@pytest.mark.parametrize(
    "ball",
    [
        cc.LpBall(12, 1, 2),
        cc.LpBall(12, 1.5, 2),
        cc.LpBall(12, 5, 2),
        cc.GroupBall([range(4), range(4, 12)], 2),
        cc.NuclearBall(3, 4, 2),
    ],
)
@pytest.mark.parametrize("head", [-50, -1, 0.5, 50])
def test_projections_on_the_cone_over_a_ball(ball, head):
    model = Membership(program := Program())
    x, t = program.variable(12), program.variable(1)
    model.member(ball, x, t, queries(ball).scaling)
    [(operator, _, shape)] = Instance(Form(program), np.zeros(program.size), None).saddle.blocks
    point = np.r_[head, np.random.default_rng(0).standard_normal(12)]
    w = stack([x, t]).mapped(operator.matrix)
    exact = w.at(Compiled(program).minimise(Affine.of(0.0), None, w - point, rough=True).values)
    outside = shape.outside(point[None].copy(), np.ones((1, 1)), 0 * point[None])
    assert point - outside[0] == pytest.approx(exact, abs=1e-3)


def test_a_hull_of_large_balls_takes_few_steps():
    operands = cc.LpBall(2000, 1, 30), cc.LpBall(2000, 1.5, 4) + 0.01
    points, solver = solver_of(cc.hull(*operands))
    d = np.random.default_rng(0).standard_normal((2, 2000)) ** [[1], [3]]
    answers = solver.minimise_each([(points.x * -row).sum() for row in d], steps=3000)
    exact = np.max([X.support(d) for X in operands], axis=0)
    assert [answer.status for answer in answers] == ["solved"] * 2
    assert [-answer.floor for answer in answers] == pytest.approx(exact, rel=0.02)


def test_factorisations_resolve_very_precise_data():
    image = images.deblurring(14)
    points, solver = solver_of(image.signal)
    seen = (points.x - points.scaling.centre).mapped(1e5 * image.A)
    (program := points.model.program).add(Rows("second_order", stack([1.0, seen]), len(seen) + 1))
    program.nonnegative(1e-3 - (points.x - 0.5).sum())  # a dense row
    cost, solver = (points.x - 0.5)[[100]], FirstOrder(program)
    assert solver.minimise_each([cost], steps=900)[0].status == "inaccurate"
    [answer] = solver.minimise_each([cost])
    assert answer.status == "solved"
    assert answer.floor == pytest.approx(Compiled(program).minimise(cost).floor, rel=2 * GAP)


@pytest.mark.parametrize("rows", [5, 40])
def test_curvature_covers_one_direction_that_stands_out(rows):
    K = np.random.default_rng(0).standard_normal((rows, 5000))
    K[0] *= 1.2
    scaled = K / np.sqrt(Operator(sp.csr_array(K)).curvature)
    assert 0.9 < np.linalg.norm(scaled, 2) <= 1 + 1e-9


@pytest.mark.parametrize("count", [1, 3, 8])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_storage_gives_the_same_products(count, dtype):
    rng = np.random.default_rng(0)
    banded = sp.diags_array([1.0, -2, 3], offsets=[-4, 0, 7], shape=(90, 100))
    for K in (
        banded,
        sp.random_array((90, 100), density=0.2, rng=rng),
        rng.standard_normal((90, 100)),
    ):
        operator, dense = Operator(sp.csr_array(K)), sp.csr_array(K).toarray()
        x, y = (rng.standard_normal((count, size)).astype(dtype) for size in (100, 90))
        assert operator.forward(x) == pytest.approx(x @ dense.T, abs=1e-4)
        assert operator.backward(y) == pytest.approx(y @ dense, abs=1e-4)
        assert np.linalg.eigvalsh(np.diag(operator.curvature) - dense.T @ dense)[0] > -1e-9


def test_empty_and_unbounded_programs_are_recognised():
    points, solver = solver_of(cc.Box(1, 2, 3) & cc.LpBall(3, 1, 2))
    assert solver.minimise_each([points.x.sum()])[0].status == "infeasible"
    points, solver = solver_of(cc.Nonnegative(3) & cc.TotalVariation(3, 1))
    answers = solver.minimise_each([-points.x.sum(), points.x.sum()])
    assert [answer.status for answer in answers] == ["unbounded", "solved"]


def test_remainder_has_the_harmless_sign_where_no_box_can_pay_for_it():
    rng = np.random.default_rng(0)
    W, b = sp.random_array((30, 40), density=0.3, rng=rng).tocsr(), rng.standard_normal(40)
    W, b[0] = W @ sp.diags_array(np.arange(40.0).clip(0, 1)), -1  # an unknown that is not seen
    points, _ = solver_of(cc.Nonnegative(40))
    program = points.model.program
    shift = program.parameter(30)
    program.add(Rows("second_order", stack([1.0, (points.x - 1).mapped(W) + shift]), 31))
    cost = (points.x * -b).sum()
    [answer] = FirstOrder(program).minimise_each([cost])
    g = answer.duals[shift.column]
    assert (b - g @ W < 0).all()
    exact = -Compiled(program).minimise(cost).floor
    assert exact <= np.linalg.norm(g) + g @ W.sum(axis=1) <= exact + 0.02 * (exact - b[1:].sum())


def test_deadline_leaves_a_true_bound():
    X = cc.Box(0, 1, 50) & cc.TotalVariation(50, 1)
    d = np.random.default_rng(0).standard_normal(50)
    points, solver = solver_of(X)
    with time_limited(0):
        [answer] = solver.minimise_each([(points.x * -d).sum()])
    assert answer.status == "inaccurate"
    assert X.support(d) <= -answer.floor < np.inf


def test_a_grid_is_left_to_the_first_order_solver_and_a_chain_is_not():
    def is_large(X):
        return VectorSolver(
            PointProgram(X, cc.sets.as_node(X)._outer_slabs.scaling).model.program
        ).is_large(GAP)

    assert is_large(cc.Box(0, 1, 6400) & cc.TotalVariation((80, 80), 100))
    assert not is_large(cc.Box(0, 1, 6400) & cc.Monotone(6400))
    assert not is_large(cc.Box(0, 1, 400) & cc.TotalVariation((20, 20), 100))


@pytest.mark.parametrize("isotropic", [False, True])
def test_points_near_data_agree_between_the_routes(isotropic, monkeypatch):
    rng = np.random.default_rng(0)
    X = cc.Box(0, 1, 36) & cc.TotalVariation((6, 6), 3, isotropic)
    W, B = 20 * sp.random_array((30, 36), density=0.2, rng=rng).tocsr(), rng.random((2, 36))
    scaling, data = queries(X).scaling, W @ rng.random(36)

    def solve():
        found = extremes(X, scaling, W, 2.0, B)
        g = found.multipliers
        caps = 2 * np.linalg.norm(g, axis=1) + X.support(B - g @ W) - (B - g @ W) @ scaling.centre
        return caps, *best_fit(X, scaling, W, data)

    exact_caps, exact_point, _ = solve()
    monkeypatch.setattr(choice.VectorSolver, "is_large", lambda *_: True)
    caps, point, floor = solve()
    assert caps == pytest.approx(exact_caps, rel=GAP)
    assert point in X
    assert (
        floor
        <= np.sum((W @ exact_point - data) ** 2)
        <= np.sum((W @ point - data) ** 2)
        <= 1.01 * floor
    )


def test_an_exact_solve_takes_over_from_one_that_stalls(monkeypatch):
    X, d = cc.Box(0, 1, 40) & cc.TotalVariation(40, 1), np.sin(np.arange(40))
    exact = X.support(d)
    monkeypatch.setattr(choice.VectorSolver, "is_large", lambda *_: True)
    monkeypatch.setitem(FirstOrder.minimise_each.__kwdefaults__, "steps", 10)
    assert X.support(d) == pytest.approx(exact, rel=1e-6)


def test_a_few_dense_tests_and_signs_give_bounds_that_need_no_box():
    rng = np.random.default_rng(0)
    M = np.vstack([np.kron(np.eye(4), np.ones(25)), rng.standard_normal((6, 100))])
    X = cc.Nonnegative(100) & cc.TotalVariation((10, 10), 20)
    C = X & cc.Box(-np.inf, M.sum(axis=1) + 3).preimage(M)
    d, (points, solver) = rng.standard_normal((3, 100)), solver_of(C)
    answers = solver.minimise_each([(points.x * -row).sum() for row in d])
    shares = [part["share"] for part in points.proof(answers)["parts"]]
    assert (shares[0] <= 0).all() and (d < sum(shares)).all()
    assert [-answer.floor for answer in answers] == pytest.approx(C.support(d), rel=0.02)
