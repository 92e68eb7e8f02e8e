"""Constraints s = Av + b ∈ cone, each as it stands at one iterate.

The vector v holds the scalars and the multipliers of the equalities. A constraint never changes:
`moved` makes the next one, and raises `LinAlgError` if that would be outside the cone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic.linalg import Sparse
from compat.solvers.structured import power
from compat.solvers.structured.blocks import blocks
from compat.solvers.structured.kernel import Kernel
from compat.solvers.structured.layout import MatrixInequality, RowGroup
from compat.solvers.structured.mehrotra import ScaledCone
from compat.solvers.structured.semidefinite import Semidefinite, inverse_root
from compat.solvers.structured.system import System
from compat.solvers.structured.term_groups import adjoint, total
from compat.solvers.structured.vector_cones import Orthant, RowCones, SecondOrder, length, reflect


class Move(NamedTuple):
    """A step: v after it, the direction of v, and the two lengths. Length 1 removes residuals."""

    v: Array
    dv: Array
    primal: float
    dual: float


class Constraint(ABC):
    """What the method asks of a constraint.

    A direction is found as a `reaction`, which for a plain cone is the scaled step dz. It starts
    from what it would be if v stood still, and loses `response(dv)` as v moves.
    """

    #: The slack and the multiplier.
    cone: ScaledCone
    #: Aᵀz, its term in the gradient of the Lagrangian.
    gradient: Array
    #: How much the constraint's own residuals can change the objective.
    residual_gap = 0.0

    @abstractmethod
    def add_to(self, system: System) -> None:
        """Add the matrix of dv ↦ adjoint(response(dv))."""

    def reaction(self, target: Array) -> Array:
        """The reaction at dv = 0, if ds + dz is `target` and the residual goes."""
        return target

    @abstractmethod
    def response(self, dv: Array) -> Array:
        """W A dv."""

    @abstractmethod
    def adjoint(self, reaction: Array) -> Array:
        """The change of `gradient`."""

    def steps(self, target: Array, reaction: Array) -> tuple[Array, Array]:
        """The scaled steps ds and dz."""
        return target - reaction, reaction

    @abstractmethod
    def moved(self, move: Move, ds: Array, dz: Array) -> Constraint:
        """The constraint at the next iterate."""


class RowConstraint(Constraint):
    """Rows in cones of one kind. The slack is carried along, and its residual measured anew.

    It is `feasible` if the start is inside the cones.
    """

    cone: RowCones

    def __init__(self, group: RowGroup, s: Array, z: Array, v: Array, feasible: bool) -> None:
        self.group, self.feasible = group, feasible
        if group.shares is not None:
            self.cone = power.Power(s, z, group.shares)
        else:
            self.cone = Orthant(s, z) if s.shape[1] == 1 else SecondOrder(s, z)
        self.residual = self._apply(v) + group.constant - s
        self.gradient = group.transpose @ z.ravel()
        self.residual_gap = float(np.abs(np.vecdot(self.residual, z)).sum())

    @staticmethod
    def start(group: RowGroup, v: Array, mu: float) -> RowConstraint:
        """On the central path at μ, with slacks pushed inside where they are not."""
        shape, shares, sizes = group.constant.shape, group.shares, abs(group.matrix)
        s = (group.matrix @ v).reshape(shape) + group.constant
        now = ((sizes @ np.abs(v)).reshape(shape) + np.abs(group.constant)).max(axis=1)
        typical = now + (sizes @ np.ones(len(v))).reshape(shape).max(axis=1)
        if shares is None:
            heads, margin = 1, s[:, 0] - np.linalg.norm(s[:, 1:], axis=1)
            outside = margin <= 1e-9 * now
        else:
            heads, margin = 2, s[:, :2].min(axis=1) - np.abs(s[:, 2])
            phi = power.mean(np.maximum(s, 1e-300), shares)[:, 0]
            outside = (s[:, :2].min(axis=1) <= 0) | (phi * (1 - 1e-9) <= np.abs(s[:, 2]))
        s[outside, :heads] += (np.where(typical > 0, typical, 1) + np.abs(margin))[outside, None]
        z = reflect(s) / length(s) ** 2 if shares is None else power.central(s, shares)
        return RowConstraint(group, s, mu * z, v, not outside.any())

    def _apply(self, v: Array) -> Array:
        return np.asarray(self.group.matrix @ v).reshape(self.group.constant.shape)

    def add_to(self, system: System) -> None:
        A, (diagonal, U) = self.group.matrix, self.cone.hessian()
        if diagonal is not None:
            system.add_squares(A, diagonal.ravel())
        if U is not None:
            system.add_squares(_block_product(U, A), np.ones(U.shape[0] * U.shape[1]))

    def reaction(self, target: Array) -> Array:
        return target - self.cone.scale(self.residual)

    def response(self, dv: Array) -> Array:
        return self.cone.scale(self._apply(dv))

    def adjoint(self, reaction: Array) -> Array:
        return np.asarray(self.group.transpose @ self.cone.unscale(reaction).ravel())

    def moved(self, move: Move, ds: Array, dz: Array) -> RowConstraint:
        s = self.cone.s + move.primal * (self._apply(move.dv) + self.residual)
        z = self.cone.z + move.dual * self.cone.unscale(dz)
        return RowConstraint(self.group, s, z, move.v, self.feasible)


def _block_product(U: Array, A: Array | Sparse) -> Array | Sparse:
    """Diag(U[0], U[1], …) A, dense or sparse as A is."""
    count, height, width = U.shape
    if isinstance(A, np.ndarray):
        return (U @ A.reshape(count, width, -1)).reshape(count * height, -1)
    columns = np.arange(count * width).reshape(count, width).repeat(height, axis=0).ravel()
    return sp.csr_array((U.ravel(), columns, np.arange(0, U.size + 1, width))) @ A


class MatrixConstraint(Constraint):
    """A matrix inequality. Its slack is recomputed from v."""

    cone: Semidefinite

    def __init__(self, inequality: MatrixInequality, v: Array, root: Array) -> None:
        self.inequality, self.dual, self.size = inequality, root, len(v)
        self.cone = Semidefinite(total(inequality.stacks, v, inequality.constant), root)
        self.stacks = [stack.through(self.cone.basis) for stack in inequality.stacks]
        self.gradient = self.adjoint(self.cone.point)

    @staticmethod
    def start(inequality: MatrixInequality, v: Array, mu: float) -> MatrixConstraint:
        """On the central path at μ."""
        root = inverse_root(total(inequality.stacks, v, inequality.constant))
        return MatrixConstraint(inequality, v, np.sqrt(mu) * root)

    def add_to(self, system: System) -> None:
        for block in blocks(self.stacks, Kernel()):
            system.add(*block)

    def response(self, dv: Array) -> Array:
        return total(self.stacks, dv, np.zeros_like(self.cone.point))

    def adjoint(self, reaction: Array) -> Array:
        return adjoint(self.stacks, reaction, self.size)

    def moved(self, move: Move, ds: Array, dz: Array) -> MatrixConstraint:
        return MatrixConstraint(self.inequality, move.v, self.cone.root(move.dual * dz))
