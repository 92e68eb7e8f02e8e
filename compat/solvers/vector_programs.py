"""Programs without matrix inequalities, compiled once and handed to Clarabel many times.

No status is taken on trust. A point is held against its constraints and its dual, and where
operands dwarf their set, the solve is repeated about that point in ever finer units.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import clarabel
import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic import Affine, Program, Rows, stack
from compat.conic.linalg import Sparse, nonzero
from compat.conic.program import triangle
from compat.errors import SolverError
from compat.solvers.dense import Dense, dense_solver
from compat.solvers.failures import solver_errors
from compat.solvers.residuals import Yardstick, exact_product

Status = Literal["solved", "infeasible", "unbounded", "inaccurate"]
Settings = Mapping[str, float]

#: Clarabel is asked for this relative accuracy, and as a rule comes within a factor of 100.
REQUESTED = 1e-11
#: An error at which it is not worth trying again.
ENOUGH = 1e-8
#: The most that a returned point may violate a constraint, relative to the size of its set.
FEASIBLE = 1e-7
#: The largest relative gap of a returned optimum.
OPTIMAL = 1e-6
#: The factor between the units of one solve and the next: well above the error of the first.
REFINEMENT = 1e-4

#: Settings that stop early. On a degenerate program the last steps can spoil a good point.
_LOOSE = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), ENOUGH)
#: Settings to try in turn, until Clarabel reaches its tolerance.
_ATTEMPTS: tuple[Settings, ...] = (
    {},
    {
        "equilibrate_enable": False,
        "max_step_fraction": 0.9,
        "static_regularization_constant": 1e-11,
    },
    {"max_step_fraction": 0.7, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-8},
    _LOOSE,
)
#: Settings for a near miss only, as their verdicts of infeasibility are not to be trusted.
_POLISH = {"static_regularization_enable": False}


@dataclass(frozen=True, eq=False)
class Answer:
    """The outcome of one solve.

    `duals` holds the derivative of the minimum with respect to each parameter, at its place in
    v. `floor` is the dual value less an allowance for the dual's infeasibility. Even an
    inaccurate answer may have a point that is checked to be `feasible`.
    """

    status: Status
    values: Array
    duals: Array
    floor: float
    feasible: bool = False


def _cones(rows: Rows) -> list[Any]:
    size = len(rows.expression)
    if rows.kind in ("zero", "nonnegative"):
        return [(clarabel.ZeroConeT if rows.kind == "zero" else clarabel.NonnegativeConeT)(size)]
    if rows.kind == "second_order":
        cone = clarabel.SecondOrderConeT(rows.width)
    elif rows.kind == "power":
        cone = clarabel.PowerConeT(rows.exponent)
    elif rows.kind == "exponential":
        cone = clarabel.ExponentialConeT()
    else:
        cone = clarabel.PSDTriangleConeT(triangle(rows.width)[0][-1] + 1)
    return [cone] * (size // rows.width)


class Compiled:
    """The rows of a program. `A` and `b` give them as b + A v, with entries of at most 1."""

    def __init__(self, program: Program) -> None:
        self.rows, self.free = program.grouped_rows(), program.free
        entries = stack(rows.expression for rows in self.rows)
        matrix, self._constant = entries.matrix(program.size), entries.constant
        self._variables, self._parameters = matrix[:, self.free], matrix[:, ~self.free]
        self._magnitudes = abs(self._variables)
        self._yardstick = Yardstick(program, self.rows, self._variables)
        self.A, self._sizes = self._normalised(self._variables, self._constant)
        self.b = self._constant / self._sizes
        # SciPy takes as long to make one of these as Clarabel takes for a step of a small program.
        self._transposes = self.A.T, self._parameters.T
        self._no_squares = sp.csc_array((self.A.shape[1],) * 2)

    @cached_property
    def _dense(self) -> Dense | None:
        return dense_solver(self.A, self.rows)

    def _normalised(self, A: Sparse, b: Array) -> tuple[sp.csc_array, Array]:
        """A with each cone divided by its largest entry in A or b, and those divisors."""
        cone, entries = self._yardstick.cone, sp.coo_array(A)
        sizes = np.zeros(len(b))
        np.maximum.at(sizes, cone, np.abs(b))
        np.maximum.at(sizes, cone[entries.row], np.abs(entries.data))
        sizes = nonzero(sizes[cone])
        return sp.csc_array(sp.diags_array(1 / sizes) @ A), sizes

    def minimise(
        self,
        cost: Affine,
        fixed: Mapping[Affine, Array] | None = None,
        squares: Affine | None = None,
        *,
        rough: bool = False,
    ) -> Answer:
        """Minimise cost + ‖squares‖²/2, with the parameters in `fixed` at the given values.

        An answer that fails its check is an error. With `rough` it is returned as "inaccurate",
        for a caller that only takes it as a hint, or hands it to the checker.
        """
        values = np.zeros(len(self.free))
        for parameter, value in (fixed or {}).items():
            values[parameter.column] = value
        answer = self._refined(cost, squares, values)
        if answer.status == "inaccurate" and not rough:
            raise SolverError(
                "Clarabel found no point that passes the check of its accuracy: parts of the "
                "problem may differ too much in size"
            )
        return answer

    def _refined(self, cost: Affine, squares: Affine | None, values: Array) -> Answer:
        """Solve for a step from `values`, in units that shrink to the variables' resolution."""
        free, resolution = self.free, self._yardstick.resolution
        gradient = cost.gradient(len(free))
        unit = float(nonzero(np.abs(gradient[free]).max(initial=0))) if squares is None else 1.0
        slack = self._constant + self._parameters @ values[~free]
        fine, scale = resolution < 0.1, np.ones(len(resolution))
        A, sizes, P, (At, on_parameters) = self.A, self._sizes, self._no_squares, self._transposes
        answers, fallback = [], None
        while True:
            last = bool((scale[fine] == resolution[fine]).all())
            q, b = gradient[free] * scale / unit, slack / sizes
            if squares is not None:
                S = squares.matrix(len(free))[:, free] @ sp.diags_array(scale)
                q += S.T @ squares.at(values)
                P = sp.triu(S.T @ S, format="csc")
            status, v, z, error = self._run(P, q, A, b)
            point, duals = values.copy(), np.zeros(len(free))
            point[free] += scale * v
            duals[~free] = gradient[~free] - unit * (on_parameters @ (z / sizes))
            slip = np.abs(At @ z - q) @ np.maximum(2 * np.abs(v), 1)
            floor = float(cost.at(values)[0] - unit * (b @ z + slip))
            answer = Answer(status, point, duals, -np.inf if status == "unbounded" else floor)
            if status == "infeasible" or (status == "unbounded" and last):
                return fallback or answer
            reached = self._slack(slack, scale * v)
            feasible = status != "unbounded" and self._yardstick.holds(reached, FEASIBLE)
            answers.append(answer)
            if squares is None:  # the coarsest dual holds over the widest range
                gaps = [(cost.at(point)[0] - earlier.floor) / unit for earlier in answers]
                size = max(1.0, abs(float(q @ v)))
                k = next((k for k, gap in enumerate(gaps) if gap <= OPTIMAL * size), -1)
                answer, error = answers[k], gaps[k] / size
            answer = replace(answer, status="inaccurate", values=point, feasible=feasible)
            if feasible and error <= OPTIMAL:
                fallback = replace(answer, status="solved")
            if last or (fallback and self._yardstick.holds(reached, 10 * REQUESTED)):
                return fallback or answer
            if status != "solved":  # in coarse units the set may seem unbounded; any point will do
                v = self._run(0 * P, 0 * q, A, b)[1]
            slack = self._slack(slack, scale * v * fine)
            values[free] += scale * v * fine
            scale = np.where(fine, np.maximum(scale * REFINEMENT, resolution), 1)
            A, sizes = self._normalised(self._variables @ sp.diags_array(scale), slack)
            At = A.T

    def _slack(self, slack: Array, step: Array) -> Array:
        """The rows after a step, exactly where rounding would show in the finest units."""
        reached = slack + self._variables @ step
        shows = self._magnitudes @ (REFINEMENT * np.abs(step) - self._yardstick.resolution) > 0
        if shows.any():
            reached[shows] = exact_product(self._variables[shows], step, slack[shows])
        return np.asarray(reached)

    def _run(self, P: Sparse, q: Array, A: Sparse, b: Array) -> tuple[Status, Array, Array, float]:
        """Minimise q·v + vᵀPv/2, given the upper triangle of P. Return the status, the primal and
        dual points and their error, at the best of some settings."""
        if A is self.A and self._dense and (dense := self._dense(P, q, b)).error < ENOUGH:
            return "solved", dense.v, dense.z, dense.error
        results: list[tuple[float, Array, Array]] = []
        for attempt in _ATTEMPTS:
            try:
                result = _clarabel(P, q, A, b, self.rows, attempt)
            except SolverError:  # a panic in an eigenvalue routine may not recur
                if results or attempt is not _ATTEMPTS[-1]:
                    continue
                raise
            v, z, name = np.array(result.x), np.array(result.z), str(result.status)
            results.append((error := _error(result), v, z))
            # A near miss counts only if z shows that no point of a plausible size is feasible.
            refuted = name == "AlmostPrimalInfeasible" and -b @ z > 1e3 * np.abs(A.T @ z).sum()
            if name == "PrimalInfeasible" or refuted:
                return "infeasible", v, z, 0.0
            if name == "DualInfeasible":
                return "unbounded", v, z, 0.0
            if error < ENOUGH:
                break
        error, v, z = min(results, key=lambda attempt: attempt[0])
        if FEASIBLE / 2 < error <= OPTIMAL:
            result = _clarabel(P, q, A, b, self.rows, _POLISH)
            if str(result.status).endswith("Solved") and _error(result) < error:
                error, v, z = _error(result), np.array(result.x), np.array(result.z)
        diverged = error > OPTIMAL or np.abs(v).max(initial=0) > 1e9
        if diverged and not P.nnz and (ray := _ray(q, A, self.rows)) is not None:
            return "unbounded", ray, np.zeros(len(b)), 0.0
        if not np.abs(np.concatenate([v, z])).max(initial=0) < 1e100:
            return "inaccurate", np.zeros(len(q)), np.zeros(len(b)), np.inf
        return "solved" if error <= OPTIMAL else "inaccurate", v, z, error


