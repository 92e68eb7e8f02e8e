"""The signal that fits an observation best, and how well it does so."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, gammaln, ndtr, xlogy

from compat.arrays import Array
from compat.checker.fits import streams
from compat.checker.fits.claim import Measurement
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.errors import InputError, SolverError
from compat.fits.space import Space
from compat.model import Counts, Covariance, Discrete, Gaussian, Poisson, SubGaussian
from compat.proof.confidence_set import least_squares
from compat.sets import queries
from compat.sets.geometry.scaling import Scaling

#: The most times that counts are weighed anew by their fitted means.
SCORING_STEPS = 25
#: A solver resolves the best signal if its units move the data by at most so many σ.
RESOLVED = 300.0
#: A solver's point may lie outside the set by this share of its units, and so fit too well.
OUTSIDE = 1e-6
#: The counts that are added to a channel's mean before it serves as a weight.
FLOOR = 1e-4
#: So many counts of a measured background in a channel weigh as much as the average.
SHRINKAGE = 20.0
#: The chance that an estimated dispersion is below the true one.
DISPERSION_TAIL = 0.05
#: The fewest residual degrees of freedom from which a dispersion is estimated.
DISPERSION_FREEDOM = 5
#: A fit is poor below this p-value, or if one channel lies out further than has this chance.
POOR, OUTLYING = 0.01, 1e-3


class Rates(Poisson):
    """The noise of counts that were divided by their exposure, less any measured background.

    The variance is the mean over `exposure`. `runs` holds the rates with and without the source,
    and how much longer the second run was.
    """

    runs: tuple[Array, Array, float] | None

    def __init__(self, exposure: float, runs: tuple[Array, Array, float] | None = None) -> None:
        vars(self).update(_exposure=exposure, runs=runs)

    def background(self, mean: Array) -> Array:
        """The likeliest measured background under a signal with this mean.

        Few counts are drawn towards their average. Weights that followed their noise would bias
        the estimate.
        """
        if self.runs is None:
            return np.zeros(len(mean))
        (on, off, ratio), mean = self.runs, np.maximum(mean, 0)
        linear = on + off - (1 + ratio) * mean
        b = (linear + np.sqrt(linear**2 + 4 * (1 + ratio) * off * mean)) / (2 + 2 * ratio)
        counts = self._exposure * off.mean()
        return np.asarray((counts * b + SHRINKAGE * b.mean()) / (counts + SHRINKAGE))

    def _covariance(self, mean: Array, floor: float = 1.0) -> Covariance:
        if self.runs is not None:
            mean = np.maximum(mean, 0) + self.background(mean) * (1 + 1 / self.runs[2])
        return super()._covariance(mean, floor)

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def misfits(self, values: Array, mean: Array) -> Array:
        """Each channel's deviance or, with a measured background, its term of Pearson's χ²."""
        if self.runs is None:
            return _deviance(self._exposure * values, self._exposure * mean)
        return np.asarray(((values - mean) / self._spread(mean, FLOOR)) ** 2)

    def misfit_moments(self, mean: Array) -> tuple[float, float]:
        """The mean and the variance of their sum: 1 and 2 for each channel with many counts."""
        if self.runs is not None:  # from unbiased estimates of the cumulants of each difference
            (on, off, ratio), unit = self.runs, self._exposure * self._spread(mean, FLOOR)
            second, fourth = (self._exposure * (on + off / ratio**k) / unit**k for k in (2, 4))
            return float(second.sum()), float((2 * second**2 - fourth).sum())
        counts, means = np.arange(70.0), np.maximum(self._exposure * mean, 1e-12)
        few, many = means[means < 25, None], int((means >= 25).sum())
        chances = np.exp(counts * np.log(few) - few - gammaln(counts + 1))
        first, second = ((chances * _deviance(counts, few) ** k).sum(axis=1) for k in (1, 2))
        return many + float(first.sum()), 2 * many + float((second - first**2).sum())


def _deviance(counts: Array, means: Array) -> Array:
    means = np.maximum(means, 1e-12)
    excess = (counts - means) / means  # in this form nothing cancels at large counts
    exact = 2 * (xlogy(counts, counts / means) - counts + means)
    return np.where(np.abs(excess) < 1e-4, means * excess**2, np.maximum(exact, 0))


class Goodness(NamedTuple):
    """A p-value, whether it is "exact", "conservative" or "approximate", and its basis."""

    p_value: float
    standing: str
    statistic: float
    freedom: int


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Observed `values` whose mean is Ax, with a `noise` of a known or an estimated level."""

    space: Space
    values: Array
    noise: SubGaussian | Rates

    def noise_at(self, mean: Array, floor: float = FLOOR) -> SubGaussian:
        """Gaussian noise of the same variance."""
        if isinstance(self.noise, SubGaussian):
            return self.noise
        return Gaussian(self.noise._spread(mean, floor))

    def misfit(self, mean: Array) -> float:
        """χ², or the deviance of counts."""
        if isinstance(self.noise, Rates):
            return float(self.noise.misfits(self.values, mean).sum())
        return float(np.sum(self.noise._additive.whitened((self.values - mean)[:, None]) ** 2))

    @cached_property
    def best(self) -> Array:
        """The coordinates of a maximum-likelihood signal. Counts take Fisher's scoring."""
        A, y = self.space.A, np.ldexp(self.space.base, -self.space.frame.exponents)
        y = self._weighted_fit(self.noise_at(self.values, 1), y)
        # A conic solver's units come from the point, so it gains from a second solve too.
        again = SCORING_STEPS if isinstance(self.noise, Rates) else int(self.space.box is None)
        for _ in range(again):
            noise, before = self.noise_at(A @ y), self.misfit(A @ y)
            step = self._weighted_fit(noise, y) - y
            # Scoring may overshoot. With a measured background it has no likelihood to go by.
            if isinstance(self.noise, Rates) and not self.noise.runs:
                shares = (
                    t for t in 0.5 ** np.arange(12) if self.misfit(A @ (y + t * step)) < before
                )
                step *= next(shares, 0)
            y = y + step
            if np.sum(noise._additive.whitened(A @ step[:, None]) ** 2) < 1e-8 * len(y) ** 2:
                break
        return y if self.space.box is not None else self._polished(y)

    def _polished(self, y: Array) -> Array:
        """A conic solver is accurate only relative to the signal, and drifts along rays that the
        data do not see. Short steps in ever finer units mend that, if the data are precise or the
        fit seems poor."""
        A, noise = self.space.A, self.noise_at(self.space.A @ y)
        coarseness = np.abs(noise._additive.whitened(A * self.space.scaling(noise, y).scale)).max()
        for share in 100.0 ** -np.arange(5):
            if share * coarseness < RESOLVED and self.misfit(A @ y) < 2 * len(A):
                break
            with suppress(SolverError):
                finer = self._weighted_fit(noise, y, share)
                if self.misfit(A @ finer) < self.misfit(A @ y) + OUTSIDE * coarseness:
                    y = finer
        return y

    def _weighted_fit(self, noise: SubGaussian, start: Array, share: float = 0.0) -> Array:
        """Least squares over the set. With a `share`, the solver's units shrink to that share, and
        each unit of the step is penalised as one standard deviation."""
        space = self.space
        rows = noise._additive.whitened(np.c_[space.A, self.values - space.A @ start])
        if len(rows) > rows.shape[1]:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))[:-1]
        distance = float(np.linalg.norm(rows[:, -1]) / np.sqrt(len(start)))
        scaling = space.scaling(noise, start, further=distance)
        if share:
            scaling = Scaling(start, scaling.scale * share)
            rows = np.vstack([rows, np.c_[np.diag(1 / scaling.scale), 0 * start]])
        point = least_squares(space.X, scaling, rows[:, :-1], start, rows[:, -1])
        if point is None:
            raise SolverError("Clarabel found no point of the signal set that fits the data")
        return point

    @cached_property
    def mean(self) -> Array:
        """The mean of the observation under the best signal."""
        return self.space.A @ self.best

    @cached_property
    def inflation(self) -> tuple[float, Array]:
        """`Space.inflation` under the noise at the best signal."""
        return self.space.inflation(self.noise_at(self.mean, 1))

    @cached_property
    def fitted_rank(self) -> int:
        """In how many directions the best signal is seen to be free to follow the data."""
        return self._rank(curved=True)

    def _rank(self, *, curved: bool) -> int:
        """The rank of A on the face of the set that the best signal lies on. A tight curved
        constraint leaves no direction at all, or else counts as if it were not there."""
        space, noise = self.space, self.noise_at(self.mean)
        scale, white = space.scaling(noise, self.best).scale, noise._additive.whitened(space.A)
        if space.box is None:
            white = white * scale / nonzero(lp_norm((white * scale).ravel(), 2))
            white = white @ queries(space.X).face(self.best, scale, curved=curved)
        else:
            white = white[:, np.abs(space.box - self.best).min(axis=0) > 1e-6 * scale]
            white = white / nonzero(np.linalg.norm(white, axis=0))
        return int(np.linalg.matrix_rank(white, tol=1e-8)) if white.size else 0

    @property
    def _spent(self) -> int:
        """The degrees of freedom that the fit takes, and the fixed total of a number of draws."""
        return self.fitted_rank + isinstance(self.space.problem.noise, Discrete)

    @cached_property
    def goodness(self) -> Goodness:
        """Whether the best signal of the set explains the observation as well as a true one would.

        Given the face of the set that the best signal lies on, χ² has m degrees of freedom less the
        dimension of that face, or fewer. Where the level was estimated from the residuals, only
        the set is left to test, by an F test.
        """
        space, stated, misfit = self.space, self.space.problem.noise, self.misfit(self.mean)
        m, is_exact = len(self.values), space.is_free.all() and stated._name == "gaussian"
        freedom = max(m - self._spent, 0)
        standing = "exact" if is_exact and not stated._exact_directions.size else "conservative"
        if stated.relative:
            residual = residual_freedom(space)
            freedom -= m - space.reached.shape[1]
            misfit = max(misfit - residual, 0)
            p = fdtrc(freedom, residual, misfit / freedom) if freedom > 0 else 1
        elif isinstance(self.noise, Rates):
            freedom *= stated.dispersion != "estimate"  # the dispersion absorbs any misfit
            mean, variance = self.noise.misfit_moments(self.mean)
            unit, standing = max(variance / max(mean, 1e-9) / 2, 1e-9), "approximate"
            p = chdtrc(max(mean * freedom / m, 1e-3) / unit, misfit / unit) if freedom else 1
            p = max(p, chdtrc(1, misfit))  # the moments mislead where hardly a count is expected
        elif stated._name == "gaussian":
            p = chdtrc(freedom, misfit) if freedom else 1
        else:  # Chernoff's bound, which any sub-Gaussian noise obeys
            ratio, freedom = max(misfit / m, 1), m
            p = np.exp(m / 2 * (1 - ratio + np.log(ratio)))
        return Goodness(float(p), standing, misfit, max(freedom, 0))

    def scores(self, mean: Array) -> Array:
        """Each channel's residual in standard deviations; for counts, that of the deviance."""
        residual = self.values - mean
        if isinstance(self.noise, Rates) and not self.noise.runs:
            return np.asarray(np.sign(residual) * np.sqrt(self.noise.misfits(self.values, mean)))
        return residual / self.noise._spread(mean, 1)

    def shortfall(self, weights: Array) -> Array:
        """For each row of weights, how many times noisier its sum is at the best signal than the
        observed counts suggest, or 1. One more event is added to both."""
        if not isinstance(self.noise, Rates):
            return np.ones(len(weights))
        event = np.abs(weights).max(axis=1) / self.noise._exposure
        fitted, seen = (
            np.hypot(lp_norm(weights * self.noise._spread(mean, 0), 2), event)
            for mean in (self.mean, self.values)
        )
        return np.asarray(np.maximum(fitted / nonzero(seen), 1))

    @cached_property
    def is_poor(self) -> bool:
        """Whether the p-value is small, or some channel is an outlier."""
        outlier_chance = 2 * len(self.values) * ndtr(-np.abs(self.scores(self.mean)).max())
        return bool(self.goodness.p_value < POOR or outlier_chance < OUTLYING)

    def pearson(self) -> tuple[float, int]:
        """χ², for counts over the channels that expect one, and its degrees of freedom."""
        if not isinstance(self.noise, Rates):
            return self.misfit(self.mean), len(self.mean) - self._spent
        spread = self.noise._spread(self.mean, 0)
        used = spread * self.noise._exposure >= 1
        chi_square = np.sum(((self.values - self.mean)[used] / spread[used]) ** 2)
        return float(chi_square), int(used.sum()) - self._spent

    def background(self, mean: Array) -> Array:
        """The likeliest measured background under a signal with this mean, or 0."""
        return self.noise.background(mean) if isinstance(self.noise, Rates) else 0 * mean

    def dispersion_freedom(self) -> int:
        """The degrees of freedom of `pearson`, or fewer, so that no dispersion is underestimated.

        By Stein's identity, a fit over a convex set that follows the data in k directions lowers
        the mean of χ² by at most 2k. It cannot lower it by more than the rank of A.
        """
        spent = min(2 * self._rank(curved=False), self.space.reached.shape[1])
        return self.pearson()[1] + self.fitted_rank - spent

    def dispersion_limit(self) -> float:
        """An approximate upper confidence limit on the dispersion of counts taken as Poisson."""
        chi_square, freedom = self.pearson()[0], self.dispersion_freedom()
        if freedom < DISPERSION_FREEDOM:
            raise InputError(
                f"too few channels hold counts to estimate both x and the dispersion: "
                f"{max(freedom, 0)} residual degrees of freedom are left, and {DISPERSION_FREEDOM} "
                "are needed. State the dispersion, as in Poisson(dispersion=2)"
            )
        k, variances = max(chi_square / freedom, 1), self.noise._spread(self.mean, 0) ** 2
        for _ in range(2):  # the kurtosis of few counts costs degrees of freedom
            kurtosis = np.mean((6 * k - 6 + 1 / k) / variances[variances >= 1])
            effective = max(freedom / (1 + kurtosis / 2), DISPERSION_FREEDOM)
            k = max(chi_square / freedom * effective / chdtri(effective, 1 - DISPERSION_TAIL), 1)
        return float(k)


