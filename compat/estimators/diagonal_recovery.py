"""The recovery of a large diagonal problem. Its confidence set is the signal set, cut by a box."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.checker.intervals import Interval, rigorous
from compat.checker.sparse import SparseInterval
from compat.estimators.confidence import Observation
from compat.estimators.least_squares import LeastSquaresRecovery
from compat.estimators.point import UNIFORM
from compat.estimators.recovery import SLACK, inconsistency
from compat.linear_maps import LinearMap
from compat.proof import provable
from compat.sets import Box, queries
from compat.sets.geometry.queries import PointProgram


class DiagonalRecovery(LeastSquaresRecovery):
    """The recovery where H is sparse, and each test sees at most one unknown."""

    def _passes(self, omega: Array, u: Array) -> bool:
        residuals = (omega - self.problem.A @ u) @ self.certificate.H
        return bool(np.abs(residuals).max() <= 1 + SLACK)

    def _point(self, omega: Array) -> Array:
        """If the data and the prior weigh all unknowns alike, the mode is a projection."""
        problem, scaling = self.problem, queries(self.problem.signal).scaling
        covariance, prior = problem.noise._additive, UNIFORM / scaling.scale**2
        white = covariance.whitened(problem.A)
        precision = np.ravel((white * white).sum(axis=0)) + prior
        if np.ptp(precision) == 0:
            pull = (omega / covariance.sigma) @ white + prior * scaling.centre
            u = problem.signal._nearest(pull / precision)
            if u is not None and self._passes(omega, u):
                return u
        return super()._point(omega)

    @cached_property
    def _tests(self) -> tuple[SparseInterval, SparseInterval, Interval]:
        """Hᵀ, HᵀA, and a box around the signal set."""
        tree, h = provable(self.problem.signal), SparseInterval.of(self.certificate.H.T)
        with rigorous():
            return h, h @ self.problem.A, tree.writer(tree.boxes).box(tree.statement)

    def _cut(self, omega: Observation) -> Box | None:
        """A box around the confidence set; None if that is empty."""
        (h, seen, box), X = self._tests, self.problem.signal
        with rigorous():
            data = h @ omega
            ranges = Interval(data.mid, (Interval.of(data.rad) + 1.0).upper)[seen.row]
            ranges = ranges * (seen.values * np.sign(seen.values.mid)).reciprocal()
            ranges = ranges * np.sign(seen.values.mid)
            lower, upper = box.lower.copy(), box.upper.copy()
            np.maximum.at(lower, seen.column, ranges.lower)
            np.minimum.at(upper, seen.column, ranges.upper)
        is_blind = np.bincount(seen.row, minlength=len(h)) == 0
        if (lower > upper).any() or (np.abs(data.mid[is_blind]) > 1).any():
            return None
        # The set keeps a point whose coordinates move towards its centre.
        nearest = np.clip(queries(X).scaling.centre, lower, upper)
        return Box(lower, upper) if nearest in X else None

    def _passing(self, omega: Array) -> PointProgram | None:
        X, box = self.problem.signal, self._cut(omega)
        return None if box is None else PointProgram(X & box, queries(X).scaling)

    def intervals(
        self, omega: Observation, F: LinearMap, narrow: bool = True, n_jobs: int | None = None
    ) -> Array:
        """Proved lower and upper limits, as rows, for the rows of F.

        A sparse F has many rows, and gets the limits of the box.
        """
        if (box := self._cut(omega)) is None:
            raise inconsistency(self.problem)
        if sp.issparse(F):
            with rigorous():
                ranges = (SparseInterval.of(F) * Interval.between(box.lower, box.upper)).sum()
                return np.array([ranges.lower, ranges.upper])
        values = provable(self.problem.signal & box).support(np.vstack([-F, F]))[0]
        return np.asarray(values.reshape(2, -1) * [[-1], [1]])
