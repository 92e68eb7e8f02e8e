"""The signal that fits an observation best."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import gammaln, xlogy

from compat.arrays import Array, Mask
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.errors import SolverError
from compat.fits import large
from compat.fits.resolution import Resolution
from compat.fits.space import ROUNDING, Space
from compat.model import Covariance, Gaussian, Noise, Poisson
from compat.proof.confidence_set import least_squares
from compat.sets import queries
from compat.sets.geometry.near import best_fit
from compat.solvers.deadlines import deadline, time_limited
from compat.solvers.first_order import GAP

#: The most times that counts are weighed anew by their fitted means, and that a step is halved.
STEPS = 25
#: A change by less than this share, or so many standard deviations, does not count.
NEGLIGIBLE = 1e-4
#: The counts that are added to a channel's mean before it serves as a weight.
FLOOR = 1e-4
#: So many counts of a measured background in a channel weigh as much as the average.
SHRINKAGE = 20.0
#: From this mean on, the deviance of a count has the moments of a χ².
MANY = 25
#: The share of the remaining time that one estimate of a large problem may take.
SHARE_OF_TIME = 0.3
#: The standard deviations by which its data are moved, to see how far the fit follows.
PROBE = 0.3
#: A channel has plenty of counts if its standard deviation is the size of so many events.
PLENTY = 2.0


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Observed `values` whose mean is Ax, with a `noise` of a known or an estimated level. Their
    misfit is Pearson's χ²."""

    space: Space
    values: Array
    noise: Noise
    #: The counts that are added to the variance of a channel in the misfit.
    floor: ClassVar[float] = 1

    def covariance(self, mean: Array, floor: float = FLOOR) -> Covariance:
        return self.noise._covariance(mean, floor)

    def misfit(self, mean: Array) -> float:
        white = self.covariance(mean, self.floor).whitened((self.values - mean)[:, None])
        return float(np.sum(white**2))

    def misfit_moments(self) -> tuple[float, float]:
        """The mean and the variance of the misfit of the true signal."""
        kurtoses = self.noise._kurtoses(self.noise._spread(self.mean, self.floor))
        return len(self.values), float(np.sum(2 + kurtoses))

    def scores(self, mean: Array) -> Array:
        """Each channel's residual, in standard deviations."""
        return (self.values - mean) / self.noise._spread(mean, 1)

    def is_outlier(self, noise: Noise, chance: float) -> Mask:
        """Whether each residual is one that the `noise` exceeds with at most this chance."""
        spread = self.noise._spread(self.mean, 1)
        limits = noise._threshold(spread**2, noise._dispersed_jumps + 0 * spread, chance, True)
        return np.abs(self.values - self.mean) > limits

    def background(self, mean: Array) -> Array:
        """The likeliest measured background under a signal with this mean."""
        return np.zeros(len(mean))

    def shortfall(self, weights: Array) -> Array:
        """For each row of weights, how many times noisier its sum is at the best signal than the
        observed counts suggest, or 1. One more event is added to both."""
        event = np.abs(weights).max(axis=1) / self.noise._exposure
        fitted, seen = (
            np.hypot(lp_norm(weights * self.noise._spread(mean, 0), 2), event)
            for mean in (self.mean, self.values)
        )
        return np.asarray(np.maximum(fitted / nonzero(seen), 1))

    @cached_property
    def best(self) -> Array:
        """The coordinates of a maximum-likelihood signal, by Fisher's scoring."""
        if self.space.is_large:
            return self._rough_fit[0]
        A, y = self.space.fitted_A, np.ldexp(self.space.base, -self.space.frame.exponents)
        covariance = self.covariance(self.values, 1)
        y = self._weighted_fit(covariance, y)
        for _ in range(STEPS):
            before, covariance = covariance, self.covariance(A @ y)
            if covariance.weighs_like(before):
                break
            step = self._weighted_fit(covariance, y) - y
            step *= self._step_length(A @ y, A @ step)
            y = y + step
            if np.linalg.norm(covariance.whitened(A @ step[:, None])) < NEGLIGIBLE * len(y):
                break
        return y

    @cached_property
    def _rough_fit(self) -> tuple[Array, float]:
        """The best signal of a large problem, and how far its χ² may be above the least. Counts are
        weighed anew only once. It takes at most a share of the time."""
        space, x, covariance = self.space, self.space.base, self.covariance(self.values, 1)
        with time_limited(SHARE_OF_TIME * deadline().left):
            for _ in range(2):
                x, slack = self._rough_weighted_fit(covariance, self.values, x)
                before, covariance = covariance, self.covariance(space.A @ x, 1)
                if covariance.weighs_like(before):
                    break
        return x, slack

    def _rough_weighted_fit(
        self, covariance: Covariance, values: Array, start: Array
    ) -> tuple[Array, float]:
        space = self.space
        W, data = covariance.whitened(space.A), covariance.whitened(values[:, None])[:, 0]
        x, least = best_fit(space.X, space.scaling(covariance, start), W, data, gap=GAP)
        x = large.pulled_inside(space.X, space.base, x) if deadline().is_up else x
        return x, max(float(np.sum((W @ x - data) ** 2)) - least, 0.0)

    @property
    def is_cut_short(self) -> bool:
        """Whether `best` is far from the best, for lack of time."""
        return self.slack > 2 * GAP * max(self.misfit(self.mean), len(self.values))

    @property
    def slack(self) -> float:
        """By how much the misfit of `best` may exceed the least."""
        return self._rough_fit[1] if self.space.is_large else 0.0

    def _step_length(self, mean: Array, change: Array) -> float:
        """How much of a step of scoring to take."""
        return 1.0

    def _weighted_fit(self, covariance: Covariance, start: Array) -> Array:
        """Least squares over the set."""
        space, A = self.space, self.space.fitted_A
        rows = covariance.whitened(np.c_[A, self.values - A @ start])
        if len(rows) > rows.shape[1]:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))[:-1]
        scaling = space.scaling(covariance, start)
        point = least_squares(space.X, scaling, rows[:, :-1], start, rows[:, -1])
        if point is None:
            raise SolverError("Clarabel found no point of the signal set that fits the data")
        point[space.frame.cancelling] = 0
        return point

    @cached_property
    def mean(self) -> Array:
        """The mean of the observation under the best signal."""
        return np.asarray(self.space.A @ self.best)

    @cached_property
    def signal(self) -> Array:
        """The best signal, but for the entries whose columns are so tiny that they may overflow."""
        is_tiny = self.space.frame.exponents > 0
        return np.where(is_tiny, self.space.base, self.space.to_signal(self.best * ~is_tiny))

    @cached_property
    def resolution(self) -> Resolution:
        return Resolution(self.space, self.covariance(self.mean, 1))

    @property
    def is_determined(self) -> bool:
        """Whether least squares is good for all that A sees of the signal."""
        return self.resolution.is_well_posed or self.resolution.is_precise(self.signal)

    @cached_property
    def fitted_rank(self) -> int:
        """In how many directions the best signal is seen to be free to follow the data."""
        return self._probed_rank() if self.space.is_large else self.rank(curved=True)

    @cached_property
    def spreads(self) -> Array:
        """The deviation of each channel of a large problem, but ∞ for one that expects so few
        counts that one more would show. Its dark regions would otherwise hide any misfit."""
        spread = self.noise._spread(self.mean, 0)
        return np.where(spread > PLENTY * self.space.noise._event, spread, np.inf)

    def _probed_rank(self) -> int:
        """Hutchinson's estimate of the trace of the fit's derivative, less its standard error:
        how much of a random change in the data the fit follows. It is 0 if there is no time."""
        if self.is_cut_short or deadline().is_up or np.isinf(self.spreads).all():
            return 0
        covariance, is_used = self.covariance(self.mean, 1), np.isfinite(self.spreads)
        signs, m = np.random.default_rng(0).choice([-1, 1], len(is_used)) * is_used, is_used.sum()
        values = self.values + PROBE * covariance.sigma * signs
        moved = self.space.A @ self._rough_weighted_fit(covariance, values, self.best)[0]
        rank = np.clip(signs @ ((moved - self.mean) / covariance.sigma) / PROBE, 0, m)
        return 0 if deadline().is_up else int(max(rank - np.sqrt(2 * rank * (1 - rank / m)), 0))

    def rank(self, *, curved: bool) -> int:
        """The rank of A on the face of the set that the best signal lies on. A tight curved
        constraint leaves no direction at all, or else counts as if it were not there."""
        space, covariance = self.space, self.covariance(self.mean)
        scale = space.scaling(covariance, self.best).scale
        white = covariance.whitened(space.fitted_A)
        if space.box is None:
            white = white * scale / nonzero(lp_norm((white * scale).ravel(), 2))
            white = white @ queries(space.X).face(self.best, scale, curved=curved)
        else:
            white = white[:, np.abs(space.box - self.best).min(axis=0) > NEGLIGIBLE * scale]
            white = white / nonzero(np.linalg.norm(white, axis=0))
        return int(np.linalg.matrix_rank(white, tol=ROUNDING)) if white.size else 0


