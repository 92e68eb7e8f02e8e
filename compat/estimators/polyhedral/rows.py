"""The convex problem of one row b of B: the largest bᵀz over the z in X_s that the data allow."""

from collections.abc import Callable

import numpy as np

from compat.arrays import Array
from compat.conic import Affine, Program, Rows, stack
from compat.conic.linalg import nonzero
from compat.errors import SolverError
from compat.estimators.channels import rough_means, white_basis
from compat.estimators.polyhedral.columns import Task
from compat.proof import provable
from compat.sets import queries
from compat.sets.geometry.membership import Membership
from compat.solvers.deadlines import deadline
from compat.solvers.parallel import parallel_map
from compat.solvers.vector_programs import Compiled


class RowProblem:
    """Maximise bᵀz over the z in X_s for which `seen` z lies in a ball, compiled once for all b.

    The multiplier y of that constraint minimises ‖y‖ + the largest (b − seenᵀy)ᵀz over X_s, with
    ‖·‖ the support function of the ball.
    """

    def __init__(self, task: Task, seen: Array, ball: Callable[[Program, Affine], None]) -> None:
        program, X = Program(), provable(task.problem.signal).set.symmetrized()
        self.z, _ = Membership(program).point(X, queries(X).scaling)
        w, self.perturbation = program.variable(len(seen)), program.parameter(len(seen))
        program.zero(seen @ self.z + self.perturbation - w)
        ball(program, w)
        self.compiled, self.n_jobs = Compiled(program), task.n_jobs

    def __call__(self, b: Array) -> Array:
        """The multiplier; NaN if time has run out or the solver fails."""
        try:
            if not deadline().is_up:
                answer = self.compiled.minimise((self.z * -b).sum(), rough=True)
                if answer.status in ("solved", "inaccurate"):
                    return answer.duals[self.perturbation.column]
        except SolverError:
            pass
        return np.full(len(self.perturbation), np.nan)

    def multipliers(self, B: Array) -> Array:
        return np.array(parallel_map(self, list(B), self.n_jobs, "Rows of B"))


def _unit_box(program: Program, w: Affine) -> None:
    program.nonnegative(stack([1 - w, 1 + w]))


def best_weights(task: Task, H: Array) -> Array:
    """For each row of B, the weights y on the columns of H that give the least cap."""
    return RowProblem(task, H.T @ task.problem.A, _unit_box).multipliers(task.problem.B)


def best_directions(task: Task, B: Array, delta: float) -> Array:
    """For each row b, the g that minimises π(g) + the largest (b − Aᵀg)ᵀz over X_s."""
    rule = _sub_gaussian if task.problem.noise._is_subgaussian else _with_jumps
    return rule(task, B, delta)


def _sub_gaussian(task: Task, B: Array, delta: float) -> Array:
    """In white channels, scaled to their threshold, the ball is Euclidean."""
    A, scale = task.problem.A, queries(task.problem.signal).scaling.scale
    deviations = task.problem.noise._deviations(delta, task.tighten)
    channels = white_basis(task.problem, scale=scale).H / deviations

    def ball(program: Program, w: Affine) -> None:
        program.add(Rows("second_order", stack([1.0, w]), len(w) + 1))

    return np.asarray(RowProblem(task, channels.T @ A, ball).multipliers(B) @ channels.T)


def _with_jumps(task: Task, B: Array, delta: float) -> Array:
    """The ball dual to √(max of Σ z_i h_i² over Z) is {w: Σ w_i²/z_i ≤ 1 for some z in Z}.

    Bernstein's exact threshold adds a multiple of the jump to such a norm, and so an ℓ1 ball to
    that. For sub-Laplace noise the norm alone is nearer to the threshold. Any correlations of the
    channels are left out here, and count only in the thresholds.
    """
    problem, X = task.problem, provable(task.problem.signal).set
    A, noise = problem.A, problem.noise
    a, b = noise._bernstein(delta, task.tighten)
    per_mean, steady, jumps = a / noise._exposure, a * noise._additive.sigma**2, b * noise._jumps
    top = nonzero(per_mean * rough_means(problem) + steady + jumps**2)

    def ball(program: Program, w: Affine) -> None:
        corner, shares = Affine.scalars(program.weights(len(A))), program.variable(len(A))
        program.nonnegative(stack([1 - corner.sum(), 1 - shares.sum()]))
        if task.tighten and not noise._law.is_sublaplace:
            spike = program.variable(len(A))
            program.nonnegative(1 - program.norm(spike, 1))
            w = w - spike * (jumps / np.sqrt(top))
        z, largest = program.variable(len(A)), corner * jumps**2 + steady
        if noise._has_counts:
            x, _ = Membership(program).point(X, queries(X).scaling)
            largest += (per_mean * problem._counted) @ x
        program.nonnegative(largest / top - z)
        program.mean(shares, z, w)

    return RowProblem(task, A / np.sqrt(top)[:, None], ball).multipliers(B) / np.sqrt(top)
