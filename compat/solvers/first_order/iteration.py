"""The restarted Halpern iteration on the reflected primal-dual hybrid gradient step.

Each objective is a row of one block of arrays, with steps of its own, and leaves when it is done.

At a restart each shape gets a new step, from how far its dual has moved beside the primal point.
Each variable has its own step, from a diagonal bound on the Gram matrices. The arithmetic is in
single precision until rounding shows in the moves, and the duals are completed in double precision.
"""

from typing import Any

import numpy as np

from compat.arrays import Array, Mask
from compat.conic.linalg import nonzero
from compat.solvers.first_order.repair import Repaired
from compat.solvers.first_order.saddle import Saddle
from compat.solvers.first_order.shapes import Squares, lengths

#: The most by which one restart changes a step.
ADAPTATION = 10.0
#: The share of the longest stable step that is taken.
STABLE = 0.99
#: The longest step, which single precision can still multiply by.
LONGEST = 1e20
#: Each variable counts as having made this share of the mean squared move. Otherwise the steps of
#: one that stands still would shrink without end. So would that of a shape that does not bind. It
#: keeps this share of the load, to be ready when it does.
STIRRED = 0.01
#: A gap below this share of the sum of an objective's sizes counts as none.
NEGLIGIBLE = 1e-9
#: The precision in which a solve starts. It halves the traffic with memory.
SINGLE: Any = np.float32


class Iteration:
    """The iterate (x, y), the anchor of Halpern's averages, and the steps, for some objectives."""

    def __init__(self, saddle: Saddle, c: Array, start: Array) -> None:
        self.saddle, self.age = saddle, 0
        self.blocks = blocks = saddle.blocks
        self.curvatures = np.reshape([b.operator.curvature for b in blocks], (-1, len(start)))
        self.c: Array = np.asarray(c, SINGLE)
        x = np.tile(start, (len(c), 1))
        self.point = [x, *(np.zeros((len(c), len(block.offset))) for block in blocks)]
        self.point = self.anchor = [part.astype(SINGLE) for part in self.point]
        # A dual variable must about balance the objective, while x moves by about 1.
        self.sigma = nonzero(lengths(c))[:, None] / nonzero(self.curvatures.max(axis=1))
        for k, block in enumerate(blocks):
            if isinstance(block.shape, Squares):
                self.sigma[:, k] = np.exp(np.log(block.shape.weights).mean())
        #: The least bound so far, which does not fall steadily, and its duals.
        self.bound, self.best = np.full(len(c), np.inf), self.point[1:]
        self.is_doubtful = np.ones(len(c), dtype=bool)
        self._set_steps()

    @property
    def found(self) -> list[Array]:
        """The latest point of the domain, and the dual of each block of the saddle."""
        return self.latest

    def record(self, found: Repaired) -> None:
        """Take note of the bound that the latest duals give. One that is in doubt is not kept."""
        is_taken = self.is_doubtful | (found.bound < self.bound)
        pairs = zip(self.found[1:], self.best, strict=True)
        self.best = [np.where(is_taken[:, None], *pair) for pair in pairs]
        self.bound = np.where(is_taken, found.bound, self.bound)
        self.is_doubtful = is_taken & (found.doubt > NEGLIGIBLE * np.abs(found.bound))

    def _floored(self, load: Array) -> Array:
        least = np.maximum(NEGLIGIBLE * np.abs(self.c).max(axis=1, keepdims=True), 1 / LONGEST)
        return np.asarray(np.maximum(load, least))

    def _set_steps(self) -> None:
        """With τ·Σ σ KᵀK ⪯ 1, the reflected step moves no two points apart."""
        dtype, load = self.c.dtype, self._floored(self.sigma @ self.curvatures)
        self.tau = self.saddle.domain.rounded(STABLE / load).astype(dtype)
        self.sigmas = [column[:, None].astype(dtype) for column in self.sigma.T]
        self.offsets = [block.offset.astype(dtype) for block in self.blocks]
        self.latest = self.point

    def step(self) -> None:
        """Make `latest` the hybrid gradient step from the iterate, and move the iterate on."""
        (x, *duals), blocks = self.point, self.blocks
        moved = self.c.copy()
        for block, y in zip(blocks, duals, strict=True):
            moved -= block.operator.backward(y)
        latest = [self._advanced(x, moved)]
        reflected = [_reflected(x, latest[0])]
        for k, (block, y) in enumerate(zip(blocks, duals, strict=True)):
            u = block.operator.forward(reflected[0])
            u += self.offsets[k]
            u *= self.sigmas[k]
            u += y
            latest.append(block.shape.outside(u, self.sigmas[k], self.latest[k + 1]))
            reflected.append(_reflected(y, latest[-1]))
        self.age += 1
        for part, anchor in zip(reflected, self.anchor, strict=True):
            part -= anchor
            part *= self.age / (self.age + 1)
            part += anchor
        self.point, self.latest = reflected, latest

    def _advanced(self, x: Array, gradient: Array) -> Array:
        gradient *= self.tau
        gradient += x
        return self.saddle.domain.project(gradient)

    def restart(self) -> None:
        """Anchor at the latest point, and balance the steps by how far each part has moved."""
        dx, *moves = (new - old for new, old in zip(self.latest, self.anchor, strict=True))
        primal, dual = self._distances(dx, moves)
        with np.errstate(divide="ignore", invalid="ignore"):
            change = np.nan_to_num(np.sqrt(dual / primal / self.sigma), nan=1)
        self.sigma *= np.clip(change, 1 / ADAPTATION, ADAPTATION)
        self._adapt(dx)
        self.point = self.anchor = [part.astype(self.c.dtype) for part in self.latest]
        self.age = 0
        self._set_steps()

    def _distances(self, dx: Array, moves: list[Array]) -> tuple[Array, Array]:
        """How far x has moved, as each block sees it, and how far that block's dual has."""
        squares = np.square(dx, dtype=float)
        squares += STIRRED * squares.mean(axis=1, keepdims=True)
        primal = np.sqrt(squares @ self.curvatures.T)
        dual = np.reshape([lengths(move.astype(float)) for move in moves], primal.shape[::-1]).T
        loads = self.sigma * primal**2
        is_light = loads < STIRRED * loads.sum(axis=1, keepdims=True)
        return primal, np.where(is_light & (dual == 0), self.sigma * primal, dual)

    def _adapt(self, dx: Array) -> None:
        """Single precision serves until its rounding is a visible part of the move."""
        sizes = lengths(self.latest[0]) + lengths(self.tau * self.c)
        if (lengths(dx) < self.age * np.finfo(SINGLE).eps * sizes).any():
            self.c = self.c.astype(float)

    def keep(self, rows: Mask) -> None:
        self.c, self.sigma, self.bound = self.c[rows], self.sigma[rows], self.bound[rows]
        self.best, self.is_doubtful = [y[rows] for y in self.best], self.is_doubtful[rows]
        self.point, self.anchor = ([p[rows] for p in parts] for parts in (self.point, self.anchor))
        self._set_steps()


def _reflected(old: Array, new: Array) -> Array:
    beyond = new - old
    beyond += new
    return beyond
