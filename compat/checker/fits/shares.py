"""The failure probabilities of a fit's tests, added up.

Many counts are best served by the tests of a pilot, and few by fixed tests. The two kinds share
their part of ε by the *true* expected total Λ of the counts, so that no share depends on the data:
the pilot's tests get s(Λ), and the fixed ones 1 − s(Λ). That total is unknown, but one more test
gives low ≤ Λ ≤ high. A test with a smaller share is the same test loosened. So the pilot's tests
may use s(low), and the fixed ones 1 − s(high).
"""

from collections.abc import Sequence

import numpy as np
from flint import arb

from compat.checker.fits.claim import FitClaim, FitProof, Measurement
from compat.checker.fits.counts import counts_of
from compat.checker.fits.least_squares import tail as closed_tail
from compat.checker.intervals import Interval, gather
from compat.checker.tree import take
from compat.errors import CertificateError

WHERE = "the shares of ε"
#: s(Λ) is log₁₀(Λ/FEW), but at least 0 and at most MOST. The fixed tests always keep a share, for
#: an observation that is too likely to be split.
FEW, MOST = 100, 0.875


def least(measurement: Measurement, tail: float) -> tuple[float, float]:
    """Lower limits on s(Λ) and on 1 − s(Λ), which fail with at most the probability `tail`."""
    if not tail > 0:
        raise CertificateError(f"{WHERE}: they need a test of the total count")
    roots = measurement.law.total_roots(counts_of(measurement), tail)
    ends = (root.max(arb(1)) for root in roots)
    s = Interval.from_arb([(end**2 / FEW).log() / arb(10).log() for end in ends])
    low, high = np.clip([s.lower[0], s.upper[1]], 0, MOST)
    return float(low), float((Interval.of(1.0) - high).lower)


def spent(claim: FitClaim, proof: FitProof, tails: Sequence[Interval]) -> Interval:
    """The largest probability that a test fails which some interval rests on. `tails` holds that
    of each group of tests."""
    common = closed_tail(claim, proof)
    for given in proof.get("total_tail"), proof.get("dispersion_tail"), proof.get("unused"):
        common = common + abs(float(given or 0))
    groups, shares = proof["tests"], _shares(claim.measurement, proof)
    sums: dict[int | None, list[Interval]] = {None: [Interval.of(0.0)] * 3}
    for group, tail in zip(groups, tails, strict=True):
        kind = 0 if shares is None else 1 if group["split"] else 2 if group.get("is_fixed") else 0
        row = None if claim.simultaneous else group.get("row")
        own = sums.setdefault(row, [Interval.of(0.0)] * 3)
        own[kind] = own[kind] + tail
    totals = []
    for row, own in sums.items():
        always, *divided = own if row is None else map(Interval.__add__, own, sums[None])
        wholes = [
            part if part.is_zero else part * Interval.of(share).reciprocal()
            for part, share in zip(divided, shares or (1, 1), strict=True)
        ]
        totals.append(common + always + gather(wholes).max())
    return gather(totals).max()


def _shares(measurement: Measurement, proof: FitProof) -> tuple[float, float] | None:
    """The shares, if counts were split or might have been. Before version 4 a proof states only
    the sum of what other data would have spent, as `unused`."""
    counted = (group for group in proof["tests"] if group["kind"] in ("sums", "tilted"))
    if measurement.version < 4 or not any(g["split"] or g.get("is_fixed") for g in counted):
        return None
    return least(measurement, float(take(proof, "total_tail", WHERE)))