def residual_freedom(space: Space) -> int:
    """How many directions of the data hold nothing but noise."""
    return len(space.A) - int(noisy_basis(space).shape[1])


def noisy_basis(space: Space) -> Array:
    """`space.reached`, and further such columns for the directions that have no noise at all."""
    V, noise = space.reached, space.unit_noise
    if not noise._exact_directions.size:
        return V
    white, exact = noise._additive.loadings(V), noise._additive.loadings(noise._exact_directions)
    exact = np.linalg.qr(exact).Q
    U, values, _ = np.linalg.svd(exact - white @ (white.T @ exact), full_matrices=False)
    return np.hstack([V, noise._additive.whitened(U[:, values > 1e-2], transpose=True)])


def likelihood(space: Space, data: Array, share: float = 1.0) -> Likelihood:
    """The likelihood of data whose mean is Ax, followed by those of any run without the source.

    They hold a `share` of the information that the problem's noise has with a dispersion of 1. An
    unknown level is estimated from the residuals of least squares.
    """
    noise, (values, off) = space.problem.noise, np.split(data, [len(space.A)])
    if isinstance(noise, Counts):
        runs = (values, off, space.problem._original.background.exposure) if off.size else None
        values = values if runs is None else values - off / runs[2]
        return Likelihood(space, values, Rates(share * noise._exposure, runs))
    factor = share**-0.5
    if noise.relative:
        if (freedom := residual_freedom(space)) < 2:
            raise InputError(
                f"too few channels to estimate the noise level: there are {len(values)}, and it "
                f"takes two more than the rank of A, which is {len(values) - freedom}. Give the "
                "level, as Gaussian(sigma), or add the channels of a repeated measurement"
            )
        factor = residual_length(space, noisy_basis(space), values)[0] / np.sqrt(freedom)
    return Likelihood(space, values, space.unit_noise._scaled(factor))


def observed(space: Space, measurement: Measurement) -> Likelihood:
    """The likelihood of a whole measurement."""
    return likelihood(space, streams.recorded(measurement), 1 / measurement.dispersion)


def residual_length(space: Space, V: Array, omega: Array) -> tuple[float, Array]:
    """The distance from ω to the range of ΣV in the metric of Σ⁻¹, and the nearest combination."""
    noise = space.unit_noise
    white, whole = noise._additive.whitened(np.c_[space.less_background(omega), omega]).T
    basis = noise._additive.loadings(V)
    weights = white @ basis
    weights += (white - basis @ weights) @ basis
    rounding = 1e-15 * (len(weights) + 8) * np.linalg.norm(np.r_[white, whole]) + 1e-60
    return float(np.linalg.norm(white - basis @ weights) + rounding), weights
