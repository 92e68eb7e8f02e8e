"""Sets made from one other: images, inverse images, moves and symmetrisation."""

from functools import cached_property
from typing import Any

import numpy as np

from compat import linear_maps
from compat.arrays import Array, Mask
from compat.checker.proofs import SupportProof
from compat.conic import Affine, Program
from compat.conic.linalg import quick_left_inverse
from compat.errors import InputError
from compat.linear_maps import LinearMap, dense, is_monomial
from compat.sets import symbols
from compat.sets.auxiliary import without_lines
from compat.sets.base import ConvexSet, bracketed, brief, checked
from compat.sets.calculus.builder import Builder, Pair
from compat.sets.calculus.record import Rule
from compat.sets.geometry.membership import DualTree, Membership, map_arrays, unless_missed
from compat.sets.geometry.queries import queries
from compat.sets.geometry.scaling import Scaling, Slabs
from compat.sets.node import Node, Operation, as_node, inherited


def _map_matrix(name: str, operand: ConvexSet, M: Any, axis: int) -> Any:
    """M, if its `axis` has the dimension of the operand."""
    M = symbols.matrix(M, "M")
    size = checked(operand, "the operand").dim
    if M.shape[axis] != size:
        meant = f"; for this M, give the operand dimension {M.shape[axis]}"
        if M.shape[1 - axis] == size:
            meant += " (or transpose M, if it is the wrong way round)"
        raise InputError(
            f"{name} needs a matrix with {size} {('rows', 'columns')[axis]}, since {operand} has "
            f"dimension {size}, but M has shape {M.shape}{meant}"
        )
    return M


class Image(Operation, saved=True):
    """x = M y for some y in the operand. M may be a SymPy matrix. The identity is neutral."""

    operand: ConvexSet
    M: Any
    _kind = "image"
    _infix = _owns_children = True
    _is_separable = property(lambda self: is_monomial(self.M))

    _RULE = Rule("linear image", "$W(x) = min{$W1(y): ${M}y = x}, $tau = $tau1", exact=True)

    def __init__(self, operand: ConvexSet, M: symbols.Matrix) -> None:
        matrix = _map_matrix("an image", operand, M, 1)
        self._declare(int(matrix.shape[0]), operand=operand, M=matrix)

    def _text(self, depth: int) -> str:
        return f"{brief(self.M, 0)} @ {bracketed(self.operand, depth - 1)}"

    @cached_property
    def _children(self) -> tuple[ConvexSet, ...]:
        return self.operands if self.free_symbols else (without_lines(self.operand, self.M),)

    def _enclose(self) -> Slabs:
        inner = self._parts[0]._outer_slabs
        if self.dim != self.operand.dim or (back := quick_left_inverse(self.M))[1] < self.dim:
            return inner.mapped(self.M)
        return Slabs.joined([inner.mapped(self.M), inner.pulled(back[0])])

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        values, proof = self._parts[0]._support_bound(d @ self.M)
        return values, {"parts": [proof]}

    def _maximisers(self, d: Array) -> Array | None:
        points = self._parts[0]._maximisers(d @ self.M)
        return None if points is None else points @ self.M.T

    def _evidently_holds(self, points: Array) -> Mask:
        """By the preimage that is nearest to the middle of the operand."""
        inner = queries(self._children[0]).scaling
        back, rank = quick_left_inverse((self.M * inner.scale).T)
        steps = (points - self.M @ inner.centre) @ back * inner.scale
        return self._parts[0]._evidently_holds(inner.centre + steps) & (rank == self.dim)

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        y, proof = model.operand(self._children[0], alpha, scaling.sources(self.M))
        model.program.define(x, y.mapped(self.M))
        return {"parts": [proof]}

    def _cone_rule(self, builder: Builder) -> Pair:
        """V ⪰ 0 with MᵀVM ⪯ W_1, at the cost τ_1 (appendix, rule 5; its A is M, and its U is W_1).

        They are the V with xᵀVx ≤ min yᵀW_1y over the y with M y = x, so that minimum serves as W.
        Off the range of M it is infinite, and a slab too thin to show in a bound stands in for it.
        """
        W, tau = builder.source(self._children[0], self.M)
        return builder.pushforward(W, dense(self.M)), tau