class Rates(Poisson):
    """The noise of counts that were divided by their exposure."""

    def __init__(self, exposure: float) -> None:
        vars(self)["_exposure"] = exposure


class CountLikelihood(Likelihood):
    """Counts, divided by their exposure. Their misfit is the deviance."""

    def _deviances(self, mean: Array) -> Array:
        return _deviance(self.noise._exposure * self.values, self.noise._exposure * mean)

    def misfit(self, mean: Array) -> float:
        return float(self._deviances(mean).sum())

    def misfit_moments(self) -> tuple[float, float]:
        """A fit follows empty channels down to a mean of 0, at which the deviance cannot vary. So
        one event for each direction that A sees is spread over the channels, as a floor."""
        space, counts = self.space, np.arange(3.0 * MANY)
        rank = space.reached.shape[1]
        means = np.maximum(self.noise._exposure * self.mean, rank / len(self.mean))
        few, many = means[means < MANY, None], int((means >= MANY).sum())
        chances = np.exp(xlogy(counts, few) - few - gammaln(counts + 1))
        deviances = _deviance(counts, few)
        first, second = ((chances * deviances**k).sum(axis=1) for k in (1, 2))
        return many + float(first.sum()), 2 * many + float((second - first**2).sum())

    def scores(self, mean: Array) -> Array:
        return np.asarray(np.sign(self.values - mean) * np.sqrt(self._deviances(mean)))

    def is_outlier(self, noise: Noise, chance: float) -> Mask:
        """The root of a deviance is nearly normal, but overdispersed counts have a longer tail."""
        is_far: Mask = np.abs(self.scores(self.mean)) > Gaussian(1)._deviations(chance, True)
        if noise._known_dispersion > 1:
            is_far &= super().is_outlier(noise, chance)
        return is_far

    def _step_length(self, mean: Array, change: Array) -> float:
        """Scoring may overshoot, so a step is halved until it raises the likelihood."""
        before, lengths = self.misfit(mean), 1 / 2 ** np.arange(STEPS)
        return float(next((t for t in lengths if self.misfit(mean + t * change) < before), 0))


