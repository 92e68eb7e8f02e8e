"""The cone language in CVXPY."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from compat.arrays import Array, Indices
from compat.conic import Affine, Inequality, Program, Rows, Term, Weights
from compat.conic.linalg import row_squares
from compat.conic.program import triangle, triangle_places
from compat.errors import SolverError
from compat.solvers.cvxpy_internals import cvxpy as cvxpy, diagonal_matrix, solved
from compat.solvers.deadlines import deadline
from compat.solvers.failures import solver_errors
from compat.solvers.solution import Options, Solution

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression

#: The solvers that are told the tolerance and the time limit.
STEERED = ("CLARABEL", "SCS", "MOSEK")


class Multiplier(NamedTuple):
    """Scalars of a program that stand for a letter of a rule: its value is `scale`·v[places], and
    for a matrix with a `basis` F, that between Fᵀ and F."""

    places: Indices
    scale: Array | float = 1.0
    basis: Array | None = None

    def at(self, values: Array) -> Array:
        value = values[self.places] * self.scale
        return value if self.basis is None else self.basis.T @ value @ self.basis


def is_moderate(sizes: ArrayLike) -> bool:
    """Whether numbers are near enough to 1 that a solver needs no change of units."""
    return bool(np.all((np.abs(sizes) > 1e-3) & (np.abs(sizes) < 1e3)))


class Model:
    """A program as CVXPY constraints on new variables. Its parameters are zero.

    Each of the `named` multipliers is a variable of that name, and the other scalars are one
    vector. Where a multiplier keeps the program's own units or basis, its name says "scaled".
    """

    def __init__(self, program: Program, named: Mapping[str, Multiplier] = {}) -> None:
        cp, program = cvxpy(), program.written_out()
        self.size, self.free = program.size, program.free
        #: Places in v, with the CVXPY vector that is v[places] times the scales.
        self._blocks: list[tuple[Indices, Expression, Array | float]] = []
        for name, (index, scale, basis) in named.items():
            if basis is not None or not is_moderate(scale):
                name, scale = f"{name} (scaled)", 1.0
            entries = cp.Variable(index.shape, name=name, symmetric=index.ndim == 2)
            scale = np.broadcast_to(scale, index.shape)
            self.free[index] = False
            if index.ndim == 2:
                lower = np.tril_indices(len(index))
                index, entries, scale = index[lower], entries[lower], scale[lower]
            self._blocks.append((index, entries, scale))
        self.variable = cp.Variable(max(np.count_nonzero(self.free), 1), name="auxiliary")
        self._blocks.append((np.flatnonzero(self.free), self.variable, 1.0))
        self.constraints = [c for rows in program.grouped_rows() for c in self._rows(rows)]
        self.constraints += [self.matrix(inequality) >> 0 for inequality in program.inequalities]

    def expression(self, e: Affine) -> Expression:
        """An affine vector."""
        linear = self._linear(e.matrix(self.size))
        return linear + e.constant if e.constant.any() else linear

    def matrix(self, inequality: Inequality) -> Expression:
        """The left side of a matrix inequality."""
        n, constant = len(inequality.constant), inequality.constant
        C = sp.csc_array((n * n, self.size))
        C = sp.csr_array(sum((term.sign * self._term(term) for term in inequality.terms), C))
        if C[:: n + 1].nnz == C.nnz:
            linear = diagonal_matrix(self._linear(C[:: n + 1]))
        else:
            linear = cvxpy().reshape(self._linear(C), (n, n), order="C")
        return linear + constant if constant.any() else linear

    def _linear(self, C: sp.csr_array) -> Expression:
        """C v, written as plainly as it can be."""
        terms = []
        for places, entries, scale in self._blocks:
            M = sp.csr_array(C[:, places] / np.broadcast_to(scale, len(places)))
            if M.shape[0] == len(places) > 0 and abs(M - sp.eye(len(places))).max() < 1e-15:
                terms.append(entries)
            elif M.nnz:
                terms.append((M.toarray() if M.shape[0] * len(places) < 99 else M) @ entries)
        return sum(terms[1:], terms[0]) if terms else cvxpy().Constant(np.zeros(C.shape[0]))

    def _term(self, term: Term) -> sp.csc_array:
        index = term.index.ravel()
        used = np.flatnonzero(index >= 0)
        pick = sp.csr_array((np.ones(len(used)), (used, index[used])), (len(index), self.size))
        if isinstance(term, Weights):
            C = row_squares(term.factor)
        else:
            C = sum(sp.kron(F, F, format="csr") for F in map(sp.csr_array, term.factor))
        return sp.csc_array(C.T @ pick)

    def _rows(self, rows: Rows) -> list[Constraint]:
        cp, e = cvxpy(), self.expression(rows.expression)
        if rows.kind in ("zero", "nonnegative"):
            return [e == 0 if rows.kind == "zero" else e >= 0]
        e = cp.reshape(e, (rows.width, -1), order="F")
        if rows.kind == "second_order":
            return [cp.SOC(e[0], e[1:], axis=0)]
        if rows.kind == "power":
            return [cp.PowCone3D(e[0], e[1], e[2], rows.exponent)]
        if rows.kind == "exponential":
            return [cp.ExpCone(e[0], e[1], e[2])]
        factor, place = triangle(rows.width)[2], triangle_places(rows.width)
        return [e[:, k][place] / factor[place] >> 0 for k in range(e.shape[1])]

    def values(self) -> Array:
        """v, after a solve."""
        values = np.zeros(self.size)
        values[self.free] = self.variable.value
        return values


def _settings(solver: str, options: Options) -> dict[str, Any]:
    """The tolerance and the time limit, in the words of each solver that takes them."""
    left = min(max(deadline().left, 1e-3), 1e9)
    tight = options.tolerance / 100  # their gaps are absolute, and the optimum may be small
    clarabel = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tight)
    mosek = {  # the default tolerance gives MOSEK its own default
        f"MSK_DPAR_INTPNT_CO_TOL_{name}": options.tolerance / 10
        for name in ("REL_GAP", "PFEAS", "DFEAS", "MU_RED")
    }
    mosek["MSK_DPAR_OPTIMIZER_MAX_TIME"] = left
    settings: dict[str, dict[str, Any]] = {
        "CLARABEL": {"time_limit": left, "accept_unknown": True, **clarabel},
        "SCS": {"time_limit_secs": left, "eps": max(options.tolerance, 1e-6)},
        "MOSEK": {"mosek_params": mosek, "accept_unknown": True},
    }
    return settings.get(solver, {})


def solve(program: Program, cost: Affine, options: Options, solver: str) -> Solution:
    """Minimise `cost` with a named CVXPY solver."""
    cp, model = cvxpy(), Model(program)
    with solver_errors(solver), np.errstate(all="ignore"):
        problem = cp.Problem(cp.Minimize(cp.sum(model.expression(cost))), model.constraints)
        status, result = solved(problem, solver, _settings(solver, options))
    if model.variable.value is None or not np.isfinite(model.variable.value).all():
        raise SolverError(f"{solver} ended with the status {status!r} and no point")
    # CVXPY calls any last iterate "optimal_inaccurate", however poor. Clarabel tells how poor.
    if status == "optimal" or (solver == "CLARABEL" and _meets(result, options.harmless)):
        trouble = ""
    elif solver in STEERED and deadline().is_up:
        trouble = f"{solver} reached the time limit"
    else:
        trouble = f"{solver} stopped with the status {status!r}"
    values = model.values()
    return Solution(values, float(cost.at(values)[0]), np.nan, solver, trouble)


def _meets(result: Any, tolerance: float) -> bool:
    """Whether the residuals and the relative gap of Clarabel's result are within a tolerance."""
    is_closed = abs(result.obj_val - result.obj_val_dual) <= tolerance * abs(result.obj_val)
    return bool(is_closed and result.r_prim <= tolerance and result.r_dual <= tolerance)
