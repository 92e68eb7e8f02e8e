"""Tails of linear and quadratic forms in the noise."""

from dataclasses import dataclass
from math import ldexp

import numpy as np
from flint import arb
from numpy.typing import ArrayLike

from compat.checker.intervals import UNIT, Floats, Interval

#: Student's tail is taken at no more degrees of freedom than this, which adds 0.1% to a quantile.
STUDENT_FREEDOM = 2000
#: The terms of a Poisson or a binomial tail that are summed. A geometric series bounds the others.
COUNT_TERMS = 512
#: The integral for a link between two tests is bounded by a sum over so many pieces.
PIECES = 8


class SubNormal:
    """Chernoff's bounds on the tails of sub-Gaussian tests that have the variance proxy 1."""

    def single(self, exponent: arb) -> arb:
        """The probability that a test is above t, for the exponent t²/2."""
        return (-exponent).exp()

    def two_sided(self, spreads: Floats) -> Interval:
        """P(abs(η) > 1), for an η of each variance."""
        distinct, places = np.unique(spreads, return_inverse=True)
        exponents = [1 / (2 * arb(max(s, 1e-300))) for s in distinct.tolist()]
        return Interval.from_arb([2 * self.single(exponent) for exponent in exponents])[places]

    def union(self, t: float, roots: int, cosines: Floats) -> Interval:
        """The probability that some test is above t, by Hunter's bound. Some tests are `roots`.
        Each other one is linked to an earlier test, with a correlation of at least its cosine."""
        exponent = arb(t) ** 2 / 2
        single = self.single(exponent)
        cosines = np.fmin(np.fmax(cosines, -1), 1)
        links = (self._link(exponent, arb(cosine)).min(single) for cosine in cosines.tolist())
        return Interval.from_arb([roots * single + sum(links)])[0]

    def _link(self, exponent: arb, cosine: arb) -> arb:
        """The probability that a test fails, and that the one that it is linked to does not."""
        return arb(1)

    def ball(self, t: float, rank: int) -> Interval:
        """The probability that any combination of so many tests is above t."""
        return Interval.from_arb([self._ball(arb(t) ** 2, arb(rank) / 2)])[0]

    def _ball(self, square: arb, half_rank: arb) -> arb:
        ratio = (square / (2 * half_rank)).max(arb(1))
        return (half_rank * (1 - ratio + ratio.log())).exp()


class Normal(SubNormal):
    """The tails of Gaussian tests."""

    def single(self, exponent: arb) -> arb:
        return exponent.sqrt().erfc() / 2

    def _link(self, exponent: arb, cosine: arb) -> arb:
        """At an angle α, it is the integral of `_beyond`(t/cos θ)/π over θ from 0 to α/2. The
        integrand falls, so its value at the start of a piece bounds it on that piece."""
        step = cosine.acos() / (2 * PIECES)
        values = (self._beyond(exponent / (k * step).cos() ** 2) for k in range(PIECES))
        return step * sum(values) / arb.pi()

    def _beyond(self, exponent: arb) -> arb:
        """The probability that the noise in a plane is longer than r, for the exponent r²/2."""
        return (-exponent).exp()

    def _ball(self, square: arb, half_rank: arb) -> arb:
        return (square / 2).gamma_upper(half_rank, regularized=True)


@dataclass(frozen=True)
class Student(Normal):
    """The same, averaged over an estimate of σ with so many degrees of `freedom`."""

    freedom: int

    def single(self, exponent: arb) -> arb:
        return self._ball(2 * exponent, arb(0.5)) / 2

    def _beyond(self, exponent: arb) -> arb:
        return (1 + 2 * exponent / self.freedom) ** (-arb(self.freedom) / 2)

    def _ball(self, square: arb, half_rank: arb) -> arb:
        freedom = arb(min(self.freedom, STUDENT_FREEDOM))
        return (freedom / (freedom + square)).beta_lower(freedom / 2, half_rank, regularized=True)


def spectrum(S: Interval) -> Floats:
    """Upper bounds, at least 0, on the eigenvalues of any symmetric matrix in the interval.

    For any U and Λ ≥ 0, the j-th eigenvalue of UΛUᵀ is at most ‖UᵀU‖ times that of Λ (Ostrowski),
    and that of S exceeds it by at most ‖S − UΛUᵀ‖ (Weyl). Row sums bound both norms.
    """
    values, vectors = np.linalg.eigh(S.mid)
    values, U = np.maximum(values, 0), Interval.of(vectors)
    stretch, error = (X.norm(1).max() for X in (U.T @ U, S - (U * values) @ U.T))
    bounds: Interval = stretch * values + error
    return bounds.upper


