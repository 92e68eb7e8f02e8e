"""Programs without matrix inequalities, compiled once and handed to Clarabel many times."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import clarabel
import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic import Affine, Program, Rows, stack
from compat.conic.linalg import nonzero
from compat.conic.program import triangle
from compat.errors import SolverError

Status = Literal["solved", "infeasible", "unbounded"]

_STATUS: dict[str, Status] = {
    "Solved": "solved",
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
}

#: Settings to try in turn, until Clarabel reaches its tolerance.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {},
    {
        "equilibrate_enable": False,
        "max_step_fraction": 0.9,
        "static_regularization_constant": 1e-11,
    },
    {"max_step_fraction": 0.7, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-8},
)


@dataclass(frozen=True, eq=False)
class Answer:
    """The outcome of one solve.

    `prices` holds the derivative of the minimum with respect to each parameter, at its place in
    v. `floor` is the dual value less an allowance for the dual's infeasibility.
    """

    status: Status
    values: Array
    prices: Array
    floor: float


def _cones(rows: Rows) -> list[Any]:
    size = len(rows.expression)
    if rows.kind in ("zero", "nonnegative"):
        return [(clarabel.ZeroConeT if rows.kind == "zero" else clarabel.NonnegativeConeT)(size)]
    if rows.kind == "second_order":
        cone = clarabel.SecondOrderConeT(rows.width)
    elif rows.kind == "power":
        cone = clarabel.PowerConeT(rows.exponent)
    else:
        cone = clarabel.PSDTriangleConeT(triangle(rows.width)[0][-1] + 1)
    return [cone] * (size // rows.width)


class Compiled:
    """The rows b + A v + P p of a program, each cone scaled to entries of at most 1."""

    def __init__(self, program: Program) -> None:
        self.rows = program.grouped_rows()
        self.free = program.free
        entries = stack([np.zeros(0), *(rows.expression for rows in self.rows)])
        matrix = entries.matrix(program.size)
        sizes = np.abs(entries.constant)
        nonzeros = matrix[:, self.free].tocoo()
        np.maximum.at(sizes, nonzeros.row, np.abs(nonzeros.data))
        ends = np.cumsum([0] + [len(rows.expression) for rows in self.rows])
        for rows, run in zip(self.rows, np.split(sizes, ends[1:]), strict=False):
            run[:] = np.repeat(run.reshape(-1, rows.width).max(axis=1), rows.width)
        matrix = sp.diags_array(1 / nonzero(sizes)) @ matrix
        self.A, self.P = sp.csc_array(matrix[:, self.free]), sp.csc_array(matrix[:, ~self.free])
        self.b = entries.constant / nonzero(sizes)

    def minimise(
        self,
        cost: Affine,
        fixed: Mapping[Affine, Array] | None = None,
        squares: Affine | None = None,
    ) -> Answer:
        """Minimise cost + ‖squares‖²/2, with the parameters in `fixed` at the given values."""
        values, free = np.zeros(len(self.free)), self.free
        for parameter, value in (fixed or {}).items():
            values[parameter.column] = value
        gradient = np.bincount(cost.column, cost.coefficient, len(free))
        q, hessian = gradient[free], sp.csc_array((self.A.shape[1],) * 2)
        unit = float(nonzero(np.abs(q).max(initial=0)))
        if squares is not None:
            S = squares.matrix(len(free))[:, free]
            q, hessian, unit = q + S.T @ squares.at(values), sp.triu(S.T @ S, format="csc"), 1.0
        b = self.b + self.P @ values[~free]
        status, v, z = self._run(hessian, q / unit, b)
        slip = np.abs(self.A.T @ z - q / unit) @ np.maximum(2 * np.abs(v), 1)
        floor = float(cost.at(values)[0] - unit * (b @ z + slip))
        values[free], prices = v, np.zeros(len(free))
        prices[~free] = gradient[~free] - unit * (self.P.T @ z)
        return Answer(status, values, prices, floor)

    def _run(self, hessian: Any, q: Array, b: Array) -> tuple[Status, Array, Array]:
        cones = [cone for rows in self.rows for cone in _cones(rows)]
        results = []
        for attempt in _ATTEMPTS:
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_threads = False, 1
            settings.chordal_decomposition_enable = False
            settings.direct_solve_method = "qdldl" if len(q) < 1500 else "auto"  # measured
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
            for name, value in attempt.items():
                setattr(settings, name, value)
            result = clarabel.DefaultSolver(hessian, q, -self.A, b, cones, settings).solve()
            gap = abs(result.obj_val - result.obj_val_dual) / max(1, abs(result.obj_val))
            error = np.nan_to_num(np.max([result.r_prim, result.r_dual, gap]), nan=np.inf)
            results.append((error, result))
            if str(result.status) in _STATUS or error < 1e-8:
                break
        else:
            error, result = min(results, key=lambda pair: pair[0])
        status = _STATUS.get(str(result.status).removeprefix("Almost"))
        diverged = status is None or (status == "solved" and np.abs(result.x).max(initial=0) > 1e9)
        if diverged and not hessian.nnz and (ray := self._ray(q, cones)) is not None:
            return "unbounded", ray, np.zeros(len(b))
        if status is None and error > 1e-5:
            raise SolverError(f"Clarabel stopped with the status {result.status}")
        return status or "solved", np.array(result.x), np.array(result.z)

    def _ray(self, q: Array, cones: list[Any]) -> Array | None:
        """A direction of endless descent, which Clarabel can miss if the set holds a line."""
        size, settings = len(q), clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.tol_feas = False, 1, 1e-11
        A = sp.vstack([-self.A, sp.eye_array(size), -sp.eye_array(size)], format="csc")
        b = np.r_[np.zeros(len(self.b)), np.ones(2 * size)]
        cones, hessian = [*cones, clarabel.NonnegativeConeT(2 * size)], sp.csc_array((size, size))
        result = clarabel.DefaultSolver(hessian, q, A, b, cones, settings).solve()
        found = str(result.status).endswith("Solved") and result.obj_val < -1e-4
        return np.array(result.x) if found and result.r_prim < 1e-9 else None
