"""Intersections, hulls and products."""

from collections.abc import Iterator
from itertools import chain
from typing import Any, ClassVar, Self

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array
from compat.checker.tree import Proof
from compat.conic import Affine, total
from compat.errors import InputError
from compat.sets.base import ConvexSet, checked
from compat.sets.compiler import Compiler, Point, Rule, Step
from compat.sets.forms import added, below
from compat.sets.frames import Frame, Outline
from compat.sets.leaves import Box
from compat.sets.lifting import Lift, scaled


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
        texts = [X._operand_text(depth - 1) for X in self.operands[:3]]
        more = [f"… {len(self.operands) - 3} more"] if len(self.operands) > 3 else []
        return f" {self._symbol} ".join(texts + more)


class Intersection(Associative):
    """x in every operand. The whole space is neutral."""

    _kind, _symbol = "intersection", "&"
    _exact = False

    RULE = Rule(
        "intersection",
        "W = Σ W_j, τ = Σ τ_j",
        r"W=\sum_jW_j,\quad\tau=\sum_j\tau_j",
        exact=False,
    )

    def _enclose(self) -> Outline:
        return Outline.joined([X._outline for X in self.operands])

    def _cuts(self) -> Array:
        cuts = [X._core._cuts() for X in self.operands]
        boxes = [X._core for X in self.operands if isinstance(X._core, Box)]
        if len(boxes) > 1:  # where boxes overlap in part, the overlap is narrower than each
            lower, upper = np.array([(box.lower, box.upper) for box in boxes]).swapaxes(0, 1)
            narrower = upper.min(axis=0) - lower.max(axis=0) < (upper - lower).min(axis=0)
            cuts.append(np.eye(self.dim)[narrower])
        return np.vstack(cuts)

    def _dual(self, d: Array) -> tuple[Array, Proof]:
        values, proofs = zip(*[X._core._dual(d) for X in self.operands], strict=True)
        best = np.argmin(values, axis=0)
        parts = [scaled(p | {"share": d}, 1.0 * (best == j)) for j, p in enumerate(proofs)]
        return np.min(values, axis=0), {"parts": parts}

    def _member(self, lift: Lift, x: Affine, alpha: Affine, frame: Frame) -> Proof:
        parts = []
        for X in self.operands:
            tap = lift.program.parameter(self.dim)
            parts.append(lift.member(X, x + tap, alpha, frame) | {"share": tap})
        return {"parts": parts}

    def _cone(self, compiler: Compiler, frame: Frame, centred: bool) -> Step:
        steps = [compiler.rule(X, frame, centred) for X in self.operands]
        steps = [compiler.unless_idle(step, frame) for step in steps]
        return Step(self.RULE, added([step.form for step in steps]), steps)


class Product(Associative):
    """x = (y_1, …, y_J), with each y_j in its operand."""

    _kind, _symbol = "product", "*"

    RULE = Rule(
        "direct product",
        "W = Diag(W_1, …, W_J), τ = Σ τ_j",
        r"W=\operatorname{Diag}(W_1,\dots,W_J),\quad\tau=\sum_j\tau_j",
        exact=False,
    )

    def _dimension(self, sets: list[ConvexSet]) -> int:
        return sum(X.dim for X in sets)

    def _pieces(self) -> Iterator[tuple[ConvexSet, slice]]:
        first = 0
        for X in self.operands:
            yield X, slice(first, first + X.dim)
            first += X.dim

    def _enclose(self) -> Outline:
        return Outline.joined([X._outline for X in self.operands], apart=True)

    def _cuts(self) -> Array:
        return np.asarray(sl.block_diag(*[X._core._cuts() for X in self.operands]))

    def _dual(self, d: Array) -> tuple[Array, Proof]:
        values, proofs = zip(*[X._core._dual(d[:, run]) for X, run in self._pieces()], strict=True)
        return np.sum(values, axis=0), {"parts": list(proofs)}

    def _member(self, lift: Lift, x: Affine, alpha: Affine, frame: Frame) -> Proof:
        return {"parts": [lift.member(X, x[run], alpha, frame[run]) for X, run in self._pieces()]}

    def _cone(self, compiler: Compiler, frame: Frame, centred: bool) -> Step:
        steps = [compiler.rule(X, frame[run], centred) for X, run in self._pieces()]
        return Step(self.RULE, added([step.form for step in steps], apart=True), steps)


class Hull(Associative):
    """The closed convex hull of the union of the operands."""

    _kind, _symbol = "hull", "|"
    _owns_parts = True

    RULE = Rule(
        "convex hull",
        "V ⪰ 0 with V ⪯ W_j for all j, τ = max τ_j; shifted operands share one centre",
        r"0\preceq V\preceq W_j\ \ \forall j,\quad\tau=\max_j\tau_j",
        exact=True,
    )

    def _enclose(self) -> Outline:
        lower, upper = zip(*[X._outline.box for X in self.operands], strict=True)
        return Outline.of_box(np.min(lower, axis=0), np.max(upper, axis=0))

    def _cuts(self) -> Array:
        return lost_cuts(self)

    def _dual(self, d: Array) -> tuple[Array, Proof]:
        values, proofs = zip(*[X._core._dual(d) for X in self.operands], strict=True)
        return np.max(values, axis=0), {"parts": list(proofs)}

    def _member(self, lift: Lift, x: Affine, alpha: Affine, frame: Frame) -> Proof:
        shares = lift.program.weights(len(self.operands))
        steps, parts = [alpha * frame.centre - x], []
        for X, index in zip(self.operands, shares[:, None], strict=True):
            if not np.isfinite(X._outline.box).all() and X._geometry.is_empty:
                raise InputError(f"the operand {X} of a hull is empty: leave it out")
            y, proof = lift.operand(X, Affine.scalars(index), frame.scale)
            steps.append(y - Affine.scalars(index) * frame.centre)
            parts.append(proof)
        lift.program.zero(Affine.scalars(shares).sum() - alpha)
        lift.program.zero(total(steps))
        return {"parts": parts}

    def _cone(self, compiler: Compiler, frame: Frame, centred: bool) -> Step:
        """Symmetrisation does not commute with a hull, so shifted operands stay centred.

        V then acts on (x, 1), which lets the solver choose their common centre.
        """
        shifted = not self._symmetric
        own = Frame(self._geometry.extent.centre * shifted, frame.scale)
        steps = [compiler.operand(X, own, shifted, segment=shifted) for X in self.operands]
        form = below(compiler.program, [step.form for step in steps])

        def witness(point: Point) -> Proof:
            return {"V": form.absolute_root(point.values, own.centre)}

        result = form.pulled(offset=frame.centre - own.centre) if centred else form.uncentred()
        return Step(self.RULE, result, steps, witness)


def lost_cuts(X: ConvexSet) -> Array:
    """The coordinate directions, if an unbounded operand of X wastes its cuts."""
    lost = any(part._geometry.has_cuts and part._geometry.escape is not None for part in X._parts)
    return np.eye(X.dim * lost, X.dim)


def intersection(*sets: ConvexSet) -> ConvexSet:
    """The points that lie in all of the sets: ``X & Y``."""
    return Intersection._of(sets)


def hull(*sets: ConvexSet) -> ConvexSet:
    """The closed convex hull of the union of the sets: ``X | Y``."""
    return Hull._of(sets)


def product(*sets: ConvexSet) -> ConvexSet:
    """The direct product of the sets: ``X * Y``."""
    return Product._of(sets)
