"""Tests under any law of the table, by Chernoff's bound.

If log E exp(hᵀξ) ≤ ψ(h), then hᵀξ ≤ ψ(h) + log(1/δ) but with the probability δ. For fixed weights w
that holds for all h = θw with θ > 0 at once, since each is a threshold on wᵀξ. So the tilt θ may be
chosen from the data. As ψ is affine in the mean, each tilt gives a linear inequality.
"""

import numpy as np

from compat.checker.fits.claim import Inequalities, Measurement, TestGroup
from compat.checker.fits.counts import tail_of
from compat.checker.intervals import Floats, Interval
from compat.checker.tree import take
from compat.errors import CertificateError

WHERE = "the tests"


def short(values: Floats) -> Floats:
    """The values to 26 bits, and 0 for tiny ones. The product of two such numbers is exact."""
    mantissas, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(mantissas * 2**26), exponents - 26) * (exponents > -500))


class MomentRules:
    """The inequalities and the failure probability of a group of tests."""

    def __init__(self, measurement: Measurement) -> None:
        self.measurement, self.law = measurement, measurement.law
        if measurement.off_counts is not None:
            raise CertificateError(f"{WHERE}: a measured background needs plain counts")

    def __call__(self, group: TestGroup) -> Inequalities:
        if group["kind"] != "moments" or group["split"]:
            raise CertificateError(f"{WHERE}: their kind does not fit the noise")
        A, omega, delta = self.measurement.A, self.measurement.omega, tail_of(group)
        w, tests = take(group, "H", WHERE, len(omega), None).T, take(group, "tests", WHERE, None)
        tilts = short(take(group, "tilts", WHERE, len(tests)))
        if not (tilts > 0).all():
            raise CertificateError(f"{WHERE}: tilts must be positive")
        h = short(w)[tests.astype(int)] * tilts[:, None]
        stated, constants = self.law.log_moment(h)
        is_finite = np.asarray(np.isfinite(stated).all(axis=1))
        slopes = Interval.of(np.where(is_finite[:, None], stated, 0))
        limits = Interval.from_arb([-delta.log()]) + np.where(is_finite, constants, np.nan)
        tail, extra = Interval.from_arb([delta * len(w)])[0], None
        if uncounted := self.measurement.uncounted:
            extra = (slopes @ A).where(np.arange(A.shape[1]) >= A.shape[1] - uncounted)
        return Inequalities(slopes + h, limits - Interval.of(h) @ omega, tail, extra)
