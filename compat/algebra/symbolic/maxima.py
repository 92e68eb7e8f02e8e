"""The maximum of Σ a_i·x_i over 0 ≤ x ≤ u and some balls, for a ≥ 0."""

from sympy import Add, S, oo, sqrt

from compat.algebra.symbolic import terms
from compat.algebra.symbolic.cells import Ball, merged
from compat.algebra.symbolic.terms import Expr, Sparse, least, norm, positive_part, times, where
from compat.sets import ConvexSet


def maximum(X: ConvexSet, a: Sparse, u: Sparse, balls: list[Ball]) -> Expr:
    """The sum of the maxima over the groups of coordinates that balls tie together."""
    u, tying = dict(u), []
    for weights, p, radius in balls:
        weights = {i: w for i, w in weights.items() if i in a}
        if len(weights) > 1:
            tying.append(Ball(weights, p, radius))
        else:
            u |= {i: least([u[i], radius / w]) for i, w in weights.items()}
    tying = sorted(merged(tying), key=lambda ball: -len(ball.weights))
    if not tying:
        return Add(*(times(a[i], u[i]) for i in a))
    top = tying[0].weights
    inner = [ball for ball in tying if ball.weights.keys() & top.keys()]
    if any(not ball.weights.items() <= top.items() for ball in inner):
        terms.refuse(X, "its balls overlap in part, or weigh the coordinates differently")
    plain = [ball._replace(weights=dict.fromkeys(ball.weights, S.One)) for ball in inner]
    caps = {i: times(w, u[i]) for i, w in top.items()}
    group = _group(X, {i: a[i] / w for i, w in top.items()}, caps, plain)
    return group + maximum(X, {i: a[i] for i in a if i not in top}, u, tying)


def _group(X: ConvexSet, a: Sparse, u: Sparse, balls: list[Ball]) -> Expr:
    """The maximum where the first ball covers every coordinate, and all weights are 1."""
    _, p, r = balls[0]
    free = set(u.values()) == {oo}
    if free and len(balls) == 1:
        return r * norm(a.values(), terms.conjugate(p))
    if all(ball.p == 1 for ball in balls):
        # The rest is a polymatroid, so its maximum at (a − t)₊ is linear in t between the a_i.
        def dual_value(t: Expr) -> Expr:
            excess = {i: x for i in a if (x := positive_part(a[i] - t)) != 0}
            return r * t + maximum(X, excess, u, balls[1:])

        return least(map(dual_value, {S.Zero, *a.values()}))
    if len(balls) == 1:
        return _filled(a, u, p, r)
    radii = {ball.p: ball.radius for ball in balls if len(ball.weights) == len(a)}
    if free and len(balls) == 2 and set(radii) == {1, 2}:
        return _thresholded(list(a.values()), radii[1], radii[2])
    terms.refuse(X, "the maximum over its balls of different norms is the root of an equation")


def _filled(a: Sparse, u: Sparse, p: Expr, r: Expr) -> Expr:
    """Over ‖x‖_p ≤ r and x ≤ u. The best x_i is min(u_i, λ·a_i^(q − 1)), for the largest λ that
    fits. So x_i = u_i if the ball has slack at the λ where the two are equal."""
    q = terms.conjugate(p)
    terms.require_short(q)

    def is_full(i: int) -> Expr:
        caps = {j: oo if u[j] == oo else u[j] ** p * a[i] ** q for j in a}
        return Add(*(least([caps[j], u[i] ** p * a[j] ** q]) for j in a)) < r**p * a[i] ** q

    full = {i: u[i] != oo and is_full(i) for i in a}
    capped = [i for i in a if u[i] != oo]
    slack = positive_part(r**p - Add(*(where(full[i], u[i] ** p) for i in capped)))
    tail = Add(*(where(full[i], S.Zero, a[i] ** q) for i in a))
    return Add(*(where(full[i], a[i] * u[i]) for i in capped)) + slack ** (1 / p) * tail ** (1 / q)


def _thresholded(a: list[Expr], r1: Expr, r2: Expr) -> Expr:
    """Over ‖x‖₁ ≤ r1 and ‖x‖₂ ≤ r2. The best x is a multiple of (a − t)₊, at the least t ≥ 0
    where that vector is sparse enough: ‖x‖₁/‖x‖₂ ≤ r1/r2."""

    def is_sparse(x: list[Expr]) -> Expr:
        return r2**2 * Add(*x) ** 2 <= r1**2 * Add(*(y**2 for y in x))

    used = [is_sparse([positive_part(y - x) for y in a]) for x in a]
    count, total, squares = (Add(*map(where, used, [x**k for x in a])) for k in range(3))
    spread = positive_part(squares - total**2 / count) * positive_part(r2**2 - r1**2 / count)
    return where(is_sparse(a), r2 * norm(a, S(2)), r1 * total / count + sqrt(spread))
