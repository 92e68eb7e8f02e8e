"""Bounds on a matrix variable V ⪰ 0, kept whole until a solver needs them as rows.

Written out, they have of the order of n² rows or n³ coefficients. Each says that the scalar
v[top] is at least a convex, homogeneous function of V = v[index].
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, Indices
from compat.conic.affine import Affine
from compat.conic.linalg import lp_norm, row_squares
from compat.conic.terms import Congruence, Weights

if TYPE_CHECKING:
    from compat.conic.program import Program


@dataclass(frozen=True, eq=False)
class Squares:
    """The largest pᵀVp, over the rows p of a sparse array."""

    top: Indices
    index: Indices
    points: sp.csr_array

    @property
    def entries(self) -> int:
        """About how many coefficients `write` makes."""
        return int(np.sum(np.diff(self.points.indptr).astype(float) ** 2))

    def at(self, values: Array) -> float:
        return float(self.points.multiply(self.points @ values[self.index]).sum(axis=1).max())

    def write(self, program: Program) -> None:
        squares = Affine.scalars(self.index).mapped(row_squares(self.points))
        program.nonnegative(Affine.scalars(self.top) - squares)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The largest eigenvalue of any diagonal block V_gg, over a partition into groups g."""

    top: Indices
    index: Indices
    groups: tuple[tuple[int, ...], ...]

    entries = property(lambda self: sum(len(g) ** 2 for g in self.groups))

    def at(self, values: Array) -> float:
        blocks = (values[self.index[np.ix_(g, g)]] for g in self.groups)
        return float(max(np.linalg.eigvalsh(block)[-1] for block in blocks))

    def write(self, program: Program) -> None:
        for g in self.groups:
            identity = np.eye(len(g))
            block = Congruence(identity[None], self.index[np.ix_(g, g)])
            program.inequality([Weights(identity, self.top.repeat(len(g))), -block])


@dataclass(frozen=True, eq=False)
class Entries:
    """The q-norm of all the entries of V − Diag(w), plus the largest w_i, for w = v[weights]."""

    top: Indices
    index: Indices
    weights: Indices
    q: float

    entries = property(lambda self: 2 * self.index.size)

    def at(self, values: Array) -> float:
        w = values[self.weights]
        return float(lp_norm((values[self.index] - np.diag(w)).ravel(), self.q) + w.max())

    def write(self, program: Program) -> None:
        (i, j), w = np.tril_indices(len(self.index)), Affine.scalars(self.weights)
        triangle = Affine.scalars(self.index[i, j]) - w[i] * (1.0 * (i == j))
        norm = program.norm(triangle * np.where(i == j, 1, 2 ** (1 / self.q)), self.q)
        program.nonnegative(Affine.scalars(self.top) - norm - program.largest(w))


Gauge = Squares | Blocks | Entries
