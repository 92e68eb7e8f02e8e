"""Linear programs over a box, by the simplex method of HiGHS."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic.linalg import nonzero
from compat.solvers.deadlines import deadline
from compat.solvers.solution import Status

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
