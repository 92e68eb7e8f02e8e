"""An iterate of the primal-dual method, and Newton's equations at it."""

from __future__ import annotations

from functools import partial

import numpy as np

from compat.arrays import Array
from compat.solvers.structured import mehrotra
from compat.solvers.structured.constraints import Constraint, MatrixConstraint, Move, RowConstraint
from compat.solvers.structured.elimination import EliminatedConstraint
from compat.solvers.structured.layout import Layout
from compat.solvers.structured.system import Solver, System

#: A direction is refined until its residual costs less than this share of ⟨s, z⟩, but at most
#: so many times.
ACCURACY, REFINEMENTS = 1e-3, 4


def _require_finite(values: Array | list[float], what: str) -> None:
    """Matrix products and LAPACK overflow in silence."""
    if not np.isfinite(values).all():
        raise FloatingPointError(f"{what} is not finite")


class Iterate:
    """A point strictly inside every cone, with its multipliers.

    `error` is ⟨s, z⟩ plus all that the residuals can add to the duality gap. `infeasibility` is the
    share that is left of the start's violation of the constraints.
    """

    def __init__(self, layout: Layout, v: Array, constraints: list[Constraint]) -> None:
        self.layout, self.v, self.constraints = layout, v, constraints
        self.infeasibility = 0.0
        self.residual = sum((c.gradient for c in constraints), layout.offset + self._coupled(v))
        self.products = sum(float(np.vdot(c.cone.point, c.cone.point)) for c in constraints)
        self.objective = float(layout.cost @ v) + layout.constant
        self.theta = None
        if constraints and isinstance(constraints[-1], EliminatedConstraint):
            self.theta = constraints[-1].theta
            self.objective += constraints[-1].objective
        self.error = self.products + self._effect(self.residual)
        self.error += sum(c.residual_gap for c in constraints)
        _require_finite([self.error, self.objective], "the iterate")

    @staticmethod
    def start(layout: Layout) -> Iterate:
        """The program's start, with the multipliers that put it on a central path. It
        may violate the rows, but must be strictly inside the matrix inequalities.

        An optimal z has ⟨s, z⟩ ≤ cost at a feasible start. So μ = cost/degree gives multipliers
        of the right size on average, and μ = cost ones that are surely larger: take the middle.
        """
        v, data = layout.start, layout.eliminated
        cost = np.abs(layout.cost) @ np.where(v == 0, 1, np.abs(v))
        cost += abs(np.vdot(data.cost, data.start)) if data else 0
        mu = float(cost or 1) / layout.degree**0.5
        rows = [RowConstraint.start(g, v, mu) for g in layout.groups]
        constraints = [*rows, *(MatrixConstraint.start(q, v, mu) for q in layout.inequalities)]
        constraints += [EliminatedConstraint.start(data, v, mu)] if data else []
        first = Iterate(layout, v, constraints)
        violation = np.abs(first.residual[layout.multipliers]).max(initial=0)
        first.infeasibility = float(violation > 1e-13 or not all(c.feasible for c in rows))
        return first

    def next(self) -> Iterate:
        """The iterate after one predictor-corrector step. Raises `LinAlgError` on a breakdown."""
        layout, cones = self.layout, [c.cone for c in self.constraints]
        newton = partial(self._newton, self._factor())
        # Where a factorisation costs far more than a direction, correct the correction.
        recorrections = 2 if layout.dense > max(500, 5 * layout.order) else 0
        d = mehrotra.step(cones, layout.degree, newton, recorrections=recorrections)
        lengths = np.full(len(self.v), d.primal, dtype=float)
        lengths[layout.multipliers] = d.dual
        move = Move(self.v + lengths * d.dv, d.dv, d.primal, d.dual)
        pairs = zip(self.constraints, d.steps, strict=True)
        moved = Iterate(layout, move.v, [c.moved(move, *step) for c, step in pairs])
        moved.infeasibility = self.infeasibility * (1 - d.primal)
        return moved

    def _coupled(self, v: Array) -> Array:
        coupling = self.layout.coupling  # a product with an empty one would slow small programs
        return np.zeros(len(v)) if coupling is None else np.asarray(coupling @ v)

    def _effect(self, residual: Array) -> float:
        return float(np.abs(residual) @ np.abs(self.v))

    def _factor(self) -> Solver:
        layout = self.layout
        system = System(layout.primal, layout.dense, layout.size)
        if layout.coupling is not None:
            system.matrix[layout.coupling.coords] = -layout.coupling.data
        for c in self.constraints:
            c.add_to(system)
        size = float(np.abs(self.v[: layout.primal]).max(initial=0)) or 1.0
        floor = 1e-9 * (self.products or 1) / layout.degree / max(1, size) ** 2
        return system.factor(floor, (abs(self.objective) + self.products) / size**2)

    def _newton(
        self, solve: Solver, targets: list[Array], accurate: bool
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        """Solve the Newton equations, refining against the constraints rather than the matrix."""
        constraints = self.constraints

        def imbalance(dv: Array, reactions: list[Array]) -> Array:
            gradients = (c.adjoint(r) for c, r in zip(constraints, reactions, strict=True))
            return sum(gradients, self.residual + self._coupled(dv))

        def balanced(dv: Array, reactions: list[Array], left: Array) -> tuple[Array, list[Array]]:
            change = solve(left)
            _require_finite(change, "the direction")
            pairs = zip(constraints, reactions, strict=True)
            return dv + change, [r - c.response(change) for c, r in pairs]

        dv = np.zeros(len(self.v))
        reactions = [c.reaction(t) for c, t in zip(constraints, targets, strict=True)]
        dv, reactions = balanced(dv, reactions, imbalance(dv, reactions))
        left = imbalance(dv, reactions) if accurate else dv
        for _ in range(REFINEMENTS if accurate else 0):
            if self._effect(left) <= ACCURACY * self.products:
                break
            trial = balanced(dv, reactions, left)
            after = imbalance(*trial)
            if self._effect(after) >= self._effect(left):
                break
            (dv, reactions), left = trial, after
        return dv, [c.steps(t, r) for c, t, r in zip(constraints, targets, reactions, strict=True)]
