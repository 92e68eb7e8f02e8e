"""Inclusion in a box or a ball, under any maps, by bounds that the checker confirms."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from compat import sets
from compat.checker.intervals import Interval, rigorous
from compat.linear_maps import dense
from compat.model import LpLoss
from compat.proof.relaxation import proved_radius
from compat.proof.trees import provable
from compat.sets import ConvexSet, as_node, queries
from compat.solvers.routing import checked_options


class Condition(NamedTuple):
    """Bx − centre lies in the `leaf`."""

    B: Interval
    centre: Interval
    leaf: Any


def conditions(Y: ConvexSet) -> list[Condition]:
    """Y as conditions that all hold. The intervals contain the exact numbers."""
    with rigorous():
        return list(_conditions(Y, Interval.of(np.eye(Y.dim)), Interval.of(np.zeros(Y.dim))))


def _conditions(Y: ConvexSet, B: Interval, centre: Interval) -> Iterator[Condition]:
    match node := as_node(Y):
        case sets.Intersection():
            for Z in node.operands:
                yield from _conditions(Z, B, centre)
        case sets.Product():
            for Z, run in node._pieces():
                yield from _conditions(Z, B[run], centre[run])
        case sets.Preimage():
            M = Interval.of(dense(node.M))
            yield from _conditions(node.operand, M @ B, M @ centre)
        case sets.Image() if (N := _inverse(dense(node.M))) is not None:
            yield from _conditions(node.operand, N @ B, N @ centre)
        case sets.Moved():
            c = Interval.of(node.factor).reciprocal()
            yield from _conditions(node.operand, B * c, (centre + node.shift) * c)
        case sets.Ellitope() if node.levels is None:
            yield from _conditions(node._as_balls(), B, centre)
        case sets.LpBall() if node.p == np.inf or node.dim == 1:
            yield Condition(B, centre, sets.Box(-node.radius, node.radius, node.dim))
        case _:
            yield Condition(B, centre, node)


def _inverse(M: Any) -> Interval | None:
    """An interval around the inverse, by the Neumann series of E = I − RM for a rough inverse R."""
    if M.shape[0] != M.shape[1] or not np.linalg.cond(M) < 1e10:
        return None
    R = Interval.of(np.linalg.inv(M))
    error = abs(R @ M - np.eye(len(M))).sum().upper.max()
    spread = 3 * error * np.abs(R.mid).max(axis=0) + 1e-300
    return Interval(R.mid, np.tile(spread, (len(M), 1))) if error < 0.5 else None


def proves(X: ConvexSet, Y: ConvexSet) -> bool:
    """Whether X is bounded, and bounds show that it meets every condition of Y."""
    required = conditions(Y)
    if not all(isinstance(condition.leaf, sets.Box | sets.LpBall) for condition in required):
        return False
    if not queries(X).is_compact:
        return False
    signs = np.vstack([np.eye(X.dim), -np.eye(X.dim)])
    sizes = np.abs(provable(X).support(signs)[0]).reshape(2, -1).max(axis=0)
    for B, centre, leaf in required:
        with rigorous():  # how far Bx − centre can be from its value at the middles
            blur = Interval(np.zeros(len(B)), (Interval.of(B.rad) @ sizes + centre.rad).upper)
        fits = _in_box if isinstance(leaf, sets.Box) else _in_ball
        if not fits(X, B.mid, blur + centre.mid, leaf):
            return False
    return True


def _in_box(X: ConvexSet, B: Any, centre: Interval, box: Any) -> bool:
    for sign, bound in ((1, box.upper), (-1, -box.lower)):
        if (closed := bound < np.inf).any():
            values = provable(X).support(sign * B[closed])[0]
            if not ((centre[closed] * -sign + values).upper <= bound[closed]).all():
                return False
    return True


def _in_ball(X: ConvexSet, B: Any, centre: Interval, ball: Any) -> bool:
    loss, options = LpLoss(ball.p, len(B)), checked_options(None)
    radius = proved_radius(X, Interval.of(B), centre.mid, loss, options, tighten=True)[0]
    return bool((Interval.of(centre.rad).sum() + radius).upper <= ball.radius)
