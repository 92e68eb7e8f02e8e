"""The claim about an affine estimate under Gaussian noise, row by row (Donoho, 1994).

Row b of B is estimated by gᵀω + offset. The error is a normal variable, whose deviation is that of
gᵀξ and whose mean is offset − (b − Aᵀg)ᵀx. The chance that its size exceeds a cap grows with the
size of that mean and, if the cap is above that, with the deviation. So bounds on both will do.
"""

import numpy as np
from flint import arb

from compat.checker.claim import Claim
from compat.checker.intervals import Floats, Interval, gather
from compat.checker.proofs import AffineArgument, CoordinateArgument
from compat.checker.support import Support
from compat.checker.tree import Reader, Statement, take
from compat.errors import CertificateError

WHERE = "the affine estimate"


def bound_and_tails(
    reader: Reader, claim: Claim, rows: CoordinateArgument, proof: AffineArgument
) -> tuple[Interval, Interval]:
    """The norm of the caps, and for each row the probability that its error exceeds its cap."""
    if isinstance(claim.loss, Statement):
        raise CertificateError(f"{WHERE}: this argument needs an ℓr loss")
    B, h, rules = Interval.of(claim.B), Interval.of(claim.H.T), Support(reader)
    g = Interval.of(take(rows, "weights", WHERE, len(B), len(h))) @ h
    offsets, caps = take(proof, "offsets", WHERE, len(B)), take(proof, "caps", WHERE, len(B))
    half = (B - g @ claim.A) * 0.5
    above = rules.total(claim.signal, rows["support"], half) * 2.0 - offsets
    below = rules.total(claim.signal, rows["opposite"], -half) * 2.0 + offsets
    largest = gather([above, below, np.zeros(len(B))]).max()
    biases = reader.bound(proof, "biases", largest, WHERE, "abs(mean error) ≤ bias")
    spread = claim.noise.normal_deviations(g) + biases * claim.drift
    deviations = reader.bound(proof, "deviations", spread, WHERE, "√Var(error) ≤ deviation")
    if (caps < biases.mid).any():
        raise CertificateError(f"{WHERE}: a cap is below its bias")
    tails = folded_tails(biases.mid, deviations.mid, caps)
    tails = reader.bound(proof, "tails", tails, WHERE, "P(abs(error) > cap) ≤ δ")
    return Interval.of(caps).norm(claim.loss), tails


def folded_tails(means: Floats, deviations: Floats, caps: Floats) -> Interval:
    """P(abs(η) > cap) for a normal η of each mean and deviation, where 0 ≤ mean ≤ cap."""

    def tail(mean: float, deviation: float, cap: float) -> arb:
        if deviation == 0:
            return arb(0)
        unit = arb(2).sqrt() * deviation
        return (((arb(cap) - mean) / unit).erfc() + ((arb(cap) + mean) / unit).erfc()) / 2

    return Interval.from_arb([tail(*row) for row in np.c_[means, deviations, caps].tolist()])