class Preimage(Operation, saved=True):
    """M x in the operand, for any M, which may be a SymPy matrix. The identity is neutral."""

    operand: ConvexSet
    M: Any
    _kind = "preimage"
    _is_nonempty = inherited("_holds_origin")
    _is_separable = property(lambda self: is_monomial(self.M))

    _RULE = Rule("inverse image", "$W(x) = $W1(${M}x), $tau = $tau1", exact=False)

    def __init__(self, operand: ConvexSet, M: symbols.Matrix) -> None:
        matrix = _map_matrix("an inverse image", operand, M, 0)
        self._declare(int(matrix.shape[1]), operand=operand, M=matrix)

    def _text(self, depth: int) -> str:
        return f"{bracketed(self.operand, depth - 1)}.preimage({brief(self.M, 0)})"

    @cached_property
    def _inverse(self) -> tuple[LinearMap, int]:
        return quick_left_inverse(self.M)

    @cached_property
    def _has_exact_support(self) -> bool:
        return self._parts[0]._has_exact_support and self._inverse[1] == self.operand.dim

    def _enclose(self) -> Slabs:
        return self._parts[0]._outer_slabs.pulled(self.M)

    def _inequalities(self) -> LinearMap:
        return linear_maps.composed(self._parts[0]._inequalities(), self.M)

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        y = d @ self._inverse[0]
        values, proof = self._parts[0]._support_bound(y)
        return unless_missed(values, d, y, self.M), {"dual": y, "parts": [proof]}

    def _evidently_holds(self, points: Array) -> Mask:
        return self._parts[0]._evidently_holds(points @ self.M.T)

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        return self.operand._holds(self.M @ x, abs(self.M) @ slack, alpha)

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        perturbation = model.program.parameter(self.operand.dim)
        y = x.mapped(self.M) + perturbation
        proof = model.member(self.operand, y, alpha, scaling.mapped(self.M))
        return {"dual": perturbation, "parts": [proof]}

    def _cone_rule(self, builder: Builder) -> Pair:
        """V ⪯ MᵀW_1M, at the cost τ_1 (appendix, rule 6; its A is M, and its U is W_1).

        The paper asks for a trivial kernel only to keep the set bounded.
        """
        W, tau = builder.target(self.operand, self.M)
        return W.pulled(dense(self.M)), tau


class Projection(Image, saved=True):
    """``X[indices]``: the image under the matrix M that picks those coordinates."""

    _infix = False

    def _text(self, depth: int) -> str:
        return f"{bracketed(self.operand, depth - 1)}[{picked(self.M)}]"


class OnCoordinates(Preimage, saved=True):
    """``X.on(indices, dim)``: the inverse image under the matrix M that picks those coordinates."""

    def _text(self, depth: int) -> str:
        limits = [limit or "None" for limit in picked(self.M).split(":")]
        limits = limits[1:] if len(limits) == 2 and limits[0] == "None" else limits
        indices = f"slice({', '.join(limits)})" if ":" in picked(self.M) else limits[0]
        return f"{bracketed(self.operand, depth - 1)}.on({indices}, {self.dim})"


def selection(indices: Any, dim: int) -> LinearMap:
    """The matrix S with S x = x[indices], for distinct coordinates of an x of `dim` entries."""
    try:
        places = np.arange(dim)[indices].ravel()
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"bad index for a vector of dimension {dim}: {error}") from None
    if isinstance(indices, bool | None) or not 0 < len(places) == len(np.unique(places)):
        raise InputError(
            f"bad index for a vector of dimension {dim}: {indices!s:.60} must pick at least one "
            "coordinate, and none twice"
        )
    return linear_maps.picking(places, dim)


def picked(M: LinearMap) -> str:
    """The index that the rows of M stand for, as it is written between square brackets."""
    (rows, places, values), dim = linear_maps.entries(M), M.shape[1]
    if not np.array_equal(rows, np.arange(M.shape[0])) or (values != 1).any():  # as in a forgery
        return brief(M, 0)
    step, *others = set(np.diff(places).tolist()) or {0}
    if others or step < 1 or (step > 1 and len(places) < 4):
        return brief(places[:60].tolist(), 0)
    stop = places[-1] + 1 if places[-1] + step < dim else ""
    return f"{places[0] or ''}:{stop}" + (f":{step}" if step > 1 else "")


