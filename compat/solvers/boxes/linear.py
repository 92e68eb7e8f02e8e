"""Linear programs over a box. The simplex method of HiGHS is the quickest way to solve them, and
the loop of `vector_programs` takes those that it does not settle."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic import Affine, Program, stack
from compat.conic.linalg import nonzero
from compat.errors import SolverError
from compat.solvers.deadlines import deadline
from compat.solvers.solution import Status
from compat.solvers.vector_programs import Compiled

#: HiGHS calls a program unbounded if its tolerance is lost in the rounding of the distance to an
#: end. So that tolerance is this share of the distance, within these limits.
ROUNDING, TOLERANCES = 1e-15, (1e-9, 1e-5)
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


def maxima(objectives: Array, M: Array, ranges: Array, box: Array) -> dict[int, Vertex]:
    """For each row c, by its number, the v in the box with Mv in its ranges that maximises cᵀv.
    A row is left out if every method fails, or the deadline passes.

    `ranges` and `box` hold their lower and their upper ends as rows.
    """
    by_simplex, compiled = _simplex(M, ranges, box), cache(lambda: _compiled(M, ranges, box))

    def by_loop(c: Array) -> Vertex:
        program, v, shift = compiled()
        answer = program.minimise((v * -c).sum(), rough=True, timed=True)
        return Vertex(answer.status, v.at(answer.values), answer.duals[shift.column])

    vertices = {}
    for k, c in enumerate(objectives):
        if not deadline().is_up:
            with suppress(SolverError):
                vertices[k] = by_simplex(c) or by_loop(c)
    return vertices


def _compiled(M: Array, ranges: Array, box: Array) -> tuple[Compiled, Affine, Affine]:
    """The program, its point, and the parameter that has the dual variables of M."""
    program, (lower, upper) = Program(), np.c_[box, ranges]
    v, shift = program.variable(M.shape[1]), program.parameter(len(M))
    rows = stack([v, M @ v + shift])
    slacks = stack([rows - lower, upper - rows])
    program.nonnegative(slacks[np.flatnonzero(slacks.constant < np.inf)])
    return Compiled(program), v, shift


def _simplex(M: Array, ranges: Array, box: Array) -> Callable[[Array], Vertex | None]:
    """A solver that starts from its last vertex, and answers None if HiGHS fails."""
    import highspy

    unit, (m, n) = nonzero(np.abs(M).max(axis=1)), M.shape
    rows, solver = sp.csr_array(M / unit[:, None]), highspy.Highs()
    ends = np.abs(np.c_[box, ranges / unit])
    tolerance = np.clip(ROUNDING * ends.max(initial=0, where=ends < np.inf), *TOLERANCES)
    options = _HIGHS | {"primal_feasibility_tolerance": float(tolerance)}
    codes = [solver.setOptionValue(name, value) for name, value in options.items()]
    codes += [
        solver.addVars(n, *box),
        solver.addRows(m, *(ranges / unit), rows.nnz, rows.indptr[:-1], rows.indices, rows.data),
    ]
    # HiGHS only warns of the tiny entries that it drops. After an error it holds another program.
    refused = highspy.HighsStatus.kError

    def vertex(c: Array) -> Vertex | None:
        changes = (
            solver.changeColsCost(n, np.arange(n, dtype=np.int32), -c),
            solver.setOptionValue("time_limit", solver.getRunTime() + deadline().left),  # all runs
        )
        if refused in (*codes, *changes) or solver.run() == refused:
            return None
        if (status := _STATUSES.get(solver.getModelStatus().name)) == "solved":
            found = solver.getSolution()
            return Vertex("solved", np.array(found.col_value), -np.array(found.row_dual) / unit)
        solver.clearSolver()
        if status is None or (status == "unbounded" and tolerance == TOLERANCES[1]):
            return None
        return Vertex(status, np.zeros(n), np.zeros(m))

    return vertex
