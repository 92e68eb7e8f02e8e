"""Recognising a problem that splits by coordinates."""

from compat.linear_maps import is_monomial
from compat.model import Problem
from compat.sets import walk


def is_diagonal(problem: Problem) -> bool:
    """Whether changing the sign of any one coordinate leaves the whole problem as it was.

    Averaging over those changes then makes any solution diagonal.
    """
    noise = problem.noise
    if noise._has_counts or noise._additive.matrix is not None or not problem._metric.exponent:
        return False
    separable = all(node._is_separable for node in walk(problem.signal))
    return separable and is_monomial(problem.A) and is_monomial(problem.B)
