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

The first is exact if the signal is free.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, gammaincinv

from compat.conic.linalg import nonzero
from compat.errors import InputError
from compat.fits import unknown_level
from compat.fits.likelihood import Likelihood
from compat.solvers.first_order import GAP

#: A fit is poor below this p-value. It has an outlier if one would have a chance below this.
POOR, OUTLYING = 0.01, 1e-3
#: The fewest residual degrees of freedom from which a dispersion is estimated.
DISPERSION_FREEDOM = 5


class PValue(NamedTuple):
    """A p-value, whether it is "exact", "conservative" or "approximate", and its basis."""

    value: float
    standing: str
    freedom: int


class Goodness:
    """The residuals of the best signal, as evidence on the model."""

    def __init__(self, fitted: Likelihood) -> None:
        self.fitted, self.space, self.noise = fitted, fitted.space, fitted.space.noise

    @property
    def _spent(self) -> int:
        """The degrees of freedom that the fit takes, and the fixed total of a number of draws."""
        return self.fitted.fitted_rank + (1 if self.noise._draws else 0)

    @cached_property
    def p(self) -> PValue:
        """Given the face of the set that the best signal lies on, χ² has m degrees of freedom less
        the dimension of that face, or fewer. Where the level was estimated from the residuals, only
        the set is left to test, by an F test. An estimated dispersion absorbs any misfit."""
        fitted, noise, m = self.fitted, self.noise, len(self.fitted.values)
        misfit, freedom = max(fitted.misfit(fitted.mean) - fitted.slack, 0), max(m - self._spent, 0)
        is_exact = self.space.is_free.all() and not noise._exact_directions.size
        standing = "exact" if is_exact else "conservative"
        if noise.relative:
            residual = unknown_level.freedom(self.space)
            freedom = max(freedom - (m - self.space.reached.shape[1]), 0)
            p = fdtrc(freedom, residual, max(misfit - residual, 0) / max(freedom, 1))
        elif not noise._is_subgaussian:  # a χ² law with the same two moments
            freedom = 0 if noise.dispersion == "estimate" else freedom
            mean, variance = nonzero(np.array(fitted.misfit_moments()))
            unit, standing = variance / mean / 2, "approximate"
            # The moments mislead where hardly a count is expected.
            p = np.fmax(chdtrc(mean * freedom / m / unit, misfit / unit), chdtrc(1, misfit))
        elif noise._law.is_gaussian:
            p = chdtrc(freedom, misfit)
        else:  # Chernoff's bound
            ratio, freedom, standing = max(misfit / m, 1), m, "conservative"
            p = np.exp(m / 2 * (1 - ratio + np.log(ratio)))
        return PValue(float(p) if freedom else 1.0, standing, freedom)

    @cached_property
    def has_outlier(self) -> bool:
        scores = self.fitted.scores(self.fitted.mean)
        if self.fitted.slack > 2 * GAP * max(float(scores @ scores), len(scores)):  # cut short
            return False
        return bool((np.abs(scores) > self.fitted.outlying_scores(OUTLYING / len(scores))).any())

    @property
    def is_poor(self) -> bool:
        return self.p.value < POOR or self.has_outlier

    def pearson(self) -> tuple[float, int]:
        """χ², for counts over the channels that expect one, and its degrees of freedom."""
        fitted, mean = self.fitted, self.fitted.mean
        if not self.noise._has_counts:
            return fitted.misfit(mean), len(mean) - self._spent
        spread = fitted.noise._spread(mean, 0)
        used = spread * fitted.noise._exposure >= 1
        chi_square = np.sum(((fitted.values - mean)[used] / spread[used]) ** 2)
        return float(chi_square), int(used.sum()) - self._spent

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
