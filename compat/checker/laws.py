"""The laws of the noise ξ = ω − μ, where μ is the mean of ω. `LAWS`, at the end, is all of them.

=============  ===============================  ==============  ==============
law            log E exp(hᵀξ) is at most        variance v      jump c
=============  ===============================  ==============  ==============
(sub)gaussian  hᵀΣh/2                           hᵀΣh            0
poisson        Σ μ_i(exp h_i − 1 − h_i)         Σ μ_i h_i²      ‖h‖∞/3
discrete       Σ μ_i(K exp(h_i/K) − K − h_i)    Σ μ_i h_i²/K    2‖h‖∞/3K
laplace        −Σ log(1 − b_i²h_i²)             2 Σ b_i²h_i²    max b_i|h_i|
=============  ===============================  ==============  ==============

Each obeys Bernstein's condition, log E exp(θhᵀξ) ≤ vθ²/2(1 − cθ) for 0 ≤ θ < 1/c. For independent
terms the first two columns add up, and the jump is the largest. Every h is a row here.

A rule of the checker asks a law for a bound. A law that has no such bound refuses.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple, NoReturn

import numpy as np
from flint import arb

from compat.checker import tails
from compat.checker.intervals import Floats, Interval, concatenate, expm1_above, gather, log1p_below
from compat.errors import CertificateError

WHERE = "the noise"
#: Bounds rows·μ over the means μ of the counts. The key names the part of a proof that does so.
Largest = Callable[[str, Interval], Interval]


def _refuse(need: str) -> NoReturn:
    raise CertificateError(f"{WHERE}: this argument needs {need}")


def _no_counts(key: str, rows: Interval) -> Interval:
    _refuse("noise without counts")


class LogMoment(NamedTuple):
    """For each row h, log E exp(hᵀξ) ≤ slopes·μ + constant, whatever the mean μ ≥ 0 of the counts.
    Where that moment may be infinite, the row has an entry that is infinite or NaN."""

    slopes: Floats
    constant: Floats


class Law(ABC):
    """Noise with a covariance of at most Σ + Diag(μ)/`exposure`. No default could be safe for its
    four bounds, so each law states them all."""

    exposure: float = np.inf
    #: The bound on a count's variance over its mean.
    dispersion: float = 1.0

    #: Whether hᵀξ is Gaussian, whether it obeys Bernstein's condition with no jump, and whether
    #: the covariance is an unknown multiple of Σ.
    is_gaussian = False
    is_subgaussian = False
    relative: bool = False
    #: Whether log E exp(θhᵀξ) ≤ −(v/2c²)·log(1 − c²θ²), which is less than Bernstein's bound.
    is_sublaplace = False

    @property
    def family(self) -> str:
        """Which rules serve the tests of a fit. Those of the moments serve any law."""
        return "normal" if self.is_subgaussian else "moments"

    @property
    def terms(self) -> Sequence["Law"]:
        """The independent terms of the noise."""
        return [self]

    @property
    def _counts(self) -> "Counts | None":
        """The term whose variance grows with the mean."""
        return next((term for term in self.terms if isinstance(term, Counts)), None)

    def require_known(self) -> None:
        """Refuse a covariance that may be larger than stated."""
        if self.relative or any(term.dispersion != 1 for term in self.terms):
            _refuse("its level, and no overdispersion")

    @abstractmethod
    def times_covariance(self, h: Interval) -> Interval:
        """hΣ."""

    def covariance(self, h: Interval) -> Interval:
        """hΣhᵀ."""
        return self.times_covariance(h) @ h.T

    def variances(self, h: Interval) -> Interval:
        """Its diagonal."""
        return (self.times_covariance(h) * h).sum()

    @abstractmethod
    def jumps(self, h: Interval) -> Interval: ...

    @abstractmethod
    def log_moment(self, h: Floats) -> LogMoment: ...

    @abstractmethod
    def kurtosis(self, h: Interval) -> Interval:
        """How far the variance of ‖hξ‖₂² may exceed that under Gaussian noise of the covariance Σ,
        with any counts left out."""

    # One linear form.

    def spreads(self, h: Interval, largest: Largest = _no_counts) -> Interval:
        """An s with P(hᵀξ > 1) ≤ exp(−1/2s), whatever the signal."""
        variances, jumps = self.variances(h), self.jumps(h)
        if self._counts:
            variances += largest("variances", h * h) * Interval.of(self.exposure).reciprocal()
        if self.is_subgaussian or not self.is_sublaplace:
            return variances + jumps
        pairs = np.maximum(gather([variances, jumps]).upper, 1e-300).tolist()
        return Interval.from_arb([_sublaplace_spread(arb(v), arb(c)) for v, c in pairs])

    def two_sided(self, spreads: Floats) -> Interval:
        """P(abs(hᵀξ) > 1), for rows with these `spreads`."""
        return (tails.Normal() if self.is_gaussian else tails.SubNormal()).two_sided(spreads)

    def normal_deviations(self, h: Interval) -> Interval:
        """The standard deviation of the normal law of each hᵀξ."""
        return self.variances(h).sqrt() if self.is_gaussian else _refuse("Gaussian noise")

    # The square ‖hξ‖₂², which is ξᵀΘξ for Θ = hᵀh.

    def square_moments(self, h: Interval, largest: Largest) -> tuple[Interval, Interval]:
        """Bounds on its mean and its variance, whatever the signal.

        Counts with a covariance V ⪯ Diag(μ)/K add tr ΘV to the mean of the other terms. To the
        variance they add their own, and 4 tr ΘVΘΣ.
        """
        S = self.covariance(h)
        mean, variance = self.variances(h).sum(), (S * S).sum().sum() * 2.0 + self.kurtosis(h)
        if not self._counts:
            return mean, variance
        Theta, diagonal, K = h.T @ h, (h.T * h.T).sum(), Interval.of(self.exposure)
        own = self._counts.square_variance(diagonal, largest("inner", Theta * Theta))
        squares = own + (h.T @ S * h.T).sum() * K * K * 4.0
        found = largest("outer", concatenate([diagonal[None], squares[None]]))
        return mean + found[0] * K.reciprocal(), variance + found[1] * (K * K * K).reciprocal()

    def chernoff_weights(self, h: Interval) -> Floats:
        """Weights θ for which its moment generating function is at most that of Σ θ_j χ²₁."""
        return tails.spectrum(self.covariance(h)) if self.is_subgaussian else _refuse("no jumps")

    def chi_square_weights(self, h: Interval) -> Floats:
        """Weights θ for which it is at most Σ θ_j χ²₁ in law."""
        return self.chernoff_weights(h) if self.is_gaussian else _refuse("Gaussian noise")

    # The tests of a fit.

    def standardised(self, freedom: int | None = None) -> tails.SubNormal:
        """The tails of hᵀξ over its deviation. That is the stated one, or else an estimate with so
        many degrees of freedom."""
        if not self.is_subgaussian or self.relative != bool(freedom):
            _refuse("sub-Gaussian noise of a stated level, or the estimate of an unknown one")
        if freedom:
            return tails.Student(freedom)
        return tails.Normal() if self.is_gaussian else tails.SubNormal()

    @property
    def normal_level(self) -> Floats:
        """The Σ of one Gaussian term, or the root of its diagonal."""
        _refuse("one Gaussian term")

    def total_roots(self, counts: Floats, tail: float) -> tuple[arb, arb]:
        """Limits on the root of the expected total Λ of some counts, which fail with at most the
        probability `tail`."""
        _refuse("plain counts")


def _sublaplace_spread(v: arb, c: arb) -> arb:
    """Chernoff's exponent is (v/2c²)·(y − log(1 + y/2)), with y = √(1 + 4c²/v²) − 1."""
    square = (2 * c / v) ** 2
    y = square / (1 + (1 + square).sqrt())
    return c * c / (v * (y - (y / 2).log1p()))


