"""The probability that ‖Hᵀξ‖₂ > 1, for columns H that are tested as one."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from compat.checker import tails
from compat.checker.claim import Claim
from compat.checker.intervals import Floats, Interval, concatenate
from compat.checker.laws import Law
from compat.checker.proofs import JointProof
from compat.checker.support import Support
from compat.checker.tree import Reader, take
from compat.errors import CertificateError

WHERE = "the joint test"
#: The longest series of Ruben's that the checker will sum.
MAX_SCALE = 1e6
#: The two sums over the means of counts, whose largest values a proof bounds.
Sum = Literal["inner", "outer"]


def joint_tail(reader: Reader, claim: Claim, H: Floats, proof: JointProof) -> Interval:
    """The tail that the proof states, once it is seen to hold."""
    tail = float(take(proof, "tail", WHERE))
    if not 0 < tail < 1:
        raise CertificateError(f"{WHERE}: its tail must lie in (0, 1)")

    def largest(key: Sum, rows: Interval) -> Interval:
        return Support(reader).total(claim.signal, proof[key], rows @ claim.counted)

    if not claim.noise.is_subgaussian:
        quantile = tails.cantelli(*moments(claim.noise, H, largest), tail)
    else:
        weights = tails.spectrum(claim.noise.covariance(Interval.of(H.T)))
        if claim.noise.is_gaussian and "floor" in proof:
            exact = Interval.of(_gaussian_tail(weights, float(take(proof, "floor", WHERE))))
            return reader.bound(proof, "tail", exact, WHERE, "P(‖Hᵀξ‖₂ > 1) ≤ δ")
        quantile = tails.chernoff(weights, float(take(proof, "rate", WHERE)), tail)
    reader.bound({"quantile": 1.0}, "quantile", quantile, WHERE, "the δ-quantile of ‖Hᵀξ‖₂² ≤ 1")
    return Interval.of(tail)


def _gaussian_tail(weights: Floats, floor: float) -> float:
    y = float(Interval.of(2 * floor).reciprocal().lower)
    if not (0 < y <= MAX_SCALE and np.isfinite(weights).all()):
        raise CertificateError(f"{WHERE}: the floor of the weights is out of range")
    return tails.ruben_tail(
        tails.ruben_mixture(weights, floor, tails.ruben_terms(y)), len(weights), y
    )


def additive_moments(noise: Law, h: Interval) -> tuple[Interval, Interval]:
    """Bounds on the mean and the variance of ‖hξ‖₂², with any counts left out of ξ."""
    S = noise.covariance(h)
    return noise.variances(h).sum(), (S * S).sum().sum() * 2.0 + noise.kurtosis(h)


def moments(
    noise: Law, H: Floats, largest: Callable[[Sum, Interval], Interval]
) -> tuple[Interval, Interval]:
    """Bounds on the mean and the variance of ξᵀΘξ, with Θ = HHᵀ, whatever the signal.

    Counts with a covariance V ⪯ Diag(μ)/K add tr ΘV to the mean of the other terms. To the variance
    they add their own, and 4 tr ΘVΘΣ. `largest` bounds rows·μ over the signals.
    """
    h = Interval.of(H.T)
    mean, variance = additive_moments(noise, h)
    if not noise.counts:
        return mean, variance
    Theta, diagonal = h.T @ h, (h.T * H).sum()
    K = Interval.of(noise.counts.exposure)
    own = noise.counts.square_variance(diagonal, largest("inner", Theta * Theta))
    squares = own + (h.T @ noise.covariance(h) * H).sum() * K * K * 4.0
    found = largest("outer", concatenate([diagonal[None], squares[None]]))
    return mean + found[0] * K.reciprocal(), variance + found[1] * (K * K * K).reciprocal()
