"""Least squares and linear programs over a box, by active-set methods.

Most signal sets of a fit are boxes, as with x ≥ 0. These methods are several times faster on them
than an interior-point method, and they do not mind columns that the data hardly see.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from compat.arrays import Array
from compat.conic.linalg import flushed, nonzero
from compat.solvers.deadlines import deadline
from compat.solvers.solution import Status

#: An end of the box that is this many times further away than the data ask for is left out, and
#: checked afterwards. Measuring from it would cost digits.
FAR = 1e4
#: How often to change the ends that coordinates are measured from.
PASSES = 30
#: Past so many coordinates, a few factorisations cost less than freeing them one by one.
LARGE = 100
#: What is left of a unit column beside the free ones is only rounding if it is shorter than this.
ROUNDING = 1e-12
#: The feasibility tolerances of a linear program. HiGHS reports it as unbounded if the tolerance
#: is lost in the rounding of the distance to an end. If some end is that far, the next is tried.
TOLERANCES = np.geomspace(1e-9, 0.1, 5)
_STATUSES: dict[str, Status] = {
    "kOptimal": "solved",
    "kUnbounded": "unbounded",
    "kInfeasible": "infeasible",
}
_HIGHS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    # The primal method, in our own units: the others were slower, and failed on ill-posed problems.
    "simplex_strategy": 4,
    "simplex_scale_strategy": 0,
    "small_matrix_value": 1e-12,
    "dual_feasibility_tolerance": 1e-10,
}


def least_squares(M: Array, data: Array, lower: Array, upper: Array) -> Array | None:
    """The v between `lower` and `upper` that minimises ‖Mv − data‖, or None if it is not found.

    Each coordinate is free at first, or keeps the nearer end of its range. One that passes an end
    keeps that end in the next pass. Lawson and Hanson's method frees one coordinate a step, so in a
    large and regular system, where most will be free, all start so.
    """
    unit = nonzero(np.linalg.norm(M, axis=0))
    M, lower, upper = flushed(M / unit), lower * unit, upper * unit
    ends = np.where(np.abs(lower) <= np.abs(upper), lower, upper)
    signs = np.where(ends == lower, 1.0, -1.0) * (lower < upper)
    is_free = np.abs(ends) > FAR * (1 + np.linalg.norm(data))
    if LARGE < M.shape[1] <= len(M) and np.abs(np.diagonal(np.linalg.qr(M, "r"))).min() > 1e-6:
        is_free = lower < upper
    for _ in range(PASSES):
        v, count = np.where(is_free, 0, ends), int(is_free.sum())
        R = np.c_[M[:, is_free], (M * signs)[:, ~is_free], data - M @ v]
        if count:  # eliminate the free coordinates or, if they are dependent, give each two signs
            R = np.asarray(np.linalg.qr(R, "r"))
        done = count if count < len(R) and (np.abs(R.diagonal()[:count]) > 1e-9).all() else 0
        columns = np.c_[R[done:, done:-1], -R[done:, done:count]]
        columns[:, np.linalg.norm(columns, axis=0) < ROUNDING] = 0
        try:
            steps = nnls(columns, R[done:, -1], maxiter=10 * len(v))[0] if columns.size else v[:0]
        except RuntimeError:
            return None
        steps, back = np.split(np.r_[np.zeros(done), steps], [len(v)])
        steps[done:count] -= back
        steps[:done] = np.linalg.solve(R[:done, :done], R[:done, -1] - R[:done, :-1] @ steps)
        v[is_free], v[~is_free] = steps[:count], ends[~is_free] + signs[~is_free] * steps[count:]
        if not (is_outside := (v < lower) | (v > upper)).any():
            return np.asarray(v / unit)
        ends[is_outside] = np.clip(v, lower, upper)[is_outside]
        signs[is_outside], is_free = np.sign(ends - v)[is_outside], is_free & ~is_outside
    return None


class Vertex(NamedTuple):
    """The outcome of a linear program, its maximiser, and the dual variables of its rows."""

    status: Status
    point: Array
    dual: Array


def maxima(objectives: Array, M: Array, ranges: Array, box: Array) -> Iterator[Vertex]:
    """For each row c, the status, the v in the box with Mv in its ranges that maximises cᵀv, and
    the dual variables of M. Each solve starts from the one before. The status is "inaccurate" if
    HiGHS fails, or the deadline passes.

    `ranges` and `box` hold their lower and their upper ends as rows.
    """
    import highspy

    unit, (m, n) = nonzero(np.abs(M).max(axis=1)), M.shape
    rows, solver = sp.csr_array(M / unit[:, None]), highspy.Highs()
    codes = [solver.setOptionValue(name, value) for name, value in _HIGHS.items()]
    codes += [
        solver.addVars(n, *box),
        solver.addRows(m, *(ranges / unit), rows.nnz, rows.indptr[:-1], rows.indices, rows.data),
    ]
    # HiGHS only warns of the tiny entries that it drops. After an error it holds another program.
    refused = highspy.HighsStatus.kError
    ends = np.abs(np.c_[box, ranges / unit])
    farthest = ends.max(initial=0, where=ends < np.inf)
    tolerances = TOLERANCES[: 1 + np.count_nonzero(TOLERANCES < 1e-15 * farthest)]

    def run(c: Array, tolerance: float) -> Status:
        if refused in codes or deadline().is_up:
            return "inaccurate"
        changes = (
            solver.changeColsCost(n, np.arange(n, dtype=np.int32), -c),
            solver.setOptionValue("primal_feasibility_tolerance", tolerance),
            solver.setOptionValue("time_limit", solver.getRunTime() + deadline().left),  # all runs
        )
        if refused in changes or solver.run() == refused:
            return "inaccurate"
        return _STATUSES.get(solver.getModelStatus().name, "inaccurate")

    def vertex(c: Array) -> Vertex:
        for tolerance in tolerances:
            if (status := run(c, tolerance)) == "solved":
                found = solver.getSolution()
                return Vertex(status, np.array(found.col_value), -np.array(found.row_dual) / unit)
            solver.clearSolver()
        return Vertex(status, np.zeros(n), np.zeros(m))

    return map(vertex, objectives)
