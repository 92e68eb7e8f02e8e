"""Finding the ℓ1 constraints that a tree implies. The checker derives each one again."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.checker.proofs import ImpliedProof
from compat.sets.base import ConvexSet
from compat.sets.geometry.queries import queries
from compat.sets.node import Node, as_node

#: Up to this many forms get a solver each.
MAX_SOLVES = 64


class CappedBall(NamedTuple):
    """Some y = G x + g has ‖y‖₁ ≤ radius and abs(y) ≤ caps. So ‖F (x, 1)‖² = Σ y_i²/(caps_i·radius)
    is at most 1."""

    F: Array
    radius: float
    proof: ImpliedProof


@lru_cache(maxsize=32)
def capped_balls(X: ConvexSet) -> list[CappedBall]:
    """Those whose caps say more than their radius, for a set with a variable of its own."""
    balls = list(islice(_balls(as_node(X), np.eye(X.dim, X.dim + 1), [], False), 8))
    if not balls or queries(X).is_empty:
        return []
    return [ball for Y, radius, path in balls if (ball := _capped(X, Y, radius, path))]


def _balls(
    node: Node, Y: Array, path: list[int], met: bool
) -> Iterator[tuple[Array, float, list[int]]]:
    """Each ℓ1 ball that has `met` other operands, with its variable as a function Y of (x, 1)."""
    fields, first = node.fields, 0
    if node._kind == "ball" and fields["p"] == 1 and node.dim > 1 and met:
        yield Y, fields["radius"], path
    if node._kind == "preimage":
        Y = fields["M"] @ Y
    elif node._kind == "moved":
        Y = np.c_[Y[:, :-1], Y[:, -1] - fields["shift"]] / fields["factor"]
    elif node._kind not in ("intersection", "product"):
        return
    for k, child in enumerate(node._parts):
        own = Y[first : first + child.dim] if node._kind == "product" else Y
        yield from _balls(child, own, [*path, k], met or node._kind == "intersection")
        first += child.dim


def _capped(X: ConvexSet, Y: Array, radius: float, path: list[int]) -> CappedBall | None:
    G, g = Y[:, :-1], Y[:, -1]
    if radius <= 1e3 * (np.abs(G) @ queries(X).scaling.thickness).sum():
        return None
    values, support = as_node(X)._support_bound(both := np.vstack([G, -G]))
    if not np.isfinite(values).all() and len(G) <= MAX_SOLVES:
        values, support = queries(X).support(both)
    caps = np.maximum((values + np.r_[g, -g]).reshape(2, -1).max(axis=0), 1e-8 * radius)
    if not np.isfinite(values).all() or caps.min() >= 0.99 * radius:
        return None
    proof: ImpliedProof = {"path": np.array(path, float), "support": support, "caps": caps}
    return CappedBall(Y / np.sqrt(caps * radius)[:, None], radius, proof)
