"""The tests hᵀ(ω − Ax) ≤ t standard deviations, under Gaussian or sub-Gaussian noise."""

from functools import cached_property

import numpy as np

from compat.checker.fits import streams
from compat.checker.fits.claim import (
    GaussianTests,
    Inequalities,
    LevelProof,
    Measurement,
    TestGroup,
)
from compat.checker.intervals import Floats, Interval, concatenate
from compat.checker.matrices import is_definite
from compat.checker.tree import take
from compat.errors import CertificateError

WHERE = "the tests"


class GaussianRules:
    """The inequalities and the failure probability of a group of tests.

    If the noise level is unknown, every h is a combination of the columns of a fixed basis V, and
    H holds its coefficients. The distance from ω to the range of ΣV is then independent of hᵀω.
    Its square is at least a χ² in law, whatever the mean, so the tests are Student's.
    """

    def __init__(self, measurement: Measurement, level: LevelProof) -> None:
        self.measurement, self.law = measurement, measurement.law
        self.basis, self.unit, freedom = None, Interval.of(1.0), None
        if level:
            self.basis = take(level, "basis", "the noise level", len(measurement.omega), None)
            freedom = len(self.basis) - self.basis.shape[1]
            weights = take(level, "weights", "the noise level", self.basis.shape[1])
            length = float(take(level, "length", "the noise level"))
            if not (freedom > 0 and is_within(measurement, self.basis, weights, length)):
                raise CertificateError("the noise level: the bound on the residual fails")
            self.unit = Interval.of(freedom).sqrt().reciprocal() * length
        self.tails = self.law.standardised(freedom)

    @cached_property
    def fresh(self) -> tuple[Floats, Floats]:
        """L and a standard normal g, where the noise that splits the data is ζ = Lg.

        The tests hold for any L. It is near a factor of Σ so that the two parts are independent.
        """
        level = self.law.normal_level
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
        if not (t := float(take(group, "threshold", WHERE))) > 0:
            raise CertificateError(f"{WHERE}: their threshold must be positive")
        h, statistics, deviations, cosines = self.read(group)
        limits = deviations * self.unit * t - statistics
        return Inequalities(h, limits, self.tails.union(t, len(h) - len(cosines), cosines))

    def read(self, group: GaussianTests) -> tuple[Interval, Interval, Interval, Floats]:
        """The weights, the statistic and the deviation of each test, and a lower bound on the
        correlation across each link."""
        h = self.weights(take(group, "H", WHERE, None, None))
        statistics, left, right = h @ self.measurement.omega, self.law.times_covariance(h), h
        if group["split"]:
            if self.basis is not None:
                raise CertificateError(f"{WHERE}: their split needs a known level")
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
        return h, statistics, deviations, cosines.lower


def is_within(measurement: Measurement, basis: Floats, weights: Floats, length: float) -> bool:
    """Whether the residual r of `LevelProof` has rᵀΣ⁻¹r ≤ length²; for a matrix Σ, by Schur's
    complement."""
    level = measurement.law.normal_level
    r = -measurement.law.times_covariance(Interval.of(basis) @ weights) + measurement.omega
    r = (r - measurement.known_mean) * Interval.of(length).reciprocal()
    if level.ndim < 2:
        return bool(length > 0 and (r * Interval.of(level).reciprocal()).norm().upper <= 1)
    last = concatenate([r, np.ones(1)])[None]
    return length > 0 and is_definite(concatenate([concatenate([level, r[:, None]], 1), last]))
