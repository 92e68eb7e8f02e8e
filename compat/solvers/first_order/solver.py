"""The first-order solver, as its callers see it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from compat.arrays import Array
from compat.conic import Affine, Program
from compat.conic.linalg import nonzero
from compat.solvers.deadlines import deadline
from compat.solvers.first_order.forecast import Forecast, seconds_for_rows
from compat.solvers.first_order.form import Form, Instance
from compat.solvers.first_order.method import Goal, maximise
from compat.solvers.first_order.operators import LANES
from compat.solvers.first_order.repair import Repair, as_they_are, stretched
from compat.solvers.first_order.saddle import Saddle
from compat.solvers.parallel import count_workers, parallel_map
from compat.solvers.vector_programs import FEASIBLE, Answer

#: The relative gap at which a solve stops, unless another is asked for.
GAP = 0.01
#: The same for the queries of a set, whose answers go to the user as they are.
FINE = 1e-4
#: The same for a bound on a total, which only serves to repair others.
ROUGH = 0.2
#: The most steps of one solve.
STEPS = 20_000
#: A block of objectives holds about so many numbers, which keeps it in the processor's cache.
BLOCK = 2**17
#: The share of an objective that is left over with the harmless sign, where a side is open. It
#: absorbs the checker's rounding.
SLIVER = 1e-8


class FirstOrder:
    """A program without matrix inequalities, ready for many objectives."""

    def __init__(self, program: Program) -> None:
        self.form, self.free = Form(program), program.free
        self.for_rows = seconds_for_rows(program)

    def minimise_each(
        self,
        costs: Sequence[Affine],
        fixed: Mapping[Affine, Array] | None = None,
        squares: Affine | None = None,
        *,
        gap: float = GAP,
        inside: bool = False,
        steps: int = STEPS,
        n_jobs: int | None = None,
    ) -> list[Answer]:
        """Minimise each cost + ‖squares‖²/2, with the parameters in `fixed` at the given values.

        The duals are always fit for the checker. The point may violate a constraint by about the
        `gap`, unless it is wanted `inside`. The gap is a share of the gain over a feasible point
        near v = 0; with squares, of their value or of 1.
        """
        values = np.zeros(len(self.free))
        for parameter, value in (fixed or {}).items():
            values[parameter.column] = value
        instance = Instance(self.form, values, squares)
        saddle, empty = instance.saddle, Answer("infeasible", values, 0 * values, np.inf)
        if instance.clash > FEASIBLE:
            return [empty] * len(costs)
        start = saddle.domain.project(np.zeros((1, len(saddle.domain.lower))))[0]
        matrices = [self.form.scalars.K, *(block.operator.matrix for block in saddle.blocks)]
        goal = Goal(gap, 2 * gap, steps, forecast=Forecast(self.for_rows, matrices))
        if inside:  # a second solve removes the last violation, which squares may feel strongly
            violation = max(gap if squares is None else gap**2, FEASIBLE / 2)
            goal = replace(goal, violation=violation, margin=gap)
        if squares is not None:
            goal = replace(goal, least=1 / instance.unit)
        elif any(cost.coefficient.any() for cost in costs):
            # The gain is measured from a feasible point, and one search for it serves all.
            rough = Goal(gap, GAP, steps, forecast=goal.forecast)
            [first] = maximise(saddle, np.zeros((1, len(start))), start, rough)
            if first.status == "infeasible":
                return [empty] * len(costs)
            start = first.x
            goal = replace(goal, repair=_repair(saddle, start, steps // 4) or as_they_are)
        size = len(saddle.domain.lower) + sum(len(block.offset) for block in saddle.blocks)
        width = LANES * max(BLOCK // (LANES * size), 1)
        if deadline().left < np.inf:  # no objective may wait while others use up the time
            width = -(-len(costs) // count_workers(n_jobs)) or 1
        blocks = [costs[k : k + width] for k in range(0, len(costs), width)]
        solved = parallel_map(partial(_answers, instance, start, goal), blocks, n_jobs, "Solving")
        return [answer for block in solved for answer in block]


def _repair(saddle: Saddle, start: Array, steps: int) -> Repair | None:
    """That from a rough bound on the sum of the coordinates that are open on one side."""
    sides = saddle.open_sides
    if not sides.any():
        return None
    [result] = maximise(saddle, sides[None], start, Goal(ROUGH, ROUGH, steps, repair=stretched))
    pull = saddle.pull([y[None] for y in result.duals], sides[None])[0]
    return Repair(saddle, result.duals, pull) if (pull * sides > 0)[sides != 0].all() else None


def _answers(instance: Instance, start: Array, goal: Goal, costs: Sequence[Affine]) -> list[Answer]:
    scalars, saddle = instance.form.scalars, instance.saddle
    gradients = np.array([cost.gradient(scalars.K.shape[0]) for cost in costs])
    c = -gradients @ scalars.K
    is_quadratic = len(instance.curved) > len(instance.form.curved)
    units = np.full(len(c), instance.unit) if is_quadratic else nonzero(np.abs(c).max(axis=1))
    c = np.ascontiguousarray(c / units[:, None])
    with np.errstate(over="ignore", invalid="ignore"):
        results = maximise(saddle, c, start, goal)
    answers = []
    for k, result in enumerate(results):
        duals, aim = [y[None] for y in result.duals], c[k, None] + SLIVER * saddle.open_sides
        duals, [remainder], [bound], _ = goal.repair(
            saddle, duals, aim - saddle.pull(duals, aim), result.x[None]
        )
        derivatives = units[k] * instance.derivatives([y[0] for y in duals], remainder)
        derivatives += (gradients[k] @ scalars.P)[:-1]
        floor = costs[k].at(instance.values(0 * result.x))[0] - units[k] * bound
        if (
            goal.margin
            and result.status in ("solved", "inaccurate")
            and result.violation > FEASIBLE
        ):
            inside = replace(goal, violation=FEASIBLE / 2, least=0.0)
            [moved] = maximise(saddle.constraints, 0 * c[:1], result.x, inside)
            status = result.status if moved.status == "solved" else moved.status
            result = result._replace(status=status, x=moved.x, violation=moved.violation)
        x = saddle.domain.project(result.x[None].copy())[0]
        floor = -np.inf if result.status == "unbounded" else floor
        feasible = result.violation <= FEASIBLE
        answers.append(Answer(result.status, instance.values(x), derivatives, floor, feasible))
    return answers
