"""The structured solver against Clarabel, closed forms, and definitions written out in full."""

import io
import itertools
import pickle
import sys
import tracemalloc
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from compat.conic import Affine, Congruence, Program, Weights, conjugate, lp_norm, stack, whiten
from compat.errors import SolverError
from compat.solvers import costs, deadlines, progress_bars
from compat.solvers.solution import Options
from compat.solvers.structured import power, solve
from compat.solvers.structured.blocks import blocks, mixed
from compat.solvers.structured.kernel import ERROR, Kernel, compress
from compat.solvers.structured.layout import Layout
from compat.solvers.structured.newton import Iterate
from compat.solvers.structured.system import System
from compat.solvers.structured.term_groups import gather
from compat.solvers.threads import blas_threads

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]

# Each family adds a cone for a set in R^n to a program, and returns its terms and its cost.


def box(program, rng, n):
    w = program.weights(n)
    return [Weights(np.diag(rng.uniform(0.5, 2, n)), w)], Affine.scalars(w).sum()


def cylinders(program, rng, n):
    w = program.weights(n // 2 + 1)
    terms = [Weights(rng.normal(size=(k, n)), rng.choice(w, k)) for k in (n, 1, 2, n)]
    return terms, Affine.scalars(w).sum()


def lp_ball(q):
    def ball(program, rng, n):
        w = program.weights(n)
        return [Weights(rng.normal(size=(n, n)), w)], program.norm(
            Affine.scalars(w), q, signed=False
        )

    return ball


def l1_ball(program, rng, n):
    W = program.matrix(n)
    return [Congruence(rng.normal(size=(1, n, n)), W)], program.largest(
        Affine.scalars(W.diagonal())
    )


def small_p_ball(program, rng, n):
    W, w = program.matrix(n), Affine.scalars(program.weights(n, 0.5))
    entries = Affine.scalars(W) - np.eye(n * n)[:, :: n + 1] @ w
    return [Congruence(np.eye(n)[None], W)], program.norm(entries, 3) + program.largest(w)


def polytope(program, rng, n):
    W, vertices = program.matrix(n), rng.normal(size=(2 * n, n))
    squares = np.einsum("ki,kj->kij", vertices, vertices).reshape(2 * n, -1)
    return [Congruence(np.eye(n)[None], W)], program.largest(squares @ Affine.scalars(W))


def spectratope(program, rng, n):
    terms, traces = [], []
    for d in (2, 2, int(np.sqrt(2 * n)) + 1):
        R, L = rng.normal(size=(d, d, n)), program.matrix(d)
        terms.append(Congruence(R + R.transpose(1, 0, 2), L))
        traces.append(Affine.scalars(L.diagonal()).sum())
    return terms, stack(traces).sum()


def levels(program, rng, n):
    """The support function of {r ≥ 0: Mr ≤ 1} by duality: an infeasible start, repeated rows."""
    w, M = program.weights(n), rng.uniform(0.1, 1, (3, n))
    y, spare = program.variable(3), program.variable(n)
    program.nonnegative(stack([y, spare]))
    balance = M.T @ y - spare - Affine.scalars(w)
    program.zero(stack([balance, 2 * balance[:1], balance.sum()]))
    return [Weights(np.eye(n), w)], y.sum()


def means(program, rng, n):
    """Σ w_i²/u_i + Σ u_i, in cones of width 3 that the start is outside of."""
    w, u, r = program.weights(n), program.variable(n), program.variable(n)
    program.mean(r, u, Affine.scalars(w), rng.choice([0.5, 0.3]))
    return [Weights(rng.normal(size=(n, n)), w)], r.sum() + rng.uniform(1, 2, n) @ u


def whitening(program, terms):
    return whiten(np.vstack([term.root(program.start) for term in terms]))[0]


def hull(*families):
    def cone(program, rng, n):
        cones = [family(program, rng, n) for family in families]
        bases = [whitening(program, terms) for terms, _ in cones]
        V = program.matrix(n)
        factor = np.eye(n)[None] / (2 * max(np.linalg.norm(T, 2) for T in bases))
        for (terms, _), T in zip(cones, bases, strict=True):
            program.inequality([t.through(T) for t in [*terms, -Congruence(factor, V)]])
        return [Congruence(factor, V)], program.largest(stack(cost for _, cost in cones))

    return cone


def intersection(*families):
    def cone(program, rng, n):
        cones = [family(program, rng, n) for family in families]
        return [t for terms, _ in cones for t in terms], stack(cost for _, cost in cones).sum()

    return cone


FAMILIES = {
    "box": box,
    "cylinders": cylinders,
    "l4": lp_ball(2),
    "l3": lp_ball(3),
    "l2.0004": lp_ball(5000),
    "l20000": lp_ball(1.0001),
    "l1": l1_ball,
    "l1.5": small_p_ball,
    "polytope": polytope,
    "spectratope": spectratope,
    "levels": levels,
    "means": means,
    "hull": hull(box, lp_ball(2)),
    "mixture": intersection(hull(small_p_ball, cylinders), spectratope, l1_ball, box),
}

# Each design takes such a cone, A and B, and returns the cost of the whole program.


def dominate(program, terms, B):
    """Require Σ terms ⪰ BᵀB/scale, whitened, with the start well inside. Returns the scale."""
    T = whitening(program, terms)
    scale = 2 * np.linalg.norm(B @ T, 2) ** 2
    program.inequality([term.through(T) for term in terms], -(B @ T).T @ (B @ T) / scale)
    return scale


def conic(program, terms, cost, A, B):
    Theta = program.matrix(len(A))
    scale = dominate(program, [*terms, Congruence(A[None], Theta)], B)
    return scale * (cost + Affine.scalars(Theta.diagonal()).sum())


def counts(program, terms, cost, A, B):
    Theta, t = program.matrix(len(A)), program.variable(len(A), 1.0)
    program.zero(t - Affine.scalars(Theta.diagonal()))
    scale = dominate(program, [*terms, Congruence(A[None], Theta)], B)
    return scale * (cost + program.largest(np.abs(A.T) @ t / np.abs(A).max()) + t.sum() / 10)


def fixed(program, terms, cost, A, B):
    w = program.weights(len(A))
    return dominate(program, [*terms, Weights(A, w)], B) * (cost + Affine.scalars(w).sum())


def corner(program, terms, loss, B):
    """The two diagonal blocks of order ν + n, their whitening, and the constant between them."""
    nu, n = B.shape
    T, order = whitening(program, terms), nu + n
    left, right = np.eye(nu, order), T @ np.eye(n, order, nu)
    half = left.T @ B @ right / (2 * np.linalg.norm(B @ T, 2))
    return [Weights(left, loss), *(t.through(right) for t in terms)], left, right, half + half.T


def one_norm(program, terms, cost, A, B):
    Theta, u = program.matrix(len(A)), program.weights(len(B))
    terms, _, _, constant = corner(program, [*terms, Congruence(A[None], Theta)], u, B)
    program.inequality(terms, constant)
    return cost + Affine.scalars(Theta.diagonal()).sum() + Affine.scalars(u).sum()


def linear(program, terms, cost, A, B):
    (nu, _), m, u = B.shape, len(A), program.weights(1)
    G, index = program.allocate(m * nu).reshape(nu, m), np.full((nu + m, nu + m), -1)
    index[:nu, nu:], index[nu:, :nu] = G, G.T
    terms, left, right, constant = corner(program, terms, u.repeat(nu), B)
    program.inequality([*terms, -Congruence(np.vstack([left, A @ right])[None], index)], constant)
    return cost + Affine.scalars(u) + program.norm(Affine.scalars(G), 2)


DESIGNS = {design.__name__: design for design in (conic, counts, fixed, one_norm, linear)}


def build(family, design, n, m, seed=0, sigma=0.3):
    rng, program = np.random.default_rng(seed), Program()
    terms, cost = FAMILIES[family](program, rng, n)
    A, B = rng.normal(size=(m, n)) / sigma, rng.normal(size=(max(1, n - seed % 3), n))
    return program, DESIGNS[design](program, terms, cost, A, B)


def literal(program):
    """The program in CVXPY, term by term."""
    v = cp.Variable(program.size)
    padded, constraints = cp.hstack([v, np.zeros(1)]), []
    for rows in program.rows:
        e = rows.expression.matrix(program.size) @ v + rows.expression.constant
        e = cp.reshape(e, (-1, rows.width), order="C")
        if rows.kind == "power":
            constraints.append(cp.PowCone3D(e[:, 0], e[:, 1], e[:, 2], rows.exponent))
        elif rows.kind == "second_order":
            constraints.append(cp.SOC(e[:, 0], e[:, 1:], axis=1))
        else:
            constraints.append(e == 0 if rows.kind == "zero" else e >= 0)
    for inequality in program.inequalities:
        S = inequality.constant
        for term in inequality.terms:
            V = padded[term.index.ravel()]
            if isinstance(term, Weights):
                S = S + term.sign * term.factor.T @ cp.diag(V) @ term.factor
            else:
                V = cp.reshape(V, term.index.shape, order="C")
                S = S + term.sign * sum(F.T @ V @ F for F in term.factor)
        constraints.append(S >> 0)
    return v, constraints


def check(program, cost):
    """Solve, and require a feasible point that is as good as Clarabel's."""
    solution = solve(program, cost, Options())
    assert (solution.trouble, solution.solver) == ("", "structured")
    assert solution.gap <= 1e-7
    assert solution.objective == pytest.approx(cost.at(solution.values)[0], rel=1e-10)
    assert violation(program, solution.values) <= 1e-8
    v, constraints = literal(program)
    objective = cost.matrix(program.size) @ v + cost.constant
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
    assert solution.objective == pytest.approx(optimum, rel=1e-5)


def violation(program, values):
    worst, padded = 0.0, np.append(values, 0)
    for rows in program.rows:
        e, alpha = rows.expression.at(values).reshape(-1, rows.width), rows.exponent
        if rows.kind == "power":
            excess = np.abs(e[:, 2]) - e[:, 0] ** alpha * e[:, 1] ** (1 - alpha)
        else:
            excess = abs(e) if rows.kind == "zero" else np.linalg.norm(e[:, 1:], axis=1) - e[:, 0]
        worst = np.max([worst, excess.max()])
    for inequality in program.inequalities:
        S = inequality.constant + sum(value(term, padded) for term in inequality.terms)
        worst = np.max([worst, -np.linalg.eigvalsh(S)[0]])
    return worst


def value(term, padded):
    if isinstance(term, Weights):
        return term.sign * (term.factor.T * padded[term.index]) @ term.factor
    return term.sign * sum(F.T @ padded[term.index] @ F for F in term.factor)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("family", FAMILIES)
def test_agrees_with_clarabel(family, design):
    seed = list(FAMILIES).index(family) + 3 * list(DESIGNS).index(design)
    n, m = [(1, 1), (2, 5), (4, 4), (5, 2), (8, 5), (3, 1), (7, 9)][seed % 7]
    check(*build(family, design, n, m, seed))


@pytest.mark.parametrize(
    ("family", "design"), [("l1", "counts"), ("mixture", "conic"), ("polytope", "linear")]
)
def test_agrees_with_clarabel_where_blocks_are_formed_by_kind(family, design):
    check(*build(family, design, 18, 12))


@pytest.mark.parametrize("in_a_row", [False, True])
def test_scalars_of_a_norm_leave_the_dense_system(in_a_row):
    program, cost = build("l1.5", "conic", 11, 6)
    if in_a_row:
        cost = program.largest(stack([cost, cost / 2 + 1]))
    layout = Layout(program, cost)
    assert layout.size - layout.dense >= 11**2
    check(program, cost)


@pytest.mark.parametrize("m", [2, 4, 7])
def test_eliminates_a_variable_with_any_cost_from_an_infeasible_start(m):
    rng, program = np.random.default_rng(m), Program()
    Theta, w = program.matrix(m), program.weights(4, start=50.0)
    G, B, price = rng.normal(size=(1, m, 4)), rng.normal(size=(4, 4)), rng.normal(size=(m, m))
    program.inequality([Congruence(G, Theta), Weights(np.eye(4), w)], -B.T @ B)
    program.inequality([-Weights(B, w)], 1e4 * np.eye(4))
    program.zero(Affine.scalars(Theta.diagonal()).sum() - Affine.scalars(w[:1]) - 2)
    cost = (price @ price.T).ravel() @ Affine.scalars(Theta) + Affine.scalars(w).sum()
    assert Layout(program, cost).dense == 5
    check(program, cost)


def test_eliminates_the_variable_of_an_l1_ball_if_it_is_the_larger():
    program, cost = build("l1", "conic", 12, 3)
    assert Layout(program, cost).dense == 3 * 4 // 2 + 1 + 2 * 12
    check(program, cost)


def test_matrix_variable_alone_gives_the_positive_part():
    C = np.random.default_rng(0).normal(size=(130, 130))
    program = Program()
    Theta = program.matrix(130, 100.0)
    program.inequality([Congruence(np.eye(130)[None], Theta)], -C - C.T)
    solution = solve(program, Affine.scalars(Theta.diagonal()).sum(), Options())
    expected = np.maximum(np.linalg.eigvalsh(C + C.T), 0).sum()
    assert solution.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("sigma", [1.0, 1e-3, 1e-7])
@pytest.mark.parametrize("n", [3, 125])
def test_gap_is_relative_however_small_the_optimum(n, sigma):
    """With A and B diagonal, each coordinate is paid for by the cheaper of its two weights."""
    rng, program = np.random.default_rng(n), Program()
    a, b = rng.uniform(0.5, 2, (2, n))
    w, U = program.weights(n), np.linalg.qr(rng.normal(size=(n, n)))[0]
    A, B = a[:, None] * U / sigma, b[:, None] * U
    cost = conic(program, [Weights(U, w)], Affine.scalars(w).sum(), A, B)
    program.start[:] *= 1e3
    solution = solve(program, cost, Options())
    assert solution.gap <= 1e-7
    assert solution.objective == pytest.approx(b**2 @ np.minimum(1, (sigma / a) ** 2), 1e-7, 0)


@pytest.mark.parametrize("family", ["box", "l3", "hull", "levels", "means"])
@pytest.mark.parametrize("fitted", [False, True])
def test_optimum_of_zero_is_no_trouble(family, fitted):
    rng, program = np.random.default_rng(0), Program()
    terms, cost = FAMILIES[family](program, rng, 4)
    program.inequality(terms)
    if fitted:
        M = rng.normal(size=(5, 3))
        cost += program.norm(M @ program.variable(3) - M @ rng.normal(size=3), 1)
    solution = solve(program, cost, Options())
    assert not solution.trouble
    assert abs(solution.objective) < 1e-12


@pytest.mark.parametrize("q", [1, 1.0001, 1.5, 2, 3, 40, 5000, np.inf])
@pytest.mark.parametrize("n", [2, 300])
def test_least_norm_on_a_plane_is_the_inverse_of_the_dual_norm(n, q):
    program, a = Program(), np.random.default_rng(n).normal(size=n)
    x = program.variable(n)
    program.zero(a @ x - 1)
    solution = solve(program, program.norm(x, q), Options())
    assert solution.objective == pytest.approx(1 / lp_norm(a, conjugate(q)), rel=2e-7)


def test_unused_scalars_and_no_cones():
    program = Program()
    x = program.variable(3, 2.0)
    program.zero(x[:2].sum() - 1)
    solution = solve(program, x[:2].sum() + 1, Options())
    assert (solution.objective, solution.trouble) == (pytest.approx(2), "")
    assert solve(Program(), Affine.of(3.0), Options()).objective == 3


@pytest.mark.parametrize("kind", ["zero", "nonnegative"])
def test_infeasible_program_is_an_error(kind):
    program = Program()
    x = Affine.scalars(program.weights(2)).sum()
    getattr(program, kind)(stack([x - 2, 1 - x]))
    with pytest.raises(SolverError, match=r"contradict|no feasible point"):
        solve(program, x, Options())


def test_unbounded_program_is_trouble():
    program = Program()
    assert solve(program, -Affine.scalars(program.weights(1)), Options()).trouble


def test_program_is_left_alone_and_nothing_is_printed(capsys):
    program, cost = build("mixture", "counts", 4, 3)
    before = pickle.dumps((program, cost))
    solve(program, cost, Options())
    assert pickle.dumps((program, cost)) == before
    assert capsys.readouterr() == ("", "")


def test_expired_deadline_returns_the_start():
    program, cost = build("hull", "counts", 5, 3)
    with deadlines.time_limited(0):
        solution = solve(program, cost, Options())
    np.testing.assert_allclose(solution.values, program.start, atol=1e-15)
    assert "time limit" in solution.trouble


@pytest.mark.parametrize("steps", [2, 5])
@pytest.mark.parametrize("cause", ["time limit", "breakdown"])
def test_early_stop_is_feasible_and_its_gap_is_honest(monkeypatch, cause, steps):
    program, cost = build("hull", "conic", 6, 4)
    optimum, taken, step = solve(program, cost, Options()).objective, [0], Iterate.next

    def counted(point):
        if cause == "breakdown" and taken[0] >= steps:
            raise np.linalg.LinAlgError
        taken[0] += 1
        return step(point)

    monkeypatch.setattr(Iterate, "next", counted)
    monkeypatch.setattr(deadlines, "time", SimpleNamespace(time=lambda: taken[0]))
    with deadlines.time_limited(None if cause == "breakdown" else steps):
        solution = solve(program, cost, Options())
    assert cause in solution.trouble
    assert violation(program, solution.values) == 0
    assert solution.objective * (1 - solution.gap) <= optimum < solution.objective


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_the_bound_on_a_terminal_only(monkeypatch, terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress_bars, "DELAY", 0)
    solve(*build("box", "conic", 3, 2), Options(shown=lambda _: 12.5))
    assert "bound 12.5, gap" in stream.getvalue() if terminal else not stream.getvalue()


@pytest.mark.parametrize(("order", "k"), [(4, 3), (30, 0), (30, 12), (30, 30)])
def test_newton_blocks_match_their_definition(order, k):
    rng, program = np.random.default_rng(k), Program()
    w, V, L = program.weights(40), program.matrix(8), program.matrix(3)
    rectangle, index = program.allocate(12).reshape(4, 3), np.full((7, 7), -1)
    index[:4, 4:], index[4:, :4] = rectangle, rectangle.T
    toeplitz = w[np.abs(np.subtract.outer(range(7), range(7)))]
    terms = [Weights(rng.normal(size=(45, order)), rng.choice(w, 45), sign) for sign in (1, -1)]
    wide = [(1, V, 1), (1, V, -1), (1, index, 1), (1, toeplitz, 1)]
    narrow = [(3, L, -1), (3, V[:3, :3], 1), (2, L[:1, :1], 1), (2, V[:1, :1], -1)]
    for depth, places, sign in wide + narrow:
        terms.append(Congruence(rng.normal(size=(depth, len(places), order)), places, sign))
    d, size = rng.lognormal(size=k), program.size
    kernel, system = Kernel(1 / (1 + np.outer(d, d))), System(size, size, size)
    for block in blocks(gather(terms, np.r_[:size, -1]), kernel):
        system.add(*block)
    A = np.array([sum(value(term, unit) for term in terms) for unit in np.eye(size, size + 1)])
    expected = np.einsum("kij,ij,lij->kl", A, kernel.padded(order), A)
    np.testing.assert_allclose(np.tril(system.matrix), np.tril(expected), atol=1e-9)


def test_kernel_has_low_rank_with_small_relative_errors():
    d = 10 ** np.random.default_rng(0).uniform(-8, 8, 150)
    exact = 1 / (1 + np.outer(d, d))
    kernel = compress(exact)
    assert 0 < len(kernel.signs) < len(d) / 2
    np.testing.assert_allclose((kernel.factors.T * kernel.signs) @ kernel.factors, exact, ERROR)


def test_blocks_of_weights_are_the_same_from_the_factors_of_a_kernel():
    rng = np.random.default_rng(0)
    d = rng.lognormal(size=100)
    kernel = compress(1 / (1 + np.outer(d, d))).scaled(np.sqrt(d))
    terms = [
        Weights(rng.normal(size=(60, 100)), np.arange(60)),
        -Weights(rng.normal(size=(20, 100)), np.arange(60, 70).repeat(2)),
    ]
    a, b = gather(terms, np.arange(70))
    [(_, _, expected)] = blocks([a, b], Kernel(kernel.core))
    [(_, _, block)] = blocks([a, b], kernel)
    np.testing.assert_allclose(block, expected, atol=1e-8)
    np.testing.assert_allclose(mixed(a, b, kernel), expected[:60, 60:], atol=1e-8)


def test_power_cone_derivatives_and_scaling():
    rng = np.random.default_rng(0)
    shares = np.array([[alpha, 1 - alpha] for alpha in (2e-4, 0.3, 0.5, 0.9999)])
    s, shadow = np.dstack([rng.uniform(1, 2, (2, 4, 2)), rng.uniform(-1, 1, (2, 4))])
    a, b = 1e-4 * rng.normal(size=(2, 4, 3))
    signs = itertools.product((1, -1), repeat=2)
    differences = -sum(i * j * power.central(s + i * a + j * b, shares) for i, j in signs) / 4
    np.testing.assert_allclose(power._third_derivative(s, shares, a, b), differences, 1e-5, 1e-15)
    z = power.central(shadow, shares)
    cones = power.Power(s, z, shares)
    np.testing.assert_allclose(cones.unscale(cones.scale(s)), z)
    np.testing.assert_allclose(cones.unscale(cones.scale(shadow)), power.central(s, shares))


@pytest.mark.parametrize(("family", "n"), [("box", 80), ("hull", 30), ("l1.5", 24)])
def test_effort_foresees_the_memory(family, n):
    program, cost = build(family, "conic", n, n)
    tracemalloc.start()
    solve(program, cost, Options(tolerance=0.5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / 2 < costs.semidefinite(program, ["structured"])["structured"].memory < 3 * peak


@pytest.mark.parametrize("limit", [1, 2])
def test_threads_never_exceed_the_callers_and_are_restored(limit):
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(limit):
        before = counts()
        with pytest.raises(KeyError), blas_threads(10):
            small = counts()
            with blas_threads(1000, scipy=True):
                assert counts() == before
            assert counts() == small
            raise KeyError
        assert min(small) == 1
        assert counts() == before
