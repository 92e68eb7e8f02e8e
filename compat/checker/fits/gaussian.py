"""The tests hᵀ(ω − Ax) ≤ t standard deviations, under Gaussian or sub-Gaussian noise."""

from functools import cached_property, reduce
from operator import add

import numpy as np
from flint import arb

from compat.checker import laws, tails
from compat.checker.fits import streams
from compat.checker.fits.claim import Inequalities, LevelProof, Measurement, TestGroup
from compat.checker.intervals import Floats, Interval, concatenate
from compat.checker.matrices import is_definite
from compat.checker.tree import take
from compat.errors import CertificateError

WHERE = "the tests"
#: The integral for a link between two tests is bounded by a sum over so many pieces.
PIECES = 8


class GaussianRules:
    """The inequalities and the failure probability of a group of tests.

    If the noise level is unknown, every h is a combination of the columns of a fixed basis V, and
    H holds its coefficients. The distance from ω to the range of ΣV is then independent of hᵀω.
    Its square is at least a χ² in law, whatever the mean, so the tests are Student's.
    """

    def __init__(self, measurement: Measurement, level: LevelProof) -> None:
        self.measurement, self.law = measurement, measurement.law
        if not self.law.is_subgaussian:
            raise CertificateError(f"{WHERE}: their kind does not fit the noise")
        self.basis, self.unit = None, Interval.of(1.0)
        self.freedom: int | None = None
        if not self.law.is_known:
            self.basis = take(level, "basis", "the noise level", len(measurement.omega), None)
            self.freedom = len(self.basis) - self.basis.shape[1]
            weights = take(level, "weights", "the noise level", self.basis.shape[1])
            length = float(take(level, "length", "the noise level"))
            if not (self.freedom > 0 and is_within(measurement, self.basis, weights, length)):
                raise CertificateError("the noise level: the bound on the residual fails")
            self.unit = Interval.of(self.freedom).sqrt().reciprocal() * length

    @cached_property
    def fresh(self) -> tuple[Floats, Floats]:
        """L and a standard normal g, where the noise that splits the data is ζ = Lg.

        The tests hold for any L. It is near a factor of Σ so that the two parts are independent.
        """
        level = _level(self.law)
        sigma = np.sqrt(level.diagonal()) if level.ndim == 2 else level
        g = streams.normals(streams.split_key(self.measurement, sigma), len(self.measurement.omega))
        return np.asarray(np.linalg.cholesky(level), float) if level.ndim == 2 else level, g

    @property
    def pilot(self) -> Floats:
        """The part of the data that may choose the tests which are `split`."""
        L, g = self.fresh
        return self.measurement.omega + streams.RATIO * (L @ g if L.ndim == 2 else L * g)

    def weights(self, H: Floats) -> Interval:
        """The rows h that the columns of H stand for."""
        return Interval.of(H.T) if self.basis is None else Interval.of(H.T) @ self.basis.T

    def __call__(self, group: TestGroup) -> Inequalities:
        if group["kind"] != "gaussian":
            raise CertificateError(f"{WHERE}: their kind does not fit the noise")
        measurement, t = self.measurement, float(take(group, "threshold", WHERE))
        if not t > 0 or (group["split"] and (type(self.law) is not laws.Gaussian or self.freedom)):
            raise CertificateError(f"{WHERE}: their threshold or their split is not allowed")
        h = self.weights(take(group, "H", WHERE, None, None))
        statistics, left, right = h @ measurement.omega, _covariance_times(measurement, h), h
        if group["split"]:
            L, g = self.fresh
            added = (h @ L if L.ndim == 2 else h * L) * Interval.of(streams.RATIO).reciprocal()
            statistics = statistics - added @ g
            left, right = concatenate([left, added], 1), concatenate([right, added], 1)
        deviations = (left * right).sum().sqrt()
        parents = take(group, "parents", WHERE, len(h)).astype(int)
        if (parents >= np.arange(len(h))).any():
            raise CertificateError(f"{WHERE}: a test must be linked to an earlier one")
        linked = np.flatnonzero(parents >= 0)
        products = (left[linked] * right[parents[linked]]).sum()
        cosines = products * (deviations[linked] * deviations[parents[linked]]).reciprocal()
        limits = deviations * self.unit * t - statistics
        return Inequalities(h, limits, self.tail(t, len(h) - len(linked), cosines.lower))

    def tail(self, t: float, roots: int, cosines: Floats) -> Interval:
        """The probability that some test fails, by Hunter's bound along the links.

        A test at an angle α from its parent fails without it with a probability that is the
        integral of `_beyond`(t/cos θ)/π over θ from 0 to α/2. The integrand falls, so its value at
        the start of a piece bounds it on that piece.
        """
        if not self.law.is_gaussian:
            return Interval.from_arb([(-(arb(t) ** 2) / 2).exp() * (roots + len(cosines))])[0]
        single = tails.student(t, self.freedom) if self.freedom else (t / arb(2).sqrt()).erfc() / 2
        steps = [arb(c).acos() / (2 * PIECES) for c in np.clip(cosines, -1, 1).tolist()]
        links = sum(
            step * self._beyond(t / (k * step).cos()) for step in steps for k in range(PIECES)
        )
        return Interval.from_arb([roots * single + links / arb.pi()])[0]

    def ball_tail(self, t: float, rank: int) -> Interval:
        """The probability that any combination of so many tests fails. It is the tail of χ², that
        of Fisher's F, or Chernoff's bound."""
        square, half = arb(t) ** 2, arb(rank) / 2
        if self.freedom:
            freedom = arb(min(self.freedom, tails.STUDENT_FREEDOM))
            tail = (freedom / (freedom + square)).beta_lower(freedom / 2, half, regularized=True)
        elif self.law.is_gaussian:
            tail = (square / 2).gamma_upper(half, regularized=True)
        else:
            ratio = (square / rank).max(arb(1))
            tail = (half * (1 - ratio + ratio.log())).exp()
        return Interval.from_arb([tail])[0]

    def _beyond(self, radius: arb) -> arb:
        """The probability that the noise in a plane is longer than the radius. For Student's tests,
        that is averaged over the estimate of σ."""
        if self.freedom:
            return (1 + radius**2 / self.freedom) ** (-arb(self.freedom) / 2)
        return (-(radius**2) / 2).exp()


def _level(law: laws.Law) -> Floats:
    """Σ, or the root of its diagonal."""
    if not isinstance(law, laws.SubGaussian):
        raise CertificateError(f"{WHERE}: their kind does not fit the noise")
    return np.asarray(law.cov if law.sigma is None else law.sigma)


def _covariance_times(measurement: Measurement, h: Interval) -> Interval:
    """hΣ, where Σ is summed over the terms of the noise."""
    levels = map(_level, measurement.law.terms)
    return reduce(add, (h @ level if level.ndim == 2 else h * level * level for level in levels))


def is_within(measurement: Measurement, basis: Floats, weights: Floats, length: float) -> bool:
    """Whether the residual r of `LevelProof` has rᵀΣ⁻¹r ≤ length²; for a matrix Σ, by Schur's
    complement."""
    level = _level(measurement.law)
    r = -_covariance_times(measurement, Interval.of(basis) @ weights) + measurement.omega
    r = (r - measurement.known_mean) * Interval.of(length).reciprocal()
    if level.ndim < 2:
        return bool(length > 0 and (r * Interval.of(level).reciprocal()).norm().upper <= 1)
    last = concatenate([r, np.ones(1)])[None]
    return length > 0 and is_definite(concatenate([concatenate([level, r[:, None]], 1), last]))
