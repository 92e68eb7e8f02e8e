"""The points of a set that lie near given data, in the 2-norm of a linear map of any size."""

from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.checker.proofs import SupportProof
from compat.conic import Rows, stack
from compat.linear_maps import LinearMap
from compat.sets.base import ConvexSet
from compat.sets.geometry.queries import PointProgram
from compat.sets.geometry.scaling import Scaling
from compat.solvers.first_order import GAP, outside_cones
from compat.solvers.vector_programs import Status


class Extremes(NamedTuple):
    """For each objective b: a solver's verdict, its maximiser, the multiplier g of the constraint
    on W x, and the proof of the support function of the set at b − Wᵀg. All are only hints."""

    statuses: list[Status]
    points: Array
    multipliers: Array
    support: SupportProof


def extremes(
    X: ConvexSet,
    scaling: Scaling,
    W: LinearMap,
    radius: float,
    B: Array,
    *,
    timed: bool = False,
    n_jobs: int | None = None,
) -> Extremes:
    """Maximise each row of B over the x in X with ‖W(x − scaling.centre)‖₂ ≤ radius.

    The gap is a share of the gain over the centre. A `timed` solve obeys the deadline.
    """
    points = PointProgram(X, scaling)
    program = points.model.program
    step, shift = points.x - scaling.centre, program.parameter(W.shape[0])
    seen = outside_cones(program, (step.mapped(W) + shift) / radius)
    program.add(Rows("second_order", stack([1.0, seen]), len(seen) + 1))
    gains = [(step * b).sum() for b in B]
    _, answers = points.maximise(gains, True, timed, gap=GAP, n_jobs=n_jobs)
    statuses, duals = [a.status for a in answers], [a.duals[shift.column] for a in answers]
    return Extremes(statuses, points.points(answers), np.array(duals), points.proof(answers))


def best_fit(
    X: ConvexSet, scaling: Scaling, W: LinearMap, data: Array, *, gap: float = GAP / 10
) -> tuple[Array, float]:
    """A point of X with about the least ‖W x − data‖², and a lower bound on that least value.

    A first-order solve starts from the centre of the scaling. At the deadline its point obeys the
    bounds on single coordinates, and the other constraints only roughly.
    """
    points = PointProgram(X, scaling)
    answer = points.compiled.least_squares(points.x.mapped(W) - data, gap=gap)
    return points.x.at(answer.values), max(2 * answer.floor, 0.0)