def operator_norm(M: Interval) -> float:
    """An upper bound on the largest singular value."""
    return float(Interval.of(spectrum(M.T @ M).max()).sqrt().upper)


def chernoff(weights: Floats, rate: float, epsilon: float) -> Interval:
    """A q with P(ηᵀSη > q) ≤ ε, for a sub-Gaussian η with Σ = I and S with eigenvalues `weights`.

    For any rate a > 0 with aS ≺ I, E exp(aηᵀSη/2) ≤ det(I − aS)^(−1/2). Another rate gives NaN.
    """
    logarithm = sum((-arb(rate) * weight).log1p() for weight in weights.tolist())
    q = (-2 * arb(epsilon).log() - logarithm) / rate
    return Interval.from_arb([q if rate > 0 else arb("nan")])[0]


def cantelli(mean: Interval, variance: Interval, epsilon: float) -> Interval:
    """A q that a variable with at most this mean and variance exceeds with probability ≤ ε."""
    odds = Interval.of(epsilon).reciprocal() - 1.0
    return mean + (variance * odds).sqrt()


def ruben_mixture(weights: Floats, floor: float, terms: int) -> Floats:
    """The first c_k of Ruben's series, for weights θ_j that are raised to at least `floor` = β.

    Σ θ_j χ²₁ is β·χ² with n + 2k degrees of freedom, with probability c_k, where
    Σ c_k z^k = Π √((1 − γ_j)/(1 − γ_j z)) and γ_j = 1 − β/θ_j. Rounding γ up only raises θ. The
    recurrence adds and multiplies positive numbers, n + 4 times in a step.
    """
    gamma = (-(Interval.of(np.maximum(weights, floor)).reciprocal() * floor) + 1.0).upper
    if not (gamma < 1).all():
        return np.zeros(terms)
    logarithm = sum((-arb(each)).log1p() for each in gamma.tolist()) / (2 * arb(2).log())
    power = int(float(logarithm.mid()))  # c_k is kept as term·2^power, since c_0 may underflow
    term = float(Interval.from_arb([arb(2) ** (logarithm - power)]).lower[0])
    sums, mixture = np.zeros(len(gamma)), np.empty(terms)
    for k in range(terms):
        mixture[k] = ldexp(term, power)
        sums += term
        sums *= gamma
        term = float(sums.sum()) / (2 * k + 2)
        if term > 2.0**200:
            sums, term, power = sums / 2.0**200, term / 2.0**200, power + 200
    return mixture


def ruben_tail(mixture: Floats, n: int, y: float) -> float:
    """An upper bound on P(Σ θ_j χ²₁ > 2βy), from the first terms of its mixture.

    P(χ² with n + 2k degrees ≤ 2y) is the sum over i ≥ k of t_i = y^(n/2+i) e^(−y)/Γ(n/2 + i + 1).
    All terms are positive, so to cut them off is safe, and their roundings only add up.
    """
    orders = n / 2 + np.arange(len(mixture))
    top = min(int(np.searchsorted(orders, y)), len(mixture) - 1)
    peak = (arb(y).log() * orders[top] - y - arb(orders[top] + 1).lgamma()).exp()
    t = np.r_[np.cumprod(orders[top:0:-1] / y)[::-1], 1, np.cumprod(y / orders[top + 1 :])]
    inside = float(Interval.from_arb([peak]).lower[0] * (t @ np.cumsum(mixture)))
    return 1 - inside + 2 * (len(mixture) + 8) * (n + 12) * UNIT


def ruben_terms(y: float) -> int:
    """Enough terms that those left out do not show."""
    return int(y + 8 * y**0.5 + 40)


def chi_square_below(freedom: int, x: float) -> float:
    """An upper bound on P(χ² ≤ x): the sum of the t_i of `ruben_tail`, the last ones as a
    geometric series. It is 1 if that does not converge."""
    if x == 0:
        return 0.0
    y, order, steps = arb(x) / 2, freedom / 2, np.arange(1, 8 * freedom**0.5 + 40)
    first = (y.log() * order - y - arb(order + 1).lgamma()).exp()
    ratios = x / 2 / (order + steps)
    bound = Interval.from_arb([first * _series(ratios[:-1], ratios[-1])]).upper[0]
    return float(np.fmin(bound, 1))