def _error(result: Any) -> float:
    gap = abs(result.obj_val - result.obj_val_dual) / max(1, abs(result.obj_val))
    errors = result.r_prim, result.r_dual, gap
    return float(np.inf if np.isnan(sum(errors)) else max(errors))


def _clarabel(P: Sparse, q: Array, A: Sparse, b: Array, rows: list[Rows], changes: Settings) -> Any:
    """Clarabel's result for b + A v in the cones of `rows`."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.chordal_decomposition_enable = False
    if len(q) < 1500:  # measured; above that the default serves, whose name depends on the version
        settings.direct_solve_method = "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = REQUESTED
    for name, value in changes.items():
        setattr(settings, name, value)
    cones = [cone for block in rows for cone in _cones(block)]
    with solver_errors("Clarabel"):
        return clarabel.DefaultSolver(P, q, -A.tocsc(), b, cones, settings).solve()


def _ray(q: Array, A: Sparse, rows: list[Rows]) -> Array | None:
    """A direction of endless descent, which Clarabel can miss if the set holds a line."""
    size = len(q)
    boxed = sp.vstack([A, -sp.eye_array(size), sp.eye_array(size)], format="csc")
    b = np.r_[np.zeros(A.shape[0]), np.ones(2 * size)]
    box = Rows("nonnegative", Affine.of(np.ones(2 * size)))
    result = _clarabel(sp.csc_array((size, size)), q, boxed, b, [*rows, box], {})
    descends = str(result.status).endswith("Solved") and result.obj_val < -1e-4
    return np.array(result.x) if descends and result.r_prim < 1e-9 else None


def quick_solve(q: Array, A: Sparse, b: Array, rows: list[Rows]) -> Array:
    """A v that minimises q·v with b + A v in the cones of `rows`, for well scaled data."""
    for attempt in _ATTEMPTS[:-1]:
        result = _clarabel(sp.csc_array((len(q),) * 2), q, A, b, rows, {**_LOOSE, **attempt})
        if str(result.status).endswith("Solved"):
            return np.array(result.x)
    raise SolverError(f"Clarabel ended with the status {result.status}")
