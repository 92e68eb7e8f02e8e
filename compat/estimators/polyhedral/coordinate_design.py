"""The coordinate design: a cap ς on each entry of Bz, and then Ψ(ς) for the norm."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from compat.arrays import Array
from compat.checker.proofs import CoordinateArgument
from compat.conic import lp_norm
from compat.errors import CompatWarning, InputError
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral import enclosure
from compat.estimators.polyhedral.columns import Contrast, Directions, Task
from compat.estimators.polyhedral.families import family_of
from compat.estimators.polyhedral.rows import RowSolutions, best_weights
from compat.estimators.size import is_large
from compat.model import Norm, Problem
from compat.proof import provable
from compat.solvers.deadlines import time_limited
from compat.solvers.solution import CLOSED_FORM

Widths = tuple[Array, CoordinateArgument]


def diagonal_weights(problem: Problem, B: Array) -> Array:
    """For a diagonal problem, the g that read each row off its own channel."""
    lengths = lp_norm(problem.A, 2)
    lengths[lengths < 1e-150] = np.inf
    return np.asarray(B @ (problem.A.T / lengths / lengths))


class Coordinates:
    """The coordinate argument for one task."""

    def __init__(self, task: Task) -> None:
        if isinstance(task.problem.loss, Norm):
            raise InputError("the coordinate design needs an ℓr loss: pass method='conic'")
        self.task, self.problem, self.r = task, task.problem, task.problem.loss
        self.missed, self.is_first_order = 0, False

    @cached_property
    def enclosures(self) -> list[enclosure.Enclosure]:
        balls = enclosure.derive(self.problem)
        if self.task.enclosure is not None:
            balls.append(enclosure.prove(self.problem, *self.task.enclosure))
            if not balls[-1].radius <= 1 + 1e-6:
                message = f"the enclosure was proved only when widened {balls[-1].radius:.6g} times"
                warnings.warn(message, CompatWarning, stacklevel=2)
        return balls

    def _solved(self, solutions: RowSolutions) -> tuple[Array, CoordinateArgument | None]:
        """A row that was not solved makes no use of the data."""
        self.missed += solutions.unfinished + int(np.isnan(solutions.multipliers).any(axis=1).sum())
        self.is_first_order |= solutions.is_first_order
        return np.nan_to_num(solutions.multipliers), solutions.proof

    def widths(self, d: Array, proof: CoordinateArgument | None = None) -> Widths:
        """The largest d·z over X_s, for each row d, with its proof. A proof that is given takes the
        place of a solver, in the rows where the rules alone do not beat it."""
        tree, given = provable(self.problem.signal), proof or {}
        plus, support = tree.support(d / 2, given.get("support"))
        minus, opposite = tree.support(-d / 2, given.get("opposite"))
        return np.maximum(plus + minus, 0), {"support": support, "opposite": opposite}

    def directions(
        self, B: Array, delta: float | None = None
    ) -> tuple[Array, CoordinateArgument | None]:
        """The g of each given row, by default for the share δ = ε/ν, and any proof of the width of
        b − Aᵀg."""
        problem, delta = self.problem, delta or self.problem.epsilon / len(self.problem.B)
        if is_large(problem) or not is_diagonal(problem):
            return self._solved(family_of(self.task.problem).best_directions(self.task, B, delta))
        # Each coordinate is either read off its own channel, or left to the set.
        G = diagonal_weights(problem, B)
        return G * (self._thresholds(G) < self.widths(B)[0])[:, None], None

    def design(self) -> Iterator[Contrast]:
        """One column for each row of B whose cap the data lower. To tighten, each column then
        serves every row."""
        problem, tighten = self.problem, self.task.tighten
        G, proof = self.directions(problem.B)
        biases = self.widths(problem.B - G @ problem.A, proof)
        with time_limited(None if proof is None else 0):  # a row's own solve has weighed g = 0
            alone = self.widths(problem.B)[0]
        useful = self._thresholds(G) + biases[0] < (1 - 1e-7) * alone
        if not useful.any():
            yield self.blind()
            return
        lengths = lp_norm(G[useful], np.inf)
        directions = Directions(self.problem, G[useful].T / lengths)
        delta = directions.even if tighten else np.full(len(lengths), problem.epsilon / len(G))
        weights = np.eye(len(G))[:, useful] * lengths
        if proof is not None and not useful.all():
            biases = self.widths(problem.B - G * useful[:, None] @ problem.A, biases[1])
        is_known = proof is not None or useful.all()
        contrast = self._bound(directions, delta, weights, biases if is_known else None)
        yield contrast
        if tighten and not (is_diagonal(problem) or self.is_first_order):
            yield self.fixed(directions, contrast.certificate._tails)

    def blind(self) -> Contrast:
        """The bound of the set alone. H keeps one column all the same, which no row uses."""
        first = Directions(self.problem, np.eye(self.problem.A.shape[0], 1))
        return self._bound(first, first.even, np.zeros((len(self.problem.B), 1)))

    def _thresholds(self, G: Array) -> Array:
        """What the noise adds to the cap of each row of B, with its own g."""
        delta = np.full(len(G), self.problem.epsilon / len(self.problem.B))
        return Directions(self.problem, G.T).thresholds(delta, self.task.tighten)

    def caps(self, B: Array) -> Array:
        """Roughly the caps that `design` gives these rows."""
        G, proof = self.directions(B)
        return self._thresholds(G) + self.widths(B - G @ self.problem.A, proof)[0]

    def bound_from(self, caps: Array) -> float:
        """Roughly the bound that these caps give."""
        return 2 * min(ball.psi(caps, self.r)[0] for ball in self.enclosures)

    def fixed(self, directions: Directions, delta: Array) -> Contrast:
        """The bound of given directions, with every column serving every row."""
        t = directions.thresholds(delta, self.task.tighten)
        weights, proof = self._solved(best_weights(self.task, directions.U / t))
        missed = self.problem.B - weights / t @ (directions.U.T @ self.problem.A)
        return self._bound(directions, delta, weights / t, self.widths(missed, proof))

    def _bound(
        self, directions: Directions, delta: Array, weights: Array, biases: Widths | None = None
    ) -> Contrast:
        """The contrast in which row ℓ of B is estimated by (U·weights_ℓ)ᵀω. The `biases` are the
        widths of what that misses of B, if they are known."""
        problem, tighten, sizes = self.problem, self.task.tighten, np.abs(weights)
        widths, argument = biases or self.widths(problem.B - weights @ (directions.U.T @ problem.A))
        t = directions.thresholds(delta, tighten)
        ball = min(self.enclosures, key=lambda ball: ball.psi(widths + sizes @ t, self.r)[0])

        def cost(t: Array) -> tuple[float, Array]:
            caps = widths + sizes @ t
            value, slopes, _ = ball.psi(caps, self.r)
            return value, slopes / np.where(caps > 0, caps, 1) @ sizes * t

        if tighten and directions.count:
            delta = directions.allocate(cost, delta, min(self.r, enclosure.STEEPEST))
            t = directions.thresholds(delta, True)
        argument |= {"weights": weights * t} | ball.proof(widths + sizes @ t, self.r)
        certificate = directions.proved(t, {"coordinate": argument})
        solution = CLOSED_FORM
        if self.is_first_order:
            solution = replace(solution, solver="first-order")
        elif weights.any() and (is_large(problem) or not is_diagonal(problem)):
            solution = replace(solution, solver="CLARABEL")
        if self.missed:
            trouble = f"{self.missed} rows of B were not solved, for lack of time or by a failure"
            solution = replace(solution, trouble=trouble)
        return Contrast(certificate, 2 * cost(t)[0], solution)