class Moved(Operation):
    """x = factor·y + shift for some y in the operand, with factor ≠ 0."""

    operand: ConvexSet
    factor: symbols.Scalar
    shift: Array
    _kind = "moved"
    _is_separable = True
    _is_symmetric = property(lambda self: not self.shift.any() and self._parts[0]._is_symmetric)
    _holds_origin = property(lambda self: not self.shift.any() and self._parts[0]._holds_origin)

    _RULE = Rule("scaling", "$W(x) = $W1(x/$c), $tau = $tau1", exact=True)
    SHIFT = Rule(
        "translation",
        "$W(x) = $W1($shifted), $tau = $tau1",
        exact=True,
        note="A shift a moves the form with the set, and leaves a symmetrised set as it is.",
    )

    def __init__(self, operand: ConvexSet, factor: symbols.Scalar, shift: Array) -> None:
        self._declare(operand.dim, operand=operand, factor=factor, shift=shift)

    def _enclose(self) -> Slabs:
        outer = self._parts[0]._outer_slabs
        G = outer.G / self.factor
        return Slabs(G, outer.lower + G @ self.shift, outer.upper + G @ self.shift)

    def _inequalities(self) -> LinearMap:
        return self._parts[0]._inequalities()

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        values, proof = self._parts[0]._support_bound(d * self.factor)
        return values + d @ self.shift, {"parts": [proof]}

    def _support_epigraph(self, program: Program, w: Affine) -> Affine:
        if self.factor < 0:
            return super()._support_epigraph(program, w)
        return self._parts[0]._support_epigraph(program, w * self.factor) + (w * self.shift).sum()

    def _evidently_holds(self, points: Array) -> Mask:
        return self._parts[0]._evidently_holds((points - self.shift) / self.factor)

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        y = (x - alpha * self.shift) / self.factor
        return self.operand._holds(y, slack / abs(self.factor), alpha)

    def _nearest(self, x: Array) -> Array | None:
        y = self.operand._nearest((x - self.shift) / self.factor)
        return None if y is None else y * self.factor + self.shift

    def _maximisers(self, d: Array) -> Array | None:
        points = self._parts[0]._maximisers(d * self.factor)
        return None if points is None else points * self.factor + self.shift

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        y = (x - alpha * self.shift).merged() / self.factor
        proof = model.member(self.operand, y, alpha, scaling.before(self.factor, self.shift))
        return {"parts": [proof]}

    def _chosen_rule(self, centred: bool, diagonal: bool = False) -> Rule:
        return self.SHIFT if self.factor == 1 else self._RULE

    def _cone_rule(self, builder: Builder) -> Pair:
        """The inverse image under x ↦ (x − shift)/factor."""
        W, tau = builder.moved(self.operand, self.factor, self.shift)
        return (W if self.factor == 1 else W.pulled(np.eye(self.dim) / self.factor)), tau


def unshifted(X: ConvexSet) -> Node:
    """The node of a set, less any shifts and scalings at its root."""
    node = as_node(X)
    return unshifted(node.operand) if isinstance(node, Moved) else node


class Symmetrized(Operation, saved=True):
    """x = (y − y′)/2 for some y and y′ in the operand."""

    operand: ConvexSet
    _kind = "symmetrized"
    _spectratope_order = 0
    _owns_children = _is_symmetric = True
    _holds_origin = inherited("_is_nonempty")
    _inequalities = Node._inequalities

    _RULE = Rule("symmetrisation", "$W(x) = $W1(x), $tau = $tau1", exact=True)

    def __init__(self, operand: ConvexSet) -> None:
        self._declare(checked(operand, "the operand").dim, operand=operand)

    def _text(self, depth: int) -> str:
        return f"{bracketed(self.operand, depth - 1)}.symmetrized()"

    def _enclose(self) -> Slabs:
        outer = self._parts[0]._outer_slabs
        half = (outer.upper - outer.lower) / 2
        return Slabs(outer.G, -half, half)

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        values, proof = self._parts[0]._support_bound(np.vstack([d, -d]) / 2)
        halves = [map_arrays(lambda entry, k=k: np.split(entry, 2)[k], proof) for k in (0, 1)]
        return values.reshape(2, -1).sum(axis=0), {"parts": halves[:1], "opposite": halves[1]}

    def _maximisers(self, d: Array) -> Array | None:
        points = self._parts[0]._maximisers(np.vstack([d, -d]))
        return None if points is None else (points[: len(d)] - points[len(d) :]) / 2

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        y, plus = model.operand(self.operand, alpha, scaling.scale, alone=True)
        other, minus = model.operand(self.operand, alpha, scaling.scale, alone=True)
        model.program.define(x, (y - other) / 2)
        return {"parts": [plus], "opposite": minus}

    def _cone_rule(self, builder: Builder) -> Pair:
        """A cone for any shift of the operand is one for this set, by the triangle inequality."""
        return builder.half_difference(self.operand)
