"""The cone of a set, and the largest norm of a linear image that it certifies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.checker.balls import Ball
from compat.checker.cones import Cones
from compat.checker.risk import largest_norm
from compat.checker.tree import Proof
from compat.conic import Inequality, Program, conjugate, whiten
from compat.errors import CertificateError, InputError
from compat.sets.base import ConvexSet, numeric
from compat.sets.compiler import Compiler, Point, Step
from compat.sets.forms import Form, added
from compat.sets.leaves import LpBall
from compat.solvers.choice import solve
from compat.solvers.modelling import Model, cvxpy
from compat.solvers.solution import Options, Solution


def compile_set(program: Program, X: ConvexSet, centred: bool, *, diagonal: bool = False) -> Step:
    """The step for a whole tree: for X − X's own centre if `centred`, else for (X − X)/2."""
    return Compiler(program, diagonal=diagonal).operand(
        X, X._geometry.frame, centred, segment=centred
    )


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A solved relaxation: the solver's own estimate `value`, and multipliers for the checker."""

    value: float
    point: Point
    proof: Proof
    solution: Solution


def relax(
    X: ConvexSet,
    B: Array,
    loss: float | ConvexSet,
    options: Options,
    *,
    centre: Array | None = None,
    known: Callable[[Program], Form] | None = None,
    diagonal: bool = False,
) -> Relaxation:
    """Minimise the bound that the cones give on ‖Bz‖ over X_s, or on ‖Bx − centre‖ over X.

    `loss` is an exponent or the unit ball of the dual norm. `known` adds a form for whatever else
    is known of z. For the 2-norm the program is min τ subject to W ⪰ BᵀB; otherwise it is
    min s + τ subject to [U, B; Bᵀ, W] ⪰ 0, with (U, s) in the cone of the dual ball.
    """
    program = Program()
    signal = compile_set(program, X, centre is not None, diagonal=diagonal)
    form = added([signal.form, known(program)]) if known else signal.form
    offset = np.zeros(len(B)) if centre is None else B @ X._geometry.frame.centre - centre
    B = np.column_stack([B, offset, np.zeros((len(B), form.hidden))])
    T, kernel = whiten(form.root(program.start))
    if (np.abs(B @ kernel) > 1e-9 * np.abs(B).max(axis=0) @ np.abs(kernel)).any():
        raise CertificateError(f"the cone of {X} does not bound the signal in every direction")
    terms, C, cost, dual = [term.through(T) for term in form.terms], B @ T, form.cost, None
    if loss != 2:
        dual = compile_set(program, dual_ball(loss, len(B)), False, diagonal=diagonal)
        S = whiten(dual.form.root(program.start))[0]
        C, cost = S[: len(B)].T @ C, cost + dual.form.cost
    gram = C.T @ C
    unit = np.sqrt(2 * np.linalg.eigvalsh(gram)[-1]) if C.any() else 0.0
    if dual is None:
        program.inequality(terms, -gram / (unit or 1) ** 2)
    else:
        left, right = np.split(np.eye(sum(C.shape)), [len(C)])
        terms = [t.through(right) for t in terms] + [t.through(S @ left) for t in dual.form.terms]
        corner = left.T @ C @ right / (unit or 1)
        program.inequality(terms, corner + corner.T)

    def value(objective: float) -> float:
        return float(unit * (np.sqrt(max(objective, 0)) if dual is None else objective / 2))

    if unit:
        solution = solve(program, cost, replace(options, shown=lambda t: options.shown(value(t))))
    else:
        solution = Solution(program.start, 1.0, 0.0, "no solver")
    point = Point(solution.values, solution.objective)
    proof: Proof = {"signal": signal.proof(point)}
    if dual is not None:
        proof["dual_ball"] = dual.proof(point)
        proof["boxes"] = loss._evidence.cone_boxes if isinstance(loss, ConvexSet) else {}
    return Relaxation(value(solution.objective), point, proof, solution)


def dual_ball(loss: float | ConvexSet, dim: int) -> ConvexSet:
    """The unit ball of the norm dual to a loss."""
    return loss._evidence.set if isinstance(loss, ConvexSet) else LpBall(dim, conjugate(loss))


def proved_radius(
    X: ConvexSet, B: Array, centre: Array, loss: float | ConvexSet, options: Options
) -> float:
    """An upper bound on ‖Bx − centre‖ over a bounded set, which the checker has confirmed."""
    evidence = X._evidence
    centred = bool(centre.any()) or not X._core._symmetric
    proof = relax(evidence.set, B, loss, options, centre=centre if centred else None).proof
    sealer = evidence.sealer(evidence.cone_boxes)
    norm = loss._evidence.statement if isinstance(loss, ConvexSet) else loss
    with np.errstate(all="ignore"):
        known = Cones(sealer).operand(evidence.statement, proof["signal"], centred)
        return float(largest_norm(sealer, Ball.of(np.c_[B, -centre]), norm, known, proof).upper)


class Cone:
    """The pairs (V, τ), with V ⪰ 0, for which the calculus proves xᵀVx ≤ τ on a set.

    >>> from compat import LpBall
    >>> round(LpBall(2, np.inf).cone().bound([[1, 1], [1, 1]]), 5)
    4.0
    """

    def __init__(self, X: ConvexSet) -> None:
        self.set = numeric(X, "the set")

    def __repr__(self) -> str:
        return f"{self.set._operand_text(3)}.cone()"

    def _compile(self) -> tuple[Program, Step]:
        program = Program()
        return program, compile_set(program, self.set, not self.set._core._symmetric)

    def constraints(self, V: Any, tau: Any) -> list[Any]:
        """CVXPY constraints that say that (V, τ) lies in the cone."""
        cp, n = cvxpy(), self.set.dim
        if not isinstance(V, cp.Expression):
            V = cp.Constant(arrays.symmetric(arrays.matrix(V, "V"), "V"))
        if V.shape != (n, n):
            raise InputError(f"V has shape {V.shape}, but {self.set} needs ({n}, {n})")
        program, step = self._compile()
        T = np.hstack(whiten(step.form.root(program.start)))
        x = T[:n] + np.outer(self.set._geometry.frame.centre, T[n]) * (
            not self.set._core._symmetric
        )
        model, zero = Model(program), np.zeros((len(T), len(T)))
        W = model.matrix(Inequality(tuple(term.through(T) for term in step.form.terms), zero))
        mirror = [] if V.is_symmetric() else [V == V.T]
        cost = cp.sum(model.expression(step.form.cost))
        return [*model.constraints, *mirror, V >> 0, W >> x.T @ V @ x, cost <= tau]

    def bound(self, V: Any, *, solver: str | None = None) -> float:
        """The least τ with (V, τ) in the cone: an upper bound on the maximum of xᵀVx over the set.

        For a bounded set the checker confirms the number. For an unbounded one, where rounding
        decides whether any bound holds, it is the solver's, from a point pushed into feasibility.
        """
        X, F, options = self.set, arrays.root(V, "V"), Options(solver)
        if F.shape[1] != X.dim:
            raise InputError(f"V has shape {np.shape(V)}, but {X} needs ({X.dim}, {X.dim})")
        if not len(F):
            return 0.0
        origin = np.zeros(len(F))
        if X._geometry.escape is None:
            X._geometry.require_compact("the set")
            return proved_radius(X, F, origin, 2, options) ** 2 * (1 + 1e-12)
        try:
            centre = None if X._core._symmetric else origin
            return relax(X, F, 2, options, centre=centre).value ** 2 * (1 + 1e-6)
        except CertificateError:
            return np.inf
