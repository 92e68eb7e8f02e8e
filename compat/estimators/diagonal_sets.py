"""The confidence sets of a large diagonal problem. Each is the signal set, cut by a box."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.checker.intervals import Interval, rigorous
from compat.checker.sparse import SparseInterval
from compat.linear_maps import LinearMap
from compat.proof import Certificate, provable
from compat.sets import Box, ConvexSet, as_node, queries
from compat.sets.geometry.queries import PointProgram


class DiagonalSets:
    """What `ConfidenceSets` answers, where each test sees at most one unknown."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate, self.problem = certificate, certificate.problem

    def statistic(self, omega: Array, u: Array) -> float:
        """The number that is at most 1 if u passes the tests."""
        return float(np.abs((omega - self.problem.A @ u) @ self.certificate.H).max())

    @cached_property
    def _tests(self) -> tuple[SparseInterval, SparseInterval, Interval]:
        """Hᵀ, HᵀA, and a box around the signal set."""
        tree, h = provable(self.problem.signal), SparseInterval.of(self.certificate.H.T)
        with rigorous():
            return h, h @ self.problem.A, tree.writer(tree.boxes).box(tree.statement)

    def _cut(self, omega: Array) -> Box | None:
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

    def points(self, omega: Array) -> PointProgram | None:
        """A point of the confidence set; None if that is seen to be empty."""
        X, box = self.problem.signal, self._cut(omega)
        return None if box is None else PointProgram(X & box, queries(X).scaling)

    def intervals(
        self, omega: Array, F: LinearMap, *, narrow: bool, n_jobs: int | None = None
    ) -> Array | None:
        """Proved lower and upper limits, as rows, for the rows of F; None if the set is empty.

        A sparse F has many rows, and gets the limits of the box.
        """
        if (box := self._cut(omega)) is None:
            return None
        if sp.issparse(F):
            with rigorous():
                ranges = SparseInterval.of(F) @ Interval.between(box.lower, box.upper)
                return np.array([ranges.lower, ranges.upper])
        values = provable(self.problem.signal & box).support(np.vstack([-F, F]))[0]
        return np.asarray(values.reshape(2, -1) * [[-1], [1]])
