"""The confidence set of an estimate: the u whose residuals r = Hᵀ(ω − Au) pass its tests."""

from dataclasses import astuple
from functools import cached_property

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval, concatenate, rigorous
from compat.checker.ranges import evident_limits
from compat.checker.support import Support, enclose
from compat.checker.tree import Reader
from compat.conic import lp_norm
from compat.proof import Certificate
from compat.proof.confidence_set import ConfidenceSet, MovedSet
from compat.sets import Box, ConvexSet, LpBall, product, queries, statement
from compat.sets.conic_cuts import StandardCone
from compat.sets.geometry.scaling import Scaling

#: Bernstein's thresholds are raised by this factor, which covers the rounding of their terms.
ROUNDED_UP = 1 + 1e-9

#: Data, which may be known only up to rounding.
Observation = Array | Interval


class ConfidenceSets:
    """The confidence set of each observation.

    Counts have a *narrow* one too, at the same level. There the threshold of a single column is
    Bernstein's with the variance taken at u itself: abs(r) ≤ j + ρ, with ρ² ≤ c + S u. The ρ are
    further coordinates of that set.

    An affine estimate tests each row of B too. Its residual is the error over its cap.
    """

    def __init__(self, certificate: Certificate) -> None:
        self.certificate, self.problem = certificate, certificate.problem
        self.has_narrow = "variances" in certificate.proof and len(certificate._tails) > 0
        #: The plain and the narrow set for noise-free data from the centre of the signal set.
        self._originals: dict[bool, ConfidenceSet] = {}
        with rigorous():
            h = Interval.of(certificate.H.T)
            #: The residuals are `tests`·ω + `offsets` − M u.
            self.tests, self.offsets, self.M = h, Interval.of(np.zeros(len(h))), h @ self.problem.A
            if certificate._kind == "affine":
                self._add_rows(h)

    def _add_rows(self, h: Interval) -> None:
        """A row that has no weights passes its test on the whole signal set."""
        affine, Y = (
            self.certificate.proof["affine"],
            self.certificate.proof["coordinate"]["weights"],
        )
        is_used = np.any(Y, axis=1)
        units = Interval.of(affine["caps"][is_used]).reciprocal()
        self.tests = concatenate([h, Interval.of(Y[is_used]) @ h * units[:, None]])
        self.offsets = concatenate([self.offsets, units * affine["offsets"][is_used]])
        self.M = concatenate([self.M, units[:, None] * self.problem.B[is_used]])

    def residuals(self, omega: Array, u: Array) -> Array:
        r = (omega - self.problem.A @ u) @ self.tests.mid.T
        if self.certificate._kind == "affine":
            rows = slice(self.certificate.H.shape[1], None)
            r[rows] = self.tests.mid[rows] @ omega + self.offsets.mid[rows] - self.M.mid[rows] @ u
        return np.asarray(r)

    def statistic(self, omega: Array, u: Array) -> float:
        """The number that is at most 1 if u passes the tests."""
        r, joint = self.residuals(omega, u), self.certificate._joint
        return float(max(lp_norm(r[:joint], 2), lp_norm(r, np.inf)))

    @cached_property
    def _bernstein(self) -> tuple[Array, Array, Interval]:
        """j, c and S."""
        noise, h = self.problem.noise, self.certificate.H[:, self.certificate._joint :].T
        a, b = (ROUNDED_UP * weight for weight in noise._bernstein(self.certificate._tails, True))
        with rigorous():
            S = Interval.of((a / noise._exposure)[:, None] * h**2) @ self.problem._counted
            steady = a * noise._law.variances(Interval.of(h)).upper
        jump = b * np.abs(h * noise._jumps).max(axis=1)
        return jump, jump**2 + steady, S

    def passes_narrowly(self, omega: Array, u: Array) -> bool:
        if not self.has_narrow:
            return True
        jump, c, S = self._bernstein
        r = (omega - self.problem.A @ u) @ self.certificate.H[:, self.certificate._joint :]
        return bool((np.abs(r) <= jump + np.sqrt(c + np.maximum(S.mid @ u, 0))).all())

    def __call__(self, omega: Observation, *, narrow: bool = False) -> ConfidenceSet:
        """The set of one observation. It differs from that of any other only by a shift."""
        if narrow not in self._originals:
            self._originals[narrow] = self._original(narrow)
        signals = self._originals[narrow]
        shift = self.tests.mid @ (Interval.of(omega).mid - self._original_data)
        shift = np.pad(shift, (0, len(signals.M) - len(shift)))
        return MovedSet(signals, self._region(omega, narrow), shift)

    @cached_property
    def _original_data(self) -> Array:
        return np.asarray(self.problem.A @ queries(self.problem.signal).scaling.centre)

    def _original(self, narrow: bool) -> ConfidenceSet:
        X, M, region = self.problem.signal, self.M, self._region(self._original_data, narrow)
        centre, scale = astuple(queries(X).scaling)
        if narrow:  # the rows are HᵀAu, S u and ρ
            count, on_u = len(S := self._bernstein[2]), concatenate([M, S])
            on_rho = np.eye(len(on_u) + count, count, -len(on_u))
            M = concatenate([concatenate([on_u, np.zeros((count, X.dim))]), on_rho], axis=1)
            X = X.named("X") * Box(np.zeros(count), 1)
            centre, scale = np.r_[centre, np.zeros(count)], np.r_[scale, np.ones(count)]
        return ConfidenceSet(X, M, region, Scaling(centre, scale))

    def _region(self, omega: Observation, narrow: bool) -> ConvexSet:
        """Where the rows of the set must lie, allowing for the rounding of Hᵀω."""
        with rigorous():
            return self.region_about(self.tests @ omega + self.offsets, narrow=narrow)

    def region_about(self, data: Interval, *, narrow: bool = False) -> ConvexSet:
        joint, regions = self.certificate._joint, list[ConvexSet]()
        with rigorous():
            if joint:
                radius = float((Interval.of(data.rad[:joint]).norm() + 1.0).upper)
                regions.append(LpBall(joint, 2, radius) + data.mid[:joint])
            threshold = self._bernstein[0] if narrow else 1.0
            lower, upper = (data[joint:] - threshold).lower, (data[joint:] + threshold).upper
        if narrow:
            regions.append(_within_roots(lower, upper, self._bernstein[1]))
        elif len(lower):
            regions.append(Box(lower, upper))
        return product(*regions)

    def closest(
        self, omega: Array, N: Array, target: Array, *, narrow: bool = False
    ) -> Array | None:
        """The signal that is nearest a target in ‖N·‖; None if none is found."""
        signals, n = self(omega, narrow=narrow), len(target)
        more = signals.signal.dim - n
        point = signals.closest(np.pad(N, ((0, 0), (0, more))), np.pad(target, (0, more)))
        return None if point is None else point[:n]

    def intervals(
        self, omega: Observation, F: Array, *, narrow: bool, n_jobs: int | None = None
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
                if "coordinate" in self.certificate.proof and np.array_equal(F, self.problem.B):
                    values = np.fmin(values, self._limits_of_proof(omega))
                return np.asarray(values.reshape(2, len(F))[::-1] * [[-1], [1]] + 0.0)
        return None

    def _limits_of_proof(self, omega: Observation) -> Array:
        """Upper limits of Bu and of −Bu, from the weights y with which the proof caps each row b.

        They need no solver, and so meet the risk bound however precise the data are:
        bᵀu ≤ yᵀHᵀω + ‖y‖₁ + the largest (b − AᵀHy)ᵀx over the set. An affine estimate has
        its caps instead.
        """
        Y = self.certificate.proof["coordinate"]["weights"]
        with rigorous():
            data = Interval.of(np.vstack([Y, -Y])) @ (Interval.of(self.certificate.H.T) @ omega)
            return (data + self._margins_of_proof).upper

    @cached_property
    def _margins_of_proof(self) -> Interval:
        proof, signal, reader = self.certificate.proof, statement(self.problem.signal), Reader()
        if self.certificate._kind == "affine":
            offsets, caps = proof["affine"]["offsets"], proof["affine"]["caps"]
            return Interval.of(np.r_[offsets, -offsets]) + np.tile(caps, 2)
        rows, rules = proof["coordinate"], Support(reader)
        enclose(reader, signal, proof.get("boxes", {}))
        Y = Interval.of(rows["weights"])
        d = (-(Y @ self.M) + self.problem.B) * 0.5
        halves = rules.total(signal, rows["support"], d), rules.total(signal, rows["opposite"], -d)
        return concatenate([half * 2.0 + Y.norm(1) for half in halves])


def _within_roots(lower: Array, upper: Array, c: Array) -> ConvexSet:
    """The (m, s, ρ) with lower − ρ ≤ m ≤ upper + ρ and ρ² ≤ c + s, entry by entry."""
    unit = np.eye(len(lower))
    sides = np.kron([[-1, 0, -1], [1, 0, -1]], unit)
    # With y = c + s, the second condition is (y + 1)² ≥ (y − 1)² + (2ρ)².
    cones = np.hstack([np.kron(unit, np.c_[part]) for part in ([0, 0, 0], [1, 1, 0], [0, 0, 2])])
    shifts = np.c_[c + 1 + 1e-15, c - 1 + 1e-15, 0 * c].ravel()
    roots = StandardCone("second_order", 3, len(c)) - shifts
    return product(Box(-np.inf, np.r_[-lower, upper]), roots).preimage(np.vstack([sides, cones]))
