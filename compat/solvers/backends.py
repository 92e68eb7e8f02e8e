"""The solvers of semidefinite programs, by name."""

from dataclasses import replace

import numpy as np

from compat.conic import Affine, Inequality, Program, Weights, total
from compat.errors import SolverError
from compat.solvers import cvxpy_model, reweighting, structured
from compat.solvers.solution import Options, Solution
from compat.solvers.vector_programs import Compiled


def supports(solver: str, program: Program) -> bool:
    """Whether one of the library's own solvers, or one of CVXPY's, takes the program."""
    if solver == "reweighting":
        return reweighting.supports(program)
    if solver == "structured":
        return "exponential" not in program.kinds
    return solver in cvxpy_model.STEERED or program.kinds.isdisjoint(("power", "exponential"))


def run(solver: str, program: Program, cost: Affine, options: Options) -> Solution:
    """Minimise `cost` with the named solver."""
    if solver == "diagonal":
        return _solve_diagonal(program, cost)
    if solver == "reweighting":
        return reweighting.solve(program, cost, options)
    if solver == "structured":
        solution = structured.solve(program.written_out(), cost, options)
    else:
        solution = cvxpy_model.solve(program.written_out(), cost, options, solver)
    return replace(solution, values=solution.values[: program.size])


def is_diagonal(program: Program) -> bool:
    """Whether the solver "diagonal" applies, which then takes next to no time."""
    return not program.gauges and all(map(_is_diagonal, program.inequalities))


def _is_diagonal(inequality: Inequality) -> bool:
    constant, terms = inequality.constant, inequality.terms
    return np.count_nonzero(constant) == np.count_nonzero(constant.diagonal()) and all(
        isinstance(term, Weights) and np.count_nonzero(term.factor, axis=1).max(initial=0) <= 1
        for term in terms
    )


def _solve_diagonal(program: Program, cost: Affine) -> Solution:
    """A diagonal matrix inequality is a list of scalar ones."""
    scalar = Program()
    scalar.allocate(program.size)
    scalar.rows = list(program.rows)
    for inequality in program.inequalities:
        sums = [t.sign * (t.factor**2).T @ Affine.scalars(t.index) for t in inequality.terms]
        scalar.nonnegative(total([*sums, inequality.constant.diagonal()]))
    answer = Compiled(scalar).minimise(cost, rough=True)
    objective = float(cost.at(answer.values)[0])
    if answer.status in ("infeasible", "unbounded"):
        raise SolverError(f"Clarabel found the diagonal program {answer.status}")
    gap = abs(objective - answer.floor) / max(objective, 1e-300)
    return Solution(answer.values, objective, gap, "diagonal")
