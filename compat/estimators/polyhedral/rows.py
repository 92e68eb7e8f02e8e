"""The convex problem of one row b of B: the largest bᵀz over the z in X_s that the data allow.

In a large problem, the solve of a row also gives the proof of its bias. A set with a centre of
symmetry needs only one point for that, in place of two. With many channels of counts or of Laplace
noise, a weighted 2-norm stands in for the threshold while the tests are chosen. The tests then get
their true thresholds.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.checker.proofs import CoordinateArgument
from compat.conic import Affine, Program, Rows, lp_norm, stack
from compat.conic.linalg import nonzero
from compat.errors import SolverError
from compat.estimators.channels import rough_means, white_basis
from compat.estimators.polyhedral.columns import Directions, Task
from compat.estimators.polyhedral.differences import half_difference
from compat.estimators.size import is_large
from compat.linear_maps import LinearMap
from compat.proof import provable
from compat.sets import queries
from compat.sets.geometry.membership import Membership, map_arrays
from compat.solvers.deadlines import OutOfTime, deadline
from compat.solvers.first_order import VectorSolver, outside_cones
from compat.solvers.first_order.choice import FEW
from compat.solvers.parallel import parallel_map

#: A Euclidean norm stands in for the threshold while it is right within this factor. It is set
#: anew at most so many times.
FAIR, CALIBRATIONS = 1.15, 3
LABEL = "Rows of B"


@dataclass(frozen=True, eq=False)
class RowSolutions:
    """A multiplier for each row b, which is NaN if time ran out or the solver failed.

    A large problem has the `proof` too, of the width of what the multipliers leave of each b.
    `unfinished` counts the rows whose multipliers a first-order solve left short of its gap.
    """

    multipliers: Array
    proof: CoordinateArgument | None = None
    is_first_order: bool = False
    unfinished: int = 0

    def changed(self, change: Callable[[Array], Any]) -> "RowSolutions":
        return replace(self, multipliers=np.asarray(change(self.multipliers)))


class RowProblem:
    """Maximise bᵀz over the z in X_s for which `seen` z lies in a ball, compiled once for all b.

    The multiplier y of that constraint minimises ‖y‖ + the largest (b − seenᵀy)ᵀz over X_s, with
    ‖·‖ the support function of the ball.
    """

    def __init__(
        self, task: Task, seen: LinearMap, ball: Callable[[Program, Affine], None]
    ) -> None:
        program, X, self.task = Program(), provable(task.problem.signal).set, task
        self.halves = None
        if is_large(task.problem):
            self.z, self.halves = half_difference(program, X)
        else:
            self.z, _ = Membership(program).point(Xs := X.symmetrized(), queries(Xs).scaling)
        self.perturbation = program.parameter(seen.shape[0])
        ball(program, outside_cones(program, self.z.mapped(seen) + self.perturbation))
        self.solver = VectorSolver(program)
        #: How many duals are kept for each row.
        self._width = program.size if self.halves else len(self.perturbation)

    def _exact_duals(self, b: Array) -> Array:
        with suppress(SolverError):
            if not deadline().is_up:
                answer = self.solver.exact.minimise((self.z * -b).sum(), rough=True, timed=True)
                if answer.status in ("solved", "inaccurate"):
                    return answer.duals if self.halves else answer.duals[self.perturbation.column]
        return np.full(self._width, np.nan)

    def solve(self, B: Array) -> RowSolutions:
        gap, n_jobs, unfinished = self.task.options.rough, self.task.n_jobs, 0
        if self.halves is None:
            return RowSolutions(np.array(parallel_map(self._exact_duals, list(B), n_jobs, LABEL)))
        if is_first_order := not deadline().is_up and self.solver.is_large(gap):
            costs, duals = [(self.z * -b).sum() for b in B], np.full((len(B), self._width), np.nan)
            with suppress(OutOfTime):
                answers = self.solver.minimise_each(
                    costs, gap=gap, rough=True, timed=True, n_jobs=n_jobs
                )
                duals = np.array([answer.duals for answer in answers])
                unfinished = sum(answer.status != "solved" for answer in answers)
        else:
            duals = np.array(parallel_map(self._exact_duals, list(B), n_jobs, LABEL))
        known = np.nan_to_num(duals)
        proof = map_arrays(lambda p: known[:, p.column] * p.coefficient, self.halves)
        return RowSolutions(duals[:, self.perturbation.column], proof, is_first_order, unfinished)


def _unit_box(program: Program, w: Affine) -> None:
    program.nonnegative(stack([1 - w, 1 + w]))


def _unit_ball(program: Program, w: Affine) -> None:
    program.add(Rows("second_order", stack([1.0, w]), len(w) + 1))


def best_weights(task: Task, H: Array) -> RowSolutions:
    """For each row of B, the weights y on the columns of H that give the least cap."""
    return RowProblem(task, H.T @ task.problem.A, _unit_box).solve(task.problem.B)


def with_jumps(task: Task, B: Array, delta: float) -> RowSolutions:
    """For each row b, the g that minimises π(g) + the largest (b − Aᵀg)ᵀz over X_s."""
    is_long = is_large(task.problem) and task.problem.A.shape[0] > FEW
    return (_nearly_euclidean if is_long else _bernstein)(task, B, delta)


def without_jumps(task: Task, B: Array, delta: float) -> RowSolutions:
    """The same. In white channels, scaled to their threshold, the ball is Euclidean."""
    problem, deviations = task.problem, task.problem.noise._deviations(delta, task.tighten)
    if is_large(problem):
        covariance = problem.noise._additive.scaled(deviations)
        solutions = RowProblem(task, covariance.whitened(problem.A), _unit_ball).solve(B)
        return solutions.changed(lambda y: covariance.whitened(y.T, transpose=True).T)
    channels = white_basis(problem, scale=queries(problem.signal).scaling.scale).H / deviations
    solutions = RowProblem(task, channels.T @ problem.A, _unit_ball).solve(B)
    return solutions.changed(lambda y: y @ channels.T)


def _nearly_euclidean(task: Task, B: Array, delta: float) -> RowSolutions:
    """A test that spreads over many channels has a small jump, so its threshold is nearly a
    weighted 2-norm. The weights follow the largest means. Their common factor is set to give the
    true threshold: first of a guess at the tests, and then of those that were found."""
    problem = task.problem
    spread = problem.noise._spread(rough_means(problem), 1)

    def factor(G: Array) -> float:
        G = G[lp_norm(np.nan_to_num(G), 2) > 0]
        if not len(G):
            return 1.0
        thresholds = Directions(problem, G.T).thresholds(np.full(len(G), delta), task.tighten)
        return float(np.median(thresholds / lp_norm(G * spread, 2))) or 1.0

    spread = spread * factor(B @ problem.A.T / spread**2)
    for _ in range(CALIBRATIONS):
        seen = sp.diags_array(1 / spread) @ problem.A
        solutions = RowProblem(task, seen, _unit_ball).solve(B)
        solutions = replace(solutions, multipliers=solutions.multipliers / spread)
        if deadline().is_up or 1 / FAIR <= (change := factor(solutions.multipliers)) <= FAIR:
            break
        spread = spread * change
    return solutions


def _bernstein(task: Task, B: Array, delta: float) -> RowSolutions:
    """The ball dual to √(max of Σ z_i h_i² over Z) is {w: Σ w_i²/z_i ≤ 1 for some z in Z}.

    Bernstein's exact threshold adds a multiple of the jump to such a norm, and so an ℓ1 ball to
    that. For sub-Laplace noise the norm alone is nearer to the threshold. Any correlations of the
    channels are left out here, and count only in the thresholds.
    """
    problem, X = task.problem, provable(task.problem.signal).set
    A, noise, m = problem.A, problem.noise, problem.A.shape[0]
    a, b = noise._bernstein(delta, task.tighten)
    per_mean, steady, jumps = a / noise._exposure, a * noise._additive.sigma**2, b * noise._jumps
    top = nonzero(per_mean * rough_means(problem) + steady + jumps**2)

    def ball(program: Program, w: Affine) -> None:
        corner, shares = Affine.scalars(program.weights(m)), program.variable(m)
        program.nonnegative(stack([1 - corner.sum(), 1 - shares.sum()]))
        if task.tighten and not noise._law.is_sublaplace:
            spike = program.variable(m)
            program.nonnegative(1 - program.norm(spike, 1))
            w = w - spike * (jumps / np.sqrt(top))
        z, largest = program.variable(m), corner * jumps**2 + steady
        if noise._has_counts:
            x, _ = Membership(program).point(X, queries(X).scaling)
            largest += x.mapped(per_mean * problem._counted)
        program.nonnegative(largest / top - z)
        program.mean(shares, z, w)

    solutions = RowProblem(task, sp.diags_array(top**-0.5) @ A, ball).solve(B)
    return solutions.changed(lambda y: y / np.sqrt(top))
