"""The bound of a tree's cone, as a formula.

For a diagonal V and a tree that changes of sign do not move, diagonal forms W suffice. Then an ℓp
ball with p < 2 costs what the ℓ2 ball does, and by duality the bound is the maximum of Σ V_ii·t_i
over a convex set of squares t = x². Intersections of trees intersect those sets, and sums add
their square roots.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from sympy import Add, S, sqrt

from compat import arrays, sets
from compat.algebra.symbolic import terms
from compat.algebra.symbolic.cells import Ball, cell
from compat.algebra.symbolic.maxima import maximum
from compat.algebra.symbolic.supports import support
from compat.algebra.symbolic.symmetry import reach
from compat.algebra.symbolic.terms import Expr, Sparse, core, largest, readable, refuse, times
from compat.errors import InputError
from compat.sets import ConvexSet, as_node, queries, walk

#: The bound for a set and a matrix with no symbols.
Numeric = Callable[[ConvexSet, Any], float]


def bound_formula(X: ConvexSet, V: Any, numeric: Numeric) -> Expr:
    """`X.cone().bound(V)` where either has symbols. `numeric` supplies the parts with none."""
    V = np.atleast_2d(terms.entries(V, "V"))
    if V.shape != (X.dim, X.dim):
        raise InputError(f"V has shape {V.shape}, but {X} needs ({X.dim}, {X.dim})")
    if V.dtype != object:
        arrays.root(V, "V")
    elif (v := terms.diagonal(V, readable)) is None:
        raise InputError("a V with symbols must be diagonal")
    elif negative := [x for x in v if x.is_negative]:
        raise InputError(f"V is not positive semidefinite: it has the eigenvalue {negative[0]}")
    return _bound(X, V, numeric)


def _bound(X: ConvexSet, V: Any, numeric: Numeric) -> Expr:
    try:
        with terms.naming(X):
            return _rule(X, V, numeric)
    except terms.NoClosedForm:
        if X.free_symbols or any(map(arrays.is_symbolic, V.flat)):
            raise
        operands = [Y for node in walk(X) if node._owns_children for Y in node._children]
        if not all(map(_is_bounded, [X, *operands])):  # its bound would depend on its context
            raise
        return readable(numeric(X, V.astype(float)))


def _rule(X: ConvexSet, V: Any, numeric: Numeric) -> Expr:
    def through(Y: ConvexSet, M: Any) -> Expr:
        M = terms.table(M)
        if (d := terms.diagonal(M, readable)) is None or (v := terms.diagonal(V, readable)) is None:
            return _bound(Y, M.T @ V @ M, numeric)
        return _bound(Y, np.diag([x * c**2 for x, c in zip(v, d, strict=True)]), numeric)

    match node := core(X):
        case sets.Moved() if not node.shift.any():
            return times(readable(node.factor) ** 2, _bound(node.operand, V, numeric))
        case sets.Hull() if _is_bounded(X):
            return largest(_bound(Y, V, numeric) for Y in node.operands)
        case sets.Symmetrized() if as_node(node.operand)._is_symmetric:
            return _bound(node.operand, V, numeric)
        case sets.Image() if _is_bounded(node.operand):
            return through(node.operand, node.M)
        case sets.Preimage():
            return through(node.operand, terms.inverse(X, node.M, readable))
        case sets.Ellitope() if node.levels is None and len(node.sizes) == 1:
            return through(sets.LpBall(X.dim), terms.inverse(X, node.factor, readable))
        case sets.Polytope():
            return largest(readable(x @ V @ x) for x in terms.table(node.vertices))
        case sets.LpBall() if node.p == 1:
            return readable(node.radius) ** 2 * largest(map(readable, V.diagonal()))
        case sets.Product():
            blocks = [(Y, V[run, run]) for Y, run in node._pieces()]
            if sum((block != 0).sum() for _, block in blocks) == (V != 0).sum():
                return Add(*(_bound(Y, block, numeric) for Y, block in blocks))
        case _ if arrays.is_symbolic(radius := node.fields.get("radius")):
            unit = node._map(lambda field: 1 if field is radius else field)
            return radius**2 * _bound(unit, V, numeric)
    if (v := terms.diagonal(V, readable)) is None:
        refuse(X, "the matrix that reaches it is not diagonal")
    return _diagonal(X, terms.sparse(v, readable))


def _diagonal(X: ConvexSet, v: Sparse) -> Expr:
    """The bound at Diag(v)."""
    if _is_box(X):
        extents = {i: [support(X, {i: sign}, readable) for sign in (S.One, -S.One)] for i in v}
        return Add(*(times(v[i], largest(extents[i]) ** 2) for i in v))
    node = core(X)
    if not isinstance(node, sets.LpBall | sets.Intersection | sets.Sum | sets.Moved | sets.Product):
        refuse(X, "its cone needs a solver")
    _require_squares(X)
    with suppress(terms.NoClosedForm):
        if len(set(v.values())) == 1 and isinstance(node, sets.Sum):
            return _evenly(node, v)
    if len(set(v.values())) == 1 and (t := reach(X, list(v), readable, 2)) is not None:
        return t**2 * Add(*v.values())
    whole = cell(X, readable, 2)
    caps = [largest(extents) ** 2 for extents in zip(whole.down, whole.up, strict=True)]
    balls = [Ball({i: x**2 for i, x in w.items()}, p / 2, r**2) for w, p, r in whole.balls]
    return maximum(X, v, dict(enumerate(caps)), balls)


def _evenly(X: sets.Sum, v: Sparse) -> Expr:
    """Where v has one value, the ℓ2 balls of a sum add their radii to the norm of the others."""
    others = [Y for Y in X.operands if _round(Y) is None]
    if len(others) == len(X.operands) or not _is_bounded(X):
        refuse(X, "it has no ℓ2 ball")
    inner = _diagonal(sets.minkowski_sum(*others), dict.fromkeys(v, S.One)) if others else S.Zero
    radii = [radius for Y in X.operands if (radius := _round(Y)) is not None]
    return next(iter(v.values())) * (sqrt(inner) + Add(*radii)) ** 2


def _round(X: ConvexSet) -> Expr | None:
    """The radius of a ball that costs what an ℓ2 ball does."""
    if terms.is_scaling(node := core(X)):
        radius = _round(node.operand)
        return None if radius is None else abs(readable(node.factor)) * radius
    return readable(node.radius) if isinstance(node, sets.LpBall) and node.p <= 2 else None


def _require_squares(X: ConvexSet) -> None:
    """Refuse a tree in which a box off centre makes the bound depend on more than the squares."""
    nodes = list(walk(X))
    lopsided = sum(isinstance(node, sets.Box) and not node._is_symmetric for node in nodes)
    has_small_p = any(type(node) is sets.LpBall and node.p < 2 and node.dim > 1 for node in nodes)
    if lopsided > 1 or (lopsided and has_small_p):
        refuse(X, "it has a box off centre, beside another or beside a ball with p < 2")


def _is_box(X: ConvexSet) -> bool:
    """Whether X is a box, by rules that lose nothing on one."""
    if isinstance(node := core(X), sets.LpBall):
        return bool(node.p == np.inf or node.dim == 1)
    is_bounded_sum = isinstance(node, sets.Sum | sets.Symmetrized) and _is_bounded(X)
    if is_bounded_sum or isinstance(node, sets.Moved | sets.Product):
        return all(map(_is_box, node.operands))
    return isinstance(node, sets.Box)


def _is_bounded(X: ConvexSet) -> bool:
    """Whether X is bounded whatever its symbols are. If not, a proof may leave operands out."""
    if not X.free_symbols:
        return queries(X).recession is None
    if isinstance(node := as_node(X), sets.Preimage):
        with suppress(terms.NoClosedForm):
            terms.inverse(X, node.M, readable)
            return _is_bounded(node.operand)
        return False
    if not isinstance(node, sets.Operation):
        return not node._children
    return (any if isinstance(node, sets.Intersection) else all)(map(_is_bounded, node._children))
