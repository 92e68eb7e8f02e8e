"""A CVXPY problem whose optimal value may be of any size. Importing this imports CVXPY."""

from typing import Any

import cvxpy as cp
import numpy as np


class ScaledProblem(cp.Problem):  # type: ignore[misc]
    """Minimise unit·cost. The solver sees the cost alone, since its tolerances are absolute."""

    def __init__(self, unit: float, cost: cp.Expression, constraints: list[Any]) -> None:
        super().__init__(cp.Minimize(unit * cost), constraints)
        self.unit, self.unitless = unit, cp.Problem(cp.Minimize(cost), constraints)

    def solve(self, *args: Any, **options: Any) -> Any:
        self.unitless.solve(*args, **options)
        solution = self.unitless.solution
        solution.opt_val *= self.unit
        solution.dual_vars = {k: np.multiply(self.unit, y) for k, y in solution.dual_vars.items()}
        self.unpack(solution)
        return self.value

    @property
    def solver_stats(self) -> Any:
        return self.unitless.solver_stats
