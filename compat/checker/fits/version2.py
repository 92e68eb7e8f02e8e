"""The tests in files of format version 2, which state a probability for each test.

Those files hold the tested data, but not how they were drawn from the observation. So the checker
can refuse only data that cannot be a part of it.
"""

import numpy as np
from flint import arb

from compat.checker.fits.claim import Inequalities, LevelProof, Measurement, Version2Tests
from compat.checker.intervals import Floats, Interval
from compat.checker.laws import Gaussian
from compat.checker.tails import chi_square_below
from compat.checker.tree import Reader, take
from compat.errors import CertificateError

WHERE = "the tests"
#: The noise that splits Gaussian data never reaches so many of its standard deviations.
NEVER = 8.0


def inequalities(measurement: Measurement, level: LevelProof, group: Version2Tests) -> Inequalities:
    """The stated inequalities, once each is seen to fail with at most its stated probability."""
    h = Interval.of(take(group, "H", WHERE, len(measurement.omega), None).T)
    data, exposure = take(group, "data", WHERE, h.mid.shape[1]), float(group["exposure"])
    limits, sigma = take(group, "limits", WHERE, len(h)), measurement.level
    total = Interval.of(take(group, "tails", WHERE, len(h))).sum()
    is_new = measurement.dispersion != 1 or measurement.off_counts is not None
    if is_new or (measurement.relative and sigma.ndim):
        raise CertificateError(f"{WHERE}: those of version 2 do not serve this noise")
    if not _is_part(measurement, data, exposure, group["split"]):
        raise CertificateError(f"{WHERE}: the tested data are no part of the observation")
    if measurement.noise in ("poisson", "discrete"):
        # E exp(Σ n_i log(1 + h_i)) ≤ exp(exposure·hᵀAx), and then Markov's inequality.
        slack = _evidence(h.mid, data) + Interval.of(limits) * exposure
        chances = [(-arb(value)).exp() for value in slack.lower.tolist()]
    else:
        if measurement.relative:
            sigma, total = take(level, "sigma", WHERE), total + _level_tail(data, level)
        law = Gaussian(cov=sigma) if sigma.ndim == 2 else Gaussian(sigma)
        variances = law.variances(h) * 2.0 * Interval.of(exposure).reciprocal()
        scores = ((h @ data + limits) * Interval.of(variances.sqrt().upper).reciprocal()).lower
        exact = measurement.noise == "gaussian"
        chances = [
            (t.erfc() / 2 if exact else (-t * t).exp()) if t > 0 else arb(1)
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
    level, is_counted = measurement.level, measurement.noise in ("poisson", "discrete")
    whole = float(level) if is_counted else 1.0
    if not split:
        return exposure == whole and np.array_equal(data, whole * measurement.omega)
    if (
        measurement.relative
        or measurement.noise == "subgaussian"
        or not 0.89 * whole < exposure < whole
    ):
        return False
    if is_counted:
        return bool(((data > -1e-5) & (data < whole * measurement.omega + 0.5)).all())
    deviations = np.sqrt(level.diagonal()) if level.ndim == 2 else level
    return bool((np.abs(data - measurement.omega) <= NEVER / 3 * deviations).all())


def _level_tail(data: Floats, level: LevelProof) -> Interval:
    """The probability that σ is above its limit. For r columns U that do not depend on the data,
    the least ‖data − Uy‖²/σ² is at least a χ² with m − r degrees of freedom, in law."""
    U, sigma = take(level, "basis", WHERE, len(data), None), take(level, "sigma", WHERE)
    if not (U.shape[1] < len(U) and sigma > 0):
        raise CertificateError("the noise level: it needs residual degrees of freedom")
    residual = -(Interval.of(U) @ take(level, "weights", WHERE, U.shape[1])) + data
    ratio = (residual * Interval.of(sigma).reciprocal()).norm()
    return Interval.of(chi_square_below(len(U) - U.shape[1], float((ratio * ratio).upper)))
