"""Finding the bounds on a 1-norm that a tree implies. The checker derives each one again."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from compat.arrays import Array
from compat.checker.proofs import ImpliedProof
from compat.sets.base import ConvexSet
from compat.sets.geometry.queries import queries
from compat.sets.node import Node, as_node

#: Up to this many inequalities are searched for a simplex, and this many forms get a solver each.
MAX_CUTS, MAX_SOLVES = 400, 64
#: Up to this many forms get the simplex's own rule, whose matrix variable costs their sixth power.
MAX_SIMPLEX = 40


class Budget(NamedTuple):
    """y = G x + g has ‖y‖₁ ≤ total and abs(y) ≤ caps; y ≥ 0 too if the proof has "signs"."""

    G: Array
    g: Array
    total: float
    caps: Array
    proof: ImpliedProof

    @property
    def is_capped(self) -> bool:
        """Whether the caps say more than the total."""
        return bool((self.caps < 0.99 * self.total).any())

    @property
    def is_simplex(self) -> bool:
        return "signs" in self.proof and len(self.G) <= MAX_SIMPLEX


@lru_cache(maxsize=32)
def budgets(X: ConvexSet) -> list[Budget]:
    """Those that add to the cone of a set with a variable of its own."""
    node, found = as_node(X), []
    balls = list(islice(_balls(node, np.eye(X.dim, X.dim + 1), [], False), 8))
    forms = _simplex_forms(X) if len(node.cuts()) and not node.owns_children else None
    if (not balls and forms is None) or queries(X).is_empty:
        return []
    for Y, radius, path in balls:
        found.append(_with_caps(X, Y[:, :-1], Y[:, -1], radius, {"path": np.array(path, float)}))
    if forms is not None:
        values, signs = queries(X).support(np.vstack([-forms, forms.sum(axis=0)]))
        proof: ImpliedProof = {"directions": forms, "signs": signs}
        if np.isfinite(values).all():
            found.append(_with_caps(X, forms, values[:-1], values.sum(), proof))
    thin = [1e3 * (np.abs(each.G) @ queries(X).scaling.thickness).sum() for each in found]
    return [
        b
        for b, least in zip(found, thin, strict=True)
        if b.total > least and (b.is_capped or b.is_simplex)
    ]


def _balls(
    node: Node, Y: Array, path: list[int], met: bool
) -> Iterator[tuple[Array, float, list[int]]]:
    """Each ℓ1 ball that has `met` other operands, with its variable as a function Y of (x, 1)."""
    fields, first = node.fields, 0
    if node.kind == "ball" and fields["p"] == 1 and node.dim > 1 and met:
        yield Y, fields["radius"], path
    if node.kind == "preimage":
        Y = fields["M"] @ Y
    elif node.kind == "moved":
        Y = np.c_[Y[:, :-1], Y[:, -1] - fields["shift"]] / fields["factor"]
    elif node.kind not in ("intersection", "product"):
        return
    for k, child in enumerate(node.nodes):
        own = Y[first : first + child.dim] if node.kind == "product" else Y
        yield from _balls(child, own, [*path, k], met or node.kind == "intersection")
        first += child.dim


def _with_caps(X: ConvexSet, G: Array, g: Array, total: float, proof: ImpliedProof) -> Budget:
    both = np.vstack([G, -G])
    values, support = as_node(X).support_bound(both)
    if not np.isfinite(values).all() and len(G) <= MAX_SOLVES:
        values, support = queries(X).support(both)
    if not np.isfinite(values).all():
        return Budget(G, g, total, np.full(len(G), np.inf), proof)
    caps = np.maximum((values + np.r_[g, -g]).reshape(2, -1).max(axis=0), 1e-8 * total)
    return Budget(G, g, total, caps, proof | {"support": support, "caps": caps})


def _simplex_forms(X: ConvexSet) -> Array | None:
    """Forms that are bounded below, with a sum that is bounded above, from the facets of the slabs.

    Facets whose positive combination is constant bound a simplex. The combination takes in every
    facet that has no opposite, and as little else as it can.
    """
    slabs, scaling = as_node(X).outer_slabs, queries(X).scaling
    G, h = np.vstack([slabs.G, -slabs.G]), np.r_[slabs.upper, -slabs.lower]
    kept = (h < np.inf) & G.any(axis=1)
    if not 3 <= kept.sum() <= MAX_CUTS:
        return None
    G, h = G[kept] * scaling.scale, h[kept] - G[kept] @ scaling.centre
    lengths = np.linalg.norm(G, axis=1)
    G, h, facets = G / lengths[:, None], h / lengths, np.ones(len(G), dtype=bool)
    for k in np.argsort(-h, kind="stable"):
        facets[k] = False
        if h[k] < 1e6:  # one that far out is idle
            rest = linprog(
                -G[k], np.vstack([G[facets], G[k]]), np.r_[h[facets], h[k] + 1], bounds=(None, None)
            )
            facets[k] = not rest.success or -rest.fun > h[k] + 1e-7
    G, h = G[facets], h[facets]
    alone = (G @ G.T).min(axis=1, initial=1) > -1 + 1e-12
    if not alone.any():
        return None
    best = linprog(
        h + 1e-6, A_eq=G.T, b_eq=np.zeros(X.dim), bounds=[(1.0 * a, None) for a in alone]
    )
    if not best.success or (used := best.x > 1e-9).sum() < 3:
        return None
    forms: Array = -(G * best.x[:, None])[used] / scaling.scale
    return np.delete(forms, np.count_nonzero(forms, axis=1).argmax(), axis=0)  # the rest imply one
