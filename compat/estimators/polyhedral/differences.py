"""A point of X_s = (X − X)/2 in a program, with the multipliers that prove its width."""

from typing import Any

import numpy as np

from compat.arrays import Array
from compat.conic import Affine, Program
from compat.sets import ConvexSet, as_node, queries
from compat.sets.geometry.membership import CANCELLED, Membership, map_arrays


def half_difference(program: Program, X: ConvexSet) -> tuple[Affine, dict[str, Any]]:
    """A new z in X_s, and the layout of the proofs of the support of X at d/2 and at −d/2.

    Once a linear form is maximised, with d for the part of it that falls to z, each multiplier is
    the dual of a parameter in that layout, times its coefficient. A set with a centre of symmetry
    needs only one point, which halves the work.
    """
    scaling = queries(X).scaling
    x, plus = Membership(program).point(X, scaling)
    if _is_symmetric_about(X, scaling.centre, scaling.scale):
        support, opposite = (map_arrays(lambda p, k=k: p * k, plus) for k in (0.5, -0.5))
        return x - scaling.centre, {"support": support, "opposite": opposite}
    y, minus = Membership(program).point(X, scaling)
    return (x - y) / 2, {"support": plus, "opposite": minus}


def _is_symmetric_about(X: ConvexSet, centre: Array, scale: Array) -> bool:
    """Whether the reflection in a point is seen to keep X, and to negate its multipliers. The
    checker does not rely on it."""
    node: Any = as_node(X)
    slack = CANCELLED * (np.abs(centre) + scale)
    if node._kind == "box":
        is_free = np.isinf(node.lower) & np.isinf(node.upper)
        middle = (
            np.where(is_free, centre, node.lower) / 2 + np.where(is_free, centre, node.upper) / 2
        )
        return bool((np.abs(middle - centre) <= slack).all())
    if node._kind == "intersection":
        return all(_is_symmetric_about(Y, centre, scale) for Y in node.operands)
    if node._kind == "product":
        return all(_is_symmetric_about(Y, centre[run], scale[run]) for Y, run in node._pieces())
    if node._kind == "preimage":
        sizes = abs(node.M) @ (np.abs(centre) + scale)
        return _is_symmetric_about(node.operand, node.M @ centre, sizes)
    if node._kind == "moved":
        inner = (centre - node.shift) / node.factor
        return _is_symmetric_about(node.operand, inner, (np.abs(centre) + scale) / abs(node.factor))
    return bool(node._is_symmetric and not node._children and (np.abs(centre) <= slack).all())
