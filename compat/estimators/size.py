"""Which problems are too large for the methods that factor matrices of the order of the signal.

Those keep their sparse matrices. They get the coordinate design, which needs only products with
them, and a recovery by least squares.
"""

from typing import cast

import numpy as np

from compat.arrays import Array
from compat.errors import LimitError
from compat.estimators.diagonal import is_diagonal
from compat.limits import require_memory
from compat.linear_maps import LinearMap, dense, is_full, sparse
from compat.model import Norm, Problem
from compat.solvers import costs
from compat.solvers.deadlines import deadline
from compat.solvers.first_order.choice import FEW

#: Past so many unknowns a semidefinite program takes minutes. Past half as many it still takes far
#: longer than the coordinate design of a sparse problem.
MANY = 2000
#: The most seconds that the proof of a dense design may take, unless that design was asked for.
LONG = 600.0
#: B has few rows if it has at most one for so many unknowns.
UNKNOWNS_PER_ROW = 16

REMEDY = "estimate a few functionals, such as the `region_means` of an image, and not every unknown"


def is_large(problem: Problem) -> bool:
    """Whether a problem is the form that `large` has made."""
    return "_is_large" in vars(problem)


def has_few_rows(B: LinearMap) -> bool:
    return bool(B.shape[0] * UNKNOWNS_PER_ROW <= B.shape[1])


def _is_beyond_cones(problem: Problem) -> bool:
    n = problem.A.shape[1]
    if isinstance(problem.loss, Norm) or n <= FEW:
        return False
    if not has_few_rows(problem.B):
        return n > MANY and is_diagonal(problem)
    # For one row or the ∞-norm, no cone can beat the coordinate design.
    return problem._is_entrywise or n > (MANY if is_full(problem.A) else MANY / 2)


def working(problem: Problem, by_cones: bool = False) -> tuple[Problem, Array | float]:
    """The form of a problem that a design computes with, and the factor on each row of its B.

    That is the large form or, if there is none or a design `by_cones` is wanted, the dense one. A
    problem that has too many rows for the one and too many unknowns for the other is refused.
    """
    if not by_cones and (form := large(problem)):
        return form, 1.0
    (m, n), nu = problem._extended.A.shape, problem.B.shape[0]
    order = n if problem._metric.exponent == 2 else max(n, nu)
    require_memory(400.0 * order**2 + 100.0 * (m + nu) * n, "a design of this size", REMEDY)
    seconds, allowed = (
        costs.proof(order).seconds,
        min(deadline().left, np.inf if by_cones else LONG),
    )
    if n > MANY and seconds > allowed:
        raise LimitError(
            f"a design of this size would need about {seconds:.0f} s for its proof alone, and "
            f"{allowed:.0f} s are allowed. Cheaper: {REMEDY}"
        )
    return problem._weighted


def large(problem: Problem) -> Problem | None:
    """The form to compute with, if the problem is large.

    Its B is dense if it has few rows, and sparse if the problem is diagonal.
    """
    if "_large" not in vars(problem):
        vars(problem)["_large"] = _large(problem) if _is_beyond_cones(problem._extended) else None
    return cast(Problem | None, vars(problem)["_large"])


def _large(problem: Problem) -> Problem:
    extended = problem._extended
    (m, n), B = extended.A.shape, extended.B
    if has_few_rows(B):
        require_memory(500.0 * B.shape[0] * (m + n), f"a design for {B.shape[0]} rows of B", REMEDY)
        B = dense(B)
    else:
        B = sparse(B)
    # A keeps its storage, on which the rounding that the checker allows for depends.
    form = extended._derived(B=B)._labelled(extended.labels)
    vars(form)["_is_large"] = True
    return form
