"""The restarted Halpern iteration on the reflected primal-dual hybrid gradient step.

Each objective is a row of one block of arrays, with steps of its own, and leaves when it is done.

At a restart each shape gets a new step, from how far its dual has moved beside the primal point.
Each variable has its own step, from a diagonal bound on the Gram matrices. The arithmetic is in
single precision until rounding shows in the moves, and the duals are completed in double precision.

The gap lies between the dual bound and the primal value, less twice what the violations can have
gained at the present prices. It is an estimate, and no claim rests on it. A point that must be
feasible is sought in sets that are shrunk by the gap, and accepted once it lies in the true ones.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from compat.arrays import Array, Mask
from compat.conic.linalg import nonzero
from compat.solvers.deadlines import deadline
from compat.solvers.first_order.repair import Repaired, as_they_are
from compat.solvers.first_order.saddle import Saddle
from compat.solvers.first_order.shapes import Squares, lengths
from compat.solvers.vector_programs import Status

#: The steps between two looks at the gap.
CHECK = 20
#: A restart comes once this share of all the steps has passed since the last one.
RESTART = 0.25
#: The most by which one restart changes a step.
ADAPTATION = 10.0
#: The share of the longest stable step that is taken.
STABLE = 0.99
#: The longest step, which single precision can still multiply by.
LONGEST = 1e20
#: Variables are of order 1, so past this size they have diverged.
DIVERGED = 1e9
#: A program is called infeasible if it has no point within so many times the variables' size.
FAR = 1e6
#: Where only the bound matters, a shape that leaves each entry less room than this is as good as an
#: equality. Its violation is measured against this room.
THIN = 1e-3
#: Each variable counts as having made this share of the mean squared move. Otherwise the steps of
#: one that stands still would shrink without end.
STIRRED = 0.01
#: A gap below this share of the sum of an objective's sizes counts as none.
NEGLIGIBLE = 1e-9
#: The precision in which a solve starts. It halves the traffic with memory.
SINGLE: Any = np.float32


@dataclass(frozen=True)
class Goal:
    """When an objective is done: at a relative `gap`, and a relative `violation` of the shapes.

    The gap is a share of the gain over the start, or of the price of the shapes if that is more,
    and at least of `least`.
    The method works with shapes that lack a `margin` of their width, to reach the inside sooner.
    """

    gap: float
    violation: float
    steps: int
    least: float = 0.0
    margin: float = 0.0
    repair: Callable[[Saddle, list[Array], Array, Array], Repaired] = as_they_are


class Result(NamedTuple):
    status: Status
    x: Array
    duals: list[Array]
    violation: float
    steps: int


class Iteration:
    """The iterate (x, y), the anchor of Halpern's averages, and the steps, for some objectives."""

    def __init__(self, saddle: Saddle, c: Array, start: Array) -> None:
        self.saddle, self.age = saddle, 0
        blocks = saddle.blocks
        self.curvatures = np.reshape([b.operator.curvature for b in blocks], (-1, len(start)))
        self.c: Array = np.asarray(c, SINGLE)
        x = np.tile(start, (len(c), 1))
        self.point = [x, *(np.zeros((len(c), len(block.offset))) for block in blocks)]
        self.point = self.anchor = [part.astype(SINGLE) for part in self.point]
        # A dual variable must about balance the objective, while x moves by about 1.
        self.sigma = nonzero(lengths(c))[:, None] / nonzero(self.curvatures.max(axis=1))
        self.sigma[:, [isinstance(block.shape, Squares) for block in blocks]] = 1
        #: The least bound so far, which does not fall steadily, and its duals.
        self.bound, self.best = np.full(len(c), np.inf), self.point[1:]
        self.is_doubtful = np.ones(len(c), dtype=bool)
        self._set_steps()

    def record(self, found: Repaired) -> None:
        """Take note of the bound that the latest duals give. One that is in doubt is not kept."""
        is_taken = self.is_doubtful | (found.bound < self.bound)
        pairs = zip(self.latest[1:], self.best, strict=True)
        self.best = [np.where(is_taken[:, None], *pair) for pair in pairs]
        self.bound = np.where(is_taken, found.bound, self.bound)
        self.is_doubtful = is_taken & (found.doubt > NEGLIGIBLE * np.abs(found.bound))

    def _set_steps(self) -> None:
        """With τ·Σ σ KᵀK ⪯ 1, the reflected step moves no two points apart."""
        dtype, load = self.c.dtype, self.sigma @ self.curvatures
        load = np.maximum(load, NEGLIGIBLE * np.abs(self.c).max(axis=1, keepdims=True))
        self.tau = self.saddle.domain.rounded(STABLE / np.maximum(load, 1 / LONGEST)).astype(dtype)
        self.sigmas = [column[:, None].astype(dtype) for column in self.sigma.T]
        self.offsets = [block.offset.astype(dtype) for block in self.saddle.blocks]
        self.latest = self.point

    def step(self) -> None:
        """Make `latest` the hybrid gradient step from the iterate, and move the iterate on."""
        (x, *duals), blocks = self.point, self.saddle.blocks
        moved = self.c.copy()
        for block, y in zip(blocks, duals, strict=True):
            moved -= block.operator.backward(y)
        moved *= self.tau
        moved += x
        latest = [self.saddle.domain.project(moved)]
        reflected = [_reflected(x, moved)]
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

    def restart(self) -> None:
        """Anchor at the latest point, and balance the steps by how far each part has moved."""
        dx, *moves = (new - old for new, old in zip(self.latest, self.anchor, strict=True))
        squares = np.square(dx, dtype=float)
        squares += STIRRED * squares.mean(axis=1, keepdims=True)
        primal = np.sqrt(squares @ self.curvatures.T)
        dual = np.reshape([lengths(move.astype(float)) for move in moves], primal.shape[::-1]).T
        with np.errstate(divide="ignore", invalid="ignore"):
            change = np.nan_to_num(np.sqrt(dual / primal / self.sigma), nan=1)
        self.sigma *= np.clip(change, 1 / ADAPTATION, ADAPTATION)
        # Single precision serves until its rounding is a visible part of the move.
        blur = (
            self.age * np.finfo(SINGLE).eps * (lengths(self.latest[0]) + lengths(self.tau * self.c))
        )
        if (lengths(dx) < blur).any():
            self.c = self.c.astype(float)
        self.point = self.anchor = [part.astype(self.c.dtype) for part in self.latest]
        self.age = 0
        self._set_steps()

    def keep(self, rows: Mask) -> None:
        self.c, self.sigma, self.bound = self.c[rows], self.sigma[rows], self.bound[rows]
        self.best, self.is_doubtful = [y[rows] for y in self.best], self.is_doubtful[rows]
        self.point, self.anchor = ([p[rows] for p in parts] for parts in (self.point, self.anchor))
        self._set_steps()


