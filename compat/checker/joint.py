"""The probability that ‖Hᵀξ‖₂ > 1, for columns H that are tested as one."""

from collections.abc import Callable

import numpy as np

from compat.checker import tails
from compat.checker.claim import Claim
from compat.checker.intervals import Floats, Interval, concatenate
from compat.checker.proofs import JointProof, SupportProof
from compat.checker.support import Support
from compat.checker.tree import Reader, take
from compat.errors import CertificateError

WHERE = "the joint test"
#: The longest series of Ruben's that the checker will sum.
MAX_SCALE = 1e6


def joint_tail(reader: Reader, claim: Claim, H: Floats, proof: JointProof) -> Interval:
    """The tail that the proof states, once it is seen to hold."""
    tail = float(take(proof, "tail", WHERE))
    if not 0 < tail < 1:
        raise CertificateError(f"{WHERE}: its tail must lie in (0, 1)")
    if claim.noise in ("poisson", "discrete"):
        quantile = tails.cantelli(*_moments(reader, claim, H, proof), tail)
    else:
        weights = tails.spectrum(tails.covariance(Interval.of(H.T), claim.level))
        if claim.noise == "gaussian" and "floor" in proof:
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


def _moments(
    reader: Reader, claim: Claim, H: Floats, proof: JointProof
) -> tuple[Interval, Interval]:
    """The mean and the variance of ξᵀΘξ, with Θ = HHᵀ, at their largest over the means p = Ax.

    With V = Diag(p), Poisson counts have the mean tr ΘV and the variance 2 tr ΘVΘV + Σ Θ_ii² p_i.
    As p ≥ 0, tr ΘVΘV = Σ_i p_i Σ_j Θ_ij² p_j is bounded by the largest inner sums.
    """

    def largest(support: SupportProof, rows: Interval) -> Interval:
        return Support(reader).total(claim.signal, support, rows @ claim.A)

    Theta, diagonal = Interval.of(H) @ H.T, (Interval.of(H) * H).sum()
    inner = largest(proof["inner"], Theta * Theta)
    return count_moments(
        claim.noise, claim.level, diagonal, inner, lambda rows: largest(proof["outer"], rows)
    )


def count_moments(
    noise: str,
    samples: Floats,
    diagonal: Interval,
    inner: Interval,
    largest: Callable[[Interval], Interval],
) -> tuple[Interval, Interval]:
    """The same, from the diagonal of Θ, the inner sums, and the largest row·p for some rows.

    For K draws, ζ one centred draw and V ⪯ Diag(p) its covariance, the mean is tr ΘV/K and the
    variance (Var ζᵀΘζ + 2(K − 1) tr ΘVΘV)/K³. Since ζᵀΘζ ≤ 4 max Θ_ii, its variance is at most
    that times tr ΘV.
    """
    if noise == "poisson":
        squares, K = inner * 2.0 + diagonal * diagonal, Interval.of(1.0)
    else:
        K = Interval.of(samples)
        squares = inner * 2.0 * (K - 1.0) + diagonal * diagonal.max() * 4.0
    found = largest(concatenate([diagonal[None], squares[None]]))
    return found[0] * K.reciprocal(), found[1] * (K * K * K).reciprocal()
