"""The numerical methods for a vector program, and the choice among them.

Each minimises q·v + Σ p·v²/2 with b + A v in the cones of some rows. It stops at the deadline,
and does not try again: `vector_programs` checks what it returns.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic import Affine, Rows
from compat.conic.linalg import Sparse
from compat.conic.program import triangle
from compat.errors import SolverError
from compat.solvers.deadlines import deadline
from compat.solvers.dense import dense_solver
from compat.solvers.failures import solver_errors
from compat.solvers.solution import Trial

#: A method that is prepared for one A and its cones. It takes p, q and b.
Method = Callable[[Array, Array, Array], Trial]
Settings = Mapping[str, float]

#: Clarabel is asked for this relative accuracy, and as a rule comes within a factor of 100.
REQUESTED = 1e-11
#: An error at which it is not worth trying another method.
ENOUGH = 1e-8

_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
#: Clarabel's own steps, and two more careful kinds.
_STEPS: tuple[Settings, ...] = (
    {},
    {
        "equilibrate_enable": False,
        "max_step_fraction": 0.9,
        "static_regularization_constant": 1e-11,
    },
    {"max_step_fraction": 0.7, "min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-8},
)
#: Settings that stop early. On a degenerate program the last steps can spoil a good point.
_LOOSE = dict.fromkeys(_TOLERANCES, ENOUGH)
#: Settings that can mend a near miss, but must give no verdict of infeasibility.
_UNREGULARISED = {"static_regularization_enable": False} | dict.fromkeys(
    ("tol_infeas_rel", "reduced_tol_infeas_rel"), 0.0
)


def methods(A: Sparse, rows: list[Rows]) -> list[Method]:
    """The methods that suit the structure and the size of a program, in the order to try them."""
    general: list[Method] = [
        partial(_by_clarabel, A, rows, settings) for settings in (*_STEPS, _LOOSE, _UNREGULARISED)
    ]
    if dense := dense_solver(A, rows):
        return [dense, *general]
    return general


def endless_descent(A: Sparse, rows: list[Rows], q: Array) -> Array | None:
    """A ray along which q·v falls, which Clarabel can miss if the set holds a line."""
    size = len(q)
    boxed = sp.vstack([A, -sp.eye_array(size), sp.eye_array(size)], format="csc")
    b = np.r_[np.zeros(A.shape[0]), np.ones(2 * size)]
    box = Rows("nonnegative", Affine.of(np.ones(2 * size)))
    result = _clarabel(0 * q, q, boxed, b, [*rows, box], {})
    descends = str(result.status).endswith("Solved") and result.obj_val < -1e-4
    return np.array(result.x) if descends and result.r_prim < 1e-9 else None


def quick_solve(q: Array, A: Sparse, b: Array, rows: list[Rows]) -> Array:
    """A v that minimises q·v, for well scaled data. It is a small part of a step of another
    solver, which checks the outcome and minds the deadline itself."""
    result = _clarabel(0 * q, q, A, b, rows, {**_LOOSE, "time_limit": np.inf})
    if not str(result.status).endswith("Solved"):
        raise SolverError(f"Clarabel ended with the status {result.status}")
    return np.array(result.x)


def _by_clarabel(
    A: Sparse, rows: list[Rows], settings: Settings, p: Array, q: Array, b: Array
) -> Trial:
    result = _clarabel(p, q, A, b, rows, settings)
    v, z, name = np.array(result.x), np.array(result.z), str(result.status)
    # A near miss counts only if z shows that no point of a plausible size is feasible.
    refuted = name == "AlmostPrimalInfeasible" and -b @ z > 1e3 * np.abs(A.T @ z).sum()
    if name == "PrimalInfeasible" or refuted:
        return Trial(0.0, v, z, "infeasible")
    if name == "DualInfeasible":
        return Trial(0.0, v, z, "unbounded")
    gap = abs(result.obj_val - result.obj_val_dual) / max(1, abs(result.obj_val))
    error = np.max([result.r_prim, result.r_dual, gap])
    if np.isnan(error) or not np.abs(np.r_[v, z]).max(initial=0) < 1e100:
        return Trial(np.inf, 0 * q, 0 * b)
    return Trial(float(error), v, z)


def _clarabel(p: Array, q: Array, A: Sparse, b: Array, rows: list[Rows], changes: Settings) -> Any:
    """Clarabel's own result."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, deadline().left
    settings.chordal_decomposition_enable = False
    if len(q) < 1500:  # measured to be faster than the default up to there
        settings.direct_solve_method = "qdldl"
    for name, value in {**dict.fromkeys(_TOLERANCES, REQUESTED), **changes}.items():
        setattr(settings, name, value)
    cones = [cone for block in rows for cone in _cones(block)]
    P = sp.csc_array((p[p > 0], np.flatnonzero(p), np.r_[0, np.cumsum(p > 0)]), (len(p),) * 2)
    with solver_errors("Clarabel"):
        return clarabel.DefaultSolver(P, q, -A.tocsc(), b, cones, settings).solve()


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
