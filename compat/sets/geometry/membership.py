"""Membership in a set, as conic rows on extra variables."""

from __future__ import annotations

from copy import copy
from typing import Any, cast

import numpy as np

from compat import linear_maps, sets
from compat.arrays import Array
from compat.checker.proofs import SupportLayout, SupportProof
from compat.conic import Affine, Program, Rows
from compat.conic.program import Kind
from compat.linear_maps import LinearMap
from compat.sets.base import ConvexSet
from compat.sets.geometry.scaling import Scaling
from compat.sets.node import as_node

ONE = Affine.of(1.0)
#: A proof with a parameter of the program in the place of each multiplier.
DualTree = SupportLayout[Affine]
#: What rounding can leave of terms that cancel, as a share of their size.
CANCELLED = 1e-14


class Membership:
    """Applies the membership rules of a tree to a program.

    A rule adds a *perturbation*, a parameter that is zero, wherever the checker will want a
    multiplier. Once a linear form is maximised, their dual variables are the proof of the maximum.

    `loose`, if given, collects the operands that only this tree as a whole can bound, each with its
    displacement from its centre, and its scaling: those that are unbounded, or among `dwarfing`.
    That gathers the operands far larger than their context, and `doubts` the sets whose factors
    may stray from their forms in this tree, each with the relative size of the error.
    """

    def __init__(
        self, program: Program, loose: list[tuple[ConvexSet, Affine, Scaling]] | None = None
    ) -> None:
        self.program, self.loose = program, loose
        self.dwarfing: set[ConvexSet] = set()
        self.doubts: list[tuple[float, ConvexSet]] = []

    def member(self, X: ConvexSet, x: Affine, alpha: Affine, scaling: Scaling) -> DualTree:
        """Require x in αX."""
        return as_node(X)._membership(self, x, alpha, scaling)

    def linear(self, kind: Kind, rows: Affine, scaling: Scaling) -> None:
        """Require rows to be "zero" or "nonnegative", given the scaling of the terms of each.

        Maps can reduce a row to 0 = 0. It is then left out, as a solver would scale up what
        rounding has left of it, and take that for a constraint.
        """
        rows = rows.merged()
        sizes = np.where(self.program.free[rows.column], np.abs(rows.coefficient), 0)
        varies = np.bincount(rows.row, sizes, len(rows)) > CANCELLED * scaling.scale
        is_offset = np.abs(rows.constant) > CANCELLED * (scaling.scale + np.abs(scaling.centre))
        kept = varies | is_offset
        self.program.add(Rows(kind, rows if kept.all() else rows[np.flatnonzero(kept)]))

    def point(self, X: ConvexSet, scaling: Scaling) -> tuple[Affine, DualTree]:
        """A new point of X, in the given units. A solver's answer is checked in those units."""
        first = self.program.size
        x, proof = self._point(X, scaling, ONE, scaling)
        self.program.points.append((slice(first, first + X.dim), slice(first, self.program.size)))
        return x, proof

    def operand(
        self, X: ConvexSet, alpha: Affine, scale: Array | None, *, alone: bool = False
    ) -> tuple[Affine, DualTree]:
        """A new point of an operand, whose context has the given scale."""
        model, extent = copy(self), sets.queries(X).extent
        context = extent.filled(scale)
        own = np.where(extent.scale < np.inf, extent.scale, 0)
        if self.loose is None and (own > context.scale).any():
            self.dwarfing.add(X)
        is_followed = self.loose is not None and not alone
        if not (is_followed and (X in self.dwarfing or sets.queries(X).recession is not None)):
            model.loose = None
        units = Scaling(extent.centre, np.maximum(own, context.scale)).binary()
        return model._point(X, units, alpha, Scaling(units.centre, context.scale))

    def _point(
        self, X: ConvexSet, units: Scaling, alpha: Affine, context: Scaling
    ) -> tuple[Affine, DualTree]:
        step = self.program.variable(X.dim) * units.scale
        if self.loose is not None:
            self.loose.append((X, step, context))
        x = step + alpha * units.centre
        return x, self.member(X, x, alpha, context)


def map_arrays(change: Any, proof: Any, *others: Any) -> Any:
    """A proof of the same layout, with `change` applied to the entries of one or more."""
    if isinstance(proof, dict):
        return {k: map_arrays(change, v, *(o[k] for o in others)) for k, v in proof.items()}
    if isinstance(proof, list):
        return [map_arrays(change, *items) for items in zip(proof, *others, strict=True)]
    return proof if isinstance(proof, bool) else change(proof, *others)


def scaled(proof: SupportProof, factors: Array) -> SupportProof:
    """The proof of a support function, after each direction is multiplied by a factor ≥ 0."""
    return cast(SupportProof, map_arrays(lambda entry: entry * factors[:, None], proof))


def unless_missed(values: Array, d: Array, y: Array, M: LinearMap) -> Array:
    """`values`, but infinite for each row where y M misses the direction d."""
    sizes = np.abs(d) + np.abs(y) @ abs(M)
    floor = 1e-14 * np.abs(y).max(axis=1, keepdims=True) * linear_maps.largest(M, 0)
    return np.where((np.abs(y @ M - d) <= 1e-11 * sizes + floor).all(axis=1), values, np.inf)
