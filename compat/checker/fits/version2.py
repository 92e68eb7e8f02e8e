"""The tests in files of format version 2, which state a probability for each test.

Those files hold the tested data, but not how they were drawn from the observation. So the checker
can refuse only data that cannot be a part of it.
"""

import numpy as np
from flint import arb

from compat.checker import laws
from compat.checker.fits.claim import Inequalities, LevelProof, Measurement, TestGroup
from compat.checker.intervals import Floats, Interval
from compat.checker.tails import chi_square_below
from compat.checker.tree import Reader, take
from compat.errors import CertificateError

WHERE = "the tests"
#: The noise that splits Gaussian data never reaches so many of its standard deviations.
NEVER = 8.0


def inequalities(measurement: Measurement, level: LevelProof, group: TestGroup) -> Inequalities:
    """The stated inequalities, once each is seen to fail with at most its stated probability."""
    assert group["kind"] == "version 2"
    h = Interval.of(take(group, "H", WHERE, len(measurement.omega), None).T)
    data, exposure = take(group, "data", WHERE, h.mid.shape[1]), float(group["exposure"])
    limits, law = take(group, "limits", WHERE, len(h)), measurement.law
    total = Interval.of(take(group, "tails", WHERE, len(h))).sum()
    is_plain = isinstance(law, laws.Counts) and law.is_known and measurement.off_counts is None
    is_white = isinstance(law, laws.SubGaussian) and law.sigma is not None and not law.sigma.ndim
    if not (is_plain or is_white or (isinstance(law, laws.SubGaussian) and law.is_known)):
        raise CertificateError(f"{WHERE}: those of version 2 do not serve this noise")
    if not _is_part(measurement, data, exposure, group["split"]):
        raise CertificateError(f"{WHERE}: the tested data are no part of the observation")
    if is_plain:
        # E exp(Σ n_i log(1 + h_i)) ≤ exp(exposure·hᵀAx), and then Markov's inequality.
        slack = _evidence(h.mid, data) + Interval.of(limits) * exposure
        chances = [(-arb(value)).exp() for value in slack.lower.tolist()]
    else:
        if not law.is_known:
            law, total = (
                laws.Gaussian(take(level, "sigma", WHERE)),
                total + _level_tail(data, level),
            )
        variances = law.variances(h) * 2.0 * Interval.of(exposure).reciprocal()
        scores = ((h @ data + limits) * Interval.of(variances.sqrt().upper).reciprocal()).lower
        chances = [
            (t.erfc() / 2 if law.is_gaussian else (-t * t).exp()) if t > 0 else arb(1)
            for t in map(arb, scores.tolist())
        ]
    Reader().bound(group, "tails", Interval.from_arb(chances), WHERE, "P(a test fails) ≤ δ")
    return Inequalities(h, Interval.of(limits), total)


def _evidence(h: Floats, counts: Floats) -> Interval:
    """Σ counts_i·log(1 + h_i) for each row h; NaN unless h > −1."""
    values, places = np.unique(h[:, counts != 0], return_inverse=True)
    logarithms = Interval.from_arb([arb(value).log1p() for value in values.tolist()])
    sums: Interval = logarithms[places.reshape(len(h), -1)] @ counts[counts != 0]
    return sums + np.where((h > -1).all(axis=1), 0, np.nan)


def _is_part(measurement: Measurement, data: Floats, exposure: float, split: bool) -> bool:
    law, omega = measurement.law, measurement.omega
    whole = law.counts.exposure if law.counts else 1.0
    if not split:
        return exposure == whole and np.array_equal(data, whole * omega)
    if not (law.is_known and 0.89 * whole < exposure < whole):
        return False
    if law.counts:
        return bool(((data > -1e-5) & (data < whole * omega + 0.5)).all())
    assert isinstance(law, laws.SubGaussian)
    deviations = np.asarray(law.sigma) if law.cov is None else np.sqrt(law.cov.diagonal())
    return law.is_gaussian and bool((np.abs(data - omega) <= NEVER / 3 * deviations).all())


def _level_tail(data: Floats, level: LevelProof) -> Interval:
    """The probability that σ is above its limit. For r columns U that do not depend on the data,
    the least ‖data − Uy‖²/σ² is at least a χ² with m − r degrees of freedom, in law."""
    U, sigma = take(level, "basis", WHERE, len(data), None), take(level, "sigma", WHERE)
    if not (U.shape[1] < len(U) and sigma > 0):
        raise CertificateError("the noise level: it needs residual degrees of freedom")
    residual = -(Interval.of(U) @ take(level, "weights", WHERE, U.shape[1])) + data
    ratio = (residual * Interval.of(sigma).reciprocal()).norm()
    return Interval.of(chi_square_below(len(U) - U.shape[1], float((ratio * ratio).upper)))
