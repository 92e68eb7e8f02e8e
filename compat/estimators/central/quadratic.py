"""The paper's semidefinite program, read as a radius: compile, solve, extract H, prove.

If (x − c)ᵀW(x − c) ≤ τ on X, ξᵀΘξ ≤ q with probability 1 − ε, and W + AᵀΘA dominates the loss,
then the risk of the centre is at most √(τ + q). The program takes a linear cost in place of q.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from compat.arrays import Array
from compat.checker.proofs import RiskProof
from compat.estimators.central.noise_ball import COARSE, noise_ball
from compat.estimators.channels import white_basis
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral import conic_design
from compat.estimators.polyhedral.auxiliary import auxiliary_directions
from compat.estimators.polyhedral.columns import Contrast, Directions, Task
from compat.proof.relaxation import Solved

#: The share of ε for the auxiliary contrasts. It adds about 0.2% to the bound.
AUXILIARY = 0.03
#: The first guess at q/tr Θ, which for Gaussian noise lies between 1 and 4 at the usual ε.
GUESS = 2.5
#: A guess that is right to this factor is fair.
FAIR = 2.0


class Candidate(NamedTuple):
    """A solve, with Θ = U Diag(weights) Uᵀ. The `shares` of ε are there if the columns of U are
    better tested one by one."""

    solved: Solved
    U: Array
    weights: Array
    quantile: float
    shares: Array | None

    @property
    def bound(self) -> float:
        return self.solved.value_with(self.quantile)

    @property
    def is_fair(self) -> bool:
        """Whether the first guess at the quantile was about right."""
        return bool(1 / FAIR < self.quantile / (GUESS * self.weights.sum()) < FAIR)


def candidates(task: Task) -> Iterator[Candidate]:
    """Solve for tr Θ; to tighten, then for a cost that leans halfway towards the tangent of q."""
    problem, diagonal = task.problem, is_diagonal(task.problem)
    U = white_basis(problem, task.largest_means()).H
    slopes = np.full(U.shape[1], GUESS)
    solved = None
    for _ in range(2 if task.tighten else 1):
        root = np.sqrt(slopes)
        seen = (U / root).T @ problem.A
        if diagonal:
            solved, weights = conic_design.columnwise(task, seen, True, centred=True)
            weights, turn = weights / slopes, np.eye(len(slopes))
        else:
            solved, Theta = conic_design.spectral(task, seen, centred=True, earlier=solved)
            weights, turn = np.linalg.eigh(Theta / np.outer(root, root))
        U, weights = U @ turn, np.maximum(weights, 1e-14 * weights.max() + 1e-150)
        yield (candidate := _with_quantile(task, solved, U, weights))
        slopes = np.sqrt(_tangent(weights, candidate.quantile) * candidate.quantile / weights.sum())


def _with_quantile(task: Task, solved: Solved, U: Array, weights: Array) -> Candidate:
    problem, H = task.problem, U * np.sqrt(weights)
    tail = (1 - AUXILIARY) * problem.epsilon
    joint, proof = noise_ball(problem, H, tail, COARSE)
    if "floor" in proof:  # Ruben's quantile is exact
        return Candidate(solved, U, weights, joint, None)
    directions = Directions(problem, U)
    shares = conic_design.reallocated(directions, weights, directions.even)
    apart = float(weights @ directions.thresholds(shares, True) ** 2)
    return Candidate(solved, U, weights, min(joint, apart), shares if apart < joint else None)


def _tangent(weights: Array, quantile: float) -> Array:
    """About the derivatives of q: the mean squares of the noise, tilted until ξᵀΘξ is q."""
    theta = weights / weights.max()
    if not 1.001 < (ratio := quantile / weights.sum()) < 1e6:
        return np.full(len(theta), ratio)
    a = brentq(lambda a: theta @ (1 / (1 - a * theta) - ratio), 0, 1 - 1e-7 / theta.sum())
    return np.asarray(1 / (1 - a * theta))


def argument(solved: Solved, roots: Array) -> RiskProof:
    """The central argument, with the given root for each column of H."""
    return {"central": solved.proof(free_centre=True) | {"roots": roots}}


def proved(task: Task, candidate: Candidate) -> Contrast:
    """The contrast of a candidate, with its certificate."""
    problem, (solved, U, weights, quantile, shares) = task.problem, candidate
    if shares is not None:
        directions, joint = Directions(problem, U), None
        t = directions.thresholds(shares, True)
        roots = np.sqrt(weights) * t
    else:
        auxiliary = auxiliary_directions(problem) if task.tighten else U[:, :0]
        directions, H = Directions(problem, auxiliary), U * np.sqrt(weights)
        t = directions.thresholds(AUXILIARY * directions.even, True)
        tail = (1 - AUXILIARY if task.tighten else 1 - 1e-9) * problem.epsilon
        quantile, proof = noise_ball(problem, H, tail)
        joint = H / np.sqrt(quantile), proof
        roots = np.r_[np.full(len(weights), np.sqrt(quantile)), np.zeros(len(t))]
    certificate = directions.proved(t, argument(solved, roots), joint)
    return Contrast(certificate, solved.value_with(quantile), solved.solution, solved.left_out)
