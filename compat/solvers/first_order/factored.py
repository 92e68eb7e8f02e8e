"""The same iteration for an ill-conditioned problem, as with precise data or second differences.

The primal step solves with Σ KᵀσK itself, and not with a diagonal bound on it, which makes the
method that of alternating directions. No projection on the domain suits that metric, so the
domain's constraints become blocks like the others.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from compat.arrays import Array
from compat.solvers.first_order.iteration import NEGLIGIBLE, STABLE, Iteration
from compat.solvers.first_order.operators import dense_rows
from compat.solvers.first_order.shapes import Slabs, Squares, lengths

#: At a restart, the step of a slab grows by this factor if it binds, and otherwise shrinks by it.
#: It stays within the second factor of its block's step.
EMPHASIS, SPREAD = 3.0, 100.0


class FactoredIteration(Iteration):
    """It goes on with one objective of another iteration."""

    def __init__(self, state: Iteration, row: int) -> None:
        self.saddle, self.age, count = state.saddle, 0, len(state.blocks)
        self.blocks = state.blocks + state.saddle.domain.as_blocks()
        self.c, self.bound = state.c[[row]].astype(float), state.bound[[row]]
        self.best, self.is_doubtful = [y[[row]] for y in state.best], state.is_doubtful[[row]]
        self.point = [part[[row]].astype(float) for part in state.latest]
        self.point += [np.zeros((1, len(block.offset))) for block in self.blocks[count:]]
        self.anchor = self.point
        self.sigma = np.full((1, len(self.blocks)), np.median(1 / state.tau[row]), float)
        is_awake = [y.any() for y in self.point[1 : 1 + count]]  # or its step has dwindled
        self.sigma[0, np.flatnonzero(is_awake)] = state.sigma[row, is_awake]
        #: The factor on the step of each row.
        self.weights = [np.ones(1) for _ in self.blocks]
        self._set_steps()

    @property
    def found(self) -> list[Array]:
        x, *duals = self.latest[: 1 + len(self.saddle.blocks)]
        return [self.saddle.domain.project(x.copy()), *duals]

    def _set_steps(self) -> None:
        """Dense rows stay out of the factorisation, and enter by Woodbury's identity."""
        self.sigmas, rows = [], []
        for block, sigma, weights in zip(self.blocks, self.sigma[0], self.weights, strict=True):
            steps = block.shape.weights if isinstance(block.shape, Squares) else sigma * weights
            self.sigmas.append(steps[None])
            rows.append(block.operator.matrix * np.sqrt(steps[:, None] / STABLE))
        K = sp.vstack(rows, format="csr")
        inner, border = K[~dense_rows(K)], K[dense_rows(K)].toarray()
        floor = sp.diags_array(NEGLIGIBLE * self._floored(K.power(2).sum(axis=0)[None])[0])
        gram = sp.csc_array(inner.T @ inner + floor)
        self._factors = splu(gram, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        solved = self._factors.solve(border.T)
        self._border = np.linalg.solve(np.eye(len(border)) + border @ solved, solved.T), border
        self.offsets, self.latest = [block.offset for block in self.blocks], self.point

    def _advanced(self, x: Array, gradient: Array) -> Array:
        step, (left, right) = self._factors.solve(gradient[0]), self._border
        return np.asarray(x + step - (right @ step) @ left)

    def _distances(self, dx: Array, moves: list[Array]) -> tuple[Array, Array]:
        roots = list(map(np.sqrt, self.weights))
        primal = [b.operator.forward(dx) * root for b, root in zip(self.blocks, roots, strict=True)]
        dual = [move / root for move, root in zip(moves, roots, strict=True)]
        return np.hstack(list(map(lengths, primal))), np.hstack(list(map(lengths, dual)))

    def _adapt(self, dx: Array) -> None:
        for k, (block, [y]) in enumerate(zip(self.blocks, self.latest[1:], strict=True)):
            if isinstance(block.shape, Slabs):
                weights = self.weights[k] * np.where(y == 0, 1 / EMPHASIS, EMPHASIS)
                self.weights[k] = np.clip(weights, 1 / SPREAD, SPREAD)
