"""The cone language in CVXPY."""

import time
import warnings
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic import Affine, Inequality, Program, Rows, Term, Weights
from compat.conic.program import triangle
from compat.errors import SolverError
from compat.solvers.solution import Options, Solution


@cache
def cvxpy() -> Any:
    """CVXPY, imported when first needed: that takes longer than many a design."""
    import cvxpy

    return cvxpy


class Model:
    """A program as CVXPY constraints on one new variable. Its parameters are zero."""

    def __init__(self, program: Program) -> None:
        self.size = program.size
        self.free = program.free
        self.variable = cvxpy().Variable(max(np.count_nonzero(self.free), 1))
        self.constraints = [c for rows in program.grouped_rows() for c in self._rows(rows)]
        self.constraints += [self.matrix(each) >> 0 for each in program.inequalities]

    def expression(self, e: Affine) -> Any:
        """An affine vector."""
        return self._linear(e.matrix(self.size)) + e.constant

    def matrix(self, inequality: Inequality) -> Any:
        """The left side of a matrix inequality."""
        return sum(term.sign * self._term(term) for term in inequality.terms) + inequality.constant

    def _linear(self, C: Any) -> Any:
        return C[:, self.free] @ self.variable if self.free.any() else np.zeros(C.shape[0])

    def _term(self, term: Term) -> Any:
        order, index = term.factor.shape[-1], term.index.ravel()
        used = np.flatnonzero(index >= 0)
        pick = sp.csr_array((np.ones(len(used)), (used, index[used])), (len(index), self.size))
        if isinstance(term, Weights):
            F = sp.csr_array(term.factor)
            ones = np.ones((1, order))
            C = sp.csr_array(sp.kron(F, ones)).multiply(sp.kron(ones, F))
        else:
            C = sum(sp.kron(F, F, format="csr") for F in map(sp.csr_array, term.factor))
        return cvxpy().reshape(self._linear(sp.csc_array(C.T @ pick)), (order, order), order="C")

    def _rows(self, rows: Rows) -> list[Any]:
        cp = cvxpy()
        e = cp.reshape(self.expression(rows.expression), (rows.width, -1), order="F")
        if rows.kind in ("zero", "nonnegative"):
            return [e == 0 if rows.kind == "zero" else e >= 0]
        if rows.kind == "second_order":
            return [cp.SOC(e[0], e[1:], axis=0)]
        if rows.kind == "power":
            return [cp.PowCone3D(e[0], e[1], e[2], rows.exponent)]
        i, j, factor = triangle(rows.width)
        place = np.empty((i[-1] + 1,) * 2, dtype=np.intp)
        place[i, j] = place[j, i] = np.arange(rows.width)
        return [e[:, k][place] / factor[place] >> 0 for k in range(e.shape[1])]

    def values(self) -> Array:
        """v, after a solve."""
        values = np.zeros(self.size)
        values[self.free] = self.variable.value
        return values


def _settings(solver: str, options: Options) -> dict[str, Any]:
    """The tolerance and the time limit, in the words of each solver that takes them."""
    left = min(max(options.deadline - time.monotonic(), 1e-3), 1e9)
    tight = options.tolerance / 100  # their gaps are absolute, and the optimum may be small
    clarabel = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tight)
    settings: dict[str, dict[str, Any]] = {
        "CLARABEL": {"time_limit": left, "accept_unknown": True, **clarabel},
        "SCS": {"time_limit_secs": left, "eps": max(options.tolerance, 1e-6)},
        "MOSEK": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": left}},
    }
    return settings.get(solver, {})


def solve(program: Program, cost: Affine, options: Options, solver: str) -> Solution:
    """Minimise `cost` with a named CVXPY solver."""
    cp, model = cvxpy(), Model(program)
    objective = cp.Minimize(cp.sum(model.expression(cost)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the checker judges accuracy, not the solver
            problem = cp.Problem(objective, model.constraints)
            problem.solve(solver=solver, **_settings(solver, options))
    except Exception as error:  # solvers raise their own classes, such as mosek.Error
        raise SolverError(f"{solver} failed: {error}") from error
    if model.variable.value is None or not np.isfinite(model.variable.value).all():
        raise SolverError(f"{solver} ended with the status {problem.status!r} and no point")
    finished = problem.status in ("optimal", "optimal_inaccurate")
    trouble = "" if finished else f"{solver} stopped with the status {problem.status!r}"
    values = model.values()
    return Solution(values, float(cost.at(values)[0]), np.nan, solver, trouble)
