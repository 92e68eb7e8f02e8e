"""What a set with a rule of its own provides to the rest of the library."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import scipy.sparse as sp

from compat import linear_maps, sets
from compat.arrays import Array, Mask
from compat.checker.proofs import SupportProof
from compat.checker.tree import Statement
from compat.conic import Affine, Program
from compat.linear_maps import LinearMap
from compat.sets.base import ConvexSet, brief

if TYPE_CHECKING:
    from compat.sets.calculus.builder import Builder, Pair
    from compat.sets.calculus.record import Rule
    from compat.sets.geometry.membership import DualTree, Membership
    from compat.sets.geometry.scaling import Scaling, Slabs


class Node(ConvexSet):
    """A set that the checker knows by its `kind`. Any other set is defined by a tree of these.

    A trait is false until it is declared, and false means only that it is not evident.
    """

    _kind: ClassVar[str]
    #: The rule that `explain` shows, unless `_chosen_rule` picks another.
    _RULE: ClassVar[Rule]
    #: Whether each child has a variable of its own, rather than a view of this node's.
    _owns_children: ClassVar[bool] = False

    #: X = −X.
    _is_symmetric: Any = False
    _holds_origin: Any = False
    _is_nonempty: Any = False
    #: `_support_bound` is the support function itself wherever it is finite.
    _has_exact_support: Any = False
    #: (X − X)/2 is unmoved when a coordinate changes sign, if that is so of the children.
    _is_separable: Any = False
    #: The total order of its blocks, if X is a spectratope.
    _spectratope_order: Any = 0
    #: The p of an ℓp ball that may hold it closely.
    _exponent: Any = np.inf

    @property
    def _children(self) -> tuple[ConvexSet, ...]:
        """The sets below the node, as the checker counts them."""
        return self.operands

    @abstractmethod
    def _enclose(self) -> Slabs:
        """Slabs that contain the set, found with no solver."""

    @abstractmethod
    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        """Upper bounds on the support function at the rows of d, with proof. It calls no solver."""

    @abstractmethod
    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        """Require x in αX. Return the perturbations whose duals are a proof, if any are needed."""

    @abstractmethod
    def _cone_rule(self, builder: Builder) -> Pair:
        """A form W and a cost τ, linear in new multipliers, with xᵀWx ≤ τ on the set.

        The compatible cone is {(V, τ′): 0 ⪯ V ⪯ W and τ ≤ τ′, for some multipliers}. The paper
        gives each node such a V. Passing W up in its place loses nothing, since every rule grows
        with the forms of its operands, and it spares a matrix variable. `Form` says how W
        carries a centre and hidden coordinates.
        """

    def _chosen_rule(self, centred: bool, diagonal: bool = False) -> Rule:
        """The rule that `_cone_rule` applies: for the set if `centred`, else for (X − X)/2.

        With `diagonal`, only diagonal forms are needed.
        """
        return self._RULE

    def _evidently_holds(self, points: Array) -> Mask:
        """For each row, whether it is seen to lie in the set with no solver."""
        return np.zeros(len(points), dtype=bool)

    def _maximisers(self, d: Array) -> Array | None:
        """For each row of d, a point of the set that maximises it, if a closed form gives one."""
        return None

    def _inequalities(self) -> LinearMap:
        """The normals of the linear inequalities of the set that its cone rule cannot use."""
        return np.zeros((0, self.dim))

    def _support_epigraph(self, program: Program, w: Affine) -> Affine:
        """An epigraph of the support function at w ≥ 0."""
        return sets.queries(self).epigraph(program, w)

    @cached_property
    def _outer_slabs(self) -> Slabs:
        return self._enclose()

    @cached_property
    def _parts(self) -> list[Node]:
        """The node of each child."""
        return [as_node(X) for X in self._children]


def inherited(trait: str) -> Any:
    """A trait that a node has if all its children do."""
    return cached_property(lambda self: all(getattr(node, trait) for node in self._parts))


class Operation(Node):
    """A node whose cone is made from those of its children. It keeps the traits that they share."""

    _is_symmetric = inherited("_is_symmetric")
    _holds_origin = inherited("_holds_origin")
    _is_nonempty = inherited("_is_nonempty")
    _has_exact_support = inherited("_has_exact_support")

    @cached_property
    def _spectratope_order(self) -> int:
        orders = [node._spectratope_order for node in self._parts]
        return sum(orders) if self._is_symmetric and all(orders) else 0

    def _inequalities(self) -> LinearMap:
        """The coordinate directions, if an unbounded operand wastes its inequalities."""
        below = [sets.queries(X) for X in self._children]
        lost = any(Q.has_inequalities and Q.recession is not None for Q in below)
        return linear_maps.picking(np.arange(self.dim if lost else 0), self.dim)


def as_node(X: Any) -> Node:
    """The node whose rules apply to a set: itself, or the one that defines it."""
    return X if isinstance(X, Node) else as_node(X.definition)


def walk(X: ConvexSet) -> Iterator[Node]:
    """Every node of a tree."""
    pending = [as_node(X)]
    while pending:
        yield (node := pending.pop())
        pending += reversed(node._parts)


def statement(X: ConvexSet) -> Statement:
    """The tree as the checker reads it."""
    node = as_node(X)
    plain = (int, float, str, tuple, np.ndarray, sp.sparray)
    data = {k: v for k, v in node.fields.items() if isinstance(v, plain) and k != "operands"}
    return Statement(node._kind, X.dim, brief(X, 1), data, tuple(map(statement, node._children)))
