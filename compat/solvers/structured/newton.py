"""An iterate of the primal-dual method, and Newton's equations at it."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from compat.arrays import Array
from compat.solvers.structured import mehrotra
from compat.solvers.structured.elimination import EliminatedPart
from compat.solvers.structured.layout import Layout
from compat.solvers.structured.parts import MatrixPart, Move, Part, RowsPart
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

    def __init__(self, layout: Layout, v: Array, parts: list[Part], infeasibility: float) -> None:
        self.layout, self.v, self.parts, self.infeasibility = layout, v, parts, infeasibility
        self.residual = sum((part.force for part in parts), layout.offset + self._coupled(v))
        self.products = sum(float(np.vdot(part.point, part.point)) for part in parts)
        self.objective = float(layout.cost @ v) + layout.constant
        self.theta = None
        if parts and isinstance(parts[-1], EliminatedPart):
            self.theta = parts[-1].theta
            self.objective += parts[-1].objective
        self.error = self.products + self._effect(self.residual) + sum(p.doubt for p in parts)
        _require_finite([self.error, self.objective], "the iterate")

    @staticmethod
    def start(layout: Layout) -> Iterate:
        """The program's start, with the multipliers that put it on a central path.

        An optimal z has ⟨s, z⟩ ≤ cost at a feasible start. So μ = cost/degree gives multipliers
        of the right size on average, and μ = cost ones that are surely larger: take the middle.
        """
        v, data = layout.start, layout.eliminated
        cost = np.abs(layout.cost) @ np.where(v == 0, 1, np.abs(v))
        cost += abs(np.vdot(data.cost, data.start)) if data else 0
        mu = float(cost or 1) / layout.degree**0.5
        parts: list[Part] = [RowsPart.start(group, v, mu) for group in layout.groups]
        parts += [MatrixPart.start(inequality, v, mu) for inequality in layout.inequalities]
        parts += [EliminatedPart.start(data, v, mu)] if data else []
        first = Iterate(layout, v, parts, 0.0)
        violation = np.abs(first.residual[layout.multipliers]).max(initial=0)
        first.infeasibility = float(violation > 1e-13 or not all(part.feasible for part in parts))
        return first

    def next(self) -> Iterate:
        """The iterate after one predictor-corrector step. Raises `LinAlgError` on a breakdown."""
        layout, newton = self.layout, partial(self._newton, self._factor())
        # Where a factorisation costs far more than a direction, correct the correction.
        recorrections = 2 if layout.dense > max(500, 5 * layout.order) else 0
        d = mehrotra.step(self.parts, layout.degree, newton, recorrections=recorrections)
        for cut in (1, 0.9, 0.6, 0.2):
            with suppress(np.linalg.LinAlgError):
                return self._moved(d, cut * d.primal, cut * d.dual)
        raise np.linalg.LinAlgError("no step stays inside the cones")

    def _coupled(self, v: Array) -> Array:
        coupling = self.layout.coupling
        return np.zeros(len(v)) if coupling is None else np.asarray(coupling @ v)

    def _effect(self, residual: Array) -> float:
        return float(np.abs(residual) @ np.abs(self.v))

    def _factor(self) -> Solver:
        layout = self.layout
        system = System(layout.primal, layout.dense, layout.size)
        if layout.coupling is not None:
            system.matrix[layout.coupling.coords] = -layout.coupling.data
        for part in self.parts:
            part.add_to(system)
        size = float(np.abs(self.v[: layout.primal]).max(initial=0)) or 1.0
        floor = 1e-9 * (self.products or 1) / layout.degree / max(1, size) ** 2
        return system.factor(floor, (abs(self.objective) + self.products) / size**2)

    def _newton(
        self, solve: Solver, targets: list[Array], accurate: bool
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        """Solve the Newton equations, refining against the parts rather than the matrix."""
        parts = self.parts

        def imbalance(dv: Array, reactions: list[Array]) -> Array:
            forces = (part.adjoint(r) for part, r in zip(parts, reactions, strict=True))
            return sum(forces, self.residual + self._coupled(dv))

        def balanced(dv: Array, reactions: list[Array], left: Array) -> tuple[Array, list[Array]]:
            change = solve(left)
            _require_finite(change, "the direction")
            pairs = zip(parts, reactions, strict=True)
            return dv + change, [r - part.response(change) for part, r in pairs]

        dv = np.zeros(len(self.v))
        reactions = [part.reaction(t) for part, t in zip(parts, targets, strict=True)]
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
        return dv, [part.steps(t, r) for part, t, r in zip(parts, targets, reactions, strict=True)]

    def _moved(self, d: mehrotra.Direction, primal: float, dual: float) -> Iterate:
        lengths = np.full(len(self.v), primal, dtype=float)
        lengths[self.layout.multipliers] = dual
        move = Move(self.v + lengths * d.dv, d.dv, primal, dual)
        parts = [part.moved(move, *step) for part, step in zip(self.parts, d.steps, strict=True)]
        return Iterate(self.layout, move.v, parts, self.infeasibility * (1 - primal))
