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
from compat.estimators.polyhedral.rows import best_directions, best_weights
from compat.model import Norm
from compat.proof import provable
from compat.solvers.solution import CLOSED_FORM

Widths = tuple[Array, CoordinateArgument]


class Coordinates:
    """The coordinate argument for one task."""

    def __init__(self, task: Task) -> None:
        if isinstance(task.problem.loss, Norm):
            raise InputError("the coordinate design needs an ℓr loss: pass method='conic'")
        self.task, self.problem, self.r = task, task.problem, task.problem.loss
        self.missed = 0

    @cached_property
    def enclosures(self) -> list[enclosure.Enclosure]:
        balls = enclosure.derive(self.problem)
        if self.task.enclosure is not None:
            balls.append(enclosure.prove(self.problem, *self.task.enclosure))
            if not balls[-1].radius <= 1 + 1e-6:
                message = f"the enclosure was proved only when widened {balls[-1].radius:.6g} times"
                warnings.warn(message, CompatWarning, stacklevel=2)
        return balls

    def _solved(self, multipliers: Array) -> Array:
        """A row that was not solved makes no use of the data."""
        self.missed += int(np.isnan(multipliers).any(axis=1).sum())
        return np.nan_to_num(multipliers)

    def widths(self, d: Array) -> Widths:
        """The largest d·z over X_s, for each row d, with its proof."""
        tree = provable(self.problem.signal)
        (plus, support), (minus, opposite) = tree.support(d / 2), tree.support(-d / 2)
        return np.maximum(plus + minus, 0), {"support": support, "opposite": opposite}

    def directions(self, B: Array) -> Array:
        """The g of each given row, for the share ε/ν."""
        problem, delta = self.problem, self.problem.epsilon / len(self.problem.B)
        if not is_diagonal(problem):
            return self._solved(best_directions(self.task, B, delta))
        # Each coordinate is either read off its own channel, or left to the set.
        lengths = lp_norm(problem.A, 2)
        lengths[lengths < 1e-150] = np.inf
        G = B @ (problem.A.T / lengths / lengths)
        return np.asarray(G * (self._thresholds(G) < self.widths(B)[0])[:, None])

    def design(self) -> Iterator[Contrast]:
        """One column for each row of B whose cap the data lower. To tighten, each column then
        serves every row."""
        problem, tighten = self.problem, self.task.tighten
        G = self.directions(problem.B)
        alone, biases = self.widths(problem.B)[0], self.widths(problem.B - G @ problem.A)
        useful = self._thresholds(G) + biases[0] < (1 - 1e-7) * alone
        if not useful.any():
            yield self.blind()
            return
        lengths = lp_norm(G[useful], np.inf)
        directions = Directions(self.problem, G[useful].T / lengths)
        delta = directions.even if tighten else np.full(len(lengths), problem.epsilon / len(G))
        weights = np.eye(len(G))[:, useful] * lengths
        contrast = self._bound(directions, delta, weights, biases if useful.all() else None)
        yield contrast
        if tighten and not is_diagonal(problem):
            yield self.fixed(directions, contrast.certificate._tails)

    def blind(self) -> Contrast:
        """The bound of the set alone. H keeps one column all the same, which no row uses."""
        first = Directions(self.problem, np.eye(len(self.problem.A), 1))
        return self._bound(first, first.even, np.zeros((len(self.problem.B), 1)))

    def _thresholds(self, G: Array) -> Array:
        """What the noise adds to the cap of each row of B, with its own g."""
        delta = np.full(len(G), self.problem.epsilon / len(self.problem.B))
        return Directions(self.problem, G.T).thresholds(delta, self.task.tighten)

    def caps(self, B: Array) -> Array:
        """Roughly the caps that `design` gives these rows."""
        G = self.directions(B)
        return self._thresholds(G) + self.widths(B - G @ self.problem.A)[0]

    def bound_from(self, caps: Array) -> float:
        """Roughly the bound that these caps give."""
        return 2 * min(ball.psi(caps, self.r)[0] for ball in self.enclosures)

    def fixed(self, directions: Directions, delta: Array) -> Contrast:
        """The bound of given directions, with every column serving every row."""
        t = directions.thresholds(delta, self.task.tighten)
        weights = self._solved(best_weights(self.task, directions.U / t)) / t
        return self._bound(directions, delta, weights)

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
        is_closed = is_diagonal(problem) or not weights.any()
        solution = CLOSED_FORM if is_closed else replace(CLOSED_FORM, solver="CLARABEL")
        if self.missed:
            trouble = f"{self.missed} rows of B were not solved, for lack of time or by a failure"
            solution = replace(solution, trouble=trouble)
        return Contrast(certificate, 2 * cost(t)[0], solution)