@dataclass(frozen=True, eq=False)
class SubGaussian(Law):
    """Σ is `cov`, or else Diag(`sigma`²)."""

    sigma: Floats | None = None
    cov: Floats | None = None

    is_subgaussian = is_sublaplace = True

    def __post_init__(self) -> None:
        if (self.sigma is None) == (self.cov is None):
            raise CertificateError(f"{WHERE}: it needs either sigma or cov")

    def times_covariance(self, h: Interval) -> Interval:
        return h @ np.asarray(self.cov) if self.sigma is None else h * self.sigma * self.sigma

    def jumps(self, h: Interval) -> Interval:
        return Interval.of(np.zeros(len(h)))

    def log_moment(self, h: Floats) -> LogMoment:
        return LogMoment(np.zeros(h.shape), (self.variances(Interval.of(h)) * 0.5).upper)

    def kurtosis(self, h: Interval) -> Interval:
        """Each entry has a fourth moment of at most 16v², and Minkowski's inequality adds them."""
        total = self.variances(h).sum()
        return total * total * 16.0


@dataclass(frozen=True, eq=False)
class Gaussian(SubGaussian):
    relative: bool = False

    is_gaussian = True

    @property
    def normal_level(self) -> Floats:
        return np.asarray(self.cov if self.sigma is None else self.sigma)

    def kurtosis(self, h: Interval) -> Interval:
        return Interval.of(0.0)