def _reflected(old: Array, new: Array) -> Array:
    beyond = new - old
    beyond += new
    return beyond


def _refutes(saddle: Saddle, x: Array, duals: list[Array], pull: Array) -> Mask:
    """Whether the duals bound the objective 0 by a negative number, so that there is no point."""
    is_penalty = [isinstance(block.shape, Squares) for block in saddle.blocks]
    if any(is_penalty):
        duals = [0 * y if dropped else y for y, dropped in zip(duals, is_penalty, strict=True)]
        pull = saddle.pull(duals, x)
    inner, doubt = saddle.domain.support(-pull, np.where(abs(x) > 1, x, 1))
    cost = saddle.cost(duals)
    sizes = np.abs(cost) + np.abs(inner) + sum(np.abs(y).sum(axis=1) for y in duals)
    return np.asarray(cost + inner + FAR * doubt < -100 * np.finfo(x.dtype).eps * sizes)


def _verdicts(
    saddle: Saddle, state: Iteration, start: Array, goal: Goal
) -> tuple[list[Status], Array]:
    """The status of each objective at the latest point, and the violation of the true shapes."""
    (x, *duals), c = state.latest, state.c
    pull = saddle.pull(duals, x)
    state.record(goal.repair(state.saddle, duals, c - pull, x))
    value = np.vecdot(c, x, dtype=float)
    gain = np.maximum(value - c @ start, goal.least)
    price, violation = np.zeros((2, len(c)))
    for block, y in zip(saddle.blocks, duals, strict=True):
        w = block.operator.forward(x) + block.offset
        value -= 2 * block.shape.excess(w, y)  # twice, as y may yet grow
        if isinstance(block.shape, Squares):
            value -= block.shape.support(w)
        price += block.shape.price(y)
        violation = np.maximum(violation, block.shape.violation(w, 0.0 if goal.margin else THIN))
    allowed = goal.gap * np.maximum(gain, price) + NEGLIGIBLE * np.abs(c).sum(axis=1)
    is_idle = ~c.any(axis=1) & (not goal.least)  # any point will do
    is_solved = (is_idle | (state.bound - value <= allowed)) & (violation <= goal.violation)
    is_empty = (violation > goal.violation) & _refutes(saddle, x, duals, pull)
    cases = [is_solved, is_empty, ~(np.abs(x).max(axis=1) < DIVERGED)]
    return np.select(cases, ["solved", "infeasible", "unbounded"], "inaccurate").tolist(), violation


def maximise(saddle: Saddle, c: Array, start: Array, goal: Goal) -> list[Result]:
    """The result for each row of c. At the deadline it is the point that has been reached."""
    state, limit = Iteration(saddle.shrunk(goal.margin), c, start), deadline()
    results: dict[int, Result] = {}
    pending = np.arange(len(c))
    for step in count(1):
        state.step()
        is_last = step >= goal.steps or limit.is_up
        if step % CHECK and not (is_last or (step == 1 and not c.any())):
            continue
        statuses, violations = _verdicts(saddle, state, start, goal)
        is_done = is_last | (np.array(statuses) != "inaccurate")
        for k in np.flatnonzero(is_done):
            x, *duals = (part[k].astype(float) for part in (state.latest[0], *state.best))
            results[pending[k]] = Result(statuses[k], x, duals, float(violations[k]), step)
        if is_done.all():
            break
        if state.age >= max(RESTART * step, CHECK):
            state.restart()
        if is_done.any():
            state.keep(~is_done)
            pending = pending[~is_done]
    return [results[k] for k in range(len(c))]
