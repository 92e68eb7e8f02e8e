"""The points of a set that lie near given data, in the 2-norm of a linear map of any size."""

from typing import NamedTuple, cast

import numpy as np

from compat.arrays import Array
from compat.checker.proofs import SupportProof
from compat.conic import Program, Rows, stack
from compat.linear_maps import LinearMap
from compat.sets.base import ConvexSet
from compat.sets.geometry.membership import Membership, map_arrays
from compat.sets.geometry.scaling import Scaling
from compat.solvers.first_order import GAP, VectorSolver, outside_cones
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
    program = Program()
    x, perturbations = Membership(program).point(X, scaling)
    step, shift = x - scaling.centre, program.parameter(W.shape[0])
    seen = outside_cones(program, (step.mapped(W) + shift) / radius)
    program.add(Rows("second_order", stack([1.0, seen]), len(seen) + 1))
    costs = [(step * -b).sum() for b in B]
    solver = VectorSolver(program)
    answers = solver.minimise_each(costs, gap=GAP, rough=True, timed=timed, n_jobs=n_jobs)
    duals = np.array([answer.duals for answer in answers])
    return Extremes(
        [answer.status for answer in answers],
        np.array([x.at(answer.values) for answer in answers]),
        duals[:, shift.column],
        cast(SupportProof, map_arrays(lambda p: duals[:, p.column], perturbations)),
    )


def best_fit(
    X: ConvexSet, scaling: Scaling, W: LinearMap, data: Array, *, gap: float = GAP / 10
) -> tuple[Array, float]:
    """A point of X with about the least ‖W x − data‖², and a lower bound on that least value.

    A first-order solve starts from the centre of the scaling. At the deadline its point obeys the
    bounds on single coordinates, and the other constraints only roughly.
    """
    program = Program()
    x, _ = Membership(program).point(X, scaling)
    residuals = x.mapped(W) - data
    answer = VectorSolver(program).least_squares(residuals, gap=gap)
    return x.at(answer.values), max(2 * answer.floor, 0.0)