def _deviance(counts: Array, means: Array) -> Array:
    means = np.maximum(means, np.finfo(float).eps)
    excess = (counts - means) / means  # in this form nothing cancels at large counts
    exact = 2 * (xlogy(counts, counts / means) - counts + means)
    return np.where(np.abs(excess) < NEGLIGIBLE, means * excess**2, np.maximum(exact, 0))


class NetRates(Rates):
    """The noise of rates less a measured background. `on` and `off` are the rates with and without
    the source, and the second run was `ratio` times as long."""

    on: Array
    off: Array
    ratio: float

    def __init__(self, exposure: float, on: Array, off: Array, ratio: float) -> None:
        vars(self).update(_exposure=exposure, on=on, off=off, ratio=ratio)

    def background(self, mean: Array) -> Array:
        """The likeliest one under a signal with this mean. Few counts are drawn towards their
        average, since weights that followed their noise would bias the estimate."""
        mean, runs = np.maximum(mean, 0), 1 + self.ratio
        half = (self.on + self.off - runs * mean) / 2
        b = (half + np.sqrt(half**2 + runs * self.off * mean)) / runs
        counts = self._exposure * self.off.mean()
        return np.asarray((counts * b + SHRINKAGE * b.mean()) / (counts + SHRINKAGE))

    def _covariance(self, mean: Array, floor: float = 1.0) -> Covariance:
        both = np.maximum(mean, 0) + self.background(mean) * (1 + 1 / self.ratio)
        return super()._covariance(both, floor)


@dataclass(frozen=True, eq=False)
class NetLikelihood(Likelihood):
    """Counts less a measured background."""

    noise: NetRates
    floor = FLOOR

    def background(self, mean: Array) -> Array:
        return self.noise.background(mean)

    def misfit_moments(self) -> tuple[float, float]:
        """They come from unbiased estimates of the cumulants of each difference."""
        noise, exposure = self.noise, self.noise._exposure
        unit = exposure * noise._spread(self.mean, self.floor)
        second, fourth = (
            exposure * (noise.on + noise.off / noise.ratio**k) / unit**k for k in (2, 4)
        )
        return float(second.sum()), float((2 * second**2 - fourth).sum())


def of_counts(space: Space, data: Array, share: float) -> Likelihood:
    """The likelihood of counts whose mean is Ax, followed by those of any run without the source.
    They hold a `share` of the information that the problem's have with a dispersion of 1."""
    values, off = np.split(data, [space.A.shape[0]])
    if off.size:
        ratio = space.stated.background.exposure
        return NetLikelihood(space, values - off / ratio, NetRates(share, values, off, ratio))
    return CountLikelihood(space, values, Rates(share * space.noise._exposure))
