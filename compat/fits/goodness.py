"""How well the best signal of the set explains an observation, and how much the data scatter.

================================= =============================================== ============
noise                             statistic                                       standing
================================= =============================================== ============
Gaussian                          the least χ² over the set                       conservative
Gaussian, of an unknown level     F, for what the set adds to the misfit          conservative
sub-Gaussian                      Chernoff's bound on that χ²                     conservative
counts                            the deviance, with its mean and variance        approximate
counts with a measured background Pearson's χ² of the differences, likewise       approximate
Laplace noise, and sums of terms  Pearson's χ², with a bound on the kurtosis      approximate
================================= =============================================== ============

The first is exact if the signal is free. In a large problem the degrees of freedom are estimated,
and all are approximate.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, gammaincinv

from compat.arrays import Array
from compat.checker.fits.claim import Measurement
from compat.checker.fits.counts import counts_of
from compat.conic.linalg import nonzero
from compat.errors import InputError
from compat.fits import unknown_level
from compat.fits.likelihood import Likelihood, of_counts
from compat.fits.space import Space
from compat.model import Gaussian
from compat.text import upwards

#: A fit is poor below this p-value. It has an outlier if one would have a chance below this.
POOR, OUTLYING = 0.01, 1e-3
#: The fewest residual degrees of freedom from which a dispersion is estimated.
DISPERSION_FREEDOM = 5


class PValue(NamedTuple):
    """A p-value, its standing, such as "exact" or "conservative", and its basis."""

    value: float
    standing: str
    freedom: int


class Goodness:
    """The residuals of the best signal, as evidence on the model, under any noise. Counts are
    taken to have the `dispersion`."""

    def __init__(self, space: Space, data: Array, dispersion: float = 1.0) -> None:
        self.space, self.noise, self.dispersion = space, space.noise, dispersion
        self.fitted = self._likelihood(data)

    def _likelihood(self, data: Array) -> Likelihood:
        return Likelihood(self.space, data, self.noise)

    @property
    def untested(self) -> str:
        """Why there is no p-value, if it has no degrees of freedom."""
        return "no degrees of freedom are left" if self._misfit[1] else "the counts are too few"

    @property
    def _spent(self) -> int:
        """The degrees of freedom that the fit takes, and the fixed total of a number of draws."""
        return self.fitted.fitted_rank + len(self.space.fixed_sums)

    @cached_property
    def p(self) -> PValue:
        """Given the face of the set that the best signal lies on, χ² has m degrees of freedom less
        the dimension of that face, or fewer."""
        misfit, m = self._misfit
        p = self._p(misfit, max(m - self._spent, 0), m)
        if self.space.is_large:
            p = p._replace(standing="approximate" if p.freedom < m else "only an upper bound")
        return p._replace(value=float(p.value) if p.freedom else 1.0)

    @property
    def cautious_p(self) -> float:
        """A p-value for a large problem that counts every channel as a degree of freedom, and needs
        only two moments, by Cantelli's inequality. The variance of a count is taken at the larger
        of its fitted and its observed value, so that a fit which is too low does no harm."""
        fitted, m = self.fitted, len(self.fitted.values)
        spreads = fitted.noise._spread(np.maximum(fitted.mean, fitted.values), 1)
        excess = np.sum(((fitted.values - fitted.mean) / spreads) ** 2) - fitted.slack - m
        variance = np.sum(2 + self.noise._kurtoses(spreads))
        return float(variance / (variance + max(excess, 0) ** 2))

    @cached_property
    def _misfit(self) -> tuple[float, int]:
        """The least that it may be, and the number of channels in it."""
        fitted = self.fitted
        if not self.space.is_large:
            return fitted.misfit(fitted.mean), len(fitted.values)
        misfit = float(np.sum(((fitted.values - fitted.mean) / fitted.spreads) ** 2)) - fitted.slack
        weights = fitted.covariance(fitted.mean, 1), fitted.covariance(fitted.values, 1)
        if fitted.is_cut_short and not weights[0].weighs_like(weights[1]):
            misfit = 0.0  # the slack is that under other weights
        return max(misfit, 0), int(np.isfinite(fitted.spreads).sum())

    @property
    def _moments(self) -> Array:
        if not self.space.is_large:
            return nonzero(np.array(self.fitted.misfit_moments()))
        m, kurtoses = self._misfit[1], self.noise._kurtoses(self.fitted.spreads)
        return nonzero(np.array([m, 2 * m + kurtoses.sum()]))

    def _p(self, misfit: float, freedom: int, m: int) -> PValue:
        """A χ² law with the same two moments. Those mislead where hardly a count is expected."""
        mean, variance = self._moments
        unit = variance / mean / 2
        p = np.fmax(chdtrc(mean * freedom / max(m, 1) / unit, misfit / unit), chdtrc(1, misfit))
        return PValue(p, "approximate", freedom)

    @cached_property
    def has_outlier(self) -> bool:
        fitted, noise = self.fitted, self.noise._assuming(self.dispersion)
        chance = OUTLYING / len(fitted.values)
        return not fitted.is_cut_short and bool(fitted.is_outlier(noise, chance).any())

    @property
    def is_poor(self) -> bool:
        return self.p.value < POOR or self.has_outlier

    def pearson(self) -> tuple[float, int]:
        """χ², and its degrees of freedom."""
        return self.fitted.misfit(self.fitted.mean), len(self.fitted.mean) - self._spent

    def can_estimate_scatter(self) -> bool:
        """Whether a model that leaves the scatter to the residuals could be fitted."""
        return False

    def facts(self, measurement: Measurement) -> list[tuple[str, str]]:
        """The lines of a summary that only this noise has."""
        return []


class SubGaussianGoodness(Goodness):
    @property
    def cautious_p(self) -> float:
        misfit, m = self._misfit
        return float(self._p(misfit, m, m).value)

    def _p(self, misfit: float, freedom: int, m: int) -> PValue:
        ratio = max(misfit / m, 1)
        return PValue(np.exp(m / 2 * (1 - ratio + np.log(ratio))), "conservative", m)


class GaussianGoodness(SubGaussianGoodness):
    @property
    def _standing(self) -> str:
        is_exact = self.space.is_free.all() and not self.noise._exact_directions.size
        return "exact" if is_exact else "conservative"

    def _p(self, misfit: float, freedom: int, m: int) -> PValue:
        return PValue(chdtrc(freedom, misfit), self._standing, freedom)

    def can_estimate_scatter(self) -> bool:
        return unknown_level.freedom(self.space) >= 2


class StudentGoodness(GaussianGoodness):
    """The level is estimated from the residuals, so only the set is left to test."""

    def _likelihood(self, data: Array) -> Likelihood:
        self.factor = unknown_level.estimate(self.space, data)
        return Likelihood(self.space, data, Gaussian._of(self.space.covariance.scaled(self.factor)))

    def _p(self, misfit: float, freedom: int, m: int) -> PValue:
        residual = unknown_level.freedom(self.space)
        freedom = max(freedom - (m - self.space.reached.shape[1]), 0)
        p = fdtrc(freedom, residual, max(misfit - residual, 0) / max(freedom, 1))
        return PValue(p, self._standing, freedom)

    def facts(self, measurement: Measurement) -> list[tuple[str, str]]:
        level = self.noise._level_in_words(self.factor)
        freedom = f"{unknown_level.freedom(self.space)} residual degrees of freedom"
        return [("noise level", f"about {level}, estimated from {freedom}")]


class CountGoodness(Goodness):
    def _likelihood(self, data: Array) -> Likelihood:
        return of_counts(self.space, data, 1 / self.dispersion)

    def facts(self, measurement: Measurement) -> list[tuple[str, str]]:
        if ((counts := counts_of(measurement)) == counts.round()).all():
            return []
        return [("warning", "the proof assumes whole counts, but some in ω are fractions")]

    def pearson(self) -> tuple[float, int]:
        """χ² over the channels that expect a count, and its degrees of freedom."""
        fitted, mean = self.fitted, self.fitted.mean
        spread = fitted.noise._spread(mean, 0)
        used = spread * fitted.noise._exposure >= 1
        chi_square = np.sum(((fitted.values - mean)[used] / spread[used]) ** 2)
        return float(chi_square), int(used.sum()) - self._spent

    def can_estimate_scatter(self) -> bool:
        return self.dispersion_freedom() >= DISPERSION_FREEDOM

    def dispersion_freedom(self) -> int:
        """The degrees of freedom of `pearson`, or fewer, so that no dispersion is underestimated.

        By Stein's identity, a fit over a convex set that follows the data in k directions lowers
        the mean of χ² by at most 2k. It cannot lower it by more than the rank of A.
        """
        spent = min(2 * self.fitted.rank(curved=False), self.space.reached.shape[1])
        return self.pearson()[1] + self.fitted.fitted_rank - spent

    def dispersion_limit(self, tail: float) -> float:
        """An upper limit on the dispersion of counts that were fitted as Poisson's. It is too low
        with about the probability `tail`."""
        chi_square, freedom = self.pearson()[0], self.dispersion_freedom()
        if freedom < DISPERSION_FREEDOM:
            raise InputError(
                f"too few channels hold counts to estimate both x and the dispersion: "
                f"{max(freedom, 0)} residual degrees of freedom are left, and {DISPERSION_FREEDOM} "
                "are needed. State the dispersion, as in Poisson(dispersion=2)"
            )
        k, means = max(chi_square / freedom, 1), self.fitted.noise._spread(self.fitted.mean, 0) ** 2
        for _ in range(2):  # the kurtosis of few counts costs degrees of freedom
            kurtosis = np.mean((6 * (k - 1) + 1 / k) / means[means >= 1])
            effective = max(freedom / (1 + kurtosis / 2), DISPERSION_FREEDOM)
            k = max(chi_square / freedom * effective / (2 * gammaincinv(effective / 2, tail)), 1)
        return float(k)


class ScatteredGoodness(CountGoodness):
    """The dispersion was estimated from the residuals."""

    untested = property(lambda self: "the dispersion absorbs any misfit")

    def _p(self, misfit: float, freedom: int, m: int) -> PValue:
        return PValue(1.0, "approximate", 0)

    def facts(self, measurement: Measurement) -> list[tuple[str, str]]:
        limit = f"assumed to be at most {upwards(self.dispersion)} (an estimate from the residuals)"
        return [*super().facts(measurement), ("dispersion", limit)]
