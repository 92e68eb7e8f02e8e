"""What is evident about a set from its tree. False means only that it is not evident."""

from typing import Any

import numpy as np

from compat.algebra import values
from compat.conic import lp_norm
from compat.linear_maps import dense
from compat.sets import Box, ConvexSet, LpBall, Named, Polytope, Translated, as_node


def origin(dim: int) -> ConvexSet:
    """The set {0}."""
    return LpBall(dim, radius=0)


def space(dim: int) -> ConvexSet:
    """The whole space."""
    return Box(-np.inf, np.inf, dim)


def kind(X: ConvexSet) -> type[ConvexSet]:
    """The class by which rules know X. A named set, or a class from outside, is just a set."""
    ours = type(X).__module__.startswith("compat.sets.") and not isinstance(X, Named)
    return type(X) if ours else ConvexSet


def as_box(X: ConvexSet) -> Box | None:
    """X as a box, if it is a box or a ball of that shape."""
    if type(X) is LpBall and not X.free_symbols and (X.p == np.inf or X.dim == 1):
        return Box(-X.radius, X.radius, X.dim)
    return X if type(X) is Box else None


def as_cube(X: ConvexSet) -> LpBall | None:
    """The one ball that stands for X, if X is a cube about 0. An interval or {0} has p = 2."""
    if type(X) is Box and X._is_symmetric and X.upper.min() == X.upper.max() < np.inf:
        X = LpBall(X.dim, np.inf, X.upper[0])
    if type(X) is LpBall and (X.dim == 1 or X.radius == 0):
        return LpBall(X.dim, 2, X.radius)
    return X if type(X) is LpBall and X.p == np.inf else None


def is_origin(X: ConvexSet) -> bool:
    if type(X) is Box:
        return not (X.lower.any() or X.upper.any())
    return type(X) is LpBall and X.radius == 0


def is_space(X: ConvexSet) -> bool:
    return type(X) is Box and bool(np.isinf(X.lower).all() and np.isinf(X.upper).all())


def is_symmetric(X: ConvexSet) -> bool:
    return bool(as_node(X)._is_symmetric)


def holds_origin(X: ConvexSet) -> bool:
    return bool(as_node(X)._holds_origin)


def is_nonempty(X: ConvexSet) -> bool:
    return bool(as_node(X)._is_nonempty)


def lies_in(X: ConvexSet, Y: ConvexSet) -> bool:
    """Whether X ⊆ Y: they are equal, or X is a ball, a box or a polytope, and Y a ball or a box."""
    if X == Y:
        return True
    if type(X) is Translated and type(X.operand) is LpBall and type(Y) is Box:
        radius = np.inf if X.free_symbols else X.operand.radius
        return bool((Y.lower - X.shift <= -radius).all() and (radius <= Y.upper - X.shift).all())
    if type(X) is LpBall and type(Y) is LpBall:
        return values.at_most(X.radius, Y.radius, X.dim ** max(1 / Y.p - 1 / X.p, 0))
    if type(X) not in (LpBall, Box, Polytope) or X.free_symbols:
        return False
    lower, upper = _bounds(X)
    if type(Y) is Box:
        return bool((Y.lower <= lower).all() and (upper <= Y.upper).all())
    corners = dense(X.vertices) if type(X) is Polytope else np.maximum(-lower, upper)
    if type(Y) is not LpBall or np.isinf(corners).any():
        return False
    return values.at_most(float(lp_norm(corners, Y.p).max()), Y.radius)


def _bounds(X: Any) -> tuple[Any, Any]:
    if type(X) is Polytope:
        return dense(X.vertices.min(axis=0)), dense(X.vertices.max(axis=0))
    return (X.lower, X.upper) if type(X) is Box else (-X.radius, X.radius)
