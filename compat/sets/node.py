"""What a set with a rule of its own provides to the rest of the library."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from compat import sets
from compat.arrays import Array, Mask
from compat.checker.proofs import SupportProof
from compat.checker.tree import Statement
from compat.conic import Affine, Program
from compat.public import Curated
from compat.sets.base import ConvexSet, brief

if TYPE_CHECKING:
    from compat.sets.calculus.builder import Builder, Pair
    from compat.sets.calculus.steps import Rule
    from compat.sets.geometry.membership import DualTree, Membership
    from compat.sets.geometry.scaling import Scaling, Slabs


class Node(ConvexSet, Curated):
    """A set that the checker knows by its `kind`. Any other set is defined by a tree of these.

    A trait is false until it is declared, and false means only that it is not evident.
    """

    kind: ClassVar[str]
    #: The rule that `explain` shows, unless `chosen_rule` picks another.
    RULE: ClassVar[Rule]
    #: Whether each child has a variable of its own, rather than a view of this node's.
    owns_children: ClassVar[bool] = False

    #: X = −X.
    is_symmetric: Any = False
    holds_origin: Any = False
    is_nonempty: Any = False
    #: `support_bound` is the support function itself wherever it is finite.
    has_exact_support: Any = False
    #: (X − X)/2 is unmoved when a coordinate changes sign, if that is so of the children.
    is_separable: Any = False
    #: The total order of its blocks, if X is a spectratope.
    spectratope_order: Any = 0
    #: The p of an ℓp ball that may hold it closely.
    exponent: Any = np.inf

    @property
    def children(self) -> tuple[ConvexSet, ...]:
        """The sets below the node, as the checker counts them."""
        return self.operands

    @abstractmethod
    def enclose(self) -> Slabs:
        """Slabs that contain the set, found with no solver."""

    @abstractmethod
    def support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        """Upper bounds on the support function at the rows of d, with proof. It calls no solver."""

    @abstractmethod
    def membership(self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling) -> DualTree:
        """Require x in αX. Return the perturbations whose duals are a proof, if any are needed."""

    @abstractmethod
    def cone_rule(self, builder: Builder) -> Pair:
        """A form W and a cost τ, linear in new multipliers, with xᵀWx ≤ τ on the set.

        The compatible cone is {(V, τ′): 0 ⪯ V ⪯ W and τ ≤ τ′, for some multipliers}. The paper
        gives each node such a V. Passing W up in its place loses nothing, since every rule grows
        with the forms of its operands, and it spares a matrix variable. `Form` says how W
        carries a centre and hidden coordinates.
        """

    def chosen_rule(self, centred: bool, diagonal: bool = False) -> Rule:
        """The rule that `cone_rule` applies: for the set if `centred`, else for (X − X)/2.

        With `diagonal`, only diagonal forms are needed.
        """
        return self.RULE

    def evidently_holds(self, points: Array) -> Mask:
        """For each row, whether it is seen to lie in the set with no solver."""
        return np.zeros(len(points), dtype=bool)

    def inequalities(self) -> Array:
        """The normals of the linear inequalities of the set that its cone rule cannot use."""
        return np.zeros((0, self.dim))

    def support_epigraph(self, program: Program, w: Affine) -> Affine:
        """An epigraph of the support function at w ≥ 0."""
        return sets.queries(self).epigraph(program, w)

    @cached_property
    def outer_slabs(self) -> Slabs:
        return self.enclose()

    @cached_property
    def nodes(self) -> list[Node]:
        """The node of each child."""
        return [as_node(X) for X in self.children]

    #: All of the above is for the library, and for the author of a new rule.
    _internal: ClassVar[tuple[str, ...]] = ("kind", "RULE", *(n for n in vars() if n[0] != "_"))


def inherited(trait: str) -> Any:
    """A trait that a node has if all its children do."""
    return cached_property(lambda self: all(getattr(node, trait) for node in self.nodes))


class Operation(Node):
    """A node whose cone is made from those of its children. It keeps the traits that they share."""

    is_symmetric = inherited("is_symmetric")
    holds_origin = inherited("holds_origin")
    is_nonempty = inherited("is_nonempty")
    has_exact_support = inherited("has_exact_support")

    @cached_property
    def spectratope_order(self) -> int:
        orders = [node.spectratope_order for node in self.nodes]
        return sum(orders) if self.is_symmetric and all(orders) else 0

    def inequalities(self) -> Array:
        """The coordinate directions, if an unbounded operand wastes its inequalities."""
        below = [sets.queries(X) for X in self.children]
        lost = any(Q.has_inequalities and Q.recession is not None for Q in below)
        return np.eye(self.dim if lost else 0, self.dim)


def as_node(X: Any) -> Node:
    """The node whose rules apply to a set: itself, or the one that defines it."""
    return X if isinstance(X, Node) else as_node(X.definition)


def walk(X: ConvexSet) -> Iterator[Node]:
    """Every node of a tree."""
    pending = [as_node(X)]
    while pending:
        yield (node := pending.pop())
        pending += reversed(node.nodes)


def statement(X: ConvexSet) -> Statement:
    """The tree as the checker reads it."""
    node = as_node(X)
    plain = (int, float, str, tuple, np.ndarray)
    data = {k: v for k, v in node.fields.items() if isinstance(v, plain) and k != "operands"}
    return Statement(node.kind, X.dim, brief(X, 1), data, tuple(map(statement, node.children)))


def is_monomial(M: Array) -> bool:
    """Whether no row and no column has two nonzero entries."""
    return all(np.count_nonzero(M, axis=axis).max() <= 1 for axis in (0, 1))
