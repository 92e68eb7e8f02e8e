"""The distance from a point to the far side of a confidence set, by chords.

On the interval of its entry, each term of Σ abs(y − w)^r lies below its chord. The sum of the
chords is linear in y = Bx, so one solve bounds it over the set.
"""

from functools import cached_property

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.confidence import ConfidenceSets
from compat.estimators.prior import PATIENCE
from compat.proof.confidence_set import Limits
from compat.sets import queries

#: So many rows of B tell whether the intervals of all rows are worth their solves.
SAMPLE = 4


class Chords:
    """The argument for the confidence sets of one certificate, with an ℓr loss."""

    def __init__(self, sets: ConfidenceSets) -> None:
        self.sets, self.B, self.r = sets, sets.problem.B, sets.problem._metric.exponent or 2

    def radius(self, omega: Array, ends: Array, w: Array) -> float:
        """A bound on ‖Bx − w‖ for the signals that pass the tests, if Bx is between the ends."""
        unit = np.abs(ends - w).max() or 1.0
        first, last = np.abs((ends - w) / unit) ** self.r
        slopes = (last - first) / nonzero(ends[1] - ends[0])
        highest = self.sets(omega).limits(Interval.of(slopes[None]) @ self.B).values[0]
        return float(unit * max(first.sum() + highest - slopes @ ends[0], 0) ** (1 / self.r))

    def quick_ends(self, omega: Array) -> Array:
        """Intervals with no solve, from the dual variables of a typical observation."""
        assert self.typical_limits is not None
        d = Interval.of(np.r_[-self.B, self.B])
        limits = self.sets(omega).by_dual_variables(d, self.typical_limits)
        return np.asarray(limits.reshape(2, -1) * [[-1], [1]])

    @cached_property
    def typical_limits(self) -> Limits | None:
        """The limits of −Bx and Bx for noise-free data from inside the set. There are none if they
        take too long, or if the chords at that signal itself rise above the risk bound."""
        problem, r, count = self.sets.problem, self.r, len(self.B)
        signals = self.sets(problem.A @ (x := queries(problem.signal).inner_point))
        if 2 * count * signals.points.compiled.forecast.exact > PATIENCE:
            return None
        for rows in self.B[:: -(-count // SAMPLE)], self.B:
            limits = signals.limits(Interval.of(d := np.r_[-rows, rows]))
            reach = np.maximum(limits.values - d @ x, 0).reshape(2, -1)
            weights = reach[::-1] / nonzero(reach.sum(axis=0)) * count / len(rows)
            at_signal = lp_norm((reach * weights ** (1 / r)).ravel(), r)
            if not at_signal < self.sets.certificate.risk_bound:
                return None
        return limits
