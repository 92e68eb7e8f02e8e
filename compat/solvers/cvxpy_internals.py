"""Every use of a name that CVXPY does not make public.

tests/solvers/test_cvxpy_internals.py has one test for each, to show what a new CVXPY has changed.
"""

import signal
from functools import cache
from typing import Any, NamedTuple

from compat.arrays import Array
from compat.conic.linalg import Sparse
from compat.errors import InputError

SCS_INTERRUPTED = -5


@cache
def cvxpy() -> Any:
    """CVXPY, imported when first needed: that takes longer than many a design."""
    import cvxpy

    return cvxpy


def solved(problem: Any, solver: str, settings: dict[str, Any]) -> tuple[str, Any]:
    """The steps of CVXPY's `solve`, less its warnings: the status, and the solver's own result."""
    data, chain, inverse = problem.get_problem_data(solver, solver_opts=settings)
    result = chain.solve_via_data(problem, data, solver_opts=settings)
    if solver == "SCS" and result["info"]["status_val"] == SCS_INTERRUPTED:
        signal.raise_signal(signal.SIGINT)  # SCS took the Ctrl-C that was meant for Python
    answer = chain.invert(result, inverse)
    if answer.status in cvxpy().settings.SOLUTION_PRESENT:
        problem.unpack(answer)
    return answer.status, result


class ConicForm(NamedTuple):
    """b − A v is 0 in so many `zero` rows, at least 0 in so many `nonnegative` ones, and then lies
    in the `cones`. Each has a family, a number of rows, and the exponent that a power cone needs.

    A semidefinite cone holds its lower triangle by columns, with the off-diagonals times √2.
    `starts` gives the first place in v of the variable with each id, which is listed by columns.
    """

    A: Sparse
    b: Array
    zero: int
    nonnegative: int
    cones: list[tuple[str, int, float]]
    starts: dict[int, int]


def conic_form(problem: Any) -> ConicForm:
    """The constraints of a problem, as CVXPY writes them for SCS."""
    data = problem.get_problem_data("SCS", ignore_dpp=True)[0]
    dims = data["dims"]
    cones = [("second_order", size, 0.5) for size in dims.soc]
    cones += [("semidefinite", order * (order + 1) // 2, 0.5) for order in dims.psd]
    cones += [("exponential", 3, 0.5)] * dims.exp + [("power", 3, float(a)) for a in dims.p3d]
    known, count = dims.zero + dims.nonneg + sum(size for _, size, _ in cones), len(data["b"])
    if known != count:
        raise InputError(
            f"CVXPY {cvxpy().__version__} wrote the constraints as {count} rows, of which {known} "
            "are in cones that compat knows: state them with linear, second-order, semidefinite, "
            "exponential and three-dimensional power cones"
        )
    starts = data["param_prob"].var_id_to_col
    return ConicForm(data["A"], data["b"], dims.zero, dims.nonneg, cones, starts)


def atom_name(expression: Any) -> str:
    """The class of an expression's outermost atom, whether or not it rounds its exponent."""
    return type(expression).__name__.removesuffix("Approx")


def rounded_exponent(power: Any) -> float:
    """The exponent that CVXPY uses for a power; 0 if it is a parameter."""
    return float(power.p_used or 0)


def diagonal_matrix(vector: Any) -> Any:
    """`cvxpy.diag`, which stays a matrix for a vector of one entry."""
    return cvxpy().atoms.affine.diag.diag_vec(vector)
