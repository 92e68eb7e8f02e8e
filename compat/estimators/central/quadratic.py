"""The paper's semidefinite program, read as a radius: compile, solve, extract H, prove.

If (x − c)ᵀW(x − c) ≤ τ on X, ξᵀΘξ ≤ q with probability 1 − ε, and W + AᵀΘA dominates the loss,
then the risk of the centre is at most √(τ + q). The program takes a linear cost in place of q.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from compat.arrays import Array
from compat.checker.proofs import RiskProof
from compat.estimators.central.noise_ball import COARSE, noise_ball
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral import conic_design
from compat.estimators.polyhedral.columns import Contrast, Task
from compat.estimators.polyhedral.spare import spare_directions
from compat.model import SubGaussian
from compat.proof.relaxation import Solved

#: The share of ε for the spare columns. It adds about 0.2% to the bound.
SPARE = 0.03
#: The cost is a stand-in for q, so a smaller gap would buy nothing; past so many unknowns,
#: nothing that is worth its time.
GAP, LARGE, LARGE_GAP = 1e-5, 200, 1e-3
#: The first guess at q/tr Θ, which for Gaussian noise lies between 1 and 4 at the usual ε.
GUESS = 2.5
#: With a guess that is right to this factor, a second solve gains about 1%, which is not worth
#: more than so many seconds.
FAIR, SLOW = 2.0, 1.5


class Candidate(NamedTuple):
    """A solve, with Θ = U Diag(weights) Uᵀ. The `shares` of ε are there if the columns of U are
    better tested one by one."""

    found: Solved
    U: Array
    weights: Array
    quantile: float
    shares: Array | None

    @property
    def bound(self) -> float:
        return self.found.value_with(self.quantile)


def channels(task: Task) -> Array:
    """Columns u, as few as see all of x, whose uᵀξ have a covariance of at most I."""
    problem, noise, A = task.problem, task.problem.noise, task.problem.A
    if isinstance(noise, SubGaussian):
        Q = np.eye(len(A)) if is_diagonal(problem) else conic_design.white_basis(noise, A)[0]
        return noise.whitened(Q, transpose=True)
    spread = noise.spread(task.largest_means(), 0.1)[:, None]
    return np.asarray(
        (np.linalg.qr(A / spread)[0] if len(A) > A.shape[1] else np.eye(len(A))) / spread
    )


def candidates(task: Task) -> list[Candidate]:
    """Solve for tr Θ, and then for a cost that leans halfway towards the tangent of q."""
    problem, diagonal, found = task.problem, is_diagonal(task.problem), []
    gap = GAP if diagonal or problem.signal.dim <= LARGE else min(LARGE_GAP, task.options.rough)
    options = replace(task.options, tolerance=max(task.options.tolerance, gap, GAP))
    task, U = replace(task, options=options), channels(task)
    prices = np.full(U.shape[1], GUESS)
    for _ in range(2 if task.tighten else 1):
        root = np.sqrt(prices)
        seen = (U / root).T @ problem.A
        if diagonal:
            solved, weights = conic_design.columnwise(task, seen, True, centred=True)
            weights, turn = weights / prices, np.eye(len(prices))
        else:
            solved, Theta = conic_design.spectral(task, seen, centred=True)
            weights, turn = np.linalg.eigh(Theta / np.outer(root, root))
        U, weights = U @ turn, np.maximum(weights, 1e-14 * weights.max() + 1e-150)
        found.append(_priced(task, solved, U, weights))
        is_fair = 1 / FAIR < found[-1].quantile / (GUESS * weights.sum()) < FAIR
        if not task.has_time or (is_fair and solved.solution.seconds > SLOW):
            break
        prices = np.sqrt(_tangent(weights, found[-1].quantile) * found[-1].quantile / weights.sum())
    return found


def _priced(task: Task, solved: Solved, U: Array, weights: Array) -> Candidate:
    problem, H = task.problem, U * np.sqrt(weights)
    tail = (1 - SPARE) * problem.epsilon
    joint = noise_ball(problem, H, tail, COARSE).quantile
    if problem.noise.kind == "gaussian":  # its joint quantile is exact
        return Candidate(solved, U, weights, joint, None)
    directions = task.directions(U)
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


def argument(found: Solved, roots: Array) -> RiskProof:
    """The central argument, with the given root for each column of H."""
    return {"central": found.proof(free_centre=True) | {"roots": roots}}


def proved(task: Task, candidate: Candidate) -> Contrast:
    """The contrast of a candidate, with its certificate."""
    problem, (found, U, weights, quantile, shares) = task.problem, candidate
    if shares is not None:
        directions, joint = task.directions(U), None
        t = directions.thresholds(shares, True)
        roots = np.sqrt(weights) * t
    else:
        spare = spare_directions(problem) if task.tighten else U[:, :0]
        directions, H = task.directions(spare), U * np.sqrt(weights)
        t = directions.thresholds(SPARE * directions.even, True)
        tail = (1 - SPARE if task.tighten else 1 - 1e-9) * problem.epsilon
        quantile, proof = noise_ball(problem, H, tail)
        joint = H / np.sqrt(quantile), proof
        roots = np.r_[np.full(len(weights), np.sqrt(quantile)), np.zeros(len(t))]
    certificate = directions.proved(t, argument(found, roots), joint)
    return Contrast(certificate, found.value_with(quantile), found.solution)


def design(task: Task) -> Contrast:
    return proved(task, min(candidates(task), key=lambda candidate: candidate.bound))
