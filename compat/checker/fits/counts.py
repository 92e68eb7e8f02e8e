"""Tests of counts N. A signal fails the test w if P(wᵀN ≥ s) ≤ δ, for the observed s = wᵀN.

That p-value is at most exp(ψ(θ) − θs) for every tilt θ > 0, where ψ is the logarithm of the
moment generating function of wᵀN. So θ may be chosen from the data. For a fixed θ, the signals
that this bound does not reject obey a linear inequality.

Given their total, Poisson counts are so many draws with probabilities proportional to Ax. A test
that holds its level for every total holds it outright, and says nothing of the size of x.
"""

from functools import cached_property

import numpy as np
from flint import arb

from compat.checker import tails
from compat.checker.fits import streams
from compat.checker.fits.claim import (
    Companion,
    Inequalities,
    Measurement,
    MomentTests,
    SumTests,
    TestGroup,
    TiltedTests,
)
from compat.checker.intervals import Floats, Interval, expm1_above, log1p_below
from compat.checker.tree import take
from compat.errors import CertificateError

WHERE = "the tests"
#: The constant of the Berry–Esseen theorem for equal summands, and so for their Poisson limit.
BERRY_ESSEEN = 0.4748
#: The most that a tail of draws may gain on Chernoff's bound.
GAIN = 100
#: A count this close to a whole number, or as close as single precision allows, is that number.
ROUNDING = 0.05


def counts_of(measurement: Measurement) -> Floats:
    """All the counts. One that misses a whole number only by rounding stands for it."""
    counts = streams.recorded(measurement) * measurement.law.exposure
    is_near = np.abs(counts - counts.round()) <= ROUNDING + 2e-7 * counts
    return np.where(is_near, counts.round(), counts)


def observed_sums(w: Floats, counts: Floats) -> Floats:
    """Whole numbers that are at most the sums w·counts. Counts that are not whole break the model,
    and must not gain from that."""
    lowest = (Interval.of(w) @ counts).lower
    return np.ceil(lowest) if (counts == counts.round()).all() else np.floor(lowest)