class Counts(Law):
    """Counts, divided by their `exposure`. They add nothing to Σ."""

    def times_covariance(self, h: Interval) -> Interval:
        return h * 0.0

    def kurtosis(self, h: Interval) -> Interval:
        return Interval.of(0.0)

    @abstractmethod
    def square_variance(self, diagonal: Interval, inner: Interval) -> Interval:
        """A row r with Var ξᵀΘξ ≤ r·μ/exposure³, given diag Θ and bounds on Σ_j Θ_ij² μ_j."""


@dataclass(frozen=True, eq=False)
class Poisson(Counts):
    """Independent counts. With a `dispersion` k > 1 each is negative binomial, with a variance of
    at most k times its mean. Only `log_moment` allows for that."""

    dispersion: float = 1.0

    exposure = 1.0
    family = "poisson"

    def __post_init__(self) -> None:
        if not self.dispersion >= 1:
            raise CertificateError(f"{WHERE}: a dispersion must be at least 1")

    def jumps(self, h: Interval) -> Interval:
        return h.norm(np.inf) * Interval.of(3.0).reciprocal()

    def log_moment(self, h: Floats) -> LogMoment:
        growth = expm1_above(h)
        if self.dispersion > 1:  # it becomes −log(1 − c·growth)/c, which grows with c = k − 1
            excess = Interval.of((Interval.of(self.dispersion) - 1.0).upper)
            growth = (excess.reciprocal() * -log1p_below((-excess * growth).lower)).upper
        return LogMoment((Interval.of(growth) - h).upper, np.zeros(len(h)))

    def square_variance(self, diagonal: Interval, inner: Interval) -> Interval:
        """With V = Diag(μ), the variance is 2 tr ΘVΘV + Σ Θ_ii² μ_i."""
        return inner * 2.0 + diagonal * diagonal

    def total_roots(self, counts: Floats, tail: float) -> tuple[arb, arb]:
        """By Chernoff's bound, the total N has √N − √Λ > t with a probability of at most
        exp(−2t²), and √Λ − √N > t with at most exp(−t²)."""
        self.require_known()
        root, t = arb(sum(map(arb, counts.tolist()))).sqrt(), (2 / arb(tail)).log().sqrt()
        return root - t / arb(2).sqrt(), root + t


