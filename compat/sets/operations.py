"""Intersections, hulls and products."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np

from compat import linear_maps
from compat.arrays import Array, Mask
from compat.checker.proofs import SupportProof
from compat.conic import Affine, stack, total
from compat.errors import InputError
from compat.linear_maps import LinearMap
from compat.sets.base import ConvexSet, bracketed, checked
from compat.sets.calculus.builder import Builder, Pair
from compat.sets.calculus.forms import Form, added
from compat.sets.calculus.record import SUBSET, Rule
from compat.sets.geometry.membership import DualTree, Membership, scaled
from compat.sets.geometry.queries import queries
from compat.sets.geometry.scaling import Scaling, Slabs
from compat.sets.leaves import Box
from compat.sets.node import Operation, as_node, inherited


class Associative(ConvexSet):
    """An operation on any number of sets. Nested uses are flattened, so chains stay shallow."""

    _symbol: ClassVar[str]
    _infix = True

    def __init__(self, *sets: ConvexSet) -> None:
        name = type(self).__name__
        if not sets:
            raise InputError(f"{name} needs at least one set")
        dim = self._dimension([checked(X, f"an operand of {name}") for X in sets])
        groups = [X.operands if type(X) is type(self) else (X,) for X in sets]
        operands = groups[0] + groups[1] if len(sets) == 2 else tuple(chain(*groups))
        vars(self).update(dim=dim, fields={"operands": operands}, operands=operands)
        self._measure([(X, int(type(X) is not type(self))) for X in sets])

    def _dimension(self, sets: list[ConvexSet]) -> int:
        for X in sets:
            if X.dim != sets[0].dim:
                raise InputError(
                    f"{type(self).__name__} needs sets of one dimension, but {sets[0]} has "
                    f"{sets[0].dim} and {X} has {X.dim}"
                )
        return sets[0].dim

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        return cls(*fields["operands"])

    @classmethod
    def _of(cls, sets: tuple[ConvexSet, ...]) -> ConvexSet:
        return checked(sets[0], "the operand") if len(sets) == 1 else cls(*sets)

    def _text(self, depth: int) -> str:
        texts = [bracketed(X, depth - 1) for X in self.operands[:3]]
        more = [f"… {len(self.operands) - 3} more"] if len(self.operands) > 3 else []
        return f" {self._symbol} ".join(texts + more)


def _all(verdicts: list[bool | None]) -> bool | None:
    """Their conjunction, where None is an answer that is not known."""
    return False if False in verdicts else None if None in verdicts else True


def _side_by_side(blocks: list[Array | None]) -> Array | None:
    known = [block for block in blocks if block is not None]
    return np.hstack(known) if len(known) == len(blocks) else None


class Intersection(Associative, Operation, saved=True):
    """x in every operand. The whole space is neutral."""

    _kind = "intersection"
    _symbol = "&"
    _has_exact_support = False
    _is_nonempty = inherited("_holds_origin")
    _is_separable = inherited("_is_symmetric")

    _RULE = Rule("intersection", "$W(x) = $forms, $tau = $total", exact=False)

    def _enclose(self) -> Slabs:
        return Slabs.joined([node._outer_slabs for node in self._parts])

    def _inequalities(self) -> LinearMap:
        normals = [node._inequalities() for node in self._parts]
        boxes = [node for node in self._parts if isinstance(node, Box)]
        if len(boxes) > 1:  # where boxes overlap in part, the overlap is narrower than each
            lower, upper = np.array([(box.lower, box.upper) for box in boxes]).swapaxes(0, 1)
            narrower = upper.min(axis=0) - lower.max(axis=0) < (upper - lower).min(axis=0)
            normals.append(linear_maps.picking(np.flatnonzero(narrower), self.dim))
        return linear_maps.vstack(normals)

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        values, proofs = zip(*[node._support_bound(d) for node in self._parts], strict=True)
        best = np.argmin(values, axis=0)
        subproofs = [scaled(p | {"share": d}, 1.0 * (best == j)) for j, p in enumerate(proofs)]
        return np.min(values, axis=0), {"parts": subproofs}

    def _evidently_holds(self, points: Array) -> Mask:
        return np.asarray(np.all([node._evidently_holds(points) for node in self._parts], axis=0))

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        return _all([X._holds(x, slack, alpha) for X in self.operands])

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        subproofs = []
        for X in self.operands:
            perturbation = model.program.parameter(self.dim)
            proof = model.member(X, x + perturbation, alpha, scaling)
            subproofs.append(proof | {"share": perturbation})
        return {"parts": subproofs}

    def _cone_rule(self, builder: Builder) -> Pair:
        """V ⪯ Σ W_j, at the cost Σ τ_j (appendix, rule 2)."""
        W, tau = zip(*[builder.operand(X) for X in self.operands], strict=True)
        return added(W), total(tau)


class Product(Associative, Operation, saved=True):
    """x = (y_1, …, y_J), with each y_j in its operand."""

    _kind = "product"
    _symbol = "*"
    _is_separable = True

    _RULE = Rule("direct product", "$W($ys) = $blocks, $tau = $total", exact=False)

    def _dimension(self, sets: list[ConvexSet]) -> int:
        return sum(X.dim for X in sets)

    def _pieces(self) -> Iterator[tuple[ConvexSet, slice]]:
        first = 0
        for X in self.operands:
            yield X, slice(first, first + X.dim)
            first += X.dim

    def _enclose(self) -> Slabs:
        return Slabs.joined([node._outer_slabs for node in self._parts], apart=True)

    def _inequalities(self) -> LinearMap:
        return linear_maps.block_diagonal([node._inequalities() for node in self._parts])

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        bounds = [as_node(X)._support_bound(d[:, run]) for X, run in self._pieces()]
        values, proofs = zip(*bounds, strict=True)
        return np.sum(values, axis=0), {"parts": list(proofs)}

    def _evidently_holds(self, points: Array) -> Mask:
        verdicts = [as_node(X)._evidently_holds(points[:, run]) for X, run in self._pieces()]
        return np.asarray(np.all(verdicts, axis=0))

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        return _all([X._holds(x[run], slack[run], alpha) for X, run in self._pieces()])

    def _nearest(self, x: Array) -> Array | None:
        return _side_by_side([X._nearest(x[run]) for X, run in self._pieces()])

    def _maximisers(self, d: Array) -> Array | None:
        return _side_by_side([as_node(X)._maximisers(d[:, run]) for X, run in self._pieces()])

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        subproofs = [model.member(X, x[run], alpha, scaling[run]) for X, run in self._pieces()]
        return {"parts": subproofs}

    def _cone_rule(self, builder: Builder) -> Pair:
        """V ⪯ Diag(W_1, …, W_J), at the cost Σ τ_j (appendix, rule 4)."""
        W, tau = zip(*[builder.block(X, run) for X, run in self._pieces()], strict=True)
        return added(W, apart=True), total(tau)


class Hull(Associative, Operation, saved=True):
    """The closed convex hull of the union of the operands."""

    _kind = "hull"
    _symbol = "|"
    _owns_children = True
    _spectratope_order = 0
    _holds_origin = cached_property(lambda self: any(node._holds_origin for node in self._parts))

    _RULE = Rule(
        "convex hull",
        "$W(x) = ${own}ᵀP$own, $tau = max($costs), P ⪰ 0, "
        "${lifted}ᵀP$lifted ≤ min($each) for all x",
        exact=True,
    )

    def _enclose(self) -> Slabs:
        lower, upper = zip(*[node._outer_slabs.box for node in self._parts], strict=True)
        return Slabs.of_box(np.min(lower, axis=0), np.max(upper, axis=0))

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        values, proofs = zip(*[node._support_bound(d) for node in self._parts], strict=True)
        return np.max(values, axis=0), {"parts": list(proofs)}

    def _maximisers(self, d: Array) -> Array | None:
        found = [points for node in self._parts if (points := node._maximisers(d)) is not None]
        if len(found) < len(self._parts):
            return None
        return np.asarray(np.array(found)[np.vecdot(found, d).argmax(axis=0), np.arange(len(d))])

    def _evidently_holds(self, points: Array) -> Mask:
        return np.asarray(np.any([node._evidently_holds(points) for node in self._parts], axis=0))

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        shares = model.program.weights(len(self.operands))
        steps = [alpha * scaling.centre]
        subproofs = []
        for X, index in zip(self.operands, shares[:, None], strict=True):
            if not np.isfinite(as_node(X)._outer_slabs.box).all():
                queries(X).require_nonempty(f"the operand {X} of a hull")
            y, proof = model.operand(X, Affine.scalars(index), scaling.scale)
            own = queries(X).extent
            reach = np.abs(own.centre - scaling.centre) + np.where(own.scale < np.inf, own.scale, 0)
            model.program.resolutions[index[0]] = 1 / max(1, (reach / scaling.scale).max())
            steps.append(y - Affine.scalars(index) * scaling.centre)
            subproofs.append(proof)
        model.program.zero(Affine.scalars(shares).sum() - alpha)
        model.program.define(x, total(steps))
        return {"parts": subproofs}

    def _cone_rule(self, builder: Builder) -> Pair:
        """V ⪯ W_j for every operand, at the cost max τ_j (appendix, rule 3).

        Each cone holds all smaller V and larger τ, so this says that (V, τ) lies in every one: the
        paper's intersection of cones. Its V ≻ 0 exists if the operands are bounded.
        """
        W, tau = zip(*[builder.alternative(X) for X in self.operands], strict=True)
        return builder.below(W), builder.program.largest(stack(tau))


class Anything(Box):
    """The whole space, standing in for a node that a proof leaves out."""

    _RULE = SUBSET

    def __init__(self, dim: int) -> None:
        super().__init__(-np.inf, np.inf, dim)

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        return super()._support_bound(d)[0], {"ignored": True}

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        return {"ignored": True}

    def _cone_rule(self, builder: Builder) -> Pair:
        """W = 0 and τ = 0. The tree around it then describes a superset of the one that it was cut
        from, and a cone for a set is one for its subsets (appendix, rule 1)."""
        return Form(self.dim, ()), Affine.of(0.0)


def intersection(*sets: ConvexSet) -> ConvexSet:
    """The points that lie in all of the sets, also written ``X & Y``.

    Parameters
    ----------
    *sets : ConvexSet
        Sets of one dimension.

    Returns
    -------
    ConvexSet

    Examples
    --------
    >>> import compat as cc
    >>> [-0.5, 0] in cc.intersection(cc.LpBall(2), cc.Nonnegative(2))
    False
    """
    return Intersection._of(sets)


def hull(*sets: ConvexSet) -> ConvexSet:
    """The closed convex hull of the union of the sets, also written ``X | Y``.

    Parameters
    ----------
    *sets : ConvexSet
        Sets of one dimension.

    Returns
    -------
    ConvexSet

    Examples
    --------
    >>> import compat as cc
    >>> [1.5] in cc.hull(cc.Box([0], [1]), cc.Box([2], [3]))
    True
    """
    return Hull._of(sets)


def product(*sets: ConvexSet) -> ConvexSet:
    """X × Y × …: the vectors made of one point of each set in turn, also written ``X * Y``.

    Parameters
    ----------
    *sets : ConvexSet
        Sets of any dimensions.

    Returns
    -------
    ConvexSet

    Examples
    --------
    >>> import compat as cc
    >>> cc.product(cc.LpBall(2), cc.Simplex(3)).dim
    5
    """
    return Product._of(sets)
