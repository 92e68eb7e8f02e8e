"""The confidence set of an estimate: the u whose residuals r = Hᵀ(ω − Au) pass its tests."""

from functools import cached_property

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval, concatenate, rigorous
from compat.checker.ranges import evident_limits
from compat.conic import lp_norm
from compat.model import Counts
from compat.proof import Certificate
from compat.proof.confidence_set import ConfidenceSet
from compat.sets import Box, ConvexSet, LpBall, product, queries, statement
from compat.sets.conic_cuts import StandardCone
from compat.sets.geometry.scaling import Scaling

#: Bernstein's thresholds are raised by this factor, which covers the rounding of their terms.
SAFETY = 1 + 1e-9


class ConfidenceSets:
    """The confidence set of each observation.

    Counts have a *narrow* one too, at the same level. There the threshold of a single column is
    Bernstein's with the variance taken at u itself: abs(r) ≤ j + ρ, with ρ² ≤ j² + S u. The ρ are
    further coordinates of that set.
    """

    def __init__(self, certificate: Certificate) -> None:
        self.certificate, self.problem = certificate, certificate.problem
        self.has_narrow = isinstance(self.problem.noise, Counts) and len(certificate.tails) > 0
        with rigorous():
            self.M = Interval.of(certificate.H.T) @ self.problem.A

    def statistic(self, omega: Array, u: Array) -> float:
        """The number that is at most 1 if u passes the tests."""
        r, joint = (omega - self.problem.A @ u) @ self.certificate.H, self.certificate.joint
        return float(max(lp_norm(r[:joint], 2), lp_norm(r, np.inf)))

    @cached_property
    def _bernstein(self) -> tuple[Array, Interval]:
        """j and S."""
        assert isinstance(self.problem.noise, Counts)
        h = self.certificate.H[:, self.certificate.joint :].T
        a, b = self.problem.noise.bernstein(self.certificate.tails)
        with rigorous():
            S = Interval.of(SAFETY * a[:, None] * h**2) @ self.problem.A
        return SAFETY * b * np.abs(h).max(axis=1), S

    def passes_narrowly(self, omega: Array, u: Array) -> bool:
        if not self.has_narrow:
            return True
        jump, S = self._bernstein
        r = (omega - self.problem.A @ u) @ self.certificate.H[:, self.certificate.joint :]
        return bool((np.abs(r) <= jump + np.sqrt(jump**2 + np.maximum(S.mid @ u, 0))).all())

    @cached_property
    def _with_roots(self) -> ConvexSet:
        return self.problem.signal.named("X") * Box(np.zeros(len(self.certificate.tails)), 1)

    def __call__(self, omega: Array, *, narrow: bool = False) -> ConfidenceSet:
        X, M, joint = self.problem.signal, self.M, self.certificate.joint
        scaling, regions = queries(X).scaling, list[ConvexSet]()
        with rigorous():
            data = Interval.of(self.certificate.H.T) @ omega
            if joint:
                radius = float((Interval.of(data.rad[:joint]).norm() + 1.0).upper)
                regions.append(LpBall(joint, 2, radius) + data.mid[:joint])
            data, single = data[joint:], M[joint:]
            if len(data) and not narrow:
                regions.append(Box((data - 1.0).lower, (data + 1.0).upper))
            if not narrow:
                return ConfidenceSet(X, M, product(*regions), scaling)
            (jump, S), count = self._bernstein, len(data)
            far, zeros, ones = np.full(count, np.inf), np.zeros(count), np.ones(count)
            regions.append(Box(np.r_[(data - jump).lower, -far], np.r_[far, (data + jump).upper]))
            # (y + 1)² ≥ (y − 1)² + 4ρ², with y = j² + S u
            shifts = np.c_[jump**2 + 1 + 1e-15, jump**2 - 1 + 1e-15, zeros]
            regions.append(StandardCone("second_order", 3, count) - shifts.ravel())
            has_y = np.resize([True, True, False], (3 * count, 1))
            on_u = concatenate([M, single, S[np.repeat(np.arange(count), 3)].where(has_y)])
            unit = np.eye(count)
            on_rho = np.vstack(
                [np.zeros((joint, count)), unit, -unit, np.kron(unit, [[0], [0], [2]])]
            )
            M = concatenate([on_u, on_rho], axis=1)
        scaling = Scaling(np.r_[scaling.centre, zeros], np.r_[scaling.scale, ones])
        return ConfidenceSet(self._with_roots, M, product(*regions), scaling)

    def closest(
        self, omega: Array, N: Array, target: Array, *, narrow: bool = False
    ) -> Array | None:
        """The signal that is nearest a target in ‖N·‖; None if none is found."""
        signals, n = self(omega, narrow=narrow), len(target)
        more = signals.signal.dim - n
        point = signals.closest(np.pad(N, ((0, 0), (0, more))), np.pad(target, (0, more)))
        return None if point is None else point[:n]

    def intervals(
        self, omega: Array, F: Array, *, narrow: bool, n_jobs: int | None = None
    ) -> Array | None:
        """Proved lower and upper limits, as rows, for the rows of F; None if the set is empty.

        With `narrow` they are those of the narrow set, if that has points.
        """
        for is_narrow in (True, False) if narrow and self.has_narrow else (False,):
            signals = self(omega, narrow=is_narrow)
            d = np.pad(np.vstack([F, -F]), ((0, 0), (0, signals.signal.dim - F.shape[1])))
            limits = signals.limits(Interval.of(d), n_jobs)
            if not limits.is_empty:
                values = np.fmin(limits.values, evident_limits(statement(signals.signal), d))
                return np.asarray(values.reshape(2, len(F))[::-1] * [[-1], [1]] + 0.0)
        return None