class CountRules:
    """The inequalities and the failure probability of a group of tests of Poisson counts."""

    def __init__(self, measurement: Measurement) -> None:
        self.measurement, self.counts = measurement, counts_of(measurement)
        #: The factor by which the means of the counts exceed Ax.
        self.exposure = measurement.law.exposure
        #: The variance of a count is at most 1 + excess times its mean.
        self.excess = float((Interval.of(measurement.law.dispersion) - 1.0).upper)
        if not (self.counts >= 0).all() or measurement.uncounted:
            raise CertificateError(f"{WHERE}: counts must be at least 0, with nothing added")
        self.is_plain = not self.excess and measurement.off_counts is None

    @cached_property
    def conditional(self) -> "GivenTotal":
        """The rules for the same counts, given their total."""
        return GivenTotal(self.measurement)

    def __call__(self, group: TestGroup) -> Inequalities:
        rules = self.conditional if group.get("given_total") else self
        if group["kind"] == "sums":
            return rules.sums(group)
        if group["kind"] == "tilted":
            return rules.tilted(group)
        raise CertificateError(f"{WHERE}: their kind does not fit the noise")

    @cached_property
    def pilot(self) -> Floats:
        """The events that chose the tests. Those of Poisson counts are independent of the others,
        and so are those of draws, given their number."""
        if self.excess:
            raise CertificateError(f"{WHERE}: overdispersed counts have no independent parts")
        key = streams.split_key(self.measurement, 1 / self.measurement.law.exposure)
        return streams.pilot_counts(key, self.counts)

    @property
    def pilot_exposure(self) -> float:
        return streams.PILOT_SHARE

    def tested(self, split: bool) -> tuple[Floats, float]:
        """The counts to test, and their exposure."""
        if not split:
            return self.counts, self.exposure
        return self.counts - self.pilot, self.exposure - self.pilot_exposure

    def sum_tail(self, count: float, mean: float, exposure: float, upper: bool) -> arb:
        """The probability that a sum of channels is at least the count, or at most."""
        return tails.poisson_tail(count, arb(mean), upper=upper)

    def sums(self, group: SumTests) -> Inequalities:
        """A sum of channels is Poisson or binomial, and its p-value is monotone in its mean."""
        (counts, exposure), tail = self.tested(group["split"]), tail_of(group)
        w = take(group, "H", WHERE, len(self.measurement.omega), None).T
        signs, means = np.sign(w.sum(axis=1)), np.array(group["means"], dtype=float).reshape(len(w))
        if not (self.is_plain and ((w == 0) | (w == signs[:, None])).all()):
            raise CertificateError(f"{WHERE}: an exact tail needs a plain sum of counts")
        observed = signs * observed_sums(w, counts)
        for k, count in enumerate(observed.tolist()):
            if not self.sum_tail(count, means[k], exposure, signs[k] > 0) <= tail:
                means[k] = np.nan
        limits = Interval.of(exposure).reciprocal() * (-signs * means)
        return self._inequalities(w, limits, tail * len(w))

    def tilted(self, group: TiltedTests) -> Inequalities:
        """The inequality of each tilt θ, whose h is `growth`(θw)."""
        measurement, m = self.measurement, len(self.measurement.omega)
        counts, exposure = self.tested(group["split"])
        w, tests = take(group, "H", WHERE, m, None).T, take(group, "tests", WHERE, None).astype(int)
        tilts = take(group, "tilts", WHERE, len(tests))
        if not (np.abs(w).max(initial=0) <= 1 and (tilts > 0).all()):
            raise CertificateError(f"{WHERE}: weights must lie in [−1, 1], and tilts be positive")
        delta = tail_of(group)
        total, sums = delta, Interval.of(w) @ counts[:m]
        variances, backgrounds = [arb(0)] * len(w), [arb(0)] * len(w)
        if "variance" in group:
            total += tail_of(group["variance"])
            variances = self._squares(group["variance"], w, counts[:m], 1)
        if measurement.off_counts is not None:
            total += tail_of(group["background"])
            backgrounds = self._squares(group["background"], w, counts[m:], -1)
            sums = sums - Interval.of(w) @ counts[m:] * self._off_weight
        limits, observed = [], _balls(sums)
        ranges = np.c_[w.min(axis=1), w.max(axis=1)].tolist()
        for j, theta in zip(tests.tolist(), map(arb, tilts.tolist()), strict=True):
            needed = theta * observed[j] + delta.log()  # a signal passes only if ψ is above this
            needed -= self._background(theta, backgrounds[j])
            limits.append(self._limit(theta, variances[j], needed, exposure, *ranges[j]))
        h = expm1_above((Interval.of(w[tests]) * tilts[:, None]).upper)
        if self.excess:
            h = -log1p_below((Interval.of(h) * -self.excess).lower)
            h = (Interval.of(h) * Interval.of(self.excess).reciprocal()).upper
        return self._inequalities(h, Interval.from_arb(limits), total * len(w))

    def _limit(
        self, theta: arb, squares: arb, needed: arb, exposure: float, lowest: float, highest: float
    ) -> arb:
        """The limit on −hᵀAx, for weights from `lowest` to `highest`. Here ψ is exposure·hᵀAx."""
        return (self._poisson_factor(theta, squares, min(lowest, 0)).log() - needed) / exposure

    def _inequalities(self, h: Floats, limits: Interval, tail: arb) -> Inequalities:
        return Inequalities(Interval.of(h), limits, Interval.from_arb([tail])[0])

    def growth(self, t: arb) -> arb:
        """An upper bound on log E exp(tN), for each unit of the mean of a count N. It is convex."""
        return -(-self.excess * t.expm1()).log1p() / self.excess if self.excess else t.expm1()

    def _squares(self, companion: Companion, w: Floats, counts: Floats, side: int) -> list[arb]:
        """For each test, a lower limit on Σ w² times the means, or with `side` −1 an upper one.

        It is Chernoff's bound for the weights side·w², as growth(κw²) ≤ w²·growth(κ).
        """
        tilts, tail = take(companion, "tilts", WHERE, len(w)), tail_of(companion)
        if not (tilts > 0).all():
            raise CertificateError(f"{WHERE}: tilts must be positive")
        observed = _balls((Interval.of(w) * w) @ counts * side)
        return [
            (arb(kappa) * s + tail.log()) / self.growth(arb(side * kappa))
            for kappa, s in zip(tilts.tolist(), observed, strict=True)
        ]

    @cached_property
    def _off_weight(self) -> Interval:
        """The counts of the run without the source have the weights −w times this."""
        return Interval.of(self.measurement.off_exposure).reciprocal()

    def _background(self, theta: arb, squares: arb) -> arb:
        """What a measured background adds to ψ. The terms of first order in w cancel between the
        two runs, and growth(θw) − θw ≤ w²·(growth(θ) − θ)."""
        if self.measurement.off_counts is None:
            return arb(0)
        ratio = 1 / arb(self.measurement.off_exposure)
        return squares * (
            ratio * self.growth(theta) + self.growth(theta * ratio) - 2 * theta * ratio
        )

    def _poisson_factor(self, theta: arb, squares: arb, lowest: float) -> arb:
        """The factor that lowers Chernoff's bound, from the variance v under the tilted law.

        No weight is below `lowest`. Overdispersed events come in clusters of a size of about
        `jump`. By the Berry–Esseen theorem, an interval of length u then has a tilted probability
        of at most (u/√2π + 2·C·jump)/√v, and `spread`/√v is the integral of that against
        θ·exp(−θu). Counts that are less dispersed than stated have a smaller v, but their ψ is then
        smaller too, by θ²/2 times what v lacks. That bound is log-convex in v, so it is largest at
        one of its two ends.
        """
        c, peak = arb(self.excess), (1 / arb(self.measurement.off_exposure)).max(arb(1))
        v = squares * (1 + c) * (theta * lowest).exp() / (1 - c * theta * lowest) ** 2
        if not self.excess:
            return tails.below_chernoff(theta, v, jump=peak)
        q = c * (theta * peak).exp() / (1 + c)
        jump = peak * (1 + q) / (1 - q)
        spread = 1 / (theta * (2 * arb.pi()).sqrt()) + 2 * BERRY_ESSEEN * jump
        if not (q < 1 and v > spread**2):
            return arb(1)
        return (spread / v.sqrt()).max((-(theta**2) * (v - spread**2) / 2).exp())


