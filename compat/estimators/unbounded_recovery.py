"""The recovery on an unbounded set: that of the bounded problem, moved along the lines."""

from collections.abc import Callable

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval, concatenate, rigorous
from compat.checker.ranges import evident_limits
from compat.estimators.recovery import Recovered, Recovery, inconsistency
from compat.linear_maps import dense
from compat.proof.confidence_set import ConfidenceSet, least_squares
from compat.proof.lines import Lines, enclosed
from compat.proof.unbounded import has_unbounded_operand
from compat.sets import Box, as_node, product, queries, statement
from compat.sets.geometry.scaling import Scaling
from compat.solvers.vector_programs import FEASIBLE

#: A signal is far if it is so many times the size of the bounded problem's set from the origin.
FAR = 1e3


class UnboundedRecovery:
    """`rule` and `bounded` serve the bounded problem. The inequalities that it leaves out cannot
    lower the worst case, but they do cut the point and the intervals of one observation."""

    def __init__(self, lines: Lines, bounded: Recovery, rule: Callable[[Array], Recovered]) -> None:
        self.lines, self.bounded, self.rule = lines, bounded, rule
        self.problem, self.set = bounded.certificate.problem, lines.problem._extended.signal

    def __call__(self, omega: Array) -> Recovered:
        A, B, shift = self.problem.A, self.problem.B, self.lines.shift(omega).mid
        found = self.rule(omega - A @ shift)
        found = found._replace(signal=found.signal + shift, value=found.value + B @ shift)
        if not self.lines.is_relaxed or as_node(self.set)._evidently_holds(found.signal[None])[0]:
            return found
        if self._resolves(shift):
            return self._inside(omega, found)
        u, scale = self.set.project(found.signal), queries(self.problem.signal).scaling.scale
        is_near = (np.abs(u - found.signal) <= 2 * scale + FEASIBLE * np.abs(shift).max()).all()
        return found._replace(signal=u, consistent=found.consistent and bool(is_near))

    def _resolves(self, shift: Array) -> bool:
        """Whether a solver can find the points of the signal set that pass the tests. It can move
        its origin to a distant signal, but not that of an operand."""
        is_far = (np.abs(shift) > FAR * queries(self.problem.signal).scaling.scale).any()
        return not (is_far and has_unbounded_operand(self.set))

    def _inside(self, omega: Array, found: Recovered) -> Recovered:
        """Any signal that passes the tests meets a polyhedral bound. A centre gets no further from
        those if it is projected: onto them in the 2-norm, or onto their ranges in any ℓr norm."""
        problem, signals, B = self.problem, self._signals(omega), dense(self.problem.B)
        white = dense(problem.noise._additive.whitened(problem.A))
        metric, target = np.vstack([white, np.diag(1 / signals.scaling.scale)]), found.signal
        if (u := signals.closest(metric, target) if found.consistent else None) is None:
            u = least_squares(self.set, signals.scaling, metric, target)
            u = self.set.project(target) if u is None else u
            return found._replace(signal=u, value=B @ u, consistent=False)
        if not self.bounded.certificate._is_central:
            return found._replace(signal=u, value=B @ u)
        if problem.loss == 2 and len(B) > 1:
            target = u + np.linalg.lstsq(B, found.value - B @ u)[0]
            unit = found.error_bound or 1
            if (nearest := signals.closest(B / unit, target)) is not None:
                return found._replace(signal=nearest, value=B @ nearest)
        if problem._metric.exponent and (ends := self._limits(signals, B, None)) is not None:
            return found._replace(signal=u, value=np.clip(found.value, *ends))
        return found._replace(signal=u)

    def _moved(self, omega: Array) -> tuple[Interval, Interval]:
        """ℓ and ω − Aℓ."""
        with rigorous():
            shift = self.lines.shift(omega)
            return shift, -(shift @ self.problem.A.T) + omega

    def _signals(self, omega: Array) -> ConfidenceSet:
        """The points of the signal set itself that pass all the tests."""
        (shift, moved), sets = self._moved(omega), self.bounded.sets
        h, own = Interval.of(self.lines.tests.T), queries(self.problem.signal).scaling
        with rigorous():
            M = concatenate([sets.M, h @ self.problem.A])
            region = sets.region_about(sets.tests @ moved + sets.offsets + sets.M @ shift)
            if len(data := h @ omega):
                region = product(region, Box((data - 1.0).lower, (data + 1.0).upper))
        # The set may lie as far along the unseen lines as the signal is from 0.
        is_unseen = enclosed(self.lines.unseen).mid.any(axis=1)
        scale = own.scale + np.abs(shift.mid).max(initial=0, where=is_unseen) * is_unseen
        return ConfidenceSet(self.set, M, region, Scaling(own.centre + shift.mid, scale))

    def _limits(self, signals: ConfidenceSet, F: Array, n_jobs: int | None) -> Array | None:
        limits = signals.limits(Interval.of(d := np.vstack([-F, F])), n_jobs)
        values = np.fmin(limits.values, evident_limits(statement(self.set), d))
        return None if limits.is_empty else np.asarray(values.reshape(2, -1) * [[-1], [1]] + 0.0)

    def intervals(self, omega: Array, F: Array, n_jobs: int | None = None) -> Array:
        """Proved lower and upper limits, as rows; an error if no signal explains ω."""
        shift, moved = self._moved(omega)
        lower, upper = self.bounded.intervals(moved, F, n_jobs=n_jobs)
        with rigorous():
            ends = np.array([(shift @ F.T + lower).lower, (shift @ F.T + upper).upper])
        ends[:, ~self.lines.determines(F)] = [[-np.inf], [np.inf]]
        if not (self.lines.is_relaxed and self._resolves(shift.mid)):
            return ends
        if (own := self._limits(self._signals(omega), F, n_jobs)) is None:
            raise inconsistency(self.problem)
        return np.array([np.fmax(ends[0], own[0]), np.fmin(ends[1], own[1])])
