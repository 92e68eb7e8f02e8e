"""The linear rival Gᵀω + offset, for sub-Gaussian noise."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from compat import arrays
from compat.arrays import Array
from compat.checker.balls import Ball
from compat.checker.cones import Cones
from compat.conic import Affine, Congruence, Program, Term, whiten
from compat.contrasts.columns import Task
from compat.contrasts.conic import columnwise, spectral, white_basis
from compat.contrasts.diagonal import is_diagonal
from compat.errors import InputError, LimitError
from compat.model import Norm, Problem, SubGaussian
from compat.model.problem import checked_problem
from compat.sets.compiler import Point, Step
from compat.sets.cone import compile_set, dual_ball, proved_radius
from compat.solvers.choice import checked_options, solve
from compat.solvers.threads import blas_threads

#: Covers the rounding in the noise term, which the checker does not see.
SAFETY = 1 + 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class LinearEstimate:
    """The estimate Gᵀω + offset of Bx.

    Attributes
    ----------
    expected_risk_bound : float
        A bound on the expected error, whatever the signal.
    risk_bound : float
        An error that is exceeded with probability at most ε: the one to compare with an `Estimate`.
    bias_bound : float
        A bound on the error without noise, which both include.
    """

    problem: Problem
    G: Array
    offset: Array
    expected_risk_bound: float
    risk_bound: float
    bias_bound: float

    def recover(self, omega: Any, *, n_jobs: int | None = None) -> Array:
        """The estimate of Bx; a matrix of observations gives one a row. It needs no workers."""
        observations, single = self.problem._observations(omega)
        return np.asarray((observations[0] if single else observations) @ self.G + self.offset)

    def __repr__(self) -> str:
        return (
            f"<LinearEstimate: expected error ≤ {self.expected_risk_bound:.6g}, "
            f"risk ≤ {self.risk_bound:.6g} at ε = {self.problem.epsilon:g}>"
        )


def linear_estimate(
    problem: Problem, *, tighten: bool = True, solver: str | None = None
) -> LinearEstimate:
    """A linear estimate with bounds on its expected error and on its ε-risk.

    With `tighten=False` it minimises the paper's bound on the expected error, and its ε-risk bound
    is Markov's. Otherwise it is the candidate with the least ε-risk bound by Chernoff's method.

    >>> from compat import Gaussian, LpBall
    >>> rival = linear_estimate(Problem(np.eye(4), LpBall(4), Gaussian(0.1)), tighten=False)
    >>> round(rival.expected_risk_bound, 4)
    0.2
    """
    problem = checked_problem(problem)
    if not isinstance(problem.noise, SubGaussian):
        raise InputError(f"the linear estimate needs sub-Gaussian noise, not {problem.noise}")
    designer = _Designer(Task(problem, tighten, checked_options(solver)), problem.noise)
    with blas_threads(problem.signal.dim):
        if not tighten:
            return designer.judged(designer.paper(np.inf))
        found = designer.family()
        with suppress(LimitError):  # the paper's G can win only where the noise hardly matters
            found.append(designer.judged(designer.paper(patience=1.0)))
        return min(found, key=lambda estimate: estimate.risk_bound)


class _Designer:
    """Candidates K, one row for each of a basis of white channels, and their bounds."""

    def __init__(self, task: Task, noise: SubGaussian) -> None:
        self.task, self.problem = task, task.problem
        Q, self.seen = white_basis(noise, task.problem.A)
        self.channels, self.noise = noise._whitened(Q, transpose=True), noise
        self.ball = dual_ball(task.problem._dual, len(task.problem.B))
        self.diagonal = is_diagonal(task.problem)

    def _dual_cone(self, program: Program) -> tuple[Step, list[Term], Array]:
        """A cone for the dual ball, its terms in a basis S where they start as I, and S."""
        step = compile_set(program, self.ball, False, diagonal=self.diagonal)
        S = whiten(step.form.root(program.start))[0]
        return step, [term.through(S) for term in step.form.terms], S[: self.ball.dim]

    def paper(self, patience: float) -> Array:
        """Minimise (s′ + τ + s″ + tr Θ)/2 with [U′, B − KᵀA; ·, W] ⪰ 0 and [U″, Kᵀ; K, Θ] ⪰ 0."""
        program, X, B = Program(), self.problem.signal._evidence.set, self.problem.B
        form = compile_set(program, X, not X._core._symmetric, diagonal=self.diagonal).form
        form = form.uncentred()
        T = whiten(form.root(program.start))[0]
        dual, left, S = self._dual_cone(program)
        C = S.T @ B @ T[: X.dim]
        U, values, Vt = np.linalg.svd(self.seen @ T[: X.dim], full_matrices=False)
        unit, sizes = 2 * np.linalg.norm(C, 2) or 1.0, np.maximum(values, 1)
        rows = np.linalg.norm(S, axis=1)
        K = np.full((len(values), len(B)), -1)
        free = U.T @ self.seen @ B.T != 0 if self.diagonal else K < 0
        K[free] = program.allocate(int(free.sum()))
        white = S / rows[:, None]
        right = [term.through(T) for term in form.terms]
        program.couple(left, right, C / unit, (K, white, -(values / sizes)[:, None] * Vt))
        cost = (dual.form.cost + form.cost) / 2
        if self.problem.loss == 2:
            cost += program.norm(Affine.scalars(K[free]) / sizes[np.nonzero(free)[0]], 2)
        else:
            dual, left, _ = self._dual_cone(program)
            Theta = program.matrix(len(K), semidefinite=False)
            right = [Congruence(np.eye(len(K))[None], Theta)]
            program.couple(left, right, np.zeros((len(C), len(K))), (K, white, np.diag(1 / sizes)))
            cost += (dual.form.cost + Affine.scalars(Theta.diagonal()).sum()) / 2
        found = solve(program, cost, replace(self.task.options, patience=patience))
        return np.asarray(U @ (found.values[K] * free / sizes[:, None] / rows) * unit)

    def family(self) -> list[LinearEstimate]:
        """K = ΘA(AᵀΘA + W)⁻¹Bᵀ from the conic design, at noise levels chosen by a short search."""
        tried: dict[float, LinearEstimate] = {}

        def risk(level: float) -> float:
            if level not in tried:
                seen = self.seen / 2**level
                found, Theta = (
                    columnwise(self.task, seen, True)
                    if self.diagonal
                    else spectral(self.task, seen)
                )
                Theta = np.diag(Theta) if self.diagonal else Theta
                T = whiten(found.form.root(found.point.values))[0][: seen.shape[1]]
                tried[level] = self.judged(Theta @ (seen @ T) @ (self.problem.B @ T).T / 2**level)
            return tried[level].risk_bound

        level = 1.0
        for step in (1.0, 1.0, 0.5):
            level = min((level, level - step, level + step), key=risk)
        return list(tried.values())

    def judged(self, K: Array) -> LinearEstimate:
        """The estimate with these coefficients, the best offset, and its bounds."""
        problem, G = self.problem, arrays.frozen(self.channels @ K)
        E = -(Ball.of(G.T) @ problem.A) + problem.B
        bias, offset = proved_radius(
            problem.signal, E, None, problem._dual, self.task.options, diagonal=self.diagonal
        )
        spectrum = self._spectrum(K) * SAFETY
        mean = float(np.sqrt(spectrum.sum()))
        tail = mean / problem.epsilon
        if self.task.tighten:
            tail = min(tail, _chernoff(spectrum, problem.epsilon))
            if not isinstance(problem.loss, Norm):  # a union bound on the entries
                entries = np.linalg.norm(K, axis=0) * SAFETY
                quantile = self.noise._quantile(problem.epsilon / len(entries), True)
                tail = min(tail, problem.norm(entries * quantile))
        return LinearEstimate(problem, G, arrays.frozen(offset), bias + mean, bias + tail, bias)

    def _spectrum(self, K: Array) -> Array:
        """The eigenvalues of an S with ‖Kᵀη‖² ≤ ηᵀSη for all η, and tr S nearly least."""
        if self.problem.loss == 2 or not K.any():
            return np.asarray(np.linalg.svd(K, compute_uv=False) ** 2)
        program = Program()
        dual, left, S = self._dual_cone(program)
        Theta, C = program.matrix(len(K), eliminable=True), S.T @ K.T
        program.couple(
            left, [Congruence(np.eye(len(K))[None], Theta)], C / 2 / np.linalg.norm(C, 2)
        )
        found = solve(
            program, dual.form.cost + Affine.scalars(Theta.diagonal()).sum(), self.task.options
        )
        loss = self.problem.loss
        evidence = (loss.dual_ball if isinstance(loss, Norm) else self.ball)._evidence
        proof = dual.proof(Point(found.values, found.objective))
        with np.errstate(all="ignore"):
            F, radius, spill = Cones(evidence.sealer(evidence.cone_boxes)).operand(
                evidence.statement, proof, False
            )
        reach = K @ whiten(F.mid[:, :-1])[0] * (radius + spill).upper
        return np.asarray(np.linalg.svd(reach, compute_uv=False) ** 2)


def _chernoff(spectrum: Array, epsilon: float) -> float:
    """A t with P(ηᵀSη > t²) ≤ ε, from E exp(aηᵀSη/2) ≤ det(I − aS)^(−1/2) for sub-Gaussian η."""
    top = spectrum.max()
    if top == 0:
        return 0.0

    def level(a: float) -> float:
        return float((-2 * np.log(epsilon) - np.log1p(-a * spectrum / top).sum()) / a)

    return float(
        np.sqrt(top * minimize_scalar(level, bounds=(1e-6, 1 - 1e-9), method="bounded").fun)
    )
