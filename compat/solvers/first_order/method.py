"""When to restart the iteration, when to factor its metric, and when to stop.

The gap lies between the dual bound and the primal value, less twice what the violations can have
gained at the present prices. It is an estimate, and no claim rests on it. A point that must be
feasible is sought in sets that are shrunk by the gap, and accepted once it lies in the true ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from compat.arrays import Array, Mask
from compat.solvers.deadlines import deadline
from compat.solvers.first_order.factored import FactoredIteration
from compat.solvers.first_order.forecast import AFFORDABLE, Forecast
from compat.solvers.first_order.iteration import NEGLIGIBLE, Iteration
from compat.solvers.first_order.repair import Repaired, as_they_are
from compat.solvers.first_order.saddle import Saddle
from compat.solvers.first_order.shapes import Squares, lengths
from compat.solvers.vector_programs import Status

#: The steps between two looks at the gap.
CHECK = 20
#: The steps towards a feasible point that are taken whatever the time: no rule can stand in for it.
FEWEST = 60
#: A restart comes once this share of all the steps has passed since the last one.
RESTART = 0.25
#: The fewest steps before a factored iteration, and the most steps of that.
PATIENCE, FACTORED_STEPS = 1000, 3000
#: Variables are of order 1, so past this size they have diverged.
DIVERGED = 1e9
#: A program is called infeasible if it has no point within so many times the variables' size.
FAR = 1e6
#: Where only the bound matters, a shape that leaves each entry less room than this is as good as an
#: equality, once its dual has stopped growing. Its violation is then measured against this room.
THIN = 0.01


@dataclass(frozen=True)
class Goal:
    """When an objective is done: at a relative `gap`, and a relative `violation` of the shapes.

    The gap is a share of the gain over the start, or of the price of the shapes if that is more,
    and at least of `least`.
    The method works with shapes that lack a `margin` of their width, to reach the inside sooner.
    With a `forecast`, it turns to factorisations once it has spent as long as they would take.
    """

    gap: float
    violation: float
    steps: int
    least: float = 0.0
    margin: float = 0.0
    forecast: Forecast | None = None
    repair: Callable[[Saddle, list[Array], Array, Array], Repaired] = as_they_are

    def factors_after(self, steps: int) -> bool:
        """Whether it is time for that, and there is time. No forecast can tell in advance how
        ill-conditioned a program is."""
        if steps < PATIENCE or self.forecast is None or not (left := deadline().left):
            return False
        spent = np.inf if steps >= self.steps else steps * self.forecast.step
        return self.forecast.factored < min(spent, left, AFFORDABLE)


class Result(NamedTuple):
    status: Status
    x: Array
    duals: list[Array]
    violation: float
    steps: int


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
    saddle: Saddle, state: Iteration, start: Array, goal: Goal, steps: int
) -> tuple[list[Status], Array]:
    """The status of each objective at the latest point, and the violation of the true shapes."""
    (x, *duals), c = state.found, state.c
    pull = saddle.pull(duals, x)
    state.record(goal.repair(state.saddle, duals, c - pull, x))
    value = np.vecdot(c, x, dtype=float)
    gain = np.maximum(value - c @ start, goal.least)
    price, violation = np.zeros((2, len(c)))
    is_idle = ~c.any(axis=1) & (not goal.least)  # any point will do
    for block, y, sigma in zip(saddle.blocks, duals, state.sigma.T, strict=False):
        w = block.operator.forward(x) + block.offset
        value -= 2 * block.shape.excess(w, y)  # twice, as y may yet grow
        price += block.shape.price(y)
        # A step moves y by about σ times the violation.
        is_settled = is_idle | (2 * steps * sigma * lengths(block.shape.beyond(w)) < lengths(y))
        room = np.where(is_settled & (not goal.margin), THIN, 0)[:, None]
        violation = np.maximum(violation, block.shape.violation(w, room))
    allowed = goal.gap * np.maximum(gain, price) + NEGLIGIBLE * np.abs(c).sum(axis=1)
    is_solved = (is_idle | (state.bound - value <= allowed)) & (violation <= goal.violation)
    is_empty = (violation > goal.violation) & _refutes(saddle, x, duals, pull)
    cases = [is_solved, is_empty, ~(np.abs(x).max(axis=1) < DIVERGED)]
    return np.select(cases, ["solved", "infeasible", "unbounded"], "inaccurate").tolist(), violation


def maximise(saddle: Saddle, c: Array, start: Array, goal: Goal) -> list[Result]:
    """The result for each row of c. At the deadline it is the point that has been reached."""
    state = Iteration(saddle.shrunk(goal.margin), c, start)
    results = _run(saddle, state, start, goal)
    unfinished = [k for k, result in enumerate(results) if result.status == "inaccurate"]
    for row, k in enumerate(unfinished):
        if goal.factors_after(results[k].steps):
            further = replace(goal, steps=FACTORED_STEPS, forecast=None)
            [results[k]] = _run(saddle, FactoredIteration(state, row), start, further)
    return results


def _run(saddle: Saddle, state: Iteration, start: Array, goal: Goal) -> list[Result]:
    """The result for each objective. The state keeps those that are left unfinished."""
    results: dict[int, Result] = {}
    pending, limit = np.arange(len(state.c)), deadline()
    fewest = FEWEST if goal.margin else 0
    for step in count(1):
        state.step()
        is_last = step >= goal.steps or (step >= fewest and limit.is_up) or goal.factors_after(step)
        if step % CHECK and not (is_last or (step == 1 and not state.c.any())):
            continue
        statuses, violations = _verdicts(saddle, state, start, goal, step)
        is_done = np.array(statuses) != "inaccurate"
        for k in np.flatnonzero(is_done | is_last):
            x, *duals = (part[k].astype(float) for part in (state.found[0], *state.best))
            results[pending[k]] = Result(statuses[k], x, duals, float(violations[k]), step)
        if is_done.all():
            break
        if state.age >= max(RESTART * step, CHECK) and not is_last:
            state.restart()
        if is_done.any():
            state.keep(~is_done)
            pending = pending[~is_done]
        if is_last:
            break
    return [results[k] for k in range(len(results))]
