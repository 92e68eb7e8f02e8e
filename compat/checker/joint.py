"""The probability that ‖Hᵀξ‖₂ > 1, for columns H that are tested as one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from compat.checker import tails
from compat.checker.claim import Claim
from compat.checker.intervals import Floats, Interval
from compat.checker.laws import Largest
from compat.checker.proofs import JointProof
from compat.checker.support import Support
from compat.checker.tree import Reader, take
from compat.errors import CertificateError

WHERE = "the joint test"
#: The longest series of Ruben's that the checker will sum.
MAX_SCALE = 1e6


def largest_means(reader: Reader, claim: Claim, proof: Mapping[str, Any]) -> Largest:
    """The bounds on sums over the means of the counts, from the multipliers in a proof."""
    return lambda key, rows: Support(reader).total(claim.signal, proof[key], rows @ claim.counted)


def joint_tail(reader: Reader, claim: Claim, H: Floats, proof: JointProof) -> Interval:
    """The tail that the proof states, once it is seen to hold."""
    tail = float(take(proof, "tail", WHERE))
    if not 0 < tail < 1:
        raise CertificateError(f"{WHERE}: its tail must lie in (0, 1)")
    h = Interval.of(H.T)
    if "floor" in proof:
        weights, floor = claim.noise.chi_square_weights(h), float(take(proof, "floor", WHERE))
        exact = Interval.of(_gaussian_tail(weights, floor))
        return reader.bound(proof, "tail", exact, WHERE, "P(‖Hᵀξ‖₂ > 1) ≤ δ")
    if "rate" in proof:
        rate = float(take(proof, "rate", WHERE))
        quantile = tails.chernoff(claim.noise.chernoff_weights(h), rate, tail)
    else:
        moments = claim.noise.square_moments(h, largest_means(reader, claim, proof))
        quantile = tails.cantelli(*moments, tail)
    reader.bound({"quantile": 1.0}, "quantile", quantile, WHERE, "the δ-quantile of ‖Hᵀξ‖₂² ≤ 1")
    return Interval.of(tail)


def _gaussian_tail(weights: Floats, floor: float) -> float:
    y = float(Interval.of(2 * floor).reciprocal().lower)
    if not (0 < y <= MAX_SCALE and np.isfinite(weights).all()):
        raise CertificateError(f"{WHERE}: the floor of the weights is out of range")
    return tails.ruben_tail(
        tails.ruben_mixture(weights, floor, tails.ruben_terms(y)), len(weights), y
    )
