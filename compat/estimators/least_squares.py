"""The recovery of a large problem: the most probable signal that passes the tests."""

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.errors import SolverError
from compat.estimators.point import UNIFORM
from compat.estimators.recovery import Recovery
from compat.model import Covariance
from compat.sets import queries
from compat.sets.geometry.queries import PointProgram
from compat.solvers.first_order import GAP
from compat.solvers.vector_programs import Answer


class LeastSquaresRecovery(Recovery):
    """It minimises χ² over all channels, plus the fixed penalty of a uniform law on each unknown.

    The tests seldom bind, so they join the program only if its first answer fails them.
    """

    is_large = True

    def _point(self, omega: Array) -> Array:
        problem, noise = self.problem, self.problem.noise
        points, covariance = queries(problem.signal).point_program, noise._covariance(omega)
        answer = self._mode(points, omega, covariance)
        fitted = noise._covariance(problem.A @ points.x.at(answer.values))
        if not fitted.weighs_like(covariance):  # weights from counts favour those that fell low
            answer = self._mode(points, omega, fitted)
        if not answer.feasible:
            raise SolverError("the first-order solver found no point of the signal set")
        if self._passes(omega, u := points.x.at(answer.values)):
            return u
        if (passing := self._passing(omega)) is None:
            return u
        answer = self._mode(passing, omega, fitted)
        if answer.status == "infeasible":
            return u
        if not answer.feasible:
            raise SolverError("the first-order solver could not tell whether any signal passes")
        return passing.x.at(answer.values)

    def _passing(self, omega: Array) -> PointProgram | None:
        """A point of the confidence set; None if that is seen to be empty."""
        return self.sets(omega).points

    def _mode(self, points: PointProgram, omega: Array, covariance: Covariance) -> Answer:
        problem, scaling = self.problem, points.scaling
        prior = np.sqrt(UNIFORM) / scaling.scale
        N = sp.vstack([sp.csr_array(covariance.whitened(problem.A)), sp.diags_array(prior)], "csr")
        data = np.r_[covariance.whitened(omega[:, None])[:, 0], prior * scaling.centre]
        residuals = points.x.mapped(N) - data
        del N  # the solver makes its own copies
        return points.compiled.least_squares(residuals, points.fixed, gap=GAP / 10)
