"""The cone language in CVXPY."""

import signal
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic import Affine, Inequality, Program, Rows, Term, Weights
from compat.conic.program import triangle
from compat.errors import SolverError
from compat.solvers.deadlines import deadline
from compat.solvers.failures import solver_errors
from compat.solvers.solution import Options, Solution

#: The solvers that are told the tolerance and the time limit.
STEERED = ("CLARABEL", "SCS", "MOSEK")
SCS_INTERRUPTED = -5


@cache
def cvxpy() -> Any:
    """CVXPY, imported when first needed: that takes longer than many a design."""
    import cvxpy

    return cvxpy


class Model:
    """A program as CVXPY constraints on one new variable. Its parameters are zero."""

    def __init__(self, program: Program) -> None:
        program = program.written_out()
        self.size = program.size
        self.free = program.free
        self.variable = cvxpy().Variable(max(np.count_nonzero(self.free), 1))
        self.constraints = [c for rows in program.grouped_rows() for c in self._rows(rows)]
        self.constraints += [self.matrix(inequality) >> 0 for inequality in program.inequalities]

    def expression(self, e: Affine) -> Any:
        """An affine vector."""
        return self._linear(e.matrix(self.size)) + e.constant

    def matrix(self, inequality: Inequality) -> Any:
        """The left side of a matrix inequality."""
        shape = inequality.constant.shape
        C = sp.csc_array((inequality.constant.size, self.size))
        C = sum((term.sign * self._term(term) for term in inequality.terms), C)
        return cvxpy().reshape(self._linear(C), shape, order="C") + inequality.constant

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
        return sp.csc_array(C.T @ pick)

    def _rows(self, rows: Rows) -> list[Any]:
        cp = cvxpy()
        e = cp.reshape(self.expression(rows.expression), (rows.width, -1), order="F")
        if rows.kind in ("zero", "nonnegative"):
            return [e == 0 if rows.kind == "zero" else e >= 0]
        if rows.kind == "second_order":
            return [cp.SOC(e[0], e[1:], axis=0)]
        if rows.kind == "power":
            return [cp.PowCone3D(e[0], e[1], e[2], rows.exponent)]
        if rows.kind == "exponential":
            return [cp.ExpCone(e[0], e[1], e[2])]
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
    left = min(max(deadline().left, 1e-3), 1e9)
    tight = options.tolerance / 100  # their gaps are absolute, and the optimum may be small
    clarabel = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tight)
    if _clarabel_accepts_stalls():
        clarabel["accept_unknown"] = True
    mosek = {  # the default tolerance gives MOSEK its own default
        f"MSK_DPAR_INTPNT_CO_TOL_{name}": options.tolerance / 10
        for name in ("REL_GAP", "PFEAS", "DFEAS", "MU_RED")
    }
    mosek["MSK_DPAR_OPTIMIZER_MAX_TIME"] = left
    settings: dict[str, dict[str, Any]] = {
        "CLARABEL": {"time_limit": left, **clarabel},
        "SCS": {"time_limit_secs": left, "eps": max(options.tolerance, 1e-6)},
        "MOSEK": {"mosek_params": mosek, "accept_unknown": True},
    }
    return settings.get(solver, {})


def _clarabel_accepts_stalls() -> bool:
    """Whether CVXPY can return the point at which Clarabel stalled. Old versions cannot."""
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    return hasattr(CLARABEL, "ACCEPT_UNKNOWN")


def solve(program: Program, cost: Affine, options: Options, solver: str) -> Solution:
    """Minimise `cost` with a named CVXPY solver.

    These are the steps of CVXPY's `solve`, less its warnings: the checker judges accuracy.
    """
    cp, model, settings = cvxpy(), Model(program), _settings(solver, options)
    with solver_errors(solver), np.errstate(all="ignore"):
        problem = cp.Problem(cp.Minimize(cp.sum(model.expression(cost))), model.constraints)
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
        raw = chain.solve_via_data(problem, data, solver_opts=settings)
        if solver == "SCS" and raw["info"]["status_val"] == SCS_INTERRUPTED:
            signal.raise_signal(signal.SIGINT)  # SCS took the Ctrl-C that was meant for Python
        answer = chain.invert(raw, inverse)
        if answer.status in cp.settings.SOLUTION_PRESENT:
            problem.unpack(answer)
    if model.variable.value is None or not np.isfinite(model.variable.value).all():
        raise SolverError(f"{solver} ended with the status {answer.status!r} and no point")
    values, trouble = model.values(), _trouble(solver, answer.status)
    return Solution(values, float(cost.at(values)[0]), np.nan, solver, trouble)


def _trouble(solver: str, status: str) -> str:
    """Why a solver stopped early. CVXPY calls any point of MOSEK's inaccurate, however poor."""
    if status == "optimal":
        return ""
    if solver in STEERED and deadline().is_up:
        return f"{solver} reached the time limit"
    near = status == "optimal_inaccurate" and solver != "MOSEK"
    return "" if near else f"{solver} stopped with the status {status!r}"
