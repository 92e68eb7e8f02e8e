"""The tests in files of format version 2, which state a probability for each test.

Those files hold the tested data, but not how they were drawn from the observation. So the checker
can refuse only data that cannot be a part of it.
"""

import numpy as np
from flint import arb

from compat.checker import laws
from compat.checker.fits.claim import Inequalities, LevelProof, Measurement, Version2Tests
from compat.checker.intervals import Floats, Interval
from compat.checker.tails import chi_square_below
from compat.checker.tree import Reader, take
from compat.errors import CertificateError

WHERE = "the tests"
#: The noise that splits Gaussian data never reaches so many of its standard deviations.
NEVER = 8.0


def of_counts(measurement: Measurement, level: LevelProof, group: Version2Tests) -> Inequalities:
    """E exp(Σ n_i log(1 + h_i)) ≤ exp(exposure·hᵀAx), and then Markov's inequality."""
    measurement.law.require_known()
    h, limits, data = _read(measurement, group, whole := measurement.law.exposure)
    if group["split"]:
        _require_part(((data > -1e-5) & (data < whole * measurement.omega + 0.5)).all())
    slack = _evidence(h.mid, data) + limits * float(group["exposure"])
    chances = [(-arb(value)).exp() for value in slack.lower.tolist()]
    return Inequalities(h, limits, _total(group, chances))


def of_normal(measurement: Measurement, level: LevelProof, group: Version2Tests) -> Inequalities:
    """The tests of sub-Gaussian noise. An unknown level has an upper limit."""
    (h, limits, data), law, other = (
        _read(measurement, group, 1.0),
        measurement.law,
        Interval.of(0.0),
    )
    if level:
        if law.normal_level.ndim or group["split"]:
            raise CertificateError(f"{WHERE}: those of version 2 do not serve this noise")
        law, other = laws.Gaussian(take(level, "sigma", WHERE)), _level_tail(data, level)
    if group["split"]:
        deviations = np.sqrt(S.diagonal()) if (S := law.normal_level).ndim == 2 else S
        _require_part((np.abs(data - measurement.omega) <= NEVER / 3 * deviations).all())
    single = law.standardised().single
    variances = law.variances(h) * 2.0 * Interval.of(float(group["exposure"])).reciprocal()
    scores = ((h @ data + limits) * Interval.of(variances.sqrt().upper).reciprocal()).lower
    chances = [single(t * t) if t > 0 else arb(1) for t in map(arb, scores.tolist())]
    return Inequalities(h, limits, _total(group, chances) + other)


def _read(
    measurement: Measurement, group: Version2Tests, whole: float
) -> tuple[Interval, Interval, Floats]:
    """The weights, the limits and the tested data, which are all or most of a `whole`."""
    omega, exposure = measurement.omega, float(group["exposure"])
    h, data = take(group, "H", WHERE, len(omega), None).T, take(group, "data", WHERE, len(omega))
    is_all = exposure == whole and np.array_equal(data, whole * omega)
    _require_part(0.89 * whole < exposure < whole if group["split"] else is_all)
    return Interval.of(h), Interval.of(take(group, "limits", WHERE, len(h))), data


def _require_part(is_part: bool | np.bool_) -> None:
    if not is_part:
        raise CertificateError(f"{WHERE}: the tested data are no part of the observation")


def _total(group: Version2Tests, chances: list[arb]) -> Interval:
    """The sum of the stated probabilities, once they are seen to bound the `chances`."""
    return (
        Reader()
        .bound(group, "tails", Interval.from_arb(chances), WHERE, "P(a test fails) ≤ δ")
        .sum()
    )


def _evidence(h: Floats, counts: Floats) -> Interval:
    """Σ counts_i·log(1 + h_i) for each row h; NaN unless h > −1."""
    values, places = np.unique(h[:, counts != 0], return_inverse=True)
    logarithms = Interval.from_arb([arb(value).log1p() for value in values.tolist()])
    sums: Interval = logarithms[places.reshape(len(h), -1)] @ counts[counts != 0]
    return sums + np.where((h > -1).all(axis=1), 0, np.nan)


def _level_tail(data: Floats, level: LevelProof) -> Interval:
    """The probability that σ is above its limit. For r columns U that do not depend on the data,
    the least ‖data − Uy‖²/σ² is at least a χ² with m − r degrees of freedom, in law."""
    U, sigma = take(level, "basis", WHERE, len(data), None), take(level, "sigma", WHERE)
    if not (U.shape[1] < len(U) and sigma > 0):
        raise CertificateError("the noise level: it needs residual degrees of freedom")
    residual = -(Interval.of(U) @ take(level, "weights", WHERE, U.shape[1])) + data
    ratio = (residual * Interval.of(sigma).reciprocal()).norm()
    return Interval.of(chi_square_below(len(U) - U.shape[1], float((ratio * ratio).upper)))