class DrawRules(CountRules):
    """The same for K draws. Their number is the exposure."""

    @property
    def pilot_exposure(self) -> float:
        return float(self.pilot.sum())

    def sum_tail(self, count: float, mean: float, exposure: float, upper: bool) -> arb:
        return tails.binomial_tail(count, arb(mean), exposure, upper=upper)

    def _limit(
        self, theta: arb, squares: arb, needed: arb, exposure: float, lowest: float, highest: float
    ) -> arb:
        """Here ψ is K·log(1 + hᵀAx)."""
        factor = _draw_factor(theta, squares, needed, exposure, lowest, highest)
        return -((needed - factor.log()) / exposure).expm1()


class GivenTotal(DrawRules):
    """The same for Poisson counts, given their total."""

    def __init__(self, measurement: Measurement) -> None:
        super().__init__(measurement)
        self.exposure = float(self.counts.sum())
        if not self.is_plain:
            raise CertificateError(f"{WHERE}: only plain counts are draws, given their total")

    def _inequalities(self, h: Floats, limits: Interval, tail: arb) -> Inequalities:
        """Here −hᵀp ≤ L is about p = Ax/ΣAx. So it says that −(h + L)ᵀAx ≤ 0."""
        is_finite = np.isfinite(limits.upper) & (self.exposure < 2**53)  # an exact total
        h = (Interval.of(h) + np.where(is_finite, limits.upper, 0)[:, None]).upper
        return super()._inequalities(h, Interval.of(np.where(is_finite, 0, np.nan)), tail)


def tail_of(tests: SumTests | TiltedTests | MomentTests | Companion) -> arb:
    if not (tail := float(take(tests, "tail", WHERE))) > 0:
        raise CertificateError(f"{WHERE}: a failure probability must be positive")
    return arb(tail)


def _balls(values: Interval) -> list[arb]:
    return [arb(*pair) for pair in zip(values.mid.tolist(), values.rad.tolist(), strict=True)]


def _draw_factor(
    theta: arb, squares: arb, needed: arb, draws: float, lowest: float, highest: float
) -> arb:
    """The same factor for K draws, where v is at least K·exp(θ·min w − ψ/K)·(y − μ²), for the mean
    μ and the mean square y of one draw.

    It matters only for signals whose ψ lies within log(GAIN) above `needed`. For those,
    μ ≤ ψ/Kθ ≤ `most` by Jensen's inequality. As no weight is above 1 in size,
    ψ/K ≤ θμ + y·(exp(θ) − 1 − θ) bounds μ from below. What that leaves of y − μ² is concave in y,
    which lies between `squares`/K and 1.
    """
    most = ((needed + arb(GAIN).log()) / (draws * theta)).min(arb(highest))

    def variance(y: arb) -> arb:
        size = most.max((y * (theta.expm1() - theta) - needed / draws) / theta).max(arb(0))
        return y - size * size

    v = draws * (theta * (lowest - most)).exp() * variance(squares / draws).min(variance(arb(1)))
    return tails.below_chernoff(theta, v, jump=arb(highest) - lowest).max(1 / arb(GAIN))