@dataclass(frozen=True, eq=False)
class Discrete(Counts):
    """The frequencies of K = `samples` independent draws from the distribution μ."""

    samples: int

    family = "draws"

    def __post_init__(self) -> None:
        if not self.samples >= 1:
            raise CertificateError(f"{WHERE}: it needs at least one draw")
        vars(self)["exposure"] = float(self.samples)

    def jumps(self, h: Interval) -> Interval:
        return h.norm(np.inf) * (Interval.of(self.exposure) * 1.5).reciprocal()

    def log_moment(self, h: Floats) -> LogMoment:
        """As log(1 + y) ≤ y, it is at most that of Poisson counts with the same means."""
        growth = expm1_above((Interval.of(self.exposure).reciprocal() * h).upper)
        return LogMoment((Interval.of(growth) * self.exposure - h).upper, np.zeros(len(h)))

    def square_variance(self, diagonal: Interval, inner: Interval) -> Interval:
        """For ζ one centred draw and V ⪯ Diag(μ) its covariance, the variance is
        (Var ζᵀΘζ + 2(K − 1) tr ΘVΘV)/K³. Since ζᵀΘζ ≤ 4 max Θ_ii, its variance is at most that
        times tr ΘV."""
        return inner * 2.0 * (Interval.of(self.exposure) - 1.0) + diagonal * diagonal.max() * 4.0

    def total_roots(self, counts: Floats, tail: float) -> tuple[arb, arb]:
        return arb(self.samples).sqrt(), arb(self.samples).sqrt()


@dataclass(frozen=True, eq=False)
class Laplace(Law):
    """Independent entries with the densities exp(−abs(ξ_i)/b_i)/2b_i, for b = `scale`."""

    scale: Floats

    is_sublaplace = True  # as −log(1 − y) is convex in y

    def times_covariance(self, h: Interval) -> Interval:
        return h * self.scale * (2 * self.scale)

    def jumps(self, h: Interval) -> Interval:
        return (h * self.scale).norm(np.inf)

    def log_moment(self, h: Floats) -> LogMoment:
        scaled = Interval.of(h) * self.scale
        logarithms = log1p_below((-scaled * scaled).lower)
        return LogMoment(np.zeros(h.shape), Interval.of(-logarithms).sum().upper)

    def kurtosis(self, h: Interval) -> Interval:
        """Σ Θ_ii² times the fourth cumulant 12b_i⁴, for Θ = hᵀh."""
        diagonal = (h * self.scale * (h * self.scale)).T.sum()
        return (diagonal * diagonal).sum() * 12.0


class Sum(Law):
    """The sum of independent terms. At most one of them is counts, and all have a known level."""

    def __init__(self, terms: Sequence[Law]) -> None:
        self._terms = [inner for term in terms for inner in term.terms]
        is_relative = any(term.relative for term in self.terms)
        if is_relative or not terms or sum(isinstance(term, Counts) for term in self.terms) > 1:
            raise CertificateError(f"{WHERE}: these terms cannot be added")
        self.is_gaussian = all(term.is_gaussian for term in terms)
        self.is_subgaussian = all(term.is_subgaussian for term in terms)
        self.is_sublaplace = all(term.is_sublaplace for term in terms)
        self.exposure = min(term.exposure for term in terms)

    @property
    def terms(self) -> Sequence[Law]:
        return self._terms

    def times_covariance(self, h: Interval) -> Interval:
        return reduce(add, (term.times_covariance(h) for term in self.terms))

    def jumps(self, h: Interval) -> Interval:
        return gather([term.jumps(h) for term in self.terms]).max()

    def log_moment(self, h: Floats) -> LogMoment:
        parts = zip(*(term.log_moment(h) for term in self.terms), strict=True)
        return LogMoment(*(reduce(add, map(Interval.of, part)).upper for part in parts))

    def kurtosis(self, h: Interval) -> Interval:
        return reduce(add, (term.kurtosis(h) for term in self.terms))


LAWS: dict[str, Callable[..., Law]] = {
    "gaussian": Gaussian,
    "subgaussian": SubGaussian,
    "poisson": Poisson,
    "discrete": Discrete,
    "laplace": Laplace,
    "sum": Sum,
}


def law(name: str, **parameters: Any) -> Law:
    """The law of this name. Any that is not in the table is refused."""
    if name not in LAWS:
        raise CertificateError(f"{WHERE}: the checker knows no law {name!r:.60}")
    return LAWS[name](**parameters)


def require_listed(noise: Law) -> None:
    """Refuse a law that was not made from the table."""
    if not (type(noise) in LAWS.values() and all(type(t) in LAWS.values() for t in noise.terms)):
        raise CertificateError(f"{WHERE}: the checker does not know its law")
