"""Balls about 0 that hold a set, and balls that it holds. The radii are exact."""

import numpy as np
import sympy
from sympy import Add, S, oo

from compat import sets
from compat.algebra.symbolic import terms
from compat.algebra.symbolic.terms import Expr, core, exact, largest, least, norm
from compat.inclusion import polyhedra
from compat.sets import ConvexSet


def plain(X: ConvexSet) -> ConvexSet:
    """The `core` of a set, with an ellitope that has no levels written as balls."""
    node: ConvexSet = core(X)
    if isinstance(node, sets.Ellitope) and node.levels is None:
        return node._as_balls()
    return node


def rational(x: object) -> Expr:
    return sympy.Rational(str(x))


def _stretch(dim: int, p: Expr, q: Expr) -> Expr:
    """The largest ℓq norm in the unit ℓp ball."""
    terms.require_short(power := max(1 / q - 1 / p, S.Zero))
    return S(dim) ** power


def _longest(vectors: list[list[Expr]], p: Expr) -> Expr:
    """At least the largest norm. SymPy factors every fraction under a root, so few are taken."""
    if p.is_Integer and p < 100:
        vectors = sorted(vectors, key=lambda v: sum(x**p for x in v))[-1:]
    elif p != oo and sum(map(len, vectors)) > 40:
        return _longest(vectors, S.One if p < 2 else S(2))
    return largest([S.Zero, *(norm(v, p) for v in vectors)])


def outer(X: ConvexSet, p: Expr) -> Expr:
    """An upper bound on the ℓp norm over X, which may be ∞."""
    match node := plain(X):
        case sets.LpBall():
            return exact(node.radius) * _stretch(X.dim, exact(node.p), p)
        case sets.GroupBall() | sets.NuclearBall():
            return exact(node.radius) * _stretch(X.dim, S(2), p)
        case sets.SpectralBall():
            rank = 1 if p == oo else min(node.rows, node.cols)
            return exact(node.radius) * sympy.sqrt(rank) * _stretch(X.dim, S(2), p)
        case sets.Box():
            corner = np.maximum(-node.lower, node.upper)
            return norm(map(exact, corner), p) if corner.max() < np.inf else oo
        case sets.Polytope():
            vertices = np.abs(terms.table(node.vertices))
            return _longest([list(map(exact, v[v != 0])) for v in vertices], p)
    if (rows := polyhedra.generators(X)) is not None:
        if polyhedra.has_ray(rows):
            return oo
        return _longest([list(map(rational, abs(row[1:]))) for row in rows], p)
    radii = [outer(Y, p) for Y in node.operands]
    if isinstance(node, sets.Intersection):
        return least(radii)
    if not radii or any(radius.has(oo) for radius in radii):
        return oo
    match node:
        case sets.Sum():
            return Add(*radii)
        case sets.Hull() | sets.Symmetrized():
            return largest(radii)
        case sets.Product():
            return norm(radii, p)
        case sets.Moved():
            return abs(exact(node.factor)) * radii[0] + norm(map(exact, np.abs(node.shift)), p)
        case sets.Image() if (d := terms.diagonal(node.M, exact)) is not None:
            return largest(map(abs, d)) * radii[0]
        case sets.Preimage() if d := terms.diagonal(node.M, exact):
            return radii[0] / least(map(abs, d)) if all(x.is_nonzero for x in d) else oo
    return oo


def inner(Y: ConvexSet, p: Expr) -> Expr | None:
    """The radius of an ℓp ball about 0 that lies in Y, if one is evident."""
    match node := plain(Y):
        case sets.LpBall():
            return exact(node.radius) / _stretch(Y.dim, p, exact(node.p))
        case sets.SpectralBall():
            return exact(node.radius) / _stretch(Y.dim, p, S(2))
        case sets.GroupBall() | sets.NuclearBall():
            return exact(node.radius) / _stretch(Y.dim, p, S.One)
        case sets.Box() if node._holds_origin:
            return exact(min(-node.lower.max(), node.upper.min(), 1e308))
        case _ if terms.is_scaling(node) and (radius := inner(node.operand, p)) is not None:
            return abs(exact(node.factor)) * radius
        case sets.Sum() | sets.Hull() | sets.Intersection() | sets.Product() | sets.Symmetrized():
            radii = [r for Z in node.operands if (r := inner(Z, p)) is not None]
            if isinstance(node, sets.Hull) and radii:
                return largest(radii)
            if len(radii) == len(node.operands):
                return Add(*radii) if isinstance(node, sets.Sum) else least(radii)
    return None
