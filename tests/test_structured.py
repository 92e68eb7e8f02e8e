"""The structured solver against Clarabel, closed forms, and definitions written out in full."""

import cvxpy as cp
import numpy as np
import pytest

from compat.conic import Affine, Congruence, Program, Weights, stack
from compat.solvers.solution import Options
from compat.solvers.structured import solve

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


def hull(*families):
    def cone(program, rng, n):
        cones = [family(program, rng, n) for family in families]
        bases = [program.whitening(terms, n)[0] for terms, _ in cones]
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
    T = program.whitening(terms, B.shape[1])[0]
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
    T, order = program.whitening(terms, n)[0], nu + n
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