def _series(ratios: Floats, beyond: float) -> arb:
    """An upper bound on 1 + r₁ + r₁r₂ + …, where the ratios after the given ones are ≤ `beyond`.

    Each ratio may be off by 8 roundings. All terms are positive, so those only add up.
    """
    terms, beyond = np.cumprod(np.maximum(ratios, 0)), max(beyond, 0) * (1 + 10 * UNIT)
    total = 1 + terms.sum() + terms[-1] * beyond / (1 - beyond) if beyond < 1 else np.inf
    return arb(float(total)) * (1 + 12 * (len(terms) + 2) * UNIT)


def poisson_tail(count: float, mean: arb, *, upper: bool) -> arb:
    """An upper bound on P(N ≥ count), or on P(N ≤ count), for a Poisson N."""
    if not (mean > 0 and count >= 0):
        return arb(1)
    j = np.arange(COUNT_TERMS)
    logarithm = count * mean.log() - (arb(count) + 1).lgamma() - mean
    if upper:
        return _count_tail(logarithm, mean, 1 / (count + 1 + j))
    return _count_tail(logarithm, 1 / mean, count - j)


def binomial_tail(count: float, mean: arb, draws: float, *, upper: bool) -> arb:
    """The same for a binomial N."""
    if not (0 < mean < draws and 0 <= count <= draws):
        return arb(1)
    k, j = arb(count), np.arange(COUNT_TERMS)
    logarithm = (arb(draws) + 1).lgamma() - (draws - k + 1).lgamma() - (k + 1).lgamma()
    logarithm += k * (mean / draws).log() + (draws - k) * (-mean / draws).log1p()
    if upper:
        return _count_tail(logarithm, mean / (draws - mean), (draws - count - j) / (count + 1 + j))
    return _count_tail(logarithm, (draws - mean) / mean, (count - j) / (draws - count + 1 + j))


def _count_tail(logarithm: arb, odds: arb, ratios: ArrayLike) -> arb:
    """The probability of a count, from its logarithm, times the series of the counts beyond it.
    Each term is the one before, times the odds and its ratio. Those ratios decrease."""
    steps = np.multiply(ratios, Interval.from_arb([odds]).upper[0])
    return logarithm.exp() * _series(steps[:-1], float(steps[-1]))


def below_chernoff(theta: arb, variance: arb, jump: arb) -> arb:
    """A factor F with P(S ≥ s) ≤ F·exp(ψ(θ) − θs), for a sum S of many small independent terms.

    S is a sum of Poisson counts whose weights are at most `jump` in size, or of draws whose weights
    differ by at most that. Under the tilted law it has at least the `variance`, which is v once S
    is scaled to a jump of 1. As 1 − cos wt ≥ w²·(1 − cos t) for abs(w) ≤ 1 and abs(t) ≤ 2π, its
    characteristic function φ obeys abs(φ(t)) ≤ exp(−v·(1 − cos t)) there.

    F bounds the tilted mean of g(S − s), where g(y) is exp(−θy) for y ≥ 0 and otherwise 0. Graham
    and Vaaler (Trans. AMS 265, 1981) give an f ≥ g whose Fourier transform vanishes past T = 3π/2,
    and whose integral is `area`. That transform is at most area − 1/θ + 1/√(θ² + t²) in size.
    Against the bound on φ, its peak alone gives area·`mass`. Its decay takes off at least what it
    would for a Gaussian φ, which is a Bessel function K₀ that Luke's inequality bounds.
    """
    theta, v, step = theta * jump, variance / jump**2, arb(4) / 3
    if not v > 0:
        return arb(1)
    area = -step / (-theta * step).expm1()
    mass = v.bessel_i(0, scaled=True) + (-v).exp() / 2
    decay = 2 / (4 * theta**2 * v + 9) - (2 * arb.pi() / step * (v / 2).sqrt()).erfc()
    factor = area * mass - decay / (theta * (2 * arb.pi() * v).sqrt())
    return factor if factor < 1 else arb(1)
