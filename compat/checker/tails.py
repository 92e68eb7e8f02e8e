"""Tails of linear and quadratic forms in the noise."""

from math import ldexp

import numpy as np
from flint import arb

from compat.checker.intervals import UNIT, Floats, Interval

#: Student's tail is taken at no more degrees of freedom than this, which adds 0.1% to a quantile.
STUDENT_FREEDOM = 2000
#: The terms of a Poisson or a binomial tail that are summed. A geometric series bounds the others.
COUNT_TERMS = 512


def two_sided(spreads: Floats, gaussian: bool) -> Interval:
    """P(abs(η) > 1) for a Gaussian η of each variance s; or else its bound 2·exp(−1/2s)."""
    distinct, places = np.unique(spreads, return_inverse=True)
    exponents = [1 / (2 * arb(max(s, 1e-300))) for s in distinct.tolist()]
    tails = [t.sqrt().erfc() if gaussian else 2 * (-t).exp() for t in exponents]
    return Interval.from_arb(tails)[places]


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
    y, order, total = arb(x) / 2, arb(freedom) / 2, arb(0)
    term = (y.log() * order - y - (order + 1).lgamma()).exp()
    for _ in range(int(8 * freedom**0.5) + 40):
        total, order = total + term, order + 1
        term *= y / order
    if not (x > 0 and y < order):
        return 1.0
    return float(Interval.from_arb([total + term / (1 - y / order)]).upper[0])


def _series(ratios: Floats, beyond: float) -> arb:
    """An upper bound on 1 + r₁ + r₁r₂ + …, where the ratios after the given ones are ≤ `beyond`.

    Each ratio may be off by 8 roundings. All terms are positive, so those only add up.
    """
    terms, beyond = np.cumprod(np.maximum(ratios, 0)), max(beyond, 0) * (1 + 10 * UNIT)
    total = 1 + terms.sum() + terms[-1] * beyond / (1 - beyond) if beyond < 1 else np.inf
    return arb(float(total)) * (1 + 12 * (len(terms) + 2) * UNIT)


def student(t: float, freedom: int) -> arb:
    """An upper bound on P(T > t) for Student's law, by the series of the incomplete beta function.

    Fewer degrees of freedom only raise the tail, and keep the series short.
    """
    a = min(freedom, STUDENT_FREEDOM) / 2
    x = 2 * a / (2 * a + arb(t) ** 2)
    beta = (arb(a).lgamma() + arb(0.5).lgamma() - arb(a + 0.5).lgamma()).exp()
    k, most = np.arange(min(60 + 60 * a / t / t, 1e5)), float(Interval.from_arb([x]).upper[0])
    series = _series(most * (a + 0.5 + k) / (a + 1 + k), most)
    return x ** arb(a) * (1 - x).sqrt() / (2 * a * beta) * series


def count_tail(count: float, mean: arb, draws: float | None, *, upper: bool) -> arb:
    """An upper bound on P(N ≥ count), or on P(N ≤ count), for a Poisson or a binomial N.

    It is the probability of the count itself, times a series whose ratios decrease.
    """
    if not (mean > 0 and count >= 0 and (draws is None or (mean < draws and count <= draws))):
        return arb(1)
    k, j = arb(count), np.arange(COUNT_TERMS)
    logarithm, odds = k * mean.log() - (k + 1).lgamma(), mean
    ratios = 1 / (count + 1 + j) if upper else count - j
    if draws is None:
        logarithm -= mean
    else:
        logarithm += (arb(draws) + 1).lgamma() - (draws - k + 1).lgamma() - k * arb(draws).log()
        logarithm, odds = logarithm + (draws - k) * (-mean / draws).log1p(), mean / (draws - mean)
        ratios = ratios * (draws - count - j) if upper else ratios / (draws - count + 1 + j)
    ratios = ratios * float(Interval.from_arb([odds if upper else 1 / odds]).upper[0])
    return logarithm.exp() * _series(np.asarray(ratios[:-1], float), float(ratios[-1]))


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
