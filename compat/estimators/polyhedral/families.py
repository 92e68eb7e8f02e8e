"""Where the designs for sub-Gaussian noise differ from those for noise with jumps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from compat.arrays import Array
from compat.conic import Program
from compat.conic.terms import square_root
from compat.estimators.channels import rough_means, white_basis
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral import conic_design, rows
from compat.estimators.polyhedral.columns import Contrast, Directions, Task
from compat.model import Problem
from compat.sets import queries
from compat.solvers.cvxpy_model import Model, cvxpy
from compat.solvers.solution import Options

#: Past this many channels, singular directions stand in for them as auxiliary contrasts.
CHANNELS = 1024
#: How many singular directions join the channels of counts, for the forms that sum many.
LEADING = 8


class WithoutJumps:
    """Sub-Gaussian noise. The threshold of a test is a Euclidean norm of its weights."""

    conic_design = staticmethod(conic_design.without_jumps)
    best_directions = staticmethod(rows.without_jumps)
    price = "a multiple of tr(ΣΘ), for the noise's matrix Σ"
    why_one_test_is_best = ""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.noise, self.m = problem, problem.noise, problem.A.shape[0]
        #: The order of Θ in the conic design, and the size of the ball in the program of a row.
        self.order = self.row_size = min(problem.A.shape)

    def auxiliary_directions(self) -> Array:
        """The singular directions of A on the set, in the metric of the noise."""
        scale = queries(self.problem.signal).scaling.scale
        return white_basis(self.problem, scale=scale, complete=self.m <= CHANNELS).H

    def paper_cost(self, Theta: Any) -> tuple[Any, list[Any]]:
        """μ(Θ) of section 4.2 in CVXPY, with the constraints on its auxiliary variables."""
        L = self.noise._additive.coloured(np.eye(self.m)).T * self._threshold
        return cvxpy().trace(L @ L.T @ Theta), []

    def paper_contrast(self, Theta: Array, seed: object) -> Array:
        """The paper's contrast that factors Θ."""
        covariance = self.noise._additive
        L = covariance.coloured(np.eye(self.m)).T
        H = covariance.whitened(np.linalg.eigh(L.T @ Theta @ L)[1][:, ::-1], transpose=True)
        return np.asarray(H / self._threshold)

    @property
    def _threshold(self) -> float:
        return float(self.noise._deviations(self.problem.epsilon / self.m, False))


class WithJumps:
    """The same for counts, Laplace noise and sums with either, whose threshold is Bernstein's."""

    conic_design = staticmethod(conic_design.with_jumps)
    best_directions = staticmethod(rows.with_jumps)
    price = "a convex function of the diagonal of Θ"
    why_one_test_is_best = "B has one row, and for such noise a single test is then best"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.m = problem, problem.A.shape[0]
        self.order, self.row_size = self.m, 3 * self.m

    def auxiliary_directions(self) -> Array:
        """The channels, and the leading few singular directions."""
        scale = queries(self.problem.signal).scaling.scale
        U = white_basis(self.problem, rough_means(self.problem), scale).H
        return np.asarray(np.c_[np.eye(self.m), U[:, :LEADING]] if self.m <= CHANNELS else U)

    def paper_cost(self, Theta: Any) -> tuple[Any, list[Any]]:
        task, program, cp = Task(self.problem, False, Options()), Program(), cvxpy()
        weights = conic_design.paper_weights(self.problem)
        mu, diagonal, top = conic_design.noise_cost(task, program, *weights)
        model = Model(program)
        link = model.expression(diagonal) == cp.multiply(top, cp.diag(Theta))
        return cp.sum(model.expression(mu)), [*model.constraints, link]

    def paper_contrast(self, Theta: Array, seed: object) -> Array:
        Q = Q if (Q := square_root(Theta).T).any() else np.eye(self.m)
        return conic_design.random_contrast(self.problem, Q, seed)[0].U


def family_of(problem: Problem) -> WithoutJumps | WithJumps:
    return WithoutJumps(problem) if problem.noise._is_subgaussian else WithJumps(problem)


def conic(task: Task) -> Iterator[Contrast]:
    """The conic design for any noise, and then its refinement, if there is one."""
    if is_diagonal(task.problem):
        directions = Directions(task.problem, np.eye(len(task.problem.A)))
        return conic_design.fixed(task, directions, directions.even)
    return family_of(task.problem).conic_design(task)
