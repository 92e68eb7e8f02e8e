"""Directions that treat some coordinates alike, over sets that do so too."""

from collections.abc import Callable

from sympy import Add, S

from compat.algebra.symbolic import terms
from compat.algebra.symbolic.terms import Expr, Reader, core, is_scaling, largest, least
from compat.sets import Box, ConvexSet, Hull, Intersection, LpBall, Sum

_COMBINE: dict[type, Callable[[list[Expr]], Expr]] = {
    Sum: lambda reaches: Add(*reaches),
    Intersection: least,
    Hull: largest,
}


def reach(X: ConvexSet, indices: list[int], read: Reader, floor: int = 1) -> Expr | None:
    """The largest t for which X holds the vector that is t at `indices`, and 0 elsewhere.

    It is None unless X is evidently unmoved by changes of sign, and by permuting those indices.
    Then averaging shows that this vector maximises their sum. Exponents are raised to `floor`.
    """
    node = core(X)
    if isinstance(node, LpBall):
        terms.require_short(p := read(float(max(node.p, floor))))
        return read(node.radius) / S(len(indices)) ** (1 / p)
    if isinstance(node, Box) and node._is_symmetric and node.upper.max() < float("inf"):
        return read(bounds.pop()) if len(bounds := set(node.upper[indices])) == 1 else None
    if is_scaling(node):
        inner = reach(node.operand, indices, read, floor)
        return None if inner is None else abs(read(node.factor)) * inner
    if type(node) not in _COMBINE:
        return None
    reaches = [reach(Y, indices, read, floor) for Y in node.operands]
    return None if None in reaches else _COMBINE[type(node)](reaches)
