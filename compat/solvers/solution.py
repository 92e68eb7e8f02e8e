"""What a solver is asked for, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from compat.arrays import Array

Status = Literal["solved", "infeasible", "unbounded", "inaccurate"]


class Trial(NamedTuple):
    """What one method makes of a vector program: a primal and a dual point, and the largest of
    their relative residuals and gap. With a `verdict`, one of the two is a ray that shows it."""

    error: float
    v: Array
    z: Array
    verdict: Literal["infeasible", "unbounded"] | None = None


@dataclass(frozen=True)
class Options:
    """How to solve a semidefinite program.

    `solver` is None to choose, one of the library's own, or the name of a CVXPY solver.
    `tolerance` is the relative gap at which to stop, and `rough` the one that will do where that
    would be slow. `shown` turns an objective into the bound that a progress bar displays. A program
    that would take more than `patience` seconds is refused, and one whose bound is shown to pass
    `ceiling` need not be solved any further. The caller's own work for the program takes about
    `besides` seconds, which count with those of the solver.
    """

    solver: str | None = None
    tolerance: float = 1e-7
    rough: float = 0.01
    shown: Callable[[float], float] = float
    patience: float = float("inf")
    ceiling: float = float("inf")
    besides: float = 0.0

    @property
    def harmless(self) -> float:
        """The gap at which a solver may stall without a warning. It is near the tolerance, or too
        small to show in the six digits of a printed bound."""
        return max(10 * self.tolerance, 1e-6)


@dataclass(frozen=True, eq=False)
class Solution:
    """A point, which may be slightly infeasible: nothing is believed before it is checked.

    `gap` is the relative distance from `objective` to the dual value, NaN if the solver does not
    tell. `trouble` is empty, or says why the solver stopped early; `note` says what befell the
    solvers that were tried. `dual` is a factor R of the multiplier RRᵀ of the last matrix
    inequality, if the solver tells. `exact_forecast` is the seconds that an exact solve was
    forecast to take, or 0 if the caller named the solver.
    """

    values: Array
    objective: float
    gap: float
    solver: str
    trouble: str = ""
    note: str = ""
    dual: Array | None = None
    exact_forecast: float = 0.0


#: What stands for a solution where no semidefinite program was needed.
CLOSED_FORM = Solution(np.zeros(0), np.nan, np.nan, "closed form")
