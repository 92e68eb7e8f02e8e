"""The support function of a tree, as a formula."""

from typing import Any

import numpy as np
import sympy
from sympy import Add, S

from compat import arrays, sets
from compat.algebra.simplifier import simplify
from compat.algebra.symbolic import terms
from compat.algebra.symbolic.cells import cell
from compat.algebra.symbolic.maxima import maximum
from compat.algebra.symbolic.symmetry import reach
from compat.algebra.symbolic.terms import Expr, Reader, Sparse, largest, norm, readable
from compat.sets import ConvexSet


def support_formula(X: ConvexSet, d: Any) -> Any:
    """`X.support(d)` where either has symbols: an expression, or a column of them."""
    d = terms.entries(d, "the direction")
    single = arrays.rows(np.zeros(d.shape), "the direction", X.dim)[1]
    values = [support(X, terms.sparse(a, readable), readable) for a in d.reshape(-1, X.dim)]
    return values[0] if single else sympy.ImmutableMatrix(len(values), 1, values)


def support(X: ConvexSet, a: Sparse, read: Reader) -> Expr:
    """The maximum of aᵀx. Unless `read` is exact, a solver may supply it for a numeric set."""
    try:
        with terms.naming(X):
            return _rule(X, a, read)
    except terms.NoClosedForm:
        if read is not readable:
            raise
        if not X.free_symbols and all(x.is_number for x in a.values()):
            return read(X.support([float(a.get(i, 0)) for i in range(X.dim)]))
        if isinstance(X, sets.Intersection) and not isinstance(Y := simplify(X), sets.Intersection):
            return support(Y, a, read)
        raise


def _rule(X: ConvexSet, a: Sparse, read: Reader) -> Expr:
    def dot(vector: Any) -> Expr:
        return Add(*(x * read(vector[i]) for i, x in a.items()))

    def length(y: Sparse, indices: Any) -> Expr:
        return norm((abs(y[i]) for i in indices if i in y), S(2))

    opposite = {i: -x for i, x in a.items()}
    match node := terms.core(X):
        case sets.LpBall():
            return read(node.radius) * norm(map(abs, a.values()), terms.conjugate(read(node.p)))
        case sets.Box():
            lower, upper = node.lower, node.upper
            return Add(*(terms.either(x, read(upper[i]), -read(lower[i])) for i, x in a.items()))
        case sets.Polytope():
            return largest(map(dot, terms.table(node.vertices)))
        case sets.GroupBall():
            return read(node.radius) * largest(length(a, group) for group in node.groups)
        case sets.NuclearBall() | sets.SpectralBall() if node.radius != 1:
            return read(node.radius) * support(type(node)(node.rows, node.cols), a, read)
        case sets.Ellitope() if node.levels is None:
            y = terms.pulled(a, terms.inverse(X, node.factor, read), read)
            runs = np.split(np.arange(X.dim), np.cumsum(node.sizes)[:-1])
            return Add(*(length(y, run) for run in runs))
        case sets.Sum():
            return Add(*(support(Y, a, read) for Y in node.operands))
        case sets.Hull():
            return largest(support(Y, a, read) for Y in node.operands)
        case sets.Product():
            return Add(*(support(Y, terms.restricted(a, run), read) for Y, run in node._pieces()))
        case sets.Image():
            return support(node.operand, terms.pulled(a, node.M, read), read)
        case sets.Preimage():
            inverse = terms.inverse(X, node.M, read)
            return support(node.operand, terms.pulled(a, inverse, read), read)
        case sets.Symmetrized():
            return (support(node.operand, a, read) + support(node.operand, opposite, read)) / 2
        case sets.Moved():
            c = read(node.factor)
            ahead = S.Zero if c.is_negative else support(node.operand, a, read)
            behind = S.Zero if c.is_positive else support(node.operand, opposite, read)
            return terms.either(c, ahead, behind) + dot(node.shift)
        case sets.Intersection():
            return _intersection(X, a, read)
    terms.refuse(X, "its support function needs a solver")


def _intersection(X: ConvexSet, a: Sparse, read: Reader) -> Expr:
    sizes = {i: abs(x) for i, x in a.items()}
    if len(set(sizes.values())) == 1 and (t := reach(X, list(a), read)) is not None:
        return t * Add(*sizes.values())
    whole, n = cell(X, read), X.dim
    for i, x in a.items():  # a lopsided coordinate becomes two, of which only one counts
        if whole.up[i] != whole.down[i]:
            sizes |= {i: terms.positive_part(x), n + i: terms.positive_part(-x)}
    balls = [
        ball._replace(weights=ball.weights | {n + i: w for i, w in ball.weights.items()})
        for ball in whole.balls
    ]
    sizes = {i: x for i, x in sizes.items() if x != 0}
    return maximum(X, sizes, dict(enumerate(whole.up + whole.down)), balls)
