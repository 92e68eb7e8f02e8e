"""The rescue of operands that are unbounded, or so large that they might as well be.

The checker charges rounding against a box around each variable, and needs each W to be definite.
So such an operand gets its box from the tree above it (`Boxes` finds that), and a sliver of the box
is added to its form. If the tree above does not bound it either, its parent is left out.
"""

from typing import Any

from compat.checker.proofs import ConeProof
from compat.sets import ConvexSet, Operation, as_node, queries, walk
from compat.sets.calculus.record import Point, Step
from compat.sets.operations import Anything

#: The share of the total cost that a sliver takes: too little to show in a bound.
FLOOR_SHARE = 1e-11
ADVICE = ". An image, sum or hull has an unbounded operand: intersect that with a large ball"


def has_unbounded_operand(X: ConvexSet) -> bool:
    operands = (Y for node in walk(X) if node._owns_children for Y in node._children)
    return any(queries(Y).recession is not None for Y in operands)


def pruned(X: Any, hopeless: set[ConvexSet]) -> Any:
    """X with the whole space in place of each parent of a hopeless operand: the subset rule."""
    if not isinstance(X, ConvexSet) or not (node := as_node(X))._children:
        return X
    if node._owns_children and not hopeless.isdisjoint(node._children):
        return Anything(X.dim)
    return node._map(lambda field: pruned(field, hopeless))


def with_floors(step: Step, point: Point) -> ConeProof:
    """The proof of a whole tree, with a sliver of its box for each operand that needs one."""
    assert step.node is not None
    proof, dwarfing = step.proof(point), queries(step.node).dwarfing
    pending = [(as_node(step.node), proof)]
    while pending:
        node, own = pending.pop()
        if isinstance(node, Operation) and "ignored" not in own:
            for X, below in zip(node._children, own["parts"], strict=True):
                if node._owns_children and (X in dwarfing or queries(X).recession is not None):
                    below["floor"] = point.sliver(FLOOR_SHARE) / X.dim
                pending.append((as_node(X), below))
    return proof
